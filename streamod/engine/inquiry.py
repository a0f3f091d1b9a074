"""Why have the residuals gone wrong? Fits a burn to a window's recent span, and weighs it against the other causes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamod.engine.window import Checkpoint, Window
from streamod.estimation.burn import Burn
from streamod.estimation.burn_search import Plan, Search, find_burn
from streamod.estimation.linear import Guide
from streamod.estimation.response import Response
from streamod.estimation.rivals import Rival, drag_change, leak, sensor_fault
from streamod.estimation.solver import Solution, linearised, solve
from streamod.kernels import Flags

CALM_READINGS = 12  # accepted in a row: they mark the end of a stretch of trouble
NOTHING = Rival(0.0)
_MOST_FITS = 6


class Question(NamedTuple):
    member: int
    anchor: Checkpoint
    earliest_ns: int
    others: Sequence[Burn]  # taken as they are
    previous: Burn | None = None  # the same burn, as last fitted
    plan: Plan | None = None
    guide: Guide | None = None  # the window's own, unless a better is known


class Finding(NamedTuple):
    """The scores are against nothing having happened. `solution` is the span's orbit with the burn in it."""

    score: float = np.inf
    burn: Burn | None = None
    solution: Solution | None = None
    rival: Rival = NOTHING  # the best of the other explanations
    failed: bool = False  # no conclusion could be reached

    @property
    def margin(self) -> float:
        return self.rival.score - self.score


def trouble_start(used: Flags) -> int:
    """The first rejected reading since the last calm stretch, or the end if all is calm."""
    rejected = np.append(np.flatnonzero(~used), len(used))
    calm = np.flatnonzero(np.diff(rejected, prepend=-1) > CALM_READINGS)
    return int(rejected[calm[-1] if len(calm) else 0])


def investigate(window: Window, question: Question) -> Finding:
    """Alternately fit the burn to the linearised span and solve the span with the burn, until both agree.

    Raises `PropagationError` if the burn that fits best leads to no orbit.
    """
    problem, member = window.problem(question.anchor), question.member
    without, guide = window.system_with(question.others), question.guide or window.guide
    used = _with_suspects(window.used(question.anchor), problem.readings["channel"])
    period_s, precision_m = window.layout.members[member].period_s, window.layout.precision_m
    search = Search(question.earliest_ns, window.last_ns, period_s, precision_m, question.previous, question.plan)
    for remaining in range(_MOST_FITS, 0, -1):
        base = linearised(problem, without, guide, used)
        response = Response(base, member)
        found = find_burn(response, search)
        if found is None or found.score > 0:
            return Finding(rival=_best([drag_change(base, member)]))
        solution = solve(problem, window.system_with([*question.others, found.burn]), guide, used)
        agreed = np.array_equal(solution.used, used) and _apart_m(solution, base) <= problem.linear_m
        if agreed or remaining == 1:
            break
        guide, used, search = solution.guide, solution.used, search._replace(previous=found.burn)
    if not solution.converged:
        return Finding(failed=True)
    rivals = [*_sensor_faults(base, response), drag_change(base, member), leak(base, member)]
    return Finding(found.score, found.burn, solution, _best(rivals))


def _with_suspects(used: Flags, channels: np.ndarray) -> Flags:
    """Take back what the gate has lately rejected, unless it stands alone as a gross error does."""
    first = trouble_start(used)
    rejected, channels = ~used[first:], channels[first:]

    def beside_another(flags: Flags) -> Flags:
        padded = np.pad(flags, 1)
        return np.asarray(padded[:-2] | padded[2:])

    suspect = beside_another(rejected)
    for channel in np.unique(channels):
        suspect[channels == channel] |= beside_another(rejected[channels == channel])
    return np.concatenate([used[:first], ~rejected | suspect])


def _apart_m(solution: Solution, base: Solution) -> float:
    """How far a solution's orbits are from those that `base` was linearised about, where there are readings."""
    guide, steps = solution.guide, base.model.steps
    busy = np.flatnonzero(np.diff(steps.first_rows))
    _, ours, theirs = np.intersect1d(guide.nodes_ns, steps.nodes_ns[busy], return_indices=True)
    differences = (guide.states[ours] - steps.references[busy[theirs]])[:, : solution.system.orbit_size]
    return float(np.linalg.norm(differences.reshape(-1, 6)[:, :3], axis=1).max(initial=0.0))


def _best(rivals: list[Rival]) -> Rival:
    return min([NOTHING, *rivals], key=lambda rival: rival.score)


def _sensor_faults(base: Solution, response: Response) -> list[Rival]:
    """Among the recent channels, one by one and each station's together."""
    recent, sites = np.unique(base.problem.readings["channel"][-CALM_READINGS:]), base.system.channels["sites"][:, 0]
    groups = {(int(channel),) for channel in recent}
    groups |= {tuple(np.flatnonzero(sites == site).tolist()) for site in sites[recent] if site >= 0}
    return [sensor_fault(base, response, list(group)) for group in sorted(groups)]
