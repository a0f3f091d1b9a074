"""A maneuver's life: opened on suspicion, refitted as readings come in, then closed or withdrawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamod.earth.time import SECOND_NS
from streamod.engine.doppler import disagreeing_since_ns, is_doppler_alone
from streamod.engine.inquiry import CALM_READINGS, Finding, Question, investigate, trouble_start
from streamod.engine.window import Checkpoint, Window
from streamod.estimation.burn import Burn
from streamod.estimation.burn_search import Plan, planned_burn
from streamod.estimation.linear import Guide
from streamod.estimation.segment import PositionSpline, position_spline
from streamod.estimation.solver import FAILURES, improved, solve
from streamod.estimation.system import ABSENT

NEVER = 2**62
# A burn is opened at even odds, but stands only at about 150 to 1.
CLOSING_MARGIN = 10.0
# It closes after a quarter of an orbit of calm, or after five minutes if its size is known to 2% by then. Its
# figures go on being refined until the readings after it span an orbit and a half.
CLOSING_PERIODS, QUICK_CLOSING_S, QUICK_CLOSING_SHARE, REFINING_PERIODS = 0.25, 300.0, 0.02, 1.5
REFIT_GROWTH = 2.0  # in the number of readings since the thrust last changed
LEAST_PAUSE_S = 60.0  # thrust that resumes sooner than this belongs to the same maneuver
SEARCH_READINGS, SEARCH_PERIODS = 150, 0.25  # how far back from the trouble an ignition is looked for
SEGMENT_MARGIN_NS = 60 * SECOND_NS
_MILLISECOND_NS = 1_000_000


@dataclass(frozen=True, eq=False)
class Case:
    number: int
    status: Literal["open", "closed", "withdrawn"]
    burn: Burn
    earliest_ns: int
    due: int  # refit once this many readings have been filtered
    plan: Plan | None = None
    segment: PositionSpline | None = None
    over: bool = False  # enough calm has followed it
    latest_ns: int = NEVER  # the last reading that its fit has seen

    @property
    def bounds_ns(self) -> tuple[int, int]:
        """The burn's times, widened by two sigmas of their error."""
        burn, widening_ns = self.burn, _widening_ns(self.burn)
        start_ns, end_ns = max(burn.start_ns - widening_ns, self.earliest_ns), burn.end_ns + widening_ns
        return min(start_ns, burn.start_ns), max(min(end_ns, self.latest_ns), burn.end_ns)


def _widening_ns(burn: Burn) -> int:
    return round(2e3 * burn.middle_sigma_s) * _MILLISECOND_NS


class Maneuvers:
    """Copying one is cheap and safe: its cases are immutable."""

    def __init__(self) -> None:
        self.cases: tuple[Case, ...] = ()
        self._count = 0

    @property
    def due(self) -> int:
        return min((case.due for case in self.cases), default=NEVER)

    @property
    def first_number(self) -> int:
        """No case before this one will be heard of again."""
        return min((case.number for case in self.cases), default=self._count + 1)

    def is_open(self, member: int) -> bool:
        return any(case.status == "open" and case.burn.member == member for case in self.cases)

    def latest(self, member: int) -> Case | None:
        standing = (case for case in reversed(self.cases) if case.burn.member == member and case.status != "withdrawn")
        return next(standing, None)

    def expect(self, window: Window, member: int, plan: Plan) -> None:
        """Fly an announced burn that is about to begin, unless the readings have already shown it to have begun."""
        latest, precision_m = self.latest(member), window.layout.precision_m
        if latest and latest.status == "open" and (latest.burn.under_way or latest.burn.end_ns > plan.start_ns):
            return
        burn = planned_burn(window.probe_state(member, plan.start_ns), member, plan, precision_m)
        earliest_ns = self._earliest_ns(window, member, self._anchor(window, member, window.index, window.last_ns))
        self._open(Case(self._count + 1, "open", burn, earliest_ns, window.index + 3, plan))
        window.replan([*window.burns, burn])

    def on_alarm(self, window: Window, member: int, hint_ns: int | None = None, guide: Guide | None = None) -> bool:
        """Look for the cause of trouble, and act on it. True if the window has been put right."""
        latest = self.latest(member)
        if latest is None or latest.due == NEVER:
            anchor = self._trouble_anchor(window, member, hint_ns)
            return self._begin(window, member, anchor, self._look_for_new(window, member, anchor, guide))
        misjudged = self._reconsider(window, latest, guide)
        if not latest.burn.under_way and _calm_since(window, latest.burn.end_ns):
            # The last burn seemed over: either it was misjudged, or this is something new.
            anchor = window.anchor_before(NEVER, latest.earliest_ns)
            another = self._look_for_new(window, member, anchor, guide)
            pause_s = np.inf if another.burn is None else (another.burn.start_ns - latest.burn.end_ns) * 1e-9
            if another.cost + latest.burn.charge < misjudged.cost and (
                pause_s > LEAST_PAUSE_S or misjudged.margin <= 0
            ):
                return self._begin(window, member, anchor, another)
        return self._apply(window, latest, misjudged, final=False)

    def refit_due(self, window: Window, final: bool = False) -> None:
        for case in self.cases:
            if case.due <= window.index or (final and case.due != NEVER):
                self._refit(window, case, final=final)

    def retire(self, window: Window, before_ns: int) -> None:
        """Stop refitting the burns that a window is about to leave behind, and forget the older ones."""
        kept = []
        for case in self.cases:
            if case.due != NEVER and case.burn.start_ns > before_ns + _MILLISECOND_NS:
                case = replace(case, earliest_ns=max(case.earliest_ns, before_ns + _MILLISECOND_NS))
            elif case.due != NEVER:
                # Thrust that outlasts the window is reported in pieces: the next alarm opens the next.
                ended = replace(case.burn, under_way=False)
                window.replan([ended if burn is case.burn else burn for burn in window.burns])
                case = settled(replace(case, burn=ended))
            elif case.burn.end_ns < before_ns:
                continue
            kept.append(case)
        self.cases = tuple(kept)

    def _trouble_anchor(self, window: Window, member: int, hint_ns: int | None) -> Checkpoint:
        first = window.first + trouble_start(window.verdicts())
        if is_doppler_alone(window):
            hint_ns = disagreeing_since_ns(window) or hint_ns
        if hint_ns is not None:
            first = min(first, window.log.index_at(hint_ns, window.first, window.index))
        since_ns = window.log.time_ns(min(first, window.index - 1))
        return self._anchor(window, member, first, since_ns if hint_ns is None else min(since_ns, hint_ns))

    def _look_for_new(self, window: Window, member: int, anchor: Checkpoint, guide: Guide | None) -> Finding:
        earliest_ns = self._earliest_ns(window, member, anchor)
        return _attempt(window, Question(member, anchor, earliest_ns, window.burns, guide=guide))

    def _begin(self, window: Window, member: int, anchor: Checkpoint, finding: Finding) -> bool:
        """Open a case if a new burn has won. True if that, or a change in the forces, has put the window right."""
        if finding.burn is None or finding.solution is None or finding.margin <= 0:
            return _mend(window, anchor, window.burns, finding) and finding.rival.kicks is not None
        # Its refits need look no further back than where it could have begun.
        near = self._anchor(
            window, member, window.index, finding.burn.start_ns - round(3e9 * finding.burn.middle_sigma_s)
        )
        earliest_ns = self._earliest_ns(window, member, max(anchor, near, key=lambda checkpoint: checkpoint.index))
        case = Case(self._count + 1, "open", finding.burn, earliest_ns, NEVER)
        self._open(case)
        window.adopt(anchor, finding.solution, [*window.burns, finding.burn])
        self._replace(case, _judged(window, case, finding, final=False))
        return True

    def _reconsider(self, window: Window, case: Case, guide: Guide | None) -> Finding:
        anchor, others = window.anchor_before(NEVER, case.earliest_ns), [b for b in window.burns if b is not case.burn]
        return _attempt(
            window, Question(case.burn.member, anchor, case.earliest_ns, others, case.burn, case.plan, guide)
        )

    def _refit(self, window: Window, case: Case, guide: Guide | None = None, final: bool = False) -> bool:
        return self._apply(window, case, self._reconsider(window, case, guide), final)

    def _apply(self, window: Window, case: Case, finding: Finding, final: bool) -> bool:
        anchor, others = window.anchor_before(NEVER, case.earliest_ns), [b for b in window.burns if b is not case.burn]
        if finding.burn is not None and finding.solution is not None and finding.margin > 0:
            judged = _judged(window, case, finding, final)
            if judged.status != "withdrawn":
                window.adopt(anchor, finding.solution, [*others, finding.burn])
                self._replace(case, judged)
                return True
        if not _mend(window, anchor, others, finding):
            self._replace(case, replace(case, due=_next_refit(window, case.burn)))
            return False
        self._replace(case, replace(case, status="withdrawn", due=NEVER))
        return True

    def _anchor(self, window: Window, member: int, first: int, since_ns: int) -> Checkpoint:
        reach_ns = round(SEARCH_PERIODS * window.layout.members[member].period_s * 1e9)
        anchor = window.anchor_before(first - SEARCH_READINGS, since_ns - reach_ns)
        latest = self.latest(member)
        if latest and (after_it := window.anchor_before(NEVER, latest.burn.end_ns)).index > anchor.index:
            return after_it
        return anchor

    def _earliest_ns(self, window: Window, member: int, anchor: Checkpoint) -> int:
        ends_ns = [burn.end_ns for burn in window.burns if burn.member == member]
        return max([window.seen_until_ns(anchor), *ends_ns]) + _MILLISECOND_NS

    def _open(self, case: Case) -> None:
        """A new burn makes its member's earlier ones final."""
        earlier = (settled(old) if old.burn.member == case.burn.member else old for old in self.cases)
        self.cases, self._count = (*earlier, case), case.number

    def _replace(self, old: Case, new: Case) -> None:
        self.cases = tuple(new if case is old else case for case in self.cases)


def settled(case: Case) -> Case:
    if case.due == NEVER:
        return case
    return replace(case, status="closed" if case.status == "open" else case.status, due=NEVER)


def _attempt(window: Window, question: Question) -> Finding:
    try:
        return investigate(window, question)
    except FAILURES:
        return Finding()


def _judged(window: Window, case: Case, finding: Finding, final: bool) -> Case:
    """The case in the light of a new fit."""
    assert finding.burn is not None and finding.solution is not None
    burn, log = finding.burn, window.log
    period_s, after = (
        window.layout.members[burn.member].period_s,
        log.index_at(burn.end_ns + _widening_ns(burn), window.first, window.index),
    )
    calm_s = 0.0
    if not burn.under_way and finding.solution.raw_verdicts[::-1][: window.index - after].sum() >= CALM_READINGS:
        calm_s = (window.last_ns - log.time_ns(after)) * 1e-9
    sized = np.linalg.norm(burn.delta_v_sigma_m_s) < QUICK_CLOSING_SHARE * np.linalg.norm(burn.delta_v_m_s)
    over = calm_s >= (min(QUICK_CLOSING_S, CLOSING_PERIODS * period_s) if sized else CLOSING_PERIODS * period_s)
    last_word = final or (case.over and calm_s >= REFINING_PERIODS * period_s)
    status: Literal["open", "closed", "withdrawn"] = "open"
    if finding.margin < CLOSING_MARGIN and last_word:
        status = "withdrawn"
    elif finding.margin >= CLOSING_MARGIN and ((over and case.segment is not None) or (final and not burn.under_way)):
        status = "closed"
    judged = replace(
        case,
        status=status,
        burn=burn,
        over=over,
        latest_ns=window.last_ns,
        due=NEVER if last_word else _next_refit(window, burn),
    )
    (start_ns, end_ns), thrust = judged.bounds_ns, burn.events.thrust
    corners_ns = sorted({burn.start_ns, *thrust["end_ns"][thrust["end_ns"] <= burn.end_ns].tolist()})
    end_ns = min(end_ns + SEGMENT_MARGIN_NS, window.last_ns)
    segment = position_spline(finding.solution, burn.member, start_ns - SEGMENT_MARGIN_NS, end_ns, corners_ns)
    return replace(judged, segment=segment)


def _next_refit(window: Window, burn: Burn) -> int:
    changed_ns = burn.start_ns if burn.under_way or burn.end_ns > window.last_ns else burn.end_ns
    since = window.index - window.log.index_at(changed_ns, window.first, window.index)
    return window.index + max(round(since * (REFIT_GROWTH - 1)), 2)


def _calm_since(window: Window, time_ns: int) -> bool:
    """Whether a calm stretch lies between a time and the present trouble."""
    first = window.log.index_at(time_ns, window.first, window.index)
    return trouble_start(window.log.used(first, window.index)) > CALM_READINGS


def _mend(window: Window, anchor: Checkpoint, burns: Sequence[Burn], finding: Finding) -> bool:
    """Solve the span with these burns and whatever the finding's other explanation needs."""
    if (quiet := finding.quiet) is None:
        return False
    rival = finding.rival
    kicks = window.kicks if rival.kicks is None else (*window.kicks, rival.kicks)
    if rival.kicks is not None and (jumped := set(rival.kicks["channel"][rival.kicks["member"] == ABSENT].tolist())):
        window.relayout(replace(window.layout, jumped=window.layout.jumped | jumped))
    system = window.system_with(burns, kicks)._replace(spells=quiet.system.spells)
    system = system if rival.noises is None else system._replace(noises=rival.noises)
    try:
        if rival.kicks is None:
            solution = improved(quiet, tune=False)
        else:
            anchor = anchor if rival.noises is None else window.checkpoints[0]
            problem = window.problem(anchor)
            solution = solve(problem, system, window.guide, problem.used_as_in(quiet))
    except FAILURES:
        return False
    if solution.converged:
        window.adopt(anchor, solution, burns, kicks)
    return solution.converged
