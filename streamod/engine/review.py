"""Looking back over a whole window: solving it again, tuning it, and sliding it when it has outgrown its lag."""

from contextlib import suppress

import numpy as np

from streamod.earth.time import DAY_NS
from streamod.engine.maneuvers import NEVER, Maneuvers
from streamod.engine.waves import with_waves
from streamod.engine.window import Checkpoint, Window
from streamod.estimation.rivals import strongest_impulse
from streamod.estimation.solver import FAILURES, Solution, improved

# The smoother's lag covers this many scalar measurements, within these limits; the window reaches half as far again.
LAG_ROWS, LAG_PERIODS, LONGEST_LAG_NS, MOST_LAG_READINGS = 6000, (2.0, 16.0), 7 * DAY_NS, 20_000
SLIDING_REACH = 1.5
SUSPICIOUS_CHI_SQUARE = 30.0  # of an impulse that no alarm has caught


def review(window: Window, maneuvers: Maneuvers, final: bool) -> Solution | None:
    """Solve and tune the window, and return its solution if there is one that fits its layout."""
    solution, anchor = None, window.checkpoints[0]
    with suppress(*FAILURES):
        solution = window.solve(anchor)
        if _finds_quiet_burn(window, maneuvers, solution):
            solution = None
            maneuvers.refit_due(window, final)
            solution = window.solve(anchor)
        solution = tuned = improved(solution, tune=True)
        if tuned.converged:
            window.adopt(anchor, tuned, window.burns)
            solution = None
            solution = _with_waves(window, tuned)
    return solution


def relinearise(window: Window) -> None:
    """Solve again from the last time that the orbits were well known."""
    earlier = (checkpoint for checkpoint in reversed(window.checkpoints) if checkpoint.index < window.index)
    anchor = next((each for each in earlier if _doubt_m(window, each) < window.layout.linear_m), window.checkpoints[0])
    with suppress(*FAILURES):
        if (solution := window.solve(anchor)).converged:
            window.adopt(anchor, solution, window.burns)
    window.state.progress["rough_patience"] = (window.index - anchor.index) // 10


def next_anchor(window: Window) -> Checkpoint | None:
    """Where the window should begin, if it is time for it to slide."""
    if window.index == window.first:
        return None
    lag_ns = _lag_ns(window)

    def behind(reach: float) -> Checkpoint:
        by_time = window.anchor_before(window.index - 1, window.last_ns - round(reach * lag_ns))
        by_count = window.anchor_before(window.index - round(reach * MOST_LAG_READINGS), NEVER)
        return max(by_time, by_count, key=lambda checkpoint: checkpoint.index)

    return behind(1.0) if behind(SLIDING_REACH).index > window.first else None


def _lag_ns(window: Window) -> float:
    if window_s := window.layout.world.config.engine.window_s:
        return window_s * 1e9
    recent = window.log.readings(max(window.first, window.index - 50), window.index)["channel"]
    filled = window.index - LAG_ROWS * len(recent) // int(window.system.channels["size"][recent].sum())
    lag_ns = window.last_ns - window.log.time_ns(filled) if filled >= window.first else np.inf
    period_ns = 1e9 * max(member.period_s for member in window.layout.members)
    return min(max(lag_ns, LAG_PERIODS[0] * period_ns), LAG_PERIODS[1] * period_ns, LONGEST_LAG_NS)


def _finds_quiet_burn(window: Window, maneuvers: Maneuvers, solution: Solution) -> bool:
    """Catch a burn too small for an alarm, before tuning takes it for noise. True if the window may have changed."""
    looked = False
    for member in range(len(window.layout.members)):
        after_ns = max((burn.end_ns for burn in window.burns if burn.member == member), default=-NEVER)
        chi_square, time_ns = strongest_impulse(solution, member, after_ns)
        if chi_square > SUSPICIOUS_CHI_SQUARE:
            maneuvers.on_alarm(window, member, hint_ns=time_ns)
            looked = True
    return looked


def _with_waves(window: Window, solution: Solution) -> Solution:
    """Search for periodic errors for as long as more turn up: each one found lets tuning uncover the next."""
    more = True
    while more and (layout := with_waves(window.layout, solution)) is not None:
        more = layout.wave_count > window.layout.wave_count
        window.relayout(layout)
        solution = improved(window.solve(window.checkpoints[0]), tune=True)
        window.adopt(window.checkpoints[0], solution, window.burns)
    return solution


def _doubt_m(window: Window, checkpoint: Checkpoint) -> float:
    orbits = checkpoint.prior.root[:, : window.system.orbit_size]
    return float(np.linalg.norm(orbits.reshape(len(orbits), -1, 6)[:, :, :3]))
