"""A segment of a smoothed orbit as a cubic B-spline of position."""

from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from streamod.estimation.iterated import Solution
from streamod.estimation.maneuver.burn import Burn
from streamod.estimation.sequential.smoother import orbit_at
from streamod.numerics.jit import Floats, Integers
from streamod.numerics.splines import least_squares_spline

DEGREE = 3
MARGIN_NS = 60 * 10**9
_MAX_SPANS = 500


class PositionSpline(NamedTuple):
    start_ns: int
    end_ns: int
    knots_s: Floats
    coefficients_m: Floats


def burn_segment(solution: Solution, burn: Burn, start_ns: int, end_ns: int) -> PositionSpline:
    """From a margin before one time to a margin after another, or to the last observation."""
    ends_ns = np.array([burn.end_ns]) if burn.law else burn.events.thrust["end_ns"]
    corners_ns = sorted({burn.start_ns, *ends_ns[ends_ns <= burn.end_ns].tolist()})
    end_ns = min(end_ns + MARGIN_NS, solution.problem.end_ns)
    return position_spline(solution, burn.member, start_ns - MARGIN_NS, end_ns, corners_ns)


def cut_off_blend(solution: Solution, burn: Burn, times_ns: Integers) -> Floats:
    """[time, 6]: what makes the smoothed position continuous at a burn's cut-off.

    The doubt about the burn's time enters there, as a step J. It is spread as J (3s² - 2s³), where s runs from 0 to 1
    over the burn, and over the time before it in which nothing was observed.
    """
    nodes_ns = solution.model.steps.nodes_ns
    blend = np.zeros((len(times_ns), 6))
    if not nodes_ns[0] < burn.end_ns < nodes_ns[-1]:
        return blend
    observed_ns = solution.problem.observations["time_ns"]
    start_ns = observed_ns[observed_ns <= burn.start_ns].max(initial=nodes_ns[0])
    during = (times_ns > start_ns) & (times_ns < burn.end_ns)
    sides_ns = np.array([burn.end_ns - 1, burn.end_ns])
    before, after = orbit_at(solution.system, solution.model, solution.offsets, burn.member, sides_ns).states
    step_m = after[:3] - before[:3]
    length_s = (burn.end_ns - start_ns) * 1e-9
    s = (times_ns[during, None] - start_ns) * 1e-9 / length_s
    blend[during] = np.hstack([step_m * s**2 * (3 - 2 * s), step_m * 6 * s * (1 - s) / length_s])
    return blend


def position_spline(
    solution: Solution, member: int, start_ns: int, end_ns: int, corners_ns: list[int]
) -> PositionSpline:
    """The coefficients c that minimise Σ |r(t) - Σ cᵢ Bᵢ(t)|², over five times t in each span (de Boor 1978).

    Knots are double at the `corners`, where thrust jumps. Between those there are four to a step of the integrator.
    """
    nodes_ns = solution.model.steps.nodes_ns
    start_ns = max(start_ns, int(nodes_ns[0]))
    end_ns = min(end_ns, int(nodes_ns[-1]))
    length_s = (end_ns - start_ns) * 1e-9
    spacing_s = max(np.diff(nodes_ns).max() * 1e-9 / 4, length_s / _MAX_SPANS)
    corners_s = [at_s for at_ns in sorted(corners_ns) if 0.01 < (at_s := (at_ns - start_ns) * 1e-9) < length_s - 0.01]
    pieces = [np.linspace(a, b, ceil((b - a) / spacing_s) + 1) for a, b in pairwise([0.0, *corners_s, length_s])]
    knots_s = np.concatenate([[0.0] * DEGREE, *pieces, [length_s] * DEGREE])
    breaks_s = np.unique(knots_s)
    times_s = (breaks_s[:-1, None] + np.diff(breaks_s)[:, None] * (np.arange(5) + 0.5) / 5).ravel()
    times_ns = start_ns + np.round(times_s * 1e9).astype(np.int64)
    positions_m = orbit_at(solution.system, solution.model, solution.offsets, member, times_ns).states[:, :3]
    coefficients_m = least_squares_spline(knots_s, DEGREE, (times_ns - start_ns) * 1e-9, positions_m)
    return PositionSpline(start_ns, end_ns, knots_s, coefficients_m)
