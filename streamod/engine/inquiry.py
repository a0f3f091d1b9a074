"""Why have the residuals gone wrong? Fits a burn to a window's recent span, and weighs it against the other causes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamod.engine.doppler import disagreeing_since_ns, is_doppler_alone
from streamod.engine.window import Checkpoint, Window
from streamod.estimation.burn import Burn
from streamod.estimation.burn_search import Plan, Search, find_burn
from streamod.estimation.linear import Guide
from streamod.estimation.reference import FAILED
from streamod.estimation.response import Response
from streamod.estimation.rivals import Rival, drag_change, leak, sensor_fault, shakier_platform
from streamod.estimation.solver import Solution, linearised, screened, solve
from streamod.estimation.spells import without_latest
from streamod.estimation.system import SPELL_NS
from streamod.estimation.tuning import correlated_fix_noises, wobbling_channels
from streamod.kernels import Flags

CALM_READINGS = 12  # accepted in a row: they mark the end of a stretch of trouble
NOTHING = Rival(0.0)
# A burn that has stood against its rivals is not tried against them again once it is as plain as this.
PLAIN_SCORE, PLAIN_READINGS = 1e4, 60
LEAST_EXPLAINED_SHARE = 0.6
MOST_LEAK_READINGS = 1000  # with more, tuning has long since had the measure of the forces
# Correlated errors are never quite Gauss-Markov. With a sensor that has them, a new force needs about twice the
# chi-square that would otherwise give it even odds.
CORRELATED_ALLOWANCE = 30.0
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
    """Costs are minus twice the log of posterior odds, comparable between findings over the same span."""

    burn_cost: float = np.inf
    burn: Burn | None = None
    solution: Solution | None = None  # the span's orbit with the burn in it
    rival_cost: float = np.inf  # of the best other explanation; infinite if no conclusion could be reached
    rival: Rival = NOTHING
    quiet: Solution | None = None  # the span with no burn: its verdicts and bad spells

    @property
    def margin(self) -> float:
        return self.rival_cost - self.burn_cost if self.burn else -np.inf

    @property
    def cost(self) -> float:
        return min(self.burn_cost, self.rival_cost)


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
    used = _with_suspects(problem.used, problem.readings["channel"])
    spells, tried = window.spells, []
    if question.previous is None and is_doppler_alone(window):
        if (since_ns := disagreeing_since_ns(window)) is None:
            base = linearised(problem, without, guide, used)
            return _weighed(base, _sensor_faults(base, member, window.last_ns), problem.used)
        used, spells = used | (problem.readings["time_ns"] >= since_ns), spells[spells["block"] < since_ns // SPELL_NS]
    period_s, precision_m = window.layout.members[member].period_s, window.layout.precision_m
    troubled = not np.array_equal(used, problem.used)
    search = Search(
        question.earliest_ns, window.last_ns, period_s, precision_m, question.previous, question.plan, troubled
    )
    for attempt in range(_MOST_FITS):
        base = linearised(problem, without._replace(spells=without_latest(spells, window.last_ns)), guide, used)
        if troubled and not attempt and (noisy := used & ~problem.used & _scattered(base, period_s)).any():
            base, used = replace(base, used=used & ~noisy), used & ~noisy
        response = Response(base, member)
        if (found := find_burn(response, search)) is None or found.score > 0:
            if troubled or question.previous:
                return _without_burn(
                    window, question, base, question.previous.start_ns if question.previous else window.last_ns
                )
            return _weighed(base, [drag_change(base, member)], problem.used)
        system = window.system_with([*question.others, found.burn])._replace(spells=base.system.spells)
        solution = solve(problem, system, guide, used)
        if np.array_equal(solution.used, used) and _apart_m(solution, base) <= problem.linear_m and solution.converged:
            cost = base.cost + found.score
            break
        tried += [(solution.cost + found.burn.charge, found, solution)] * solution.converged
        guide, used, spells = solution.guide, solution.used, solution.system.spells
        search = search._replace(previous=found.burn)
    else:  # the fits go back and forth between far-apart times, so only the solved orbits can be compared
        if not tried:
            return Finding()
        cost, found, solution = min(tried, key=lambda each: each[0])
    finding = Finding(rival_cost=base.cost)
    since = solution.used[problem.readings["time_ns"] > found.burn.start_ns]
    if since.sum() < LEAST_EXPLAINED_SHARE * len(since):  # some burn can always be fitted to a few of any readings
        return _without_burn(window, question, base, found.burn.start_ns)
    if question.previous is None or troubled or found.score > -PLAIN_SCORE or len(since) < PLAIN_READINGS:
        finding = _without_burn(window, question, base, found.burn.start_ns)
    return finding._replace(burn_cost=cost, burn=found.burn, solution=solution)


def _without_burn(window: Window, question: Question, base: Solution, start_ns: int) -> Finding:
    """Try the burn's rivals, on the orbit that there would have been without it."""
    if base.correction_m > base.problem.linear_m:
        base = linearised(base.problem, base.system, window.guide.between(FAILED, question.earliest_ns), base.used)
    rivals = [
        *_sensor_faults(base, question.member, start_ns),
        drag_change(base, question.member),
        shakier_platform(base),
        _leak(window, question, base),
    ]
    return _weighed(base, rivals, base.problem.used & (base.problem.readings["time_ns"] <= start_ns))


def _weighed(base: Solution, rivals: list[Rival], doubting: Flags) -> Finding:
    """The best explanation but for a burn: gross errors, a bad spell, or one of the `rivals`.

    Screening settles where it starts from, so it is tried both from `base` and from the `doubting` verdicts.
    """
    starts = [base] if np.array_equal(doubting, base.used) else [base, replace(base, used=doubting)]
    quiet = min((screened(start, tune=False) for start in starts), key=lambda solution: solution.cost)
    rival = min(rivals, key=lambda each: each.score)
    correlated = (
        correlated_fix_noises(base.system).any()
        or wobbling_channels(base.system)[base.problem.readings["channel"][-CALM_READINGS:]].any()
    )
    quiet_cost = quiet.cost - CORRELATED_ALLOWANCE * correlated
    if base.cost + rival.score < quiet_cost:
        return Finding(rival_cost=base.cost + rival.score, rival=rival, quiet=quiet if rival.kicks is None else base)
    return Finding(rival_cost=quiet_cost, quiet=quiet)


def _leak(window: Window, question: Question, base: Solution) -> Rival:
    """A leak would have bent the orbit before the span too, so it is scored over the whole window."""
    if window.index - window.first > MOST_LEAK_READINGS:
        return NOTHING
    problem = window.problem(window.checkpoints[0])
    whole = linearised(
        problem, base.system, window.guide.between(FAILED, question.earliest_ns), problem.used_as_in(base)
    )
    return leak(whole, base, question.member)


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


def _scattered(base: Solution, period_s: float) -> Flags:
    """The readings of channels whose rejected residuals jump about, where a burn would have moved them smoothly."""
    rows, times_s, channels = base.model.rows, base.row_times_ns * 1e-9, base.problem.readings["channel"]
    doubted, scattered = (base.used & ~base.problem.used)[rows.readings], np.zeros(len(channels), bool)
    for noise in np.unique(rows.noises[doubted]):
        own = doubted & (rows.noises == noise)
        residuals, close = rows.residuals[own], np.diff(times_s[own]) < period_s / 50
        bends = np.abs(np.diff(residuals, 2))[close[1:] & close[:-1]]
        if len(bends) >= 2 and np.median(bends) > np.median(np.abs(residuals)) > 5 * np.sqrt(
            base.run.variances[own].max()
        ):
            scattered |= channels == channels[rows.readings[own][0]]
    return scattered


def _apart_m(solution: Solution, base: Solution) -> float:
    """How far a solution's orbits are from those that `base` was linearised about, where there are readings."""
    guide, steps = solution.guide, base.model.steps
    busy = np.flatnonzero(np.diff(steps.first_rows))
    _, ours, theirs = np.intersect1d(guide.nodes_ns, steps.nodes_ns[busy], return_indices=True)
    differences = (guide.states[ours] - steps.references[busy[theirs]])[:, : solution.system.orbit_size]
    return float(np.linalg.norm(differences.reshape(-1, 6)[:, :3], axis=1).max(initial=0.0))


def _sensor_faults(base: Solution, member: int, start_ns: int) -> list[Rival]:
    """Among the channels that first saw the burn and the latest, one by one and each station's together."""
    readings, sites, response = base.problem.readings, base.system.channels["sites"][:, 0], Response(base, member)
    recent = np.union1d(
        readings["channel"][-CALM_READINGS:], readings["channel"][readings["time_ns"] > start_ns][:CALM_READINGS]
    )
    groups: set[tuple[int, ...]] = {(int(channel),) for channel in recent}
    groups |= {tuple(np.flatnonzero(sites == site).tolist()) for site in sites[recent] if site >= 0}
    return [sensor_fault(base, response, list(group)) for group in sorted(groups)]
