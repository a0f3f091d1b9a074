"""Where a burn is looked for: the span of time, the shapes that fit in it, and the prior of their timing."""

from collections.abc import Sequence
from dataclasses import replace
from math import exp, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from streamod.estimation.maneuver import priors
from streamod.estimation.maneuver.burn import Burn
from streamod.estimation.maneuver.laws import law_shape
from streamod.estimation.maneuver.plan import Plan
from streamod.estimation.maneuver.profiles import Shape
from streamod.estimation.maneuver.sensitivity import Sensitivity
from streamod.numerics.jit import Floats

_EARLIER_FRACTION = 0.15
_UNOBSERVED_END_FRACTION = 0.02  # a cut-off this close to the last observation cannot be told from none


class Search(NamedTuple):
    earliest_ns: int
    last_ns: int  # the last observation
    period_s: float
    resolution_m: float
    prior: priors.BurnPrior
    previous: Burn | None = None
    plan: Plan | None = None
    troubled: bool = True  # whether the latest observations disagree with `previous`


class SearchSpace:
    """Times are in the sensitivity's seconds."""

    def __init__(self, sensitivity: Sensitivity, search: Search) -> None:
        self.sensitivity = sensitivity
        self.search = search
        self.prior = search.prior
        self.earliest_s = self._seconds(search.earliest_ns)
        self.last_s = self._seconds(search.last_ns)
        self.span_s = self.last_s - self.earliest_s

    def known_shapes(self) -> list[Shape]:
        """Those of the plan and of the previous fit."""
        shapes = []
        if self.search.plan is not None:
            shapes.append(Shape(self._planned_timing(self.search.plan), planned=True))
        if (previous := self.search.previous) is not None:
            start_s = self._seconds(previous.start_ns)
            end_s = self._seconds(previous.end_ns)
            if previous.law:
                steady = self.through(Shape(np.zeros(0)), [start_s, self.last_s if previous.under_way else end_s])
                law = previous.law
                return [*shapes, steady, law_shape(steady, law.pointing, law.is_steered, previous.delta_v_m_s)]
            knots, repeats = np.unique(previous.knots, return_counts=True)
            inner_s = (start_s + knots[1:-1] * (end_s - start_s)).tolist()
            breaks = repeats[1:-1] > previous.degree
            shape = Shape(np.zeros(0), degree=previous.degree, breaks=tuple(breaks.tolist()))
            shapes.append(self.through(shape, [start_s, *inner_s, self.last_s if previous.under_way else end_s]))
            if previous.degree or len(inner_s):
                # Steady thrust across the line of sight shows late, and mimics thrust that starts later and grows.
                earlier_s = start_s - _EARLIER_FRACTION * (end_s - start_s)
                shapes.append(self.through(Shape(np.zeros(0)), [earlier_s, shapes[-1].times_s[-1]]))
            if self.search.troubled and not previous.under_way and 0 < self.last_s - end_s < end_s - start_s:
                resumed = replace(shape, breaks=(*shape.breaks, True))  # it may only have been throttled down
                shapes.append(self.through(resumed, [start_s, *inner_s, end_s, self.last_s]))
        return shapes

    def through(self, shape: Shape, times_s: Sequence[float]) -> Shape:
        """A shape with these times for its start, its inner knots and its end."""
        start_s = times_s[0]
        end_s = max(times_s[-1], start_s + priors.SHORTEST_S)
        inner = shape.timing[2:] if shape.law else [(at_s - start_s) / (end_s - start_s) for at_s in times_s[1:-1]]
        timing = np.array([(start_s + end_s) / 2, log(end_s - start_s), *inner])
        return self.bounded(replace(shape, timing=timing, under_way=end_s >= self.last_s, planned=False))

    def toggled(self, shape: Shape) -> Shape:
        """The same thrust, just ended if it was under way, and under way if it had ended."""
        end_s = self.last_s - (0.05 * shape.duration_s if shape.under_way else 0.0)
        return self.through(shape, [*shape.times_s[:-1], end_s])

    def simplifications(self, shape: Shape) -> list[Shape]:
        """The shapes one step simpler: a lower degree; or an inner knot dropped, or made the start or the end."""
        if shape.law:
            return []
        simpler = [replace(shape, degree=shape.degree - 1)] if shape.degree else []
        start_s, *inner_s, end_s = shape.times_s
        for k, at_s in enumerate(inner_s):
            without = replace(shape, breaks=shape.breaks[:k] + shape.breaks[k + 1 :])
            others_s = inner_s[:k] + inner_s[k + 1 :]
            simpler.append(self.through(without, [start_s, *others_s, end_s]))
            if at_s == min(inner_s):
                simpler.append(self.through(without, [at_s, *others_s, end_s]))
            if at_s == max(inner_s):
                simpler.append(self.through(without, [start_s, *others_s, at_s]))
        return simpler

    def bounded(self, shape: Shape) -> Shape:
        """Moved and shortened to lie within the span. Only a planned burn may end after the last observation."""
        timing = shape.timing.copy()
        if not shape.planned:
            timing[1] = min(max(timing[1], log(priors.SHORTEST_S)), log(self.span_s))
        half_s = exp(timing[1]) / 2
        latest_s = self.last_s + half_s if shape.planned else self.last_s - half_s
        if not shape.planned and timing[0] > latest_s - _UNOBSERVED_END_FRACTION * 2 * half_s:
            shape = replace(shape, under_way=True)
        timing[0] = latest_s if shape.under_way else min(max(timing[0], self.earliest_s + half_s), latest_s)
        timing[2:] = timing[2:] if shape.law else np.minimum(np.maximum(timing[2:], 0.002), 0.998)
        return replace(shape, timing=timing)

    def timing_prior(self, shape: Shape) -> tuple[Floats, Floats]:
        """How many sigmas each timing parameter is from its prior, and those sigmas; a flat prior is only a scale."""
        sigmas = np.full(len(shape.timing), priors.KNOT_SIGMA)
        sigmas[:2] = self.span_s, self.prior.log_duration_sigma
        means = shape.timing.copy()
        if shape.law:
            means[2:] = 0.0
            sigmas[2] = priors.LOG_EXHAUST_VELOCITY_SIGMA
            sigmas[3:] = priors.STEERING_SIGMA_RAD
        if shape.planned and self.search.plan is not None:
            sigmas[:2] = self.search.plan.time_sigma_s, self.search.plan.log_duration_sigma
            means[:2] = self._planned_timing(self.search.plan)
        elif not shape.under_way:
            means[1] = log(self.prior.typical_duration_s)
        return (shape.timing - means) / sigmas, sigmas

    def timing_odds(self, shape: Shape) -> float:
        """The prior odds of a burn within the Gaussian that `timing_prior` describes."""
        if shape.planned and self.search.plan is not None:
            return self.search.plan.odds
        if shape.under_way:  # its start is known as well as the log of its duration is
            still_going = self.prior.probability_longer(shape.duration_s)
            return (
                self.prior.rate_per_s
                * sqrt(2 * pi)
                * shape.duration_s
                * float(self.prior.log_duration_sigma * still_going)
            )
        return self.prior.rate_per_s * sqrt(2 * pi) * self.span_s

    def _planned_timing(self, plan: Plan) -> Floats:
        return np.array([self._seconds(plan.start_ns) + plan.duration_s / 2, log(plan.duration_s)])

    def _seconds(self, time_ns: int) -> float:
        return float(self.sensitivity.seconds(time_ns))
