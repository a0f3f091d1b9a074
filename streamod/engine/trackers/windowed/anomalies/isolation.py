"""Fault isolation: every hypothesis for a span's residuals, solved and scored by one likelihood (Reid 1979).

A hypothesis is a context, which is a branch's anomalies with or without its latest, and at most one anomaly more. All
are first scored on a linear model. Those that could be within the pruning odds of the best are then solved in full.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from streamod.earth.time import NEVER
from streamod.engine.parameters.apriori import Apriori
from streamod.engine.trackers.anomaly import (
    Anomaly,
    BiasStep,
    Burns,
    ChannelChange,
    CutOff,
    DragChange,
    ForeignObject,
    NewOrbit,
    NoiseStep,
    ProcessNoiseGrowth,
    SensorFault,
    UnmodelledForce,
    WrongFirstOrbit,
    WrongUnits,
)
from streamod.engine.trackers.window import Window
from streamod.engine.trackers.windowed.anomalies import force_changes, other_orbits, surface_forces
from streamod.engine.trackers.windowed.anomalies.cut_offs import cut_off
from streamod.engine.trackers.windowed.anomalies.history import History, with_provisional
from streamod.engine.trackers.windowed.anomalies.question import Question
from streamod.engine.trackers.windowed.anomalies.repeats import repeated_burns
from streamod.engine.trackers.windowed.anomalies.sensor_faults import bias_steps, clocks_and_units, noise_steps
from streamod.engine.trackers.windowed.anomalies.span import (
    Anomalies,
    Candidate,
    Hypothesis,
    Reference,
    Span,
    rejections_start,
    suspects,
)
from streamod.estimation.iterated import FAILURES
from streamod.estimation.maneuver.bayes import pooled
from streamod.estimation.work import WorkBudget
from streamod.numerics.jit import Flags

log = logging.getLogger(__name__)

# These bound the search. None of them decides between causes.
SEARCH_OBSERVATIONS, SEARCH_PERIODS = 150, 0.25  # how far before the first sign of an anomaly its onset is sought
MAX_SOLVES = 5  # in one context
# A hypothesis is solved if its linear score is within a margin of the best. That is the pruning odds, or less for a
# cause that moves the orbit little; and a fraction of the score more, for what the linearisation leaves out.
SOLVING_MARGIN, MILD_MARGIN = 15.0, 6.0
NONLINEAR_FACTOR, UNEXPLAINED_FRACTION = 30.0, 0.05
LIGHT_OBJECT_FRACTION = 1.0  # its process noise grows with its force, and the linear score has none of that
# A miss over the range: up to which linear scores will do, and from which Gauss-Newton is not expected to converge.
NEARLY_LINEAR, BEYOND_LINEAR = 0.003, 0.2
PLAIN_SCORE, PLAIN_OBSERVATIONS = 1e3, 24  # a burn with no rival is only fitted again, once it is as plain as this
REACH_SIGMAS = 30.0
FOLLOWED_FRACTION = 0.6  # of the suspect observations, used by a hypothesis that follows the data
_MILLISECOND_NS = 1_000_000

Result = TypeVar("Result")
Test = Callable[[Question], Iterable[Candidate]]


class Alarm(NamedTuple):
    members: tuple[int, ...]
    hint_ns: int | None = None  # when the trouble may have begun, if the rejections do not show it
    whole_window: bool = False


class Isolation(NamedTuple):
    apriori: Apriori
    hypotheses: list[Hypothesis]  # the likeliest first
    followed: bool  # whether any, however unlikely, fitted the suspect observations
    failures: list[str]


class _Scored(NamedTuple):
    deviance: float  # on the linear model
    at_best: float  # it is worth solving unless another is known to be better than this
    candidate: Candidate


class _Context(NamedTuple):
    anomalies: Anomalies
    window: Window  # the branch that it is from
    revised: Anomaly | None  # that branch's anomaly which it leaves out


def isolate(windows: Sequence[Window], history: History, alarm: Alarm | None, budget: WorkBudget) -> Isolation:
    """`windows` are the live branches, the likeliest first. Without an `alarm`, no further anomaly is sought."""
    return _Isolator(windows, history, alarm, budget).run()


def without_latest_anomaly(window: Window, history: History, budget: WorkBudget) -> Isolation:
    """The one hypothesis that a branch's latest anomaly did not happen."""
    return _Isolator([window], history, None, budget).retraction()


def signature(anomalies: Anomalies) -> Hashable:
    return tuple(each.key for each in anomalies if not each.settled)


class _Isolator:
    def __init__(self, windows: Sequence[Window], history: History, alarm: Alarm | None, budget: WorkBudget) -> None:
        self._windows = windows
        self._history = history
        self._alarm = alarm
        self._failures: list[str] = []
        self._followed = False
        self._contexts = _contexts(windows, alarm)
        starts = [self._search_start(context) for context in self._contexts]
        for window in windows:
            starts += [
                _reach(windows[0], each.earliest_onset_ns, ())
                for each in window.provisional
                if not isinstance(each, Burns)
            ]
            starts += [
                windows[0].apriori_before(NEVER, each.earliest_ns)
                for each in window.provisional
                if isinstance(each, Burns)
            ]
        if alarm and (alarm.whole_window or windows[0].is_young):
            starts.append(windows[0].saved_states[0])
        starts.append(windows[0].apriori_before(windows[0].index - 1, NEVER))  # so that the span is not empty
        self._span = Span(windows, min(starts, key=lambda saved: saved.index), budget)

    def run(self) -> Isolation:
        best: dict[Hashable, Hypothesis] = {}

        def consider(hypotheses: Iterable[Hypothesis]) -> None:
            for hypothesis in hypotheses:
                key = signature(hypothesis.anomalies)
                if hypothesis.solution.converged and (key not in best or hypothesis.deviance < best[key].deviance):
                    best[key] = hypothesis

        for context in self._contexts:
            consider(self._expand(context))
        least = min((each.deviance for each in best.values()), default=np.inf)
        for window in self._windows:
            refit = best.get(signature(window.anomalies))
            # A gross error among the suspects can spoil the new fit of the likeliest branch's own anomaly.
            is_spoilt = refit and window is self._windows[0] and refit.deviance > least + SOLVING_MARGIN
            if refit is None or is_spoilt or _cannot_be_found_again(window):
                consider(self._attempt("a live branch", lambda window=window: [self._as_it_is(window)]) or [])  # type: ignore[misc]
        ranked = sorted(best.values(), key=lambda hypothesis: hypothesis.deviance)
        return Isolation(self._span.apriori, ranked, self._followed, self._failures)

    def retraction(self) -> Isolation:
        context = self._contexts[0]
        roots = self._attempt("no anomaly", lambda: self._without_anomaly(context, self._doubted(context)))
        hypotheses = [roots[0]] if roots and roots[0].solution.converged else []
        return Isolation(self._span.apriori, hypotheses, False, self._failures)

    def _as_it_is(self, window: Window) -> Hypothesis:
        return self._span.solved(window.anomalies, Reference.of(window), self._span.flags(window))

    def _expand(self, context: _Context) -> list[Hypothesis]:
        """The context alone, and with each further anomaly that is worth solving."""
        used = self._used(context)
        moving = self._moving_branch(context)
        if moving and (plain := self._plain_burn(context, moving, used)):
            self._followed = True
            return plain
        roots = self._attempt("no anomaly", lambda: self._without_anomaly(context, used))
        if roots is None and moving is None:
            return []
        found = [roots[0]] if roots else []
        accepted = roots[0].solution.used if roots else self._doubted(context)
        root = roots[1] if roots else None
        members = {*(self._alarm.members if self._alarm else ()), *(each.member for each in context.window.provisional)}
        for member in sorted(members) or [0]:
            motion = root
            if moving and not (root and root.solution.converged):
                motion = self._attempt("the moved orbit", lambda: self._along(context, moving, used)) or root
            if (base := root or motion) is not None and motion is not None:
                question = self._question(context, base, accepted, member, moving)
                found += self._answers(question, replace(question, base=motion), found[0] if roots else None)
        return found

    def _answers(self, question: Question, motion: Question, quiet: Hypothesis | None) -> list[Hypothesis]:
        """`motion` is the same question, linearised about the best orbit so far for a change in the motion."""
        can_acquire = _can_acquire(question)
        tests: list[tuple[Question, Test]] = [
            (question, clocks_and_units),
            (question, other_orbits.wrong_first_orbit),
        ]
        if question.nonlinearity < BEYOND_LINEAR or not can_acquire:
            tests += [
                (question, each)
                for each in (bias_steps, noise_steps, other_orbits.foreign_objects, force_changes.noise_growth)
            ]
        if motion.nonlinearity < BEYOND_LINEAR or not can_acquire:
            tests += [(motion, each) for each in _MOTION_CHANGES]
        found = self._solve_promising(tests, quiet)

        # Far from the old orbit, a new one is also what scores the hypothesis of another satellite.
        if (
            not any(isinstance(each.anomalies[-1], NewOrbit) for each in found)
            and question.nonlinearity > NEARLY_LINEAR
        ):
            found += self._attempt("a new orbit", lambda: self._new_orbit(question, found)) or []
        followers = [each for each in found if _follows(question, each)]
        self._followed |= bool(followers)

        # An orbit that follows the data is a better place from which to look for a burn.
        moved = [each for each in followers if _changes_motion(each.anomalies[-1])]
        best = min(moved, key=lambda hypothesis: hypothesis.deviance, default=None)
        if best is None or isinstance(best.anomalies[-1], Burns) or not force_changes.is_far(best, motion.base):
            return found
        if base := self._attempt("the moved orbit", lambda: self._about(best, question)):
            found += self._solve_promising([(replace(question, base=base), each) for each in _FORCES], quiet)
        return found

    def _new_orbit(self, question: Question, found: list[Hypothesis]) -> list[Hypothesis]:
        """From a live branch that has one, or else from nothing."""
        for window in self._windows:
            last = window.provisional[-1] if window.provisional else None
            if isinstance(last, NewOrbit) and signature(window.anomalies[:-1]) == signature(question.anomalies):
                return other_orbits.jumped_to(question, last, Reference.of(window))
        channels = np.unique(self._span.observations["channel"][question.suspects]).tolist()
        in_question = self._alarm or any(isinstance(a, ForeignObject) for w in self._windows for a in w.provisional)
        one_observer = len({question.sensor(channel).observer for channel in channels} - {None}) == 1
        explained = [
            each for each in found if _follows(question, each) and not isinstance(each.anomalies[-1], ForeignObject)
        ]
        if (
            not _can_acquire(question)
            or question.suspects.sum() < 3
            or (explained and not (one_observer and in_question))
        ):
            return []
        return other_orbits.acquired_orbit(question)

    def _solve_promising(self, tests: Sequence[tuple[Question, Test]], quiet: Hypothesis | None) -> list[Hypothesis]:
        """The last of the `tests` has the question for a change in the motion."""
        scored = [each for question, test in tests for each in self._scored(question, test)]
        least = np.inf
        if quiet is not None:  # on the same scale: without the outliers that every hypothesis has
            common = quiet.solution.outlier_deviances[~tests[0][0].base.solution.used].sum()
            least = (quiet.solution.deviance - quiet.solution.exclusion_deviance - common) / self._span.overdispersion

        # Several burns are sought only where another change in the motion is better than none.
        moved = any(each.candidate.cause in _MOVES and each.at_best + SOLVING_MARGIN < least for each in scored)
        if moved and tests[-1][0].nonlinearity < BEYOND_LINEAR:
            scored += self._scored(tests[-1][0], force_changes.two_burns)
            scored += self._scored(tests[-1][0], force_changes.duty_cycle)

        # Wrong units show for themselves, whatever else is wrong at the same time and spoils their score.
        found = [each for _, _, units in scored if units.cause == WrongUnits.cause for each in self._solved(units)]
        scored = [each for each in scored if each.candidate.cause != WrongUnits.cause]
        if any(_follows(tests[0][0], each) for each in found):
            return found
        solves = 0
        misfit = tests[0][0].base.solution.forward.deviance() / self._span.overdispersion - least
        nearly = least + UNEXPLAINED_FRACTION * misfit if misfit > PLAIN_SCORE else -np.inf
        for deviance, at_best, candidate in sorted(scored, key=lambda each: each.deviance - _head_start(each)):
            if solves < MAX_SOLVES and at_best < least:
                solves += 1
                solved = self._solved(candidate)
                found += solved
                least = min(least, deviance) if solved else least
            elif solves < MAX_SOLVES and deviance < nearly and not any(_follows(tests[0][0], each) for each in found):
                solves += 2  # what it leaves may be outliers, which only its solution can edit out
                found += self._solved(candidate)
        return _without_unnamed_pairs(found)

    def _solved(self, candidate: Candidate) -> list[Hypothesis]:
        return [each for each in self._attempt(candidate.cause, candidate.solve) or [] if each.solution.converged]

    def _scored(self, question: Question, test: Test) -> list[_Scored]:
        # A linearisation leaves about the square of its relative error unexplained.
        unexplained = min(NONLINEAR_FACTOR * question.nonlinearity**2, UNEXPLAINED_FRACTION)
        scored = []
        for candidate in self._attempt(test.__name__, lambda: list(test(question))) or []:
            score = self._span.tempered(candidate)
            deviance = question.base.solution.forward.deviance() / self._span.overdispersion + score
            margin = MILD_MARGIN if candidate.cause in _MILD_CAUSES else SOLVING_MARGIN + unexplained * abs(score)
            if candidate.cause == surface_forces.LIGHT_OBJECT:
                margin += LIGHT_OBJECT_FRACTION * max(-score, 0.0)
            scored.append(_Scored(deviance, deviance - margin, candidate))
        return scored

    def _without_anomaly(self, context: _Context, used: Flags) -> tuple[Hypothesis, Hypothesis]:
        """The context solved, with outliers and noise bursts for all that it does not fit; and linearised with `used`.

        Editing settles near where it starts, so it is tried both with and without the suspect observations.
        """
        span = self._span
        own = next((w for w in self._windows if signature(w.anomalies) == signature(context.anomalies)), None)
        reference = Reference.of(own or context.window)
        if own is None and context.revised and _changes_motion(context.revised):
            reference = reference._replace(
                trajectory=reference.trajectory.between(-NEVER, context.revised.earliest_onset_ns)
            )
        first = span.linearised(context.anomalies, reference, span.flags(own) if own else self._doubted(context))
        quiet = first.improved()
        base = replace(quiet, solution=replace(quiet.solution, system=first.solution.system)).with_flags(used)
        if not np.array_equal(base.solution.used, quiet.solution.used) and _is_within_reach(base, quiet):
            trusting = self._attempt("no anomaly", base.improved)
            if trusting and trusting.solution.converged and trusting.deviance < quiet.deviance:
                quiet = trusting
                base = replace(quiet, solution=replace(quiet.solution, system=first.solution.system)).with_flags(used)
        return quiet, base

    def _used(self, context: _Context) -> Flags:
        """The observations that a further anomaly must explain: the branch's own, and the suspects among the rest."""
        observations = self._span.observations
        used = self._span.flags(context.window)
        excluded = [flags for each in context.window.anomalies if (flags := each.excludes(observations)) is not None]
        known = np.logical_or.reduce([used, *excluded])
        return np.asarray(known | suspects(known, observations["channel"]))

    def _doubted(self, context: _Context) -> Flags:
        """The branch's edit flags, without the observations that it needs the revised anomaly for."""
        used = self._span.flags(context.window)
        if (revised := context.revised) is None:
            return used
        affected = self._span.times_ns >= revised.onset_ns
        if not _changes_motion(revised):
            observers = np.array([channel.sensor.observer for channel in context.window.layout.channels], object)
            affected &= (observers == revised.observer)[self._span.observations["channel"]]
        return np.asarray(used & ~affected)

    def _moving_branch(self, context: _Context) -> Window | None:
        """The likeliest branch that is the context with one change in the motion; a burn's, if there is one."""
        windows = [
            window
            for window in self._windows
            if window.provisional
            and _changes_motion(window.anomalies[-1])
            and signature(window.anomalies[:-1]) == signature(context.anomalies)
        ]
        return next(chain((w for w in windows if isinstance(w.anomalies[-1], Burns)), windows), None)

    def _along(self, context: _Context, moving: Window, used: Flags) -> Hypothesis:
        reference = Reference.of(moving)
        if isinstance(moving.anomalies[-1], NewOrbit):
            reference = other_orbits.bridged(self._as_it_is(moving), self._earliest_ns(context))
        return self._span.linearised(context.anomalies, reference, used)

    def _about(self, follower: Hypothesis, question: Question) -> Hypothesis:
        reference = follower.reference
        if isinstance(follower.anomalies[-1], NewOrbit):
            reference = other_orbits.bridged(follower, question.earliest_ns)
        return self._span.linearised(question.anomalies, reference, follower.solution.used)

    def _plain_burn(self, context: _Context, moving: Window, used: Flags) -> list[Hypothesis]:
        last = moving.anomalies[-1]
        if self._alarm or len(self._windows) > 1 or not isinstance(last, Burns) or len(last.burns) > 1:
            return []
        if np.sum(self._span.times_ns > last.onset_ns) < PLAIN_OBSERVATIONS:
            return []
        unobserved = not np.any((self._span.times_ns > last.onset_ns) & (self._span.times_ns <= last.burns[0].end_ns))
        period_s = moving.layout.members[last.member].period_s
        if unobserved and last.burns[0].duration_s > SEARCH_PERIODS * period_s:
            return []  # it may stand for two
        during_ns = self._span.times_ns[self._span.times_ns <= last.burns[0].end_ns]
        if force_changes.has_gap_since(during_ns, last.onset_ns, period_s):
            return []  # it may have stopped in between

        def refitted() -> list[Hypothesis]:
            question = self._question(context, self._along(context, moving, used), used, last.member, moving)
            return [
                each for found in force_changes.burn(question) if found.score < -PLAIN_SCORE for each in found.solve()
            ]

        return self._attempt(Burns.cause, refitted) or []

    def _question(
        self, context: _Context, base: Hypothesis, accepted: Flags, member: int, moving: Window | None
    ) -> Question:
        history = with_provisional(self._history, context.anomalies, base.layout)
        last = moving.anomalies[-1] if moving else None
        previous = last if isinstance(last, Burns) and last.member == member else None
        earliest_ns = self._earliest_ns(context)
        return Question(self._span, base, accepted, member, earliest_ns, history, previous, self._alarm is not None)

    def _earliest_ns(self, context: _Context) -> int:
        """Of a further change in the motion."""
        start_ns = self._windows[0].seen_until_ns(self._search_start(context))
        return max(start_ns, motion_known_ns(context.anomalies)) + _MILLISECOND_NS

    def _search_start(self, context: _Context) -> Apriori:
        window = context.window
        times_ns = [context.revised.earliest_onset_ns] if context.revised else []
        key = signature(context.anomalies)
        times_ns += [
            w.anomalies[-1].earliest_onset_ns
            for w in self._windows
            if w.provisional and signature(w.anomalies[:-1]) == key
        ]
        if self._alarm or not times_ns:
            first = window.first + rejections_start(window.explained_flags())
            times_ns.append(window.buffer.time_ns(min(first, window.index - 1)))
        if self._alarm and self._alarm.hint_ns is not None:
            times_ns.append(self._alarm.hint_ns)
        return _reach(self._windows[0], min(times_ns), context.anomalies)

    def _attempt(self, what: str, action: Callable[[], Result]) -> Result | None:
        try:
            return action()
        except FAILURES as error:
            self._failures.append(f"{what}: {error}")
            log.debug(
                "%s: a hypothesis could not be solved (%s)", self._windows[0].layout.members[0].name, self._failures[-1]
            )
            return None


_MILD_CAUSES = (BiasStep.cause, NoiseStep.cause, DragChange.cause, ProcessNoiseGrowth.cause)
_MOVES = (Burns.cause, UnmodelledForce.cause, NewOrbit.cause)
_FORCES = (surface_forces.radiation_change, force_changes.burn, repeated_burns, cut_off, force_changes.unmodelled_force)
_MOTION_CHANGES = (surface_forces.drag_change, other_orbits.new_orbit, *_FORCES)


def _contexts(windows: Sequence[Window], alarm: Alarm | None) -> list[_Context]:
    """The two likeliest branches without their latest anomalies; and on an alarm, the likeliest as it is."""
    contexts: dict[Hashable, _Context] = {}
    for window in windows[:2]:
        revised = window.anomalies[-1] if window.provisional else None
        anomalies = window.anomalies[:-1] if revised else window.anomalies
        contexts.setdefault(signature(anomalies), _Context(anomalies, window, revised))
    if alarm and len(windows[0].provisional) == 1 and is_over(windows[0]):
        contexts.setdefault(signature(windows[0].anomalies), _Context(windows[0].anomalies, windows[0], None))
    return list(contexts.values())


def is_over(window: Window) -> bool:
    """Whether a branch's latest anomaly has been followed by some calm, so that new trouble may have another cause."""
    last = window.anomalies[-1]
    if isinstance(last, Burns) and last.burns[-1].under_way:
        return False
    if isinstance(last, WrongUnits | ForeignObject):
        return True
    first = window.buffer.index_at(max(last.onset_ns + 1, motion_known_ns((last,))), window.first, window.index)
    return bool(window.edit_flags(first)[:-2].sum() >= 4)


def _reach(window: Window, time_ns: int, anomalies: Anomalies) -> Apriori:
    """The saved state from which an onset before this time is sought, after any burn among the `anomalies`."""
    reach_ns = round(SEARCH_PERIODS * window.layout.members[0].period_s * 1e9)
    first = window.buffer.index_at(time_ns, window.first, window.index)
    apriori = window.apriori_before(first - SEARCH_OBSERVATIONS, time_ns - reach_ns)
    after_burns = window.apriori_before(NEVER, min(motion_known_ns(anomalies), time_ns - 1))
    return max(apriori, after_burns, key=lambda saved: saved.index)


def motion_known_ns(anomalies: Anomalies) -> int:
    """The end of the last change in the motion."""
    ends_ns = [each.burns[-1].end_ns for each in anomalies if isinstance(each, Burns)]
    ends_ns += [each.end_ns for each in anomalies if isinstance(each, UnmodelledForce)]
    ends_ns += [each.onset_ns for each in anomalies if isinstance(each, NewOrbit | CutOff)]
    return max(ends_ns, default=-NEVER)


def _head_start(scored: _Scored) -> float:
    """One burn is solved before others that are about as good, so that work is left for the commonest cause.

    So is a light object, whose linear score says little.
    """
    is_early = scored.candidate.cause in (Burns.cause, surface_forces.LIGHT_OBJECT)
    return scored.deviance - scored.at_best if is_early else 0.0


def _without_unnamed_pairs(hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    """An unmodelled force that acts only in a gap cannot be told from two burns there, and counts towards them."""

    def is_in_gap(each: Hypothesis) -> bool:
        last = each.anomalies[-1]
        return isinstance(last, UnmodelledForce) and last.end_ns == last.observed_ns

    pair = next(
        (
            h
            for h in hypotheses
            if isinstance(last := h.anomalies[-1], Burns) and len(last.burns) == 2 and not last.is_transfer
        ),
        None,
    )
    unnamed = next(filter(is_in_gap, hypotheses), None)
    if pair is None or unnamed is None or pair.deviance > unnamed.deviance + SOLVING_MARGIN:
        return hypotheses
    gain = pair.deviance - float(pooled(np.array([pair.deviance, unnamed.deviance])))
    both = pair.with_last(replace(pair.anomalies[-1], penalty=pair.anomalies[-1].penalty - gain))
    return [both, *(each for each in hypotheses if each is not pair and each is not unnamed)]


def _cannot_be_found_again(window: Window) -> bool:
    """A far satellite's look is scored well only while it lasts, and a first orbit's lead only in the first looks."""
    return any(
        isinstance(each, WrongFirstOrbit) or (isinstance(each, ForeignObject) and each.end_ns < window.last_ns)
        for each in window.provisional
    )


def _changes_motion(anomaly: Anomaly) -> bool:
    return not isinstance(anomaly, SensorFault | ChannelChange | ForeignObject)


def _is_within_reach(base: Hypothesis, quiet: Hypothesis) -> bool:
    """Whether the suspect observations move the orbit little, or by no more than it may be off in any case.

    An orbit that is poorly known has errors that are far from Gaussian, so the gate can reject good observations.
    """
    positions = quiet.solution.forward.filtered_root(-1)[:, :3]
    return base.solution.converged or base.solution.correction_m < REACH_SIGMAS * float(np.linalg.norm(positions))


def _follows(question: Question, hypothesis: Hypothesis) -> bool:
    solution = hypothesis.solution
    explained = (solution.used | solution.problem.excluded)[question.suspects]
    return bool(solution.converged and explained.sum() >= FOLLOWED_FRACTION * len(explained))


def _can_acquire(question: Question) -> bool:
    """Whether an orbit can be found from nothing, sooner or later."""
    kinds = [(channel.sensor.kind, channel.sensor.by_station) for channel in question.base.layout.channels]
    directions = any(kind.is_fix or kind.is_gnss or (kind.gives_direction and by_station) for kind, by_station in kinds)
    return directions and len(question.base.layout.members) == 1
