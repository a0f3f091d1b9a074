"""Hypotheses of a sensor's fault: its clock, its bias, or the units of its values."""

from collections.abc import Iterator
from math import pi, prod
from typing import NamedTuple

import numpy as np

from streamod.earth.time import NEVER
from streamod.engine.ingest.sensors import Sensor
from streamod.engine.parameters.sensors import Offset
from streamod.engine.setup import defaults
from streamod.engine.trackers.anomaly import Anomaly, BiasStep, ClockError, NoiseStep, SensorFault, WrongUnits
from streamod.engine.trackers.windowed.anomalies.history import penalty
from streamod.engine.trackers.windowed.anomalies.question import Question
from streamod.engine.trackers.windowed.anomalies.span import Candidate, scale_penalty
from streamod.estimation.anomaly.steps import best_noise_step, best_step, independent_steps, known_change_score
from streamod.measurements.mistakes import unit_mistakes
from streamod.measurements.passes import GAP_NS
from streamod.numerics.jit import Flags, Floats, Integers

PRIOR_WIDENING = 2.0  # the filter's a priori sigma, over the scale that fits best
MIN_PASSES = 3  # to tell a clock that is new in each pass from one that has stepped
_MAX_ODDS = 0.5
_EXPLAINED_FRACTION = 0.1  # of a residual: the most that may be left by the right units


class _Onsets(NamedTuple):
    """The epochs at which a fault may have begun."""

    times_ns: Integers
    unobserved_s: Floats  # before each
    from_start: bool  # whether the first is the first that the track has had from these channels
    hint: int

    def odds(self, rate_per_s: float, initial_probability: float) -> Floats:
        odds = np.minimum(rate_per_s * self.unobserved_s, _MAX_ODDS)
        if self.from_start:
            odds[0] = max(odds[0], initial_probability)
        return odds


def clocks_and_units(question: Question) -> Iterator[Candidate]:
    for channels in question.channels_by_observer().values():
        yield from clock_errors(question, channels)
        for channel in channels:
            yield from _wrong_units(question, channel)


def bias_steps(question: Question) -> Iterator[Candidate]:
    """Of each channel, of either of its angles alone, and of all of an observer's channels at once."""
    for channels in question.channels_by_observer().values():
        heard = tuple(channel for channel in channels if question.of_channels((channel,)).any())
        for channel in heard:
            parts = ((0,), (1,), None) if question.sensor(channel).kind.is_angle else (None,)
            yield from min((list(_bias_step(question, (channel,), part)) for part in parts), key=_least_score)
        if len(heard) > 1:
            yield from _bias_step(question, heard, None)


def _least_score(candidates: list[Candidate]) -> float:
    return min((each.score for each in candidates), default=np.inf)


def clock_errors(question: Question, channels: tuple[int, ...]) -> Iterator[Candidate]:
    sensor = question.sensor(channels[0])
    own = question.of_channels(channels)
    present = _present_offset(question, (sensor.owner,))
    onsets = _onsets(question, channels, max((each.start_ns for each in present), default=None))
    if not len(onsets.times_ns):
        return
    rows = question.base.solution.model.rows
    pattern = (rows.time_partials * own[rows.observations])[:, None]
    rate_per_s = question.rate_per_s(ClockError.cause, defaults.CLOCK_STEP_INTERVAL_S, sensor.observer)
    # A receiver has the time from its satellites, and a constant error would be no more than another orbit.
    odds = onsets.odds(rate_per_s, 0.0 if sensor.kind.is_fix else defaults.WRONG_CLOCK_PROBABILITY)
    scales_s = defaults.CLOCK_ERRORS_S
    step = best_step(question.base.solution, pattern, onsets.times_ns, odds, scales_s, onsets.hint)
    sigma_s = max([PRIOR_WIDENING * step.scale, *(present[0].sigmas if present else ())])
    stepped = ClockError(
        onset_ns=int(onsets.times_ns[step.onset]),
        penalty=step.penalty + scale_penalty(scales_s, step.scale),
        member=question.member,
        observer=sensor.observer,
        sigmas=((sensor.owner, (sigma_s,)),),
        sizes=step.sizes,
    )
    yield _candidate(question, step.score, stepped, own)
    if present:
        yield _recovery(question, step.score, stepped, present[0], onsets.unobserved_s[step.onset], own)

    all_onsets = _onsets(question, channels, None)
    starts_ns = all_onsets.times_ns[np.diff(all_onsets.times_ns, prepend=-NEVER) > GAP_NS]
    renewing = any(each.renewals_ns is not None for each in _clock_faults(question, sensor)[-1:])
    if len(starts_ns) >= MIN_PASSES and not (sensor.kind.is_fix or renewing):
        odds_of_each = defaults.PASS_CLOCK_PROBABILITY if all_onsets.from_start or present else odds[0]
        yield _clock_of_each_pass(question, sensor, pattern, starts_ns, odds_of_each, own)


def _clock_of_each_pass(
    question: Question, sensor: Sensor, pattern: Floats, starts_ns: Integers, odds: float, own: Flags
) -> Candidate:
    """It takes the place of any steps since the first of these passes, which are then no longer paid for."""
    steps = [each for each in _clock_faults(question, sensor) if each.onset_ns >= starts_ns[0]]
    prior = penalty(odds) - sum(each.penalty for each in steps)
    scales_s = defaults.PASS_CLOCK_ERRORS_S
    found = independent_steps(question.base.solution, pattern, starts_ns, scales_s)
    scale_s = max([float(found.scales), *(sigma for each in steps for sigma in each.sigmas[0][1])])
    fault = ClockError(
        onset_ns=int(starts_ns[0]),
        penalty=prior + scale_penalty(scales_s, float(found.scales)),
        member=question.member,
        observer=sensor.observer,
        sigmas=((sensor.owner, (scale_s,)),),
        sizes=found.coefficients,
        renewals_ns=tuple(starts_ns[1:].tolist()),
    )
    return _candidate(question, float(found.scores) + prior, fault, own)


def _clock_faults(question: Question, sensor: Sensor) -> list[ClockError]:
    return [each for each in question.anomalies if isinstance(each, ClockError) and each.sigmas[0][0] == sensor.owner]


def _bias_step(
    question: Question, channels: tuple[int, ...], components: tuple[int, ...] | None
) -> Iterator[Candidate]:
    """In these components, or in all."""
    solution = question.base.solution
    sensors = [question.sensor(channel) for channel in channels]
    present = _present_offset(question, tuple(sensor.name for sensor in sensors))
    onsets = _onsets(question, channels, max((each.start_ns for each in present), default=None))
    if not len(onsets.times_ns):
        return
    sigmas = [
        np.array([sigma * (components is None or k in components) for k, sigma in enumerate(own)])
        for own in (question.base.layout.channels[channel].sigmas for channel in channels)
    ]
    columns = [
        sigma * ((solution.row_channels == channel) & (solution.model.rows.components == component))
        for channel, own_sigmas in zip(channels, sigmas, strict=True)
        for component, sigma in enumerate(own_sigmas)
        if sigma
    ]
    odds = _bias_odds(question, sensors, onsets)
    scales = defaults.FIX_BIAS_SIGMAS if sensors[0].kind.is_fix else defaults.BIAS_SIGMAS
    step = best_step(solution, np.column_stack(columns), onsets.times_ns, odds, scales, onsets.hint)

    before = {offset.target: offset.sigmas for offset in present}
    priors = [
        np.maximum(PRIOR_WIDENING * step.scale * own, before.get(sensor.name, 0.0))
        for sensor, own in zip(sensors, sigmas, strict=True)
    ]
    stepped = BiasStep(
        onset_ns=int(onsets.times_ns[step.onset]),
        penalty=step.penalty + scale_penalty(scales, step.scale),
        member=question.member,
        observer=sensors[0].observer,
        sigmas=tuple((sensor.name, tuple(prior.tolist())) for sensor, prior in zip(sensors, priors, strict=True)),
        sizes=step.sizes,
    )
    own = question.of_channels(channels)
    yield _candidate(question, step.score, stepped, own)
    if len(present) == len(channels):
        yield _recovery(question, step.score, stepped, present[0], onsets.unobserved_s[step.onset], own)


def _bias_odds(question: Question, sensors: list[Sensor], onsets: _Onsets) -> Floats:
    sensor = sensors[0]
    rarity = defaults.OPTICAL_BIAS_RARITY if sensor.kind.is_optical and sensor.by_station else 1.0
    rarity *= defaults.COMMON_BIAS_RARITY if len(sensors) > 1 else 1.0
    rate_per_s = question.rate_per_s(BiasStep.cause, rarity * defaults.BIAS_STEP_INTERVAL_S, sensor.observer)
    # A bias that the config says to estimate has been allowed for from the start.
    return onsets.odds(rate_per_s, 0.0 if any(sensor.bias_sigmas) else defaults.WRONG_BIAS_PROBABILITY / rarity)


def _recovery(
    question: Question, score: float, stepped: SensorFault, present: Offset, unobserved_s: float, own: Flags
) -> Candidate:
    """The step is back to no error at all. A fault is expected to last as long again as it has."""
    lasted_s = (stepped.onset_ns - present.start_ns) * 1e-9
    odds = defaults.RECOVERY_PROBABILITY * min(unobserved_s / lasted_s, 1.0)
    recovered = type(stepped)(
        onset_ns=stepped.onset_ns,
        penalty=penalty(odds),
        member=stepped.member,
        observer=stepped.observer,
        sigmas=tuple((target, ()) for target, _ in stepped.sigmas),
        sizes=stepped.sizes,
    )
    return _candidate(question, score + recovered.penalty - stepped.penalty, recovered, own)


def _wrong_units(question: Question, channel: int) -> Iterator[Candidate]:
    """Each usual mistake that would explain the channel's latest residuals."""
    own = question.of_channels((channel,))
    if not (question.suspects & own).any():
        return
    solution = question.base.solution
    sensor = question.sensor(channel)
    observations = solution.problem.observations[own]
    own_rows = np.flatnonzero(own[solution.model.rows.observations]).reshape(len(observations), -1)
    residuals = solution.model.rows.residuals[own_rows]
    values = observations["value"][:, : sensor.kind.size] - observations["carrier_hz"][:, None]
    mistakes = dict(unit_mistakes(sensor.kind))
    for earlier in question.anomalies:
        if isinstance(earlier, WrongUnits) and earlier.channel == channel:
            mistakes[tuple(1 / factor for factor in earlier.factors)] = "are in the right units again"
    onsets = _onsets(question, (channel,), None)
    rate_per_s = question.rate_per_s(WrongUnits.cause, defaults.UNITS_CHANGE_INTERVAL_S, sensor.observer)
    odds = onsets.odds(rate_per_s, defaults.WRONG_UNITS_PROBABILITY) / max(len(mistakes), 1)

    for factors, mistake in mistakes.items():
        corrected = residuals + values * (np.array(factors) - 1)
        if sensor.kind.is_angle:
            corrected[:, 0] = (corrected[:, 0] + pi) % (2 * pi) - pi
        explained = np.abs(corrected).max(axis=1) < _EXPLAINED_FRACTION * np.abs(residuals).max(axis=1)
        worsened = np.abs(corrected).max(axis=1) > np.abs(residuals).max(axis=1)
        votes = np.cumsum((explained.astype(int) - worsened)[::-1])[::-1]  # for each onset, of the values from it on
        first = int(np.argmax(votes))
        if votes[first] <= 0:
            continue
        while first > 0 and not worsened[first - 1]:
            first -= 1
        onset_ns = int(observations["time_ns"][first])
        units = WrongUnits(
            onset_ns=onset_ns,
            penalty=penalty(odds[np.searchsorted(onsets.times_ns, onset_ns)]),
            member=question.member,
            observer=sensor.observer,
            channel=channel,
            factors=factors,
            mistake=mistake,
        )
        change = np.zeros(len(solution.row_times_ns))
        change[own_rows[first:]] = (corrected - residuals)[first:]
        yield _candidate(question, known_change_score(solution, change) + units.penalty, units, own)


def noise_steps(question: Question) -> Iterator[Candidate]:
    """A channel's noise grows, or is as it was again. A receiver's bad minutes are left to the noise bursts."""
    for channels in question.channels_by_observer().values():
        for channel in channels:
            if (sensor := question.sensor(channel)).kind.is_fix:
                continue
            earlier = [each for each in question.anomalies if isinstance(each, NoiseStep) and each.channel == channel]
            onsets = _onsets(question, (channel,), max((each.onset_ns for each in earlier), default=None))
            if len(onsets.times_ns) < 2:
                continue
            present = prod(each.factor for each in earlier)
            factors = np.append(defaults.NOISE_FACTORS, [1 / present] if present > 1.01 else [])
            rate_per_s = question.rate_per_s(NoiseStep.cause, defaults.NOISE_STEP_INTERVAL_S, sensor.observer)
            odds = onsets.odds(rate_per_s, 0.0) / len(defaults.NOISE_FACTORS)  # from the start, it is for tuning
            found = best_noise_step(question.base.solution, channel, onsets.times_ns, odds, factors)
            if found is not None:
                step = NoiseStep(
                    onset_ns=int(onsets.times_ns[found.onset]),
                    penalty=found.penalty,
                    member=question.member,
                    observer=sensor.observer,
                    channel=channel,
                    factor=found.scale,
                )
                yield _candidate(question, found.score, step, question.of_channels((channel,)))


def _candidate(question: Question, score: float, fault: Anomaly, own: Flags) -> Candidate:
    return Candidate(fault.cause, score, fault.penalty, lambda: [question.solved(fault, own)])


def _present_offset(question: Question, targets: tuple[str, ...]) -> list[Offset]:
    return [each for each in question.base.layout.offsets if each.target in targets and each.end_ns == NEVER]


def _onsets(question: Question, channels: tuple[int, ...], after_ns: int | None) -> _Onsets:
    """`after_ns` is the onset of any such fault that they have already."""
    span = question.span
    own = question.of_channels(channels)
    before_ns = span.window.last_heard_ns(channels, span.apriori.index)
    times_ns = np.unique(span.times_ns[own])
    unobserved_s = np.diff(times_ns, prepend=before_ns or span.window.saved_states[0].prior.node_ns) * 1e-9
    later = times_ns > (-NEVER if after_ns is None else after_ns)
    suspect_ns = span.times_ns[own & question.suspects]
    hint = int(np.searchsorted(times_ns[later], suspect_ns[0])) if len(suspect_ns) else 0
    from_start = before_ns is None and after_ns is None
    return _Onsets(times_ns[later], np.maximum(unobserved_s[later], 1e-3), from_start, hint)
