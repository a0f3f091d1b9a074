"""The observations that every hypothesis is scored on: the same rows, from the same a priori state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import log
from typing import NamedTuple

import numpy as np

from streamod.dynamics.thrust import NO_THRUST, THRUST
from streamod.engine.parameters.apriori import Apriori
from streamod.engine.parameters.columns import Columns
from streamod.engine.parameters.layout import StateLayout
from streamod.engine.setup import defaults
from streamod.engine.trackers.anomaly import Anomaly, Burns
from streamod.engine.trackers.window import Window
from streamod.estimation.iterated import Solution, improved, linearised
from streamod.estimation.model.arc import ReferenceTrajectory
from streamod.estimation.noise.bursts import without_latest
from streamod.estimation.noise.variance_components import channels_with_pointing_bias, correlated_fix_noises
from streamod.estimation.work import WorkBudget
from streamod.numerics.jit import Flags, Floats, Records

CALM_OBSERVATIONS = 12  # accepted in a row, they end a run of rejections
MAX_OVERDISPERSION, TYPICAL_OCCAM_DEVIANCE = 20.0, 10.0

Anomalies = tuple[Anomaly, ...]


class Reference(NamedTuple):
    """A trajectory to linearise about, and the columns that it is in."""

    columns: Columns
    trajectory: ReferenceTrajectory
    step_limits: Records = NO_THRUST  # that a model without its burns needs, to stay near it

    @classmethod
    def of(cls, window: Window) -> "Reference":
        return cls(window.layout.columns, window.reference_trajectory, _step_limits(window.provisional))


@dataclass(frozen=True)
class Hypothesis:
    """A span's solution under some anomalies."""

    anomalies: Anomalies
    layout: StateLayout
    solution: Solution
    overdispersion: float  # see `Span`

    @property
    def provisional(self) -> Anomalies:
        return tuple(each for each in self.anomalies if not each.settled)

    @cached_property
    def deviance(self) -> float:
        """-2 ln(posterior probability), less a constant that is common to the span."""
        likelihood = self.solution.deviance + sum(each.correction for each in self.provisional)
        penalties = sum(full_penalty(each.penalty, self.overdispersion) for each in self.provisional)
        return likelihood / self.overdispersion + penalties

    @property
    def reference(self) -> Reference:
        return Reference(self.layout.columns, self.solution.reference_trajectory, _step_limits(self.provisional))

    @property
    def linearised_about(self) -> Reference:
        steps = self.solution.model.steps
        return Reference(self.layout.columns, ReferenceTrajectory(steps.nodes_ns[:-1], steps.references))

    def with_flags(self, used: Flags) -> "Hypothesis":
        return replace(self, solution=replace(self.solution, used=used & ~self.solution.problem.excluded))

    def with_last(self, anomaly: Anomaly) -> "Hypothesis":
        """With another last anomaly, which must enter the model in the same way."""
        return replace(self, anomalies=(*self.anomalies[:-1], anomaly))

    def improved(self) -> "Hypothesis":
        """Raises one of `FAILURES`."""
        return replace(self, solution=improved(self.solution, tune=False))


class Candidate(NamedTuple):
    """A hypothesis that has been scored on a linear model, and how to solve it. Solving raises one of `FAILURES`."""

    cause: str
    score: float  # against the same model without it, with the penalty
    penalty: float
    solve: Callable[[], list[Hypothesis]]


class Span:
    """Real errors are more correlated than any model of them, so n observations are worth only n / f independent ones.

    Every deviance is therefore divided by f, the `overdispersion`, as in quasi-likelihood (Wedderburn 1974).
    """

    def __init__(self, windows: Sequence[Window], apriori: Apriori, budget: WorkBudget | None) -> None:
        """The `windows` are the live branches, the likeliest first. They agree on everything before `apriori`."""
        self.window = windows[0]
        self.apriori = apriori
        self._budget = budget
        self._points = self.window.normal_points(apriori, windows)
        self._first_raw = np.searchsorted(self._points.owners, np.arange(len(self._points.used)))
        self.observations = self._points.observations
        self.times_ns = self.observations["time_ns"].copy()  # a column in one piece is quicker to search
        self.channels = self.observations["channel"].astype(np.int64)

        system = self.window.system
        recent = self.observations["channel"][-CALM_OBSERVATIONS:]
        correlated = correlated_fix_noises(system).any() or channels_with_pointing_bias(system)[recent].any()
        correlated |= self.window.layout.has_gnss
        modelled = defaults.CORRELATED_OVERDISPERSION if correlated else 1.0
        if any(any(self.window.layout.channels[channel].sensor.pass_sigmas[1:2]) for channel in recent.tolist()):
            modelled = defaults.OSCILLATOR_OVERDISPERSION
        measured = max(self.window.autocorrelation_factors.get(channel, 1.0) for channel in recent.tolist())
        self.overdispersion = min(measured * modelled, MAX_OVERDISPERSION)

    def tempered(self, candidate: Candidate) -> float:
        """A candidate's score, on the scale of the hypotheses' deviances."""
        likelihood = candidate.score - candidate.penalty
        return likelihood / self.overdispersion + full_penalty(candidate.penalty, self.overdispersion)

    @property
    def is_whole_track(self) -> bool:
        return self.apriori.index == self.window.first and self.window.is_young

    def flags(self, window: Window) -> Flags:
        return np.asarray(window.edit_flags(self.apriori.index)[self._first_raw])

    def linearised(self, anomalies: Anomalies, reference: Reference, used: Flags) -> Hypothesis:
        """Raises one of `FAILURES`."""
        window = self.window
        layout = window.layout_with(anomalies)
        system = window.system_with(layout, anomalies)
        system = system._replace(bursts=without_latest(system.bursts, window.last_ns))
        system = system.extended(thrust=reference.step_limits)
        problem = window.problem_with(self.apriori, layout, anomalies, self._points, self._budget)
        nodes_ns, states = reference.trajectory.between(problem.prior.node_ns, window.last_ns + 1)
        trajectory = ReferenceTrajectory(nodes_ns, layout.rearranged(reference.columns, states))
        solution = linearised(problem, system, trajectory, used & ~problem.excluded)
        return Hypothesis(anomalies, layout, solution, self.overdispersion)

    def solved(self, anomalies: Anomalies, reference: Reference, used: Flags) -> Hypothesis:
        """It may not have converged. Raises one of `FAILURES`."""
        return self.linearised(anomalies, reference, used).improved()


def _step_limits(anomalies: Anomalies) -> Records:
    limits = [burn.step_limits for each in anomalies if isinstance(each, Burns) for burn in each.burns]
    return np.concatenate([NO_THRUST, *limits], dtype=THRUST)


def full_penalty(penalty: float, overdispersion: float) -> float:
    """A marginal likelihood charges for each fitted parameter. This puts back what dividing by f takes of that."""
    return penalty + TYPICAL_OCCAM_DEVIANCE * (1 - 1 / overdispersion)


def scale_penalty(scales: Floats, best: float) -> float:
    """For solving with the likeliest scale of a mixture alone: it stands for those within half a decade of it."""
    return -2 * log(max(int(np.sum(np.abs(np.log10(scales / best)) <= 0.51)), 1) / len(scales))


def rejections_start(used: Flags) -> int:
    """The first rejected observation since the last calm run, or the end if all is calm."""
    rejected = np.append(np.flatnonzero(~used), len(used))
    after_calm = np.flatnonzero(np.diff(rejected, prepend=-1) > CALM_OBSERVATIONS)
    return int(rejected[after_calm[-1] if len(after_calm) else 0])


def suspects(used: Flags, channels: np.ndarray) -> Flags:
    """The recent rejections that do not stand alone, as an outlier does: overall, or on their own channel."""
    rejected = ~used

    def beside_another(flags: Flags) -> Flags:
        padded = np.pad(flags, 1)
        return np.asarray(flags & (padded[:-2] | padded[2:]))

    found = beside_another(rejected)
    first = rejections_start(used)
    for channel in np.unique(channels[first:]):
        own = np.flatnonzero(channels == channel)
        in_run = beside_another(rejected[own])
        in_run[-1] = rejected[own[-1]]  # nothing has followed the last yet
        found[own] |= in_run
    found[:first] = False
    return found
