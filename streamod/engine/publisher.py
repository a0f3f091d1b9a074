"""Turns what a tracker has worked out into messages."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamod.earth.time import NEVER
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.ingest.sensors import Channel, Sensor
from streamod.engine.output import Lines
from streamod.engine.parameters.dynamics import announced, described
from streamod.engine.parameters.layout import StateLayout
from streamod.engine.setup.context import Context
from streamod.engine.table_errors import OrientationError, StaleTables
from streamod.engine.trackers.case import Case
from streamod.engine.trackers.ephemeris import EphemerisSegment
from streamod.engine.trackers.protocol import Belief, FilterOutput, Finding, Note, ParameterEstimate
from streamod.estimation.maneuver.segment import DEGREE
from streamod.estimation.model.prediction import MemberState
from streamod.estimation.model.state import Prior
from streamod.measurements.gnss import CODE, NO_SLOT, PHASE, SIGNAL, satellite_name
from streamod.messages import (
    Estimate,
    Event,
    Maneuver,
    Message,
    Parameters,
    ParameterValue,
    Residual,
    Segment,
)
from streamod.numerics.jit import Flags, Floats, Integers, Record, Records


class _ChannelTable(NamedTuple):
    """By channel. A GNSS epoch has the estimate, and its signals have the residuals, which are news."""

    sensors: list[Sensor]
    size: int  # the largest
    to_si: Floats  # a column
    has_residual: Flags
    has_estimate: Flags

    @classmethod
    def of(cls, channels: Sequence[Channel]) -> "_ChannelTable":
        kinds = [channel.sensor.kind for channel in channels]
        return cls(
            [channel.sensor for channel in channels],
            max((kind.size for kind in kinds), default=0),
            np.array([[kind.to_si] for kind in kinds]),
            np.array([not kind.is_gnss for kind in kinds]),
            np.array([kind.code not in (CODE, PHASE) for kind in kinds]),
        )


class Publisher:
    def __init__(self, context: Context, buffer: ObservationBuffer, names: Sequence[str]) -> None:
        self._clock = context.clock
        self._buffer = buffer
        self._names = names
        self._table = _ChannelTable.of([])
        self._orientation_error = OrientationError(context)
        self._stale_tables = StaleTables(context)
        self._standing: dict[int, tuple[Case | None, Maneuver]] = {}
        self._announced: list[tuple[tuple[int, str, str | None], int]] = []  # each event's kind and time

    def observations(self, output: FilterOutput) -> Lines:
        """Of each observation in the output. The output's notes are left to the caller."""
        outcomes = output.outcomes
        observations = self._buffer.observations(output.first, output.first + len(outcomes))
        times_ns, channels = observations["time_ns"].copy(), observations["channel"].copy()
        states, triangles = outcomes["state"], outcomes["covariance"]
        if self._orientation_error.applies(times_ns[0], times_ns[-1]):
            triangles = self._orientation_error.at_observations(observations, self._buffer.channels, states, triangles)
        if len(self._table.sensors) != len(self._buffer.channels):
            self._table = _ChannelTable.of(self._buffer.channels)
        sensors, size, to_si, has_residual, has_estimate = self._table
        if len(self._names) == 1:
            beliefs = [by_member[0] for by_member in output.beliefs]
        else:
            members = [self._names.index(sensors[channel].object) for channel in channels.tolist()]
            beliefs = [by_member[member] for by_member, member in zip(output.beliefs, members, strict=True)]
        scales = to_si[channels]
        lines = Lines(
            self._clock,
            sensors,
            channels,
            times_ns,
            has_residual[channels] & output.filtered,
            outcomes["residual"][:, :size] / scales,
            outcomes["sigma"][:, :size] / scales,
            outcomes["accepted"],
            {},
            has_estimate[channels],
            states,
            triangles,
            beliefs,
        )
        for channel, sensor in enumerate(sensors):
            if not has_estimate[channel]:
                self._add_signals(
                    lines, sensor, np.flatnonzero((channels == channel) & output.filtered), observations, outcomes
                )
        if times_ns[-1] >= self._stale_tables.next_look_ns:
            self._add_stale_tables(lines, observations, outcomes)
        return lines

    def estimate(self, member: int, time_ns: int, outcomes: Records, belief: Belief) -> Estimate:
        state = outcomes["state"][0].tolist()
        triangles = self._orientation_error.at_times(np.array([time_ns]), outcomes["state"], outcomes["covariance"])
        covariance = triangles[0].tolist()
        return Estimate(
            self._names[member], self._clock.format(time_ns), "GCRF", state[:3], state[3:], covariance, *belief
        )

    def ephemeris(self, segment: EphemerisSegment) -> EphemerisSegment:
        """A segment that no late data can change any more, with the error of the Earth's orientation."""
        triangles = self._orientation_error.at_times(segment.times_ns, segment.states, segment.triangles)
        return segment._replace(triangles=triangles)

    def inherit(self, other: "Publisher") -> None:
        """This track's orbits go on from the other's, and so from its data."""
        self._orientation_error.inherit(other._orientation_error)

    def succeed(self, other: "Publisher") -> None:
        """This track takes the other's place, and does not say again what that has said."""
        self.inherit(other)
        self._stale_tables = other._stale_tables
        self._announced = other._announced + self._announced

    def notes(self, notes: Sequence[Note], time_ns: int) -> list[Message]:
        messages: list[Message] = []
        for note in notes:
            if isinstance(note, Case):
                messages += self._case(note)
            elif isinstance(note, Finding):
                messages.append(self._event(note, time_ns))
            else:
                messages += self._parameters(note, time_ns)
        return messages

    def new_events(self, output: FilterOutput, since_ns: int) -> list[Message]:
        """Of a rewind to this time: the findings of each kind beyond as many as have been published since."""
        published = Counter(key for key, at_ns in self._announced if at_ns >= since_ns)
        events: list[Message] = []
        for index, notes in output.notes.items():
            for note in notes:
                if isinstance(note, Finding):
                    published[key := (note.member, note.event, note.observer)] -= 1
                    if published[key] < 0:
                        events.append(self._event(note, self._buffer.time_ns(index)))
        return events

    def corrections(self, before: Sequence[Case], after: Sequence[Case]) -> list[Message]:
        """What a rewind has changed: `before` and `after` are the cases that it could have."""
        kept = {case.number for case in after}
        gone = [self._standing[c.number][1] for c in before if c.number not in kept and c.number in self._standing]
        withdrawals = [replace(old, status="withdrawn", hypotheses=()) for old in gone if old.status != "withdrawn"]
        self._standing = {number: pair for number, pair in self._standing.items() if pair[1] not in gone}
        return [*withdrawals, *(message for case in after for message in self._case(case))]

    def standing(self) -> list[Maneuver]:
        return [maneuver for _, maneuver in self._standing.values() if maneuver.status != "withdrawn"]

    def take_over(self, published: Sequence[Maneuver], cases: Sequence[Case], since_ns: int) -> list[Message]:
        """The observations from `since_ns` have given these cases anew. Those that were published keep their ids."""
        if len(observations := self._buffer.observations(self._buffer.first)):
            self._orientation_error.note(observations, self._buffer.channels)
        messages: list[Message] = []
        for old in published:
            start_ns, end_ns = self._clock.parse(old.start), self._clock.parse(old.end)
            for case in cases:
                own = case.status != "withdrawn" and self._names[case.burn.member] == old.object
                overlaps = case.bounds_ns[0] <= end_ns and case.bounds_ns[1] >= start_ns
                if own and overlaps and case.number not in self._standing:
                    self._standing[case.number] = None, old
                    break
            else:
                if (status := "closed" if start_ns < since_ns else "withdrawn") != old.status:
                    messages.append(replace(old, status=status, hypotheses=()))
        return messages + self.corrections((), cases)

    def forget(self, cases: Sequence[Case], oldest: int) -> None:
        """No rewind can go back to before a tracker with these `cases`, or to before the `oldest` observation."""
        since_ns = self._buffer.time_ns(oldest)
        numbers = {case.number for case in cases}
        self._standing = {
            number: (case, maneuver)
            for number, (case, maneuver) in self._standing.items()
            if number in numbers or self._clock.parse(maneuver.end) >= since_ns
        }
        self._announced = [(key, at_ns) for key, at_ns in self._announced if at_ns >= since_ns]

    def _add_signals(
        self, lines: Lines, sensor: Sensor, rows: Integers, observations: Records, outcomes: Records
    ) -> None:
        """Their residuals. A phase has none until its arc has begun, and the ambiguity is known."""
        signals = observations.view(SIGNAL)
        if sensor.kind.code == PHASE:
            rows = rows[(signals["slot"][rows] != NO_SLOT) & ~signals["starts_arc"][rows]]
        for row, time, satellite, value, sigma, accepted, elevation_deg in zip(
            rows.tolist(),
            self._clock.format_all(lines.times_ns[rows].tolist()),
            map(satellite_name, signals["satellite"][rows].tolist()),
            outcomes["residual"][rows, 0].tolist(),
            outcomes["sigma"][rows, 0].tolist(),
            outcomes["accepted"][rows].tolist(),
            np.degrees(outcomes["elevation_rad"][rows]).round(2).tolist(),
            strict=True,
        ):
            lines.news[row] = [
                Residual(sensor.object, time, sensor.type, satellite, value, sigma, accepted, elevation_deg)
            ]

    def _add_stale_tables(self, lines: Lines, observations: Records, outcomes: Records) -> None:
        """Only an accepted observation counts, since a wrong time tag says nothing of the tables."""
        times_ns = observations["time_ns"]
        has_estimate = outcomes["accepted"] & outcomes["state"].any(axis=1)
        while (due := has_estimate & (times_ns >= self._stale_tables.next_look_ns)).any():
            row = int(due.argmax())
            time_ns = int(times_ns[row])
            name = self._buffer.channels[observations["channel"][row]].sensor.object
            for text in self._stale_tables.look(name, time_ns, outcomes["state"][row]):
                lines.news.setdefault(row, []).append(Event(self._clock.format(time_ns), "stale_table", text, name))

    def _event(self, finding: Finding, time_ns: int) -> Event:
        member, event, text, observer, probability, value, sigma, hypotheses = finding
        self._announced.append(((member, event, observer), time_ns))
        time = self._clock.format(time_ns)
        return Event(time, event, text, self._names[member], observer, probability, value, sigma, hypotheses)

    def _case(self, case: Case) -> list[Message]:
        burn, name, (start, end) = case.burn, self._names[case.burn.member], self._clock.format_all(case.bounds_ns)
        old_case, old = self._standing.get(case.number, (None, None))
        if old is None and case.status == "withdrawn":
            return []
        # The id tells when the burn was first thought to have begun, so that no later run repeats it.
        id_ = old.id if old else f"{name}-{start[:19].replace('-', '').replace(':', '')}-{case.number}"
        new = Maneuver(
            name,
            id_,
            case.status,
            start,
            end,
            delta_v_rtn=burn.delta_v_m_s.tolist(),
            delta_v_sigma_rtn=burn.delta_v_sigma_m_s.tolist(),
            duration_s=float(burn.duration_s),
            duration_sigma_s=float(burn.duration_s * burn.log_duration_sigma),
            hypotheses=case.hypotheses if case.status == "open" else (),
        )
        self._standing[case.number] = case, replace(new)  # a copy, as whoever gets the message may number it
        if new == old:
            return []
        if (spline := case.segment) is None or case.status == "withdrawn" or (old_case and old_case.segment is spline):
            return [new]
        start, end = self._clock.format_all([spline.start_ns, spline.end_ns])
        return [
            new,
            Segment(name, id_, start, end, "GCRF", DEGREE, spline.knots_s.tolist(), spline.coefficients_m.tolist()),
        ]

    def _parameters(self, snapshot: ParameterEstimate, time_ns: int) -> list[Message]:
        layout, prior = snapshot.layout, snapshot.current.prior
        means, sigmas = prior.mean.tolist(), np.linalg.norm(prior.root, axis=0).tolist()
        values = {}
        for name, column, nominal, to_si, published in layout.parameters:
            if published:
                value = [each + means[column + k] / to_si for k, each in enumerate(nominal)]
                values[name] = _value(value, [sigma / to_si for sigma in sigmas[column : column + len(nominal)]])
        for channel, record in zip(layout.channels, layout.system.channels, strict=True):
            if not record["size"]:
                continue
            noises = layout.system.noises[record["noises"][: len(channel.sigmas)]]
            tuned = np.sqrt(noises["variance"]) * channel.sigmas / channel.sensor.kind.to_si
            spread = tuned / np.sqrt(2 * np.maximum(noises["evidence"], 1))
            values[f"{channel.sensor.name}.sigma"] = _value(tuned.tolist(), spread.tolist())
            values |= _periodic_biases(layout, channel, record, prior)
        values |= _faults(layout, prior)
        messages: list[Message] = []
        for member, name in enumerate(self._names):
            share = self._orientation_error.share(time_ns, prior.mean[6 * member : 6 * member + 3])
            message = Parameters(name, self._clock.format(time_ns), values, orientation_share=share)
            plans = [plan for owner, plan in snapshot.plans if owner == member]
            if snapshot.system is not None:
                state = MemberState.of(snapshot.system, prior, member)
                message.dynamics = described(layout.context, name, state, plans, time_ns)
            elif layout.context.config.object(name).model == "forces":
                message.planned_burns = announced(layout.context, name, plans, time_ns)
            messages.append(message)
        return messages


def _faults(layout: StateLayout, prior: Prior) -> dict[str, ParameterValue]:
    """The clocks and biases that a fault has changed: the configured value, plus each estimated part."""
    values = {}
    for offset in layout.offsets:
        sensor = next(channel.sensor for channel in layout.channels if offset.acts_on(channel.sensor))
        nominal = [sensor.station.time_bias_s if sensor.station else 0.0] if offset.is_clock else sensor.biases
        to_si = 1.0 if offset.is_clock else sensor.kind.to_si
        parts = (offset.parameter, offset.name) if offset.end_ns == NEVER else (offset.parameter,)
        summing = np.array(
            [[column in [(part, k) for part in parts] for k in range(len(nominal))] for column in layout.columns]
        )
        sigmas = np.linalg.norm(prior.root @ summing, axis=0) / to_si
        values[offset.parameter] = _value((nominal + prior.mean @ summing / to_si).tolist(), sigmas.tolist())
    return values


def _periodic_biases(layout: StateLayout, channel: Channel, record: Record, prior: Prior) -> dict[str, ParameterValue]:
    values, name, to_si = {}, channel.sensor.name, channel.sensor.kind.to_si
    for k in range(record["periodic_count"]):
        periodic_biases, columns = (
            layout.periodic_biases[name],
            record["periodic_columns"][k] + np.arange(2 * record["size"]),
        )
        amplitudes = np.hypot(*prior.mean[columns].reshape(-1, 2).T)
        sigmas = np.linalg.norm(prior.root[:, columns], axis=0).reshape(-1, 2).max(axis=1)
        period_s = 2 * np.pi / periodic_biases.rates_rad_s[k]
        rate_sigma_rad_s = np.sqrt(12 / np.sum((amplitudes / sigmas) ** 2)) / periodic_biases.span_s
        values[f"{name}.wave.{k + 1}.period_s"] = _value(
            [period_s], [float(period_s * rate_sigma_rad_s / periodic_biases.rates_rad_s[k])]
        )
        values[f"{name}.wave.{k + 1}.amplitude"] = _value((amplitudes / to_si).tolist(), (sigmas / to_si).tolist())
    return values


def _value(values: list[float], sigmas: list[float]) -> ParameterValue:
    return ParameterValue(values[0], sigmas[0]) if len(values) == 1 else ParameterValue(values, sigmas)
