"""An orbit from nothing: for a cold start, and for a track that has been lost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamod.earth.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from streamod.earth.frames import to_gcrf
from streamod.earth.time import DAY_NS
from streamod.engine.expectations import Member
from streamod.engine.layout import Layout, orbit_columns
from streamod.engine.log import Log
from streamod.engine.starts import moved
from streamod.engine.window import Checkpoint, Window
from streamod.engine.world import World
from streamod.estimation.first_orbit import guesses
from streamod.estimation.live import OUTCOME
from streamod.estimation.solver import FAILURES, Prior, Solution, improved, solve
from streamod.estimation.triangles import lower_triangles
from streamod.kernels import Flags, Floats, Records
from streamod.measurements.records import AZEL, RADEC, RANGE, STATE
from streamod.measurements.sightings import sightings

MOST_READINGS, LONGEST_WAIT_NS = 2000, 2 * DAY_NS  # that are kept while there is no orbit
MOST_SIGHTINGS = 24
PASS_GAP_S = 1800.0  # sightings further apart than this may be revolutions apart
LEAST_ROWS, LEAST_AGREEING_SHARE = 9, 0.6
WORST_SIGMA_SHARE = 0.01  # of the orbit's radius: with more doubt than this, there is no orbit yet
LEAST_TUNED_READINGS = 20
_TRIED_GUESSES = 3


class _Candidate(NamedTuple):
    time_ns: int
    state: Floats
    doubted: np.ndarray  # readings


def acquire(world: World, log: Log, name: str, first: int, end: int) -> Window | None:
    """A window over the readings from `first` to `end`, if they fix an orbit and mostly agree with it."""
    readings = log.readings(first, end)
    channels = tuple(log.channels[: readings["channel"].max() + 1])
    layout = Layout(world, (Member(name, 2 * EARTH_RADIUS_M, 2 * EARTH_RADIUS_M),), channels).covering(readings)
    for candidate in _candidates(layout, readings):
        try:
            start = moved(
                world, name, Prior(candidate.time_ns, candidate.state, np.eye(6)), int(readings["time_ns"][0])
            )
            anchor = Checkpoint(first, orbit_columns(name), start._replace(root=_vague_root(start.mean)))
            window = Window(log, replace(layout, members=(Member.of(name, start.mean),)), anchor)
            window.index = end
            problem = window.problem(anchor)
            used = ~np.isin(np.arange(len(problem.used)), problem.owners[candidate.doubted])
            solution = solve(problem, window.system, window.guide, used)
            if (
                solution.converged
                and solution.used.mean() < LEAST_AGREEING_SHARE
                and len(readings) > LEAST_TUNED_READINGS
            ):
                solution = improved(solution, tune=True)  # perhaps the stated sigmas are too small
        except FAILURES:
            continue
        if _convincing(solution):
            state = solution.guide.states[0, :6]
            anchor = replace(anchor, prior=anchor.prior._replace(mean=state))
            window.checkpoints = (anchor,)
            window.adopt(anchor, solution, ())
            window.relayout(replace(window.layout, members=(Member.of(name, state),)))
            return window
    return None


def placeholder(world: World, log: Log, name: str, index: int) -> Records:
    """The `OUTCOME` for a reading while there is no orbit: roughly where it points, and a covariance to match."""
    reading, outcome = log.readings(index, index + 1), nowhere()
    layout = Layout(world, (Member(name, 2 * EARTH_RADIUS_M, 2 * EARTH_RADIUS_M),), tuple(log.channels))
    sky = world.almanac.sky(reading["time_ns"][0], reading["time_ns"][0])
    seen = sightings(sky, reading, layout.system.channels, world.sites, np.arange(1))
    if len(seen):
        ranged = np.isfinite(seen["range_m"][0])
        outcome["state"][0, :3] = seen["origin_m"][0] + seen["direction"][0] * (seen["range_m"][0] if ranged else 1e7)
        if ranged:
            outcome["covariance"][0, [0, 2, 5]] = seen["sigma_m"][0] ** 2
    return outcome


def nowhere() -> Records:
    """The `OUTCOME` for an object that could be anywhere."""
    outcome = np.zeros(1, OUTCOME)
    outcome["covariance"][0] = lower_triangles(np.diag([1e16] * 3 + [1e8] * 3))
    return outcome


def _candidates(layout: Layout, readings: Records) -> list[_Candidate]:
    channels, times_ns = layout.system.channels, readings["time_ns"]
    kinds, sky = channels["kind"][readings["channel"]], layout.world.almanac.sky(times_ns[0], times_ns[-1])
    found = [
        _Candidate(
            int(each["time_ns"]), to_gcrf(sky, each["time_ns"], int(each["frame"]), each["value"]), np.zeros(0, int)
        )
        for each in readings[kinds == STATE][::-1][:_TRIED_GUESSES]
    ]
    pointing = np.flatnonzero((kinds < RANGE) | (kinds == AZEL) | (kinds == RADEC))
    gaps = np.flatnonzero(np.diff(times_ns[pointing]) > PASS_GAP_S * 1e9) + 1
    # A high orbit needs every sighting to show its curve; a low one may have gone round between passes.
    for among in (pointing, *([max(np.split(pointing, gaps), key=len)] if len(gaps) else [])):
        if len(among) >= 3:
            picks = np.unique(np.linspace(0, len(among) - 1, MOST_SIGHTINGS).round().astype(int))
            seen = sightings(sky, readings, channels, layout.world.sites, among[picks])
            for guess in guesses(seen)[:_TRIED_GUESSES]:
                if guess.agrees.mean() >= LEAST_AGREEING_SHARE or not found:
                    doubted = seen["reading"][~guess.agrees & (guess.agrees.mean() >= LEAST_AGREEING_SHARE)]
                    found.append(_Candidate(guess.time_ns, guess.state, doubted))
    return found


def _vague_root(state: Floats) -> Floats:
    """Wide enough to leave the answer to the readings, and narrow enough to keep Gauss-Newton among orbits."""
    radius_m = np.linalg.norm(state[:3])
    return np.diag([0.1 * radius_m] * 3 + [0.1 * np.sqrt(EARTH_MU_M3_S2 / radius_m)] * 3)


def _convincing(solution: Solution) -> bool:
    used: Flags = solution.run.used
    kinds = solution.system.channels["kind"][solution.problem.readings["channel"][solution.used]]
    enough = used.sum() >= (6 if STATE in kinds else LEAST_ROWS)
    sigma_m = np.linalg.norm(solution.run.filtered_roots[-1][:, :3])
    sigma_m_s = np.linalg.norm(solution.run.filtered_roots[-1][:, 3:6])
    state = solution.guide.states[-1]
    sharp = sigma_m < WORST_SIGMA_SHARE * np.linalg.norm(
        state[:3]
    ) and sigma_m_s < 2 * WORST_SIGMA_SHARE * np.linalg.norm(state[3:6])
    agreeing = solution.used.mean() >= LEAST_AGREEING_SHARE and solution.surprises[solution.used].max(initial=0) <= 1
    return bool(solution.converged and enough and sharp and agreeing)
