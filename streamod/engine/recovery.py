"""When the gate turns most readings away and no burn near the track explains it: is the track lost, and what then?"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamod.dynamics.propagator import PropagationError, propagate
from streamod.dynamics.two_body import kepler
from streamod.earth.time import SECOND_NS
from streamod.engine.acquisition import MOST_READINGS, acquire
from streamod.engine.inquiry import CALM_READINGS, trouble_start
from streamod.engine.maneuvers import Maneuvers
from streamod.engine.window import Window
from streamod.estimation.linear import Guide
from streamod.estimation.reference import FAILED
from streamod.estimation.solver import FAILURES, solve
from streamod.kernels import Flags, Record
from streamod.measurements.records import AZEL
from streamod.measurements.sightings import sightings

# A track is given up when most readings have been rejected for a whole orbit; or, if they are far off, for this
# long or by two observers.
LOST_SHARE, LOST_FIXES_NS, LOST_OTHERS_NS = 0.6, 120 * SECOND_NS, 1200 * SECOND_NS
FAR_OFF_SIGMAS = 30.0
BEYOND_LINEAR_RAD = 0.1
START_WIDENING = 100.0  # of a first guess's sigmas, if the readings are against it

_PARKED = (4.2e7, 0.0, 0.0, 0.0, 3080.0, 0.0)


class Recovery(NamedTuple):
    lost: bool
    fresh: Window | None = None  # to go on from, with these verdicts on its readings
    verdicts: Flags | None = None


def mostly_rejected(window: Window) -> int | None:
    """Where the present trouble began, if it has lasted and the gate has turned away most of it."""
    used = window.verdicts()
    excess = np.cumsum(~used[trouble_start(used) :][::-1] - LOST_SHARE)
    length = int(np.argmax(excess)) + 1 if len(excess) else 0
    return window.index - length if length >= CALM_READINGS and excess[length - 1] > 0 else None


def start_in_doubt(window: Window) -> bool:
    """Whether the readings have disagreed with a configured first guess from the outset; that is no burn."""
    verdicts = window.verdicts()
    return window.guessed and trouble_start(verdicts) < 3 and verdicts.mean() < 1 - LOST_SHARE / 2


def widen_start(window: Window) -> bool:
    anchor = window.checkpoints[0]
    wider = replace(anchor, prior=anchor.prior._replace(root=START_WIDENING * anchor.prior.root))
    with suppress(*FAILURES):
        problem = window.problem(wider)
        solution = solve(problem, window.system, window.guide, np.ones_like(problem.used))
        if solution.converged and solution.cost < window.solve(anchor).cost - 2 * np.log(START_WIDENING):
            window.checkpoints = (wider,)
            window.adopt(wider, solution, window.burns)
            return True
    return False


def beyond_linear(window: Window) -> bool:
    """Whether the satellite is so far from its track that only a new orbit can show where a burn sent it."""
    first = max(window.index - CALM_READINGS, window.first)
    readings, system, guide = window.log.readings(first, window.index), window.system, window.guide
    rejected, errors_rad = np.flatnonzero(~window.log.used(first, window.index)), []
    sky = window.layout.world.almanac.sky(readings["time_ns"][0], readings["time_ns"][-1])
    for seen in sightings(sky, readings, system.channels, system.sites, rejected):
        if (node := np.searchsorted(guide.nodes_ns, seen["time_ns"], "right") - 1) >= 0:
            state, elapsed_s = guide.states[node], (seen["time_ns"] - guide.nodes_ns[node]) * 1e-9
            line_m = np.subtract(kepler(tuple(state[:3]), tuple(state[3:6]), elapsed_s)[0], seen["origin_m"])
            errors_rad.append(np.linalg.norm(line_m / np.linalg.norm(line_m) - seen["direction"]))
    if not errors_rad:  # a station's angles come with its range and range rate: wait for them
        return len(rejected) == 2 and AZEL in system.channels["kind"]
    return bool(np.median(errors_rad) > BEYOND_LINEAR_RAD)


def try_afresh(window: Window, maneuvers: Maneuvers, was_lost: bool, last_outcome: Record) -> Recovery:
    """Find the orbit that the rejected readings are of; join it on by a burn, or else offer it as a new start."""
    if (first := mostly_rejected(window)) is None:
        return Recovery(was_lost)
    log, member, first = window.log, window.layout.members[0], max(first, window.index - MOST_READINGS)
    lasted_ns = window.last_ns - log.time_ns(first)
    lasting = lasted_ns > 1e9 * member.period_s
    if not (lasting or (np.abs(last_outcome["residual"]) > FAR_OFF_SIGMAS * last_outcome["sigma"]).any()):
        return Recovery(was_lost)
    sensors = [log.channels[channel].sensor for channel in np.unique(log.readings(first, window.index)["channel"])]
    patience_ns = LOST_FIXES_NS if sensors[0].kind.is_fix else LOST_OTHERS_NS
    given_up = lasting or lasted_ns > patience_ns or len({sensor.observer for sensor in sensors}) > 1

    verdicts = log.used(first, window.index)
    old_verdicts = verdicts.copy()
    fresh = acquire(window.layout.world, log, member.name, first, window.index)
    fresh_verdicts, verdicts[:] = verdicts.copy(), old_verdicts
    if fresh is None:
        return Recovery(was_lost or given_up)
    if start_in_doubt(window):
        return Recovery(False, fresh, fresh_verdicts)
    if _agree(window, fresh):
        return Recovery(was_lost)
    guide = _bridge(window, fresh)
    if guide is not None and maneuvers.on_alarm(window, 0, guide=guide) and mostly_rejected(window) is None:
        return Recovery(False)
    return Recovery(False, fresh, fresh_verdicts) if given_up and was_lost else Recovery(True)


def without_fallen(window: Window, until_ns: int) -> Window:
    """A joint track goes on from its present state when a member's orbit meets the ground; that one is parked."""
    head, fallen, layout = window.head(), set(window.fallen), window.layout
    for index, member in enumerate(layout.members):
        state = head.prior.mean[6 * index : 6 * index + 6]
        try:
            propagate(layout.world.almanac, window.system.bodies[index], head.prior.node_ns, state, until_ns + 10**12)
        except PropagationError:
            fallen.add(member.name)
    if fallen == window.fallen:  # no one member can be blamed
        fallen = {member.name for member in layout.members}
    for index, member in enumerate(layout.members):
        if member.name in fallen:
            head.prior.mean[6 * index : 6 * index + 6] = _PARKED
    twin = Window(window.log, layout, head)
    twin.fallen = frozenset(fallen)
    return twin


def _agree(old: Window, new: Window) -> bool:
    """Whether a new orbit is the old one within its errors, as it is when the readings have only grown noisy."""
    found, expected = new.probe(0, new.last_ns), old.probe(0, new.last_ns)
    if found is None or expected is None:
        return False
    apart_m2 = np.sum((found["state"][0, :3] - expected["state"][0, :3]) ** 2)
    return bool(apart_m2 < 9 * found["covariance"][0, [0, 2, 5]].sum())


def _bridge(old: Window, new: Window) -> Guide | None:
    """One guide from two: the old orbit until it comes closest to the new, which is where a burn would have been."""
    old_guide, new_start, last = old.guide, new.guide, new.first - CALM_READINGS  # the first few may pass the gate
    gap = old_guide.between(old.log.time_ns(last) if last >= old.first else FAILED, new_start.nodes_ns[0])
    if not len(gap.nodes_ns):
        return None
    try:
        start_ns, satellite = int(new_start.nodes_ns[0]), old.system.bodies[0]
        back = propagate(old.layout.world.almanac, satellite, start_ns, new_start.states[0, :6], gap.nodes_ns[0])
    except PropagationError:
        return None
    states = back.sample(gap.nodes_ns).states
    meeting = int(np.argmin(np.linalg.norm(states[:, :3] - gap.states[:, :3], axis=1)))
    before = old_guide.between(old_guide.nodes_ns[0], gap.nodes_ns[meeting])
    orbits = np.vstack([states[meeting:], new_start.states[:, :6]])
    after = np.hstack([orbits, np.tile(gap.states[0, 6:], (len(orbits), 1))])
    nodes_ns = np.concatenate([before.nodes_ns, gap.nodes_ns[meeting:], new_start.nodes_ns])
    return Guide(nodes_ns, np.vstack([before.states, after]))
