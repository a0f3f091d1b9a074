"""Orbit acquisition with no a priori state: for a cold start, and for a track that has been lost.

Candidate states come from `state` fixes and from initial orbit determination. Each in turn starts a differential
correction under a diffuse a priori covariance, and the first that converges and passes `_is_acceptable` is taken.
Ranges with no angles have mirror solutions, so there all the likely candidates are corrected, and one must stand out.
If no orbit agrees with the observations, the usual mistakes in their units are undone in turn. All work is bounded.

Source: Montenbruck and Gill (2000), on preliminary orbit determination and its refinement by least squares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import log
from typing import NamedTuple

import numpy as np

from streamod.earth.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from streamod.earth.frames import to_gcrf
from streamod.earth.time import DAY_NS
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.parameters.apriori import Apriori
from streamod.engine.parameters.layout import StateLayout, orbit_columns
from streamod.engine.setup.configured_orbit import moved
from streamod.engine.setup.context import Context
from streamod.engine.setup.defaults import WRONG_UNITS_PROBABILITY, Member
from streamod.engine.trackers.anomaly import WrongUnits
from streamod.engine.trackers.window import Window
from streamod.estimation.editing import GATE
from streamod.estimation.iod import guesses, guesses_from_ranges
from streamod.estimation.iterated import FAILURES, Solution, improved, solve
from streamod.estimation.model.state import Prior
from streamod.estimation.noise.bursts import burst_factors
from streamod.estimation.sequential.ekf import OUTCOME
from streamod.estimation.work import WorkBudget, WorkLimitError
from streamod.measurements.doppler import RANGE_RATE
from streamod.measurements.fix import STATE
from streamod.measurements.gnss import EPOCH
from streamod.measurements.lines_of_sight import lines_of_sight, station_ranges
from streamod.measurements.mistakes import unit_mistakes
from streamod.measurements.models import GIVES_DIRECTION, IS_FIX
from streamod.measurements.ranging import RANGE
from streamod.numerics.jit import Floats, Integers, Records
from streamod.numerics.packed import lower_triangles

# How many observations are kept while there is no orbit, and for how long.
MAX_OBSERVATIONS = 2000
MAX_WAIT_NS = 2 * DAY_NS
MIN_LINES_OF_SIGHT, MAX_LINES_OF_SIGHT = 3, 24
MAX_RANGING_PASSES, PASS_RANGES = 6, 8  # how many passes, and observations of each, a guess from ranges rests on
# With no angles, an orbit must fit this many epochs beyond one pass. It needs more if it takes the units to be
# wrong or the sigmas too small, or uses less than a clean fraction of the observations.
MIN_CHECKING_EPOCHS, DOUBTFUL_CHECKING_EPOCHS, CLEAN_FRACTION = 6, 18, 0.8
MAX_RANGE_VARIANCE_FACTOR = 400.0  # with noise enough, any orbit fits
PASS_GAP_S = 1800.0  # lines of sight further apart than this may be revolutions apart
MIN_ROWS = 9  # scalar observations, unless one is a whole state
MIN_AGREEING_FRACTION = 0.6
MAX_SIGMA_FRACTION = 0.01  # of the orbit's radius: with more uncertainty than this, there is no orbit yet
MIN_TUNED_OBSERVATIONS = 20
DECISIVE_DEVIANCE = 2 * log(1000)  # by which an orbit must beat its mirror solutions
MIN_MISTAKE_OBSERVATIONS = 12  # with fewer, a few outliers explain a failure as well
MAX_MISTAKES = 24
MAX_WORK_STEPS, MAX_MISTAKE_STEPS = 200_000, 50_000  # of one attempt: with the values as they are, and with mistakes
_TRIED_GUESSES, _TRIED_RANGE_GUESSES = 3, 6
_NO_OUTLIERS = np.zeros(0, np.int64)


class _Candidate(NamedTuple):
    time_ns: int
    state: Floats
    outliers: Integers  # the observations that the differential correction starts without


class _Fit(NamedTuple):
    window: Window
    solution: Solution


def acquire(
    context: Context,
    buffer: ObservationBuffer,
    name: str,
    first: int,
    end: int,
    *,
    from_ranges: bool = True,
    try_mistakes: bool = True,
) -> Window | None:
    """A window over the observations from `first` to `end`, if they fix an orbit and mostly agree with it.

    If they do so only once a mistake in their units is undone, the window has that as provisional `WrongUnits`.
    """
    observations = buffer.observations(first, end)
    channels = tuple(buffer.channels[: observations["channel"].max() + 1])
    layout = StateLayout(context, (_unknown_orbit(name),), channels).covering(observations)
    attempt = _Attempt(buffer, layout, first, end, from_ranges, WorkBudget(MAX_WORK_STEPS))
    try:
        fit = attempt.best_fit()
        if try_mistakes and len(observations) >= MIN_MISTAKE_OBSERVATIONS and not attempt.found_consistent:
            fit = _fit_with_mistakes(replace(attempt, budget=WorkBudget(MAX_MISTAKE_STEPS)))
    except FAILURES:  # the work has run out, as a rule; the next attempt has more observations
        return None
    return None if fit is None else _taken_up(fit)


@dataclass
class _Attempt:
    """The search for an orbit under one reading of the observations. Its methods raise `WorkLimitError`."""

    buffer: ObservationBuffer
    layout: StateLayout
    first: int
    end: int
    from_ranges: bool
    budget: WorkBudget
    mistakes: tuple[WrongUnits, ...] = ()
    found_consistent: bool = False  # some orbit agrees with the observations, though it may be poorly determined

    def best_fit(self) -> _Fit | None:
        observations = self.buffer.observations(self.first, self.end)
        for mistake in self.mistakes:
            observations = mistake.in_observations(observations)
        kinds = self.layout.system.channels["kind"][observations["channel"]]
        has_point_fix = (kinds == EPOCH) & (observations["value"][:, 0] != 0)
        directed = np.flatnonzero(IS_FIX[kinds] | GIVES_DIRECTION[kinds] | has_point_fix)
        for candidate in self._candidates(observations, directed):
            if (fit := self._corrected(candidate, self.first)) and _is_acceptable(fit.solution):
                return fit
        return self._fit_to_ranges(observations) if self.from_ranges and len(directed) < MIN_LINES_OF_SIGHT else None

    def _fit_to_ranges(self, observations: Records) -> _Fit | None:
        """One pass leaves a family of orbits, and a few more ranges fit more of them than a search can find."""
        needed = DOUBTFUL_CHECKING_EPOCHS if self.mistakes else MIN_CHECKING_EPOCHS
        passes = _ranging_passes(observations, self.layout.system.channels)
        if _checking_epochs(observations, passes) < needed:
            return None
        fit = _unrivalled(self._corrected_guesses(observations, passes))
        if fit is None or not _is_linear(fit.solution):
            return None
        factors = _variance_factors(fit.solution)
        if factors.max() > 1 or fit.solution.used.mean() < CLEAN_FRACTION:  # that is how a wrong orbit fits
            needed = DOUBTFUL_CHECKING_EPOCHS
        used = fit.solution.raw_edit_flags
        is_checked = _checking_epochs(observations, [own[used[own]] for own in passes]) >= needed
        return fit if is_checked and np.median(factors) < MAX_RANGE_VARIANCE_FACTOR else None

    def _candidates(self, observations: Records, directed: Integers) -> Iterator[_Candidate]:
        channels = self.layout.system.channels
        times_ns = observations["time_ns"]
        tables = self.layout.context.environment.tables(times_ns[0], times_ns[-1])
        states = observations[channels["kind"][observations["channel"]] == STATE]
        for fix in states[::-1][:_TRIED_GUESSES]:
            state = to_gcrf(tables, fix["time_ns"], int(fix["frame"]), fix["value"])
            yield _Candidate(int(fix["time_ns"]), state, _NO_OUTLIERS)
        has_tried = len(states) > 0 or bool(self.mistakes)  # a mistake that is really undone gives a good guess
        for arc in _arcs(times_ns, directed):
            picks = _evenly_spaced(arc, MAX_LINES_OF_SIGHT)
            lines = lines_of_sight(tables, observations, channels, self.layout.system.sites, picks)
            for guess in guesses(lines, self.budget)[:_TRIED_GUESSES]:
                if guess.agrees.mean() >= MIN_AGREEING_FRACTION:
                    yield _Candidate(guess.time_ns, guess.state, lines["observation"][~guess.agrees])
                elif not has_tried:  # worth a try, but no judge of the observations
                    yield _Candidate(guess.time_ns, guess.state, _NO_OUTLIERS)
                has_tried = True

    def _corrected_guesses(self, observations: Records, passes: Sequence[Integers]) -> list[_Fit]:
        """Each likely guess, corrected first on the passes that gave it and then on all the observations."""
        channels = self.layout.system.channels
        tables = self.layout.context.environment.tables(observations["time_ns"][0], observations["time_ns"][-1])
        ranges = [
            station_ranges(tables, observations, channels, self.layout.system.sites, _evenly_spaced(own, PASS_RANGES))
            for own in passes
        ]
        indices = np.concatenate([own["observation"] for own in ranges])
        earliest = self.first + int(indices.min())
        found = guesses_from_ranges(ranges, self.budget)
        fits = []
        for guess in found[:_TRIED_RANGE_GUESSES]:
            if guess.agrees.mean() < MIN_AGREEING_FRACTION or guess.cost > found[0].cost + len(indices):
                continue
            candidate = _Candidate(guess.time_ns, guess.state, indices[~guess.agrees])
            fit = self._corrected(candidate, earliest)
            if fit and fit.solution.converged and earliest > self.first:
                nodes_ns, states = fit.solution.reference_trajectory
                fit = self._corrected(candidate._replace(time_ns=int(nodes_ns[0]), state=states[0, :6]), self.first)
            if fit and fit.window.first == self.first:
                fits.append(fit)
        return fits

    def _corrected(self, candidate: _Candidate, first: int) -> _Fit | None:
        """The differential correction on the observations from `first` on; None if it leaves the possible orbits."""
        name = self.layout.members[0].name
        try:
            at_candidate = Prior(candidate.time_ns, candidate.state, np.eye(6))
            start = moved(self.layout.context, name, at_candidate, self.buffer.time_ns(first))
            apriori = Apriori(first, orbit_columns(name), start._replace(root=_diffuse_root(start.mean)))
            layout = replace(self.layout, members=(Member.of(name, start.mean),))
            window = Window(self.buffer, layout, apriori, anomalies=self.mistakes)
            window.skip_to(self.end)
            problem = window.problem(apriori, self.budget)
            outliers = problem.owners[candidate.outliers + self.first - first]
            used = ~np.isin(np.arange(len(problem.used)), outliers)
            solution = solve(problem, window.system, window.reference_trajectory, used)
            if (
                solution.converged
                and solution.used.mean() < MIN_AGREEING_FRACTION
                and self.end - first > MIN_TUNED_OBSERVATIONS
            ):
                solution = improved(solution, tune=True)  # perhaps the stated sigmas are too small
        except WorkLimitError:
            raise
        except FAILURES:
            return None
        self.found_consistent |= _is_consistent(solution)
        return _Fit(window, solution)


def _taken_up(fit: _Fit) -> Window:
    window, solution = fit
    state = solution.reference_trajectory.states[0, :6]
    apriori = replace(window.saved_states[0], prior=window.saved_states[0].prior._replace(mean=state))
    window.saved_states = (apriori,)
    window.reinitialise(apriori, solution)
    window.relayout(replace(window.layout, members=(Member.of(window.layout.members[0].name, state),)))
    return window


def _unrivalled(fits: Sequence[_Fit]) -> _Fit | None:
    """The likeliest, if it is acceptable and no orbit outside its covariance (a mirror image) fits as well."""
    best = min((fit for fit in fits if fit.solution.converged), key=lambda fit: fit.solution.deviance, default=None)
    if best is None or not _is_acceptable(best.solution):
        return None
    root = best.solution.forward.filtered_root(-1)[:, :3]
    covariance_m2 = root.T @ root + best.solution.problem.relinearisation_m**2 * np.eye(3)  # with convergence's error
    last_ns = int(best.solution.reference_trajectory.nodes_ns[-1])
    state = best.solution.reference_trajectory.states[-1, :6]
    for rival in fits:
        if rival is not best and rival.solution.deviance < best.solution.deviance + DECISIVE_DEVIANCE:
            nodes_ns, states = rival.solution.reference_trajectory
            at_rival = Prior(int(nodes_ns[-1]), states[-1, :6], np.eye(6))
            layout = rival.window.layout
            apart = moved(layout.context, layout.members[0].name, at_rival, last_ns).mean - state
            if apart[:3] @ np.linalg.solve(covariance_m2, apart[:3]) > GATE[3]:
                return None
    return best


def _fit_with_mistakes(attempt: _Attempt) -> _Fit | None:
    """The first that is acceptable, and that uses most of the values of each channel that it has rescaled."""
    for mistakes in _possible_mistakes(attempt.layout, attempt.buffer.observations(attempt.first, attempt.end)):
        if fit := replace(attempt, mistakes=mistakes).best_fit():
            channels = fit.solution.problem.observations["channel"]
            if all(fit.solution.used[channels == each.channel].mean() >= MIN_AGREEING_FRACTION for each in mistakes):
                return fit
    return None


def _possible_mistakes(layout: StateLayout, observations: Records) -> list[tuple[WrongUnits, ...]]:
    """Each usual mistake, as made by all observers or by one, and in all the types that it applies to or in one."""
    by_mistake: dict[str, list[WrongUnits]] = {}
    channels, firsts = np.unique(observations["channel"], return_index=True)
    for channel, onset_ns in zip(channels.tolist(), observations["time_ns"][firsts].tolist(), strict=True):
        sensor = layout.channels[channel].sensor
        own = list(unit_mistakes(sensor.kind))
        for factors, mistake in own:
            units = WrongUnits(
                onset_ns=onset_ns,
                penalty=-2 * log(WRONG_UNITS_PROBABILITY / len(own)),
                observer=sensor.observer,
                channel=channel,
                factors=factors,
                mistake=mistake,
            )
            by_mistake.setdefault(mistake, []).append(units)
    groups: dict[tuple[WrongUnits, ...], None] = {}
    for shared in ((), ("type",), ("observer",), ("type", "observer")):  # the widest first
        for alike in by_mistake.values():
            keys = [[getattr(layout.channels[each.channel].sensor, field) for field in shared] for each in alike]
            for key in keys:
                groups[tuple(each for each, own_key in zip(alike, keys, strict=True) if own_key == key)] = None
    return list(groups)[:MAX_MISTAKES]


def placeholder(context: Context, buffer: ObservationBuffer, name: str, index: int) -> Records:
    """The `OUTCOME` for an observation while there is no orbit: about where it points. Only a fix says how far."""
    observation = buffer.observations(index, index + 1)
    outcome = nowhere()
    layout = StateLayout(context, (_unknown_orbit(name),), tuple(buffer.channels))
    tables = context.environment.tables(observation["time_ns"][0], observation["time_ns"][0])
    for line in lines_of_sight(tables, observation, layout.system.channels, layout.system.sites, np.arange(1)):
        is_fix = np.isfinite(line["range_m"])
        outcome["state"][0, :3] = line["origin_m"] + line["direction"] * (line["range_m"] if is_fix else 1e7)
        if is_fix:
            outcome["covariance"][0, [0, 2, 5]] = line["sigma_m"] ** 2
    return outcome


def nowhere() -> Records:
    """The `OUTCOME` for an object that could be anywhere."""
    outcome = np.zeros(1, OUTCOME)
    outcome["covariance"][0] = lower_triangles(np.diag([1e16] * 3 + [1e8] * 3))
    return outcome


def _unknown_orbit(name: str) -> Member:
    """A medium orbit, whose scales serve until there is a state."""
    return Member(name, 2 * EARTH_RADIUS_M, 2 * EARTH_RADIUS_M)


def _arcs(times_ns: Integers, indices: Integers) -> list[Integers]:
    """The sets of observations to try: all of `indices`, and their fullest pass.

    A high orbit needs every line of sight to show its curvature; a low one may have gone round between passes.
    """
    arcs = [indices]
    gaps = np.flatnonzero(np.diff(times_ns[indices]) > PASS_GAP_S * 1e9) + 1
    if len(gaps):
        arcs.append(max(np.split(indices, gaps), key=len))
    return [arc for arc in arcs if len(arc) >= MIN_LINES_OF_SIGHT]


def _ranging_passes(observations: Records, channels: Records) -> list[Integers]:
    """The stations' latest passes of ranges and range rates: that with most ranges, then the nearest in time."""
    own = channels[observations["channel"]]
    times_ns = observations["time_ns"]
    sites = own["sites"][:, 0]
    is_range = own["kind"] == RANGE
    usable = (is_range | (own["kind"] == RANGE_RATE)) & (sites >= 0) & (observations["modulus_m"] == 0)
    passes = []
    for site in np.unique(sites[usable]):
        indices = np.flatnonzero(usable & (sites == site))
        passes += np.split(indices, np.flatnonzero(np.diff(times_ns[indices]) > PASS_GAP_S * 1e9) + 1)
    passes = sorted(passes, key=lambda indices: indices[-1])[-MAX_RANGING_PASSES:]
    fullest = max(passes, key=lambda indices: is_range[indices].sum(), default=None)
    if fullest is None or not is_range[fullest].any():
        return []
    # Where there are ranges, their rates add little at the precision of two-body motion.
    passes = [indices[is_range[indices]] if is_range[indices].sum() >= PASS_RANGES else indices for indices in passes]
    middle_ns = np.median(times_ns[fullest])
    return sorted(
        passes, key=lambda indices: (indices[0] not in fullest, abs(np.median(times_ns[indices]) - middle_ns))
    )


def _checking_epochs(observations: Records, passes: Sequence[Integers]) -> int:
    """How many epochs the passes have, all but the fullest."""
    epochs = sorted(len(np.unique(observations["time_ns"][own])) for own in passes)
    return sum(epochs[:-1])


def _evenly_spaced(indices: Integers, count: int) -> Integers:
    return np.unique(indices[np.linspace(0, len(indices) - 1, count).round().astype(int)])


def _diffuse_root(state: Floats) -> Floats:
    """Wide enough to leave the answer to the observations, and narrow enough to keep Gauss-Newton among orbits."""
    radius_m = np.linalg.norm(state[:3])
    return np.diag([0.1 * radius_m] * 3 + [0.1 * np.sqrt(EARTH_MU_M3_S2 / radius_m)] * 3)


def _is_acceptable(solution: Solution) -> bool:
    """Whether the orbit is converged, observed, well determined, and consistent with most of the observations."""
    kinds = solution.system.channels["kind"][solution.problem.observations["channel"][solution.used]]
    is_observed = solution.forward.used.sum() >= (6 if STATE in kinds else MIN_ROWS)

    state = solution.reference_trajectory.states[-1]
    root = solution.forward.filtered_root(-1)  # P = rootᵀ root, so a block's norm is √trace of P's block
    position_known = np.linalg.norm(root[:, :3]) < MAX_SIGMA_FRACTION * np.linalg.norm(state[:3])
    velocity_known = np.linalg.norm(root[:, 3:6]) < 2 * MAX_SIGMA_FRACTION * np.linalg.norm(state[3:6])
    return bool(is_observed and position_known and velocity_known and _is_consistent(solution))


def _is_consistent(solution: Solution) -> bool:
    if not solution.converged:
        return False
    most_are_used = solution.used.mean() >= MIN_AGREEING_FRACTION
    used_pass_editing = solution.normalised_residuals[solution.used].max(initial=0) <= 1
    return bool(most_are_used and used_pass_editing)


def _is_linear(solution: Solution) -> bool:
    """Whether the second-order term of each observation, over the position's uncertainty, is within its sigma.

    Otherwise the likely orbits lie along a curve that leaves the covariance's ellipsoid.
    """
    rows = solution.model.rows
    variance_m2 = np.sum(solution.forward.filtered_root(-1)[:, :3] ** 2)
    return bool(np.median(rows.curvatures_per_m2 * variance_m2 / np.sqrt(rows.stated_variances)) < 1)


def _variance_factors(solution: Solution) -> Floats:
    """Of each row in use: its estimated variance over the stated one."""
    noises = solution.model.rows.noises
    bursts = burst_factors(solution.system.bursts, solution.row_times_ns, noises)
    return np.asarray((solution.system.noises["variance"][noises] * bursts)[solution.forward.used])
