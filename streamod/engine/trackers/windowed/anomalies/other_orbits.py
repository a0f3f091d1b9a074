"""Hypotheses that the observations are of another orbit: a neighbour's, a new one, or not the configured one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import exp, pi, sqrt

import numpy as np

from streamod.dynamics.propagator import PropagationError, propagate
from streamod.earth.time import NEVER, SECOND_NS
from streamod.engine.setup import defaults
from streamod.engine.trackers.acquisition import acquire
from streamod.engine.trackers.anomaly import ForeignObject, NewOrbit, WrongFirstOrbit
from streamod.engine.trackers.windowed.anomalies.history import penalty
from streamod.engine.trackers.windowed.anomalies.question import Question
from streamod.engine.trackers.windowed.anomalies.span import Candidate, Hypothesis, Reference, scale_penalty
from streamod.estimation.anomaly.displacement import displacement_shape, displacements, state_rate
from streamod.estimation.model.arc import ReferenceTrajectory
from streamod.estimation.model.state import independent_impulses
from streamod.numerics.jit import Flags, Integers
from streamod.numerics.square_root import triangular_root

LOOK_GAP_NS = 300 * SECOND_NS  # after a pause this long, an observer has to find the satellite again
MAX_LOOKS = 24  # the latest of each observer are tested
MAX_IOD_OBSERVATIONS = 200
LEAD_ITERATIONS = 3
MAX_FIRST_ORBIT_LOOKS = 4  # an orbit that is minutes off does not get through more
_NO_REFERENCE = Reference((), ReferenceTrajectory(np.zeros(0, np.int64), np.zeros((0, 0))))


def foreign_objects(question: Question) -> Iterator[Candidate]:
    """For each observer: any one look, or all from that with the first suspect to any later one."""
    span = question.span
    solution = question.base.solution
    for observer, channels in question.channels_by_observer().items():
        own = question.of_channels(channels) & ~solution.problem.excluded
        if observer is None or not own.any():
            continue
        starts_ns, ends_ns = _looks_ns(span.times_ns[own])
        spans_ns = list(zip(starts_ns.tolist(), ends_ns.tolist(), strict=True))[-MAX_LOOKS:]
        if len(suspect_ns := span.times_ns[own & question.suspects]):
            first = int(np.searchsorted(starts_ns, suspect_ns[0], "right")) - 1
            spans_ns += [(int(starts_ns[first]), end_ns) for end_ns in ends_ns[first + 1 :][-MAX_LOOKS:].tolist()]
            if question.sensor(channels[0]).kind.is_downlink:
                spans_ns.append((int(suspect_ns[0]), int(ends_ns[first])))
        selections = [own & (span.times_ns >= start_ns) & (span.times_ns <= end_ns) for start_ns, end_ns in spans_ns]
        rows = [selection[solution.model.rows.observations] for selection in selections]
        found = displacements(
            question.sensitivity, rows, question.period_s, defaults.NEIGHBOUR_DISTANCES_M, defaults.NEIGHBOUR_WIDTH
        )
        priors = np.array([_foreign_penalty(question, observer, *each) for each in spans_ns])
        best = int(np.argmin(found.scores / span.overdispersion + priors))
        foreign = ForeignObject(
            onset_ns=spans_ns[best][0],
            penalty=priors[best],
            member=question.member,
            observer=observer,
            channels=channels,
            end_ns=spans_ns[best][1],
            distance_m=float(np.linalg.norm(found.coefficients[best, [0, 1, 2, 6]])),
        )
        solve = partial(_nearby_foreign, question, foreign, found.scores[best])
        yield Candidate(foreign.cause, found.scores[best] + foreign.penalty, foreign.penalty, solve)


def _nearby_foreign(question: Question, foreign: ForeignObject, score: float) -> list[Hypothesis]:
    """What is an outlier to the other hypotheses is one among the other satellite's observations too."""
    solution = question.base.solution
    outliers = solution.outlier_deviances[foreign.excludes(solution.problem.observations)].sum()
    return _without(question, foreign, solution.forward.deviance() + score + outliers, solution.used)


def _without(question: Question, foreign: ForeignObject, deviance: float, used: Flags) -> list[Hypothesis]:
    """`deviance` is that of the observations `used`, with those of the foreign object fitted by their own orbit."""
    without = question.span.linearised((*question.anomalies, foreign), question.base.linearised_about, used)
    exclusion = without.solution.exclusion_deviance - question.base.solution.exclusion_deviance
    correction = deviance - without.solution.forward.deviance() - exclusion
    solved = without.with_flags(used & question.accepted).improved()
    correction += max(
        without.solution.burst_penalty - solved.solution.burst_penalty, 0.0
    )  # its noise is no less for that
    return [solved.with_last(replace(foreign, correction=correction))]


def _foreign_penalty(question: Question, observer: str, start_ns: int, end_ns: int) -> float:
    """The fraction of an observer's looks that are of the wrong satellite is learnt like a rate."""
    spacing_s = np.ptp(question.span.times_ns) * 1e-9 / len(_looks_ns(question.span.times_ns)[0])
    spacing_s = max(spacing_s, LOOK_GAP_NS * 1e-9)
    kinds = [question.sensor(channel).kind for channel in question.channels_by_observer()[observer]]
    probability = defaults.FOREIGN_LOOK_PROBABILITY
    if all(kind.is_downlink for kind in kinds):
        probability = defaults.OTHER_SIGNAL_PROBABILITY
    elif not all(kind.is_optical for kind in kinds):
        probability /= defaults.RANGING_FOREIGN_RARITY
    rate_per_s = question.rate_per_s(ForeignObject.cause, spacing_s / probability, observer)
    lasting = exp(-min((end_ns - start_ns) * 1e-9 / defaults.FOREIGN_DURATION_S, 100.0))
    further_looks = end_ns - start_ns > spacing_s * 1e9
    return penalty(
        min(rate_per_s * spacing_s, 0.5) * lasting * (defaults.FOREIGN_RUN_PROBABILITY if further_looks else 1)
    )


def _looks_ns(times_ns: Integers) -> tuple[Integers, Integers]:
    """The first and last times of each look."""
    begins = np.diff(times_ns, prepend=-NEVER) > LOOK_GAP_NS
    return times_ns[begins], times_ns[np.roll(begins, -1)]


def new_orbit(question: Question) -> Iterator[Candidate]:
    """From the first suspect on, near enough to the old one to be found by Gauss-Newton."""
    if question.suspects.any() and (onset_ns := _new_orbit_onset_ns(question)) <= question.now_ns:
        rows = question.base.solution.row_times_ns >= onset_ns
        found = displacements(question.sensitivity, [rows], question.period_s, defaults.NEIGHBOUR_DISTANCES_M)
        jump = _jump(question, onset_ns, float(found.scales[0]))
        yield Candidate(
            jump.cause, float(found.scores[0]) + jump.penalty, jump.penalty, partial(jumped_to, question, jump, None)
        )


def acquired_orbit(question: Question) -> list[Hypothesis]:
    """From the first suspect on, by initial orbit determination: however far from the old one. Raises `FAILURES`."""
    window = question.span.window
    onset_ns = _new_orbit_onset_ns(question)
    if onset_ns > question.now_ns:
        return []
    first = window.buffer.index_at(onset_ns, window.first, window.index)
    end = min(window.index, first + MAX_IOD_OBSERVATIONS)
    fresh = acquire(window.layout.context, window.buffer, window.layout.members[0].name, first, end, try_mistakes=False)
    if fresh is None:
        return []
    columns, old, _ = question.base.linearised_about
    before = old.between(-NEVER, onset_ns)
    if not len(before.nodes_ns):
        before = ReferenceTrajectory(old.nodes_ns[:1] - 1, old.states[:1])
    new = fresh.reference_trajectory
    after = np.hstack([new.states[:, :6], np.tile(before.states[-1, 6:], (len(new.states), 1))])
    joined = ReferenceTrajectory(np.append(before.nodes_ns, new.nodes_ns), np.vstack([before.states, after]))
    apart = (new.states[0, :6] - question.sensitivity.state_at(onset_ns)) / displacement_shape(question.period_s)
    jump = _jump(question, onset_ns, float(np.linalg.norm(apart)) / sqrt(6))
    return jumped_to(question, jump, Reference(columns, joined))


def _new_orbit_onset_ns(question: Question) -> int:
    """The start of the first suspect's look, if that is not long before it: the first few may pass the gate."""
    times_ns = question.span.times_ns[: question.first_suspect + 1]
    start_ns = _looks_ns(times_ns)[0][-1]
    onset_ns = start_ns if len(np.unique(times_ns[times_ns >= start_ns])) <= 3 else times_ns[-1]
    return max(int(onset_ns), question.base.solution.problem.prior.node_ns + 1)


def _jump(question: Question, onset_ns: int, scale_m: float) -> NewOrbit:
    times_ns = question.span.times_ns
    before_ns = times_ns[times_ns < onset_ns].max(initial=question.base.solution.problem.prior.node_ns)
    odds = question.rate_per_s(NewOrbit.cause, defaults.NEW_ORBIT_INTERVAL_S) * max((onset_ns - before_ns) * 1e-9, 1.0)
    impulses = independent_impulses(
        question.member, onset_ns, range(6), scale_m * displacement_shape(question.period_s)
    )
    return NewOrbit(
        onset_ns=onset_ns,
        penalty=penalty(min(odds, 0.5)) + scale_penalty(defaults.NEIGHBOUR_DISTANCES_M, scale_m),
        member=question.member,
        impulses=impulses,
        size=sqrt(3) * scale_m,
    )


def jumped_to(question: Question, jump: NewOrbit, reference: Reference | None) -> list[Hypothesis]:
    """The new orbit; and, if only one observer has seen it, the hypothesis that it is another satellite's."""
    solved = question.solved(jump, reference=reference)
    since = question.span.times_ns >= jump.onset_ns
    for observer, channels in question.channels_by_observer().items():
        own = question.of_channels(channels)
        begins_look = jump.onset_ns in _looks_ns(question.span.times_ns[own])[0]
        if observer is not None and solved.solution.converged and own[since].all() and begins_look:
            foreign = ForeignObject(
                onset_ns=jump.onset_ns,
                penalty=_foreign_penalty(question, observer, jump.onset_ns, question.now_ns),
                member=question.member,
                observer=observer,
                channels=channels,
                end_ns=question.now_ns,
                distance_m=jump.size,
            )
            outliers = solved.solution.outlier_deviances[since].sum()
            deviance = (
                solved.solution.forward.deviance() + outliers + scale_penalty(defaults.NEIGHBOUR_DISTANCES_M, jump.size)
            )
            return [solved, *_without(question, foreign, deviance, solved.solution.used)]
    return [solved]


def bridged(jumped: Hypothesis, earliest_ns: int) -> Reference:
    """The old orbit until it comes closest to the new, where a burn would have been, and the new one from there on.

    Raises `PropagationError`.
    """
    jump = jumped.anomalies[-1]
    columns, trajectory, _ = jumped.reference
    gap = trajectory.between(earliest_ns, jump.onset_ns)
    after = trajectory.between(jump.onset_ns, NEVER)
    if not len(gap.nodes_ns) or not len(after.nodes_ns):
        raise PropagationError
    own = slice(6 * jump.member, 6 * jump.member + 6)
    environment = jumped.solution.problem.environment
    spacecraft = jumped.solution.system.spacecraft[jump.member]
    path = propagate(environment, spacecraft, int(after.nodes_ns[0]), after.states[0, own], gap.nodes_ns[0])
    backwards = path.sample(gap.nodes_ns).states
    meeting = int(np.argmin(np.linalg.norm(backwards[:, :3] - gap.states[:, own][:, :3], axis=1)))
    states = trajectory.states.copy()
    first = int(np.searchsorted(trajectory.nodes_ns, gap.nodes_ns[meeting]))
    states[first : first + len(backwards) - meeting, own] = backwards[meeting:]
    return Reference(columns, ReferenceTrajectory(trajectory.nodes_ns, states))


def wrong_first_orbit(question: Question) -> Iterator[Candidate]:
    """The configured orbit is far outside its sigmas: in any direction, or by up to minutes along the track."""
    span = question.span
    if not (span.window.guessed and span.is_whole_track and len(question.base.layout.members) == 1):
        return
    if any(isinstance(each, WrongFirstOrbit) for each in question.anomalies):
        return
    everything = np.ones(len(question.base.solution.row_times_ns), bool)
    if not everything.any():
        return
    found = displacements(question.sensitivity, [everything], question.period_s, defaults.FIRST_ORBIT_ERRORS_M)
    prior = penalty(defaults.WRONG_FIRST_ORBIT_PROBABILITY * (1 - defaults.FIRST_ORBIT_LEAD_SHARE))
    scale_m = float(found.scales[0])
    scaled_prior = prior + scale_penalty(defaults.FIRST_ORBIT_ERRORS_M, scale_m)
    widened = _first_orbit(question, 0.0, 0.0, 2 * scale_m, scaled_prior)
    yield Candidate(widened.cause, float(found.scores[0]) + prior, prior, lambda: [question.solved(widened)])

    if len(_looks_ns(span.times_ns)[0]) <= MAX_FIRST_ORBIT_LOOKS:
        # Each lead's sigma is the grid's spacing, so together they are sqrt(2π) times as dense as the nearest alone.
        share = defaults.FIRST_ORBIT_LEAD_SHARE * sqrt(2 * pi) / len(defaults.FIRST_ORBIT_LEADS_S)
        lead_penalty = penalty(defaults.WRONG_FIRST_ORBIT_PROBABILITY * share)
        best = _best_lead(question, lead_penalty)
        score = best.solution.forward.deviance() - question.base.solution.forward.deviance() + lead_penalty
        yield Candidate(widened.cause, score, lead_penalty, lambda: [best.improved()])


def _best_lead(question: Question, prior: float) -> Hypothesis:
    """A lead of more than a few seconds is beyond one linearisation: a grid of them, then Gauss-Newton on the best."""

    def linearised(lead_s: float, sigma_s: float) -> Hypothesis:
        shifted = _first_orbit(question, lead_s, sigma_s, 0.0, prior)
        return question.span.linearised((*question.anomalies, shifted), _NO_REFERENCE, question.base.solution.used)

    leads_s = defaults.FIRST_ORBIT_LEADS_S
    sigmas_s = np.gradient(leads_s)
    trials = enumerate(map(linearised, leads_s, sigmas_s))  # one at a time: each may span days
    nearest, best = min(trials, key=lambda trial: trial[1].solution.forward.deviance())
    lead_s = float(leads_s[nearest])
    for _ in range(LEAD_ITERATIONS):
        before = best.linearised_about.trajectory.states[0]
        correction_m = best.reference.trajectory.states[0, :3] - before[:3]
        lead_s -= float(correction_m @ before[3:6] / (before[3:6] @ before[3:6]))
        if abs(lead_s) > 2 * leads_s[-1]:
            break
        trial = linearised(lead_s, sigmas_s[nearest])
        if trial.solution.forward.deviance() >= best.solution.forward.deviance():
            break
        best = trial
    return best


def _first_orbit(
    question: Question, lead_s: float, lead_sigma_s: float, sigma_m: float, prior: float
) -> WrongFirstOrbit:
    """The configured orbit moved back along its track by `lead_s`, with these errors added to its own."""
    apriori = question.span.apriori
    node_ns, mean, root = apriori.prior
    mean = mean.copy()
    if lead_s:
        solution = question.base.solution
        at_ns = node_ns - round(lead_s * 1e9)
        path = propagate(solution.problem.environment, solution.system.spacecraft[0], node_ns, mean[:6], at_ns)
        mean[:6] = path.sample(np.array([at_ns])).states[0]
    added = np.zeros((7, len(mean)))
    added[:6, :6] = np.diag(sigma_m * displacement_shape(question.period_s))
    added[6, :6] = lead_sigma_s * state_rate(mean[:6])
    moved = replace(apriori, prior=apriori.prior._replace(mean=mean, root=triangular_root(np.vstack([root, added]))))
    return WrongFirstOrbit(onset_ns=node_ns, penalty=prior, apriori=moved, lead_s=lead_s)
