"""A track as the feed sees it: observations may come late, twice or out of order, and are put in their place.

The tracker only ever sees sorted input. When some comes late, it is rewound to a copy from before the earliest and
run again, once for the whole burst. What is too late for that waits in the history, for `refiltering.py`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamod.earth.time import DAY_NS, NEVER, SECOND_NS
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.ingest.history import History
from streamod.engine.ingest.runs import Run
from streamod.engine.ingest.sensors import BadMeasurement, Channel, Sensor
from streamod.engine.output import Lines
from streamod.engine.publisher import Publisher
from streamod.engine.trackers.case import Case, finalised
from streamod.engine.trackers.ephemeris import EphemerisSegment
from streamod.engine.trackers.protocol import Coaster, FilterOutput, Finding, ParameterEstimate, Tracker
from streamod.estimation.maneuver.search import Plan
from streamod.measurements.records import OBSERVATION
from streamod.messages import Estimate, Maneuver, Message, Residual
from streamod.numerics.jit import Flags, Records

LONGEST_REWIND_NS = 3600 * SECOND_NS
SAVES_PER_LATE_SPAN = 8
MILESTONE_INTERVAL_NS = DAY_NS // 2
OVERDUE_WAIT_NS = 600 * SECOND_NS  # how far the feed may go on before overdue data is worked in
MAX_OLD_MANEUVERS = 500
LONGEST_BURST = 5000  # late observations that may wait for one rewind
# Up to this many rejected observations, this far ahead of the feed, are taken to have wrong time tags, and set aside.
MAX_MISTAGGED, MISTAGGED_LEAD_NS, MAX_SET_ASIDE = 2, 60 * SECOND_NS, 32
_EXCLUDED = "excluded by a command; an include command would take it"


class _Save(NamedTuple):
    tracker: Tracker
    used: Flags
    newest_ns: int


class Retired(NamedTuple):
    """A save that no rewind needs any more, with the part of the buffer that it refers to."""

    tracker: Tracker
    buffer: ObservationBuffer
    after_ns: int  # it has yet to take the observations after this


@dataclass
class Refiltered:
    """What filtering again has given so far."""

    messages: list[Message] = field(default_factory=list)  # of the observations that are new
    cases: dict[int, Case] = field(default_factory=dict)
    parameters: tuple[ParameterEstimate, int] | None = None  # the last, with its time
    estimates: dict[str, Estimate] = field(default_factory=dict)  # each object's last


class Track:
    def __init__(self, tracker: Tracker, since_ns: int = -NEVER) -> None:
        """The tracker can take no observation from before `since_ns`."""
        self._since_ns = since_ns
        self.tracker, self.buffer, self._clock = tracker, tracker.buffer, tracker.context.clock
        self.newest_ns = -NEVER
        self.final: list[EphemerisSegment] = []
        self.history = History(since_ns)
        self.late_ns = round(tracker.context.config.engine.late_s * 1e9)
        self._rewind_ns = min(self.late_ns, LONGEST_REWIND_NS)
        self._retired: list[Retired] = []
        self._next_milestone_ns = -NEVER
        self._publisher = Publisher(tracker.context, self.buffer, tracker.names)
        self._channels: dict[Sensor, int] = {}
        self._at_newest: set[bytes] = set()
        self._queued: list[bytes] = []
        self._places: list[int] = []  # of the queued observations' records, in their batch
        self._lines: list[tuple[list[int], Lines]] = []
        self._late: dict[bytes, int] = {}
        self._set_aside: dict[bytes, int] = {}
        self._replan_ns = NEVER
        self._saves: list[_Save] = []
        self._next_save_ns = -NEVER
        self._held: list[tuple[int, EphemerisSegment]] = []  # ephemeris that a rewind could still change
        self._coasting: tuple[int, int, Coaster] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_coasting": None}

    def waiting(self) -> Records:
        """The observations that have been taken, but are not in the log yet."""
        return np.frombuffer(b"".join([*self._queued, *self._late, *self._set_aside]), OBSERVATION)

    def published(self) -> list[Maneuver]:
        return self._publisher.standing()

    @property
    def settled_ns(self) -> int:
        """No rewind goes back to before this."""
        return self._saves[0].newest_ns if self._saves else self._since_ns

    @property
    def set_aside_ns(self) -> int:
        """The time of the first observation that is set aside as mistagged."""
        return min(self._set_aside.values(), default=NEVER)

    def begin_history(self) -> None:
        """For a track that was made with observations in its buffer."""
        observations = self.buffer.observations(self.tracker.index)
        self.history.since_ns = min(self._since_ns, int(observations["time_ns"].min(initial=NEVER)) - 1)
        for row in observations:
            self._log(self.buffer.channels[row["channel"]].sensor, row.tobytes())

    def oldest_save(self) -> Retired:
        if not self._saves:
            return Retired(self.tracker, self.buffer.excerpt(self.buffer.first, self.buffer.end), self._since_ns)
        tracker, used, newest_ns = self._saves[0]
        buffer = self.buffer.excerpt(max(tracker.first - 1, self.buffer.first), tracker.index)
        buffer.used(tracker.first)[:] = used
        if tracker.index < self.buffer.end:
            newest_ns = min(newest_ns, self.buffer.time_ns(tracker.index) - 1)
        return Retired(tracker, buffer, newest_ns)

    def take_retired(self) -> list[Retired]:
        retired, self._retired = self._retired, []
        return retired

    def refilter(self, observations: Records, is_new: Flags, news: Refiltered) -> None:
        """Take sorted observations from another track's history, to which this one will `succeed`."""
        self.buffer.append(observations)
        output = self._run()
        self._note_newest(self._since_ns)
        first_given = len(output.outcomes) - len(observations)
        for place in (first_given + np.flatnonzero(is_new)).tolist():
            index = output.first + place
            findings = [note for note in output.notes.get(index, ()) if isinstance(note, Finding)]
            line = self._line(output, place)
            news.messages += [message for message in line if isinstance(message, Residual)]
            news.messages += self._publisher.notes(findings, self.buffer.time_ns(index))
        for index, notes in output.notes.items():
            for note in notes:
                if isinstance(note, Case):
                    news.cases[note.number] = note
                elif isinstance(note, ParameterEstimate):
                    news.parameters = note, self.buffer.time_ns(index)
        if len(output.outcomes):
            news.estimates |= {m.object: m for m in self._newest_estimates(output) if isinstance(m, Estimate)}
        self._let_go()

    def succeed(self, old: "Track", news: Refiltered, set_aside: Records) -> list[Message]:
        """Take the place and the history of a track that has been filtered again, and say what has changed."""
        self.history = old.history
        self.final[:0] = old.final
        self._channels = {channel.sensor: index for index, channel in enumerate(self.buffer.channels)}
        self._set_aside = {row.tobytes(): int(row["time_ns"]) for row in set_aside}
        self._publisher.succeed(old._publisher)
        published = {each.id: each for each in (*old.history.maneuvers, *old.published())}
        cases = news.cases | {case.number: case for case in self.tracker.cases}
        changes = self._publisher.take_over(list(published.values()), list(cases.values()), self._since_ns)
        published |= {each.id: replace(each) for each in changes if isinstance(each, Maneuver)}
        standing = {each.id for each in self.published()}
        self.history.maneuvers = [m for m in published.values() if m.status == "closed" and m.id not in standing]
        messages = news.messages + changes
        if news.parameters:
            messages += self._publisher.notes([news.parameters[0]], news.parameters[1])
        if self.newest_ns >= old.newest_ns:
            return [*messages, *news.estimates.values()]
        # The newest measurements are excluded, but the last estimate rests on them, and must be replaced.
        coasted = [self.coast(member, old.newest_ns) for member in range(len(self.tracker.names))]
        return [*messages, *filter(None, coasted)]

    def catch_up(self, published: Sequence[Maneuver] = ()) -> list[Message]:
        """Filter what the log held when the track was made; only maneuvers are news, unless already `published`."""
        self._channels = {channel.sensor: index for index, channel in enumerate(self.buffer.channels)}
        self._run()
        self._note_newest(self._since_ns)
        return self._publisher.take_over(published, self.tracker.cases, self._since_ns)

    def hand_over(self, since_ns: int) -> list[Message]:
        """Give way to a track that filters the observations from `since_ns` again, and finds its own maneuvers."""
        self.add_final(segment for _, segment in self._held)
        cases = self.tracker.cases
        return self._publisher.corrections(cases, [finalised(case) for case in cases if case.burn.start_ns < since_ns])

    def inherit(self, other: "Track") -> None:
        """Go on from a track that has handed over."""
        self.final += other.final
        self.history.exclusions += other.history.exclusions
        self._publisher.inherit(other._publisher)

    def add_final(self, segments: Iterable[EphemerisSegment]) -> None:
        self.final += map(self._publisher.ephemeris, segments)

    def provisional(self) -> list[EphemerisSegment]:
        """The smoothed ephemeris that a rewind could still change."""
        return [self._publisher.ephemeris(segment) for _, segment in self._held]

    def channel(self, sensor: Sensor) -> int:
        """The sensor's number here, or the one that it will have."""
        return self._channels.get(sensor, len(self._channels))

    def is_ready_for_run(self, time_ns: int) -> bool:
        """Whether observations in order from this time on would only have to be queued."""
        is_unsettled = self._is_in_burst or self.history.exclusions or self.history.due_ns != NEVER
        return time_ns > self.newest_ns and not is_unsettled

    def offer_run(self, run: Run, sensors: Sequence[Sensor | None]) -> int:
        """As `offer` for each observation, if it `is_ready_for_run`, up to one of a new sensor. Returns the count."""
        channels = np.array([self._channels.get(sensor, -1) if sensor else -1 for sensor in sensors])[run.key_indices]
        count = len(channels) if channels.min() >= 0 else int(channels.argmin())
        if not count:
            return 0
        observations = run.observations[:count]
        if self.late_ns:
            numbers = [
                self.history.number(key) if sensor in self._channels else -1
                for key, sensor in zip(run.keys, sensors, strict=True)
            ]
            observations["channel"] = np.array(numbers)[run.key_indices[:count]]
            self.history.taken.add(observations.tobytes())
        observations["channel"] = channels[:count]
        self._queued.append(observations.tobytes())
        self._places += run.places[:count].tolist()
        times_ns = observations["time_ns"]
        self.newest_ns = int(times_ns[-1])
        self._at_newest = {row.tobytes() for row in observations[times_ns.searchsorted(self.newest_ns) :]}
        return count

    def offer(self, sensor: Sensor, packed: bytes, time_ns: int, place: int, outbox: list[Message]) -> None:
        """Take an observation. If it is in order, `take_lines` has its messages. Raises `BadMeasurement`."""
        if self.history.exclusions and self.history.is_excluded(sensor.key, time_ns):
            self._log_overdue(sensor, packed, time_ns)  # where repeats are found
            raise BadMeasurement(_EXCLUDED)
        if time_ns < self.newest_ns:
            self._take_late(sensor, packed, time_ns, outbox)
        elif time_ns > self.newest_ns or packed not in self._at_newest:
            if self._is_in_burst:
                self._end_burst(time_ns, outbox)
            self._queue(sensor, packed, time_ns, place)

    def offer_epoch(
        self, parts: Sequence[tuple[Sensor, Records]], time_ns: int, place: int, outbox: list[Message]
    ) -> None:
        """As `offer`, for the observations of a GNSS epoch, which stay together. A receiver has one epoch at a time."""
        own = parts[-1][0]
        is_late = time_ns < self.newest_ns
        is_excluded = self.history.is_excluded(own.key, time_ns)
        if time_ns <= self.newest_ns and not is_excluded and self._has_epoch(own, time_ns):
            return
        is_overdue = is_excluded or (is_late and self._is_overdue(time_ns))
        if not (is_late or is_overdue) and self._is_in_burst:
            self._end_burst(time_ns, outbox)
        for sensor, observations in parts:
            observations["channel"] = self.channel(sensor)
            content = observations.tobytes()
            for start in range(0, len(content), OBSERVATION.itemsize):
                packed = content[start : start + OBSERVATION.itemsize]
                if is_overdue:
                    self._log_overdue(sensor, packed, time_ns)
                elif is_late:
                    self._add_late(sensor, packed, time_ns)
                else:
                    self._queue(sensor, packed, time_ns, place)
        if is_excluded:
            raise BadMeasurement(_EXCLUDED)
        if len(self._late) >= LONGEST_BURST:
            outbox += self.flush()

    def open_channel(self, sensor: Sensor, packed: bytes) -> int:
        """The sensor's number. If it has none yet, `packed` is its first observation."""
        self._channels = {channel.sensor: index for index, channel in enumerate(self.buffer.channels)}
        if sensor not in self._channels:
            self._channels[sensor] = len(self._channels)
            sigmas = np.frombuffer(packed, OBSERVATION)["sigma"][0, : sensor.kind.size]
            self.buffer.channels.append(Channel(sensor, tuple(sigmas.tolist())))
        return self._channels[sensor]

    def announce(self, member: int, plan: Plan) -> None:
        """Take a planned burn, in place of any other for the same time; one of no delta-v only cancels."""
        if plan.start_ns < self.newest_ns - self._rewind_ns:
            raise BadMeasurement(
                f"too late: the burn is more than {self._rewind_ns / 1e9:g} s before the newest measurement"
            )
        self.drain()
        horizon_ns = min(self.newest_ns - 2 * self._rewind_ns, self.history.since_ns if self.late_ns else NEVER)
        kept = [
            (m, p)
            for m, p in self.tracker.plans
            if p.start_ns > horizon_ns and (m, p.start_ns) != (member, plan.start_ns)
        ]
        added = [(member, plan)] if plan.delta_v_m_s.any() else []
        self.tracker.plans = tuple(sorted(kept + added, key=lambda pair: pair[1].start_ns))
        self._coasting = None
        if plan.start_ns <= self.newest_ns:
            self._replan_ns = min(self._replan_ns, plan.start_ns)

    def parameters(self) -> list[Message]:
        """The parameters again. Predictions start from the newest, so they must follow each change of plan."""
        estimate = self.tracker.parameters()
        return self._publisher.notes([estimate], self.newest_ns) if estimate else []

    def drain(self) -> None:
        """Filter the observations that came in order."""
        if self._queued:
            self.buffer.append(np.frombuffer(b"".join(self._queued), OBSERVATION))
            places, self._queued, self._places = self._places, [], []
            output = self._run()
            lines = self._publisher.observations(output)
            for index, notes in output.notes.items():
                news = self._publisher.notes(notes, self.buffer.time_ns(index))
                lines.news.setdefault(index - output.first, []).extend(news)
            self._lines.append((places, lines))
            self._let_go()

    def take_lines(self) -> list[tuple[list[int], Lines]]:
        """What the observations that came in order have given since the last call, with their places."""
        self.drain()
        lines, self._lines = self._lines, []
        return lines

    def flush(self) -> list[Message]:
        """Rewind for what came late, and say what has changed."""
        self.drain()
        if not self._late and self._replan_ns == NEVER:
            return []
        late, earliest_ns = (
            np.frombuffer(b"".join(self._late), OBSERVATION),
            min([self._replan_ns, *self._late.values()]),
        )
        self._late, self._replan_ns = {}, NEVER
        before = self.tracker.cases
        self._rewind(earliest_ns)
        decided = {case.number for case in self.tracker.cases if case.final}
        undecided = [case for case in before if case.number not in decided]
        tail = np.concatenate([self.buffer.cut(self.tracker.index), late], dtype=OBSERVATION)
        order = np.argsort(tail["time_ns"], kind="stable")
        self.buffer.append(tail[order])
        output = self._run()
        messages: list[Message] = []
        for place in np.flatnonzero(order >= len(tail) - len(late)).tolist():
            line = self._line(output, place)
            messages += [message for message in line if not isinstance(message, Estimate)]
        # The window may have slid past a case since, so the tracker no longer has it.
        noted = {note.number: note for notes in output.notes.values() for note in notes if isinstance(note, Case)}
        messages += self._publisher.corrections(
            undecided, [*(noted | {c.number: c for c in self.tracker.cases}).values()]
        )
        if len(tail):
            messages += self._publisher.new_events(output, self.buffer.time_ns(output.first))
        self.newest_ns = max(self.newest_ns, self.buffer.time_ns(self.buffer.end - 1)) if self.buffer.end else -NEVER
        if len(tail):
            messages += self._newest_estimates(output)
        self._let_go()
        return messages

    def finish(self) -> list[Message]:
        self._late |= {
            mistagged: at_ns
            for mistagged, at_ns in self._set_aside.items()
            if at_ns <= self.newest_ns + self._rewind_ns
        }
        self._set_aside = {}
        messages, output = self.flush(), FilterOutput(self.buffer.end, self.buffer.end)
        self.tracker.finish(output)
        self.add_final([segment for _, segment in self._held] + output.ephemeris_segments)
        self._held = []
        for notes in output.notes.values():
            messages += self._publisher.notes(notes, self.newest_ns)
        return messages

    def coast(self, member: int, time_ns: int) -> Estimate | None:
        """Successive calls go on from one another, on a copy of the filter's state."""
        if self._coasting and self._coasting[0] == self.buffer.end and self._coasting[1] <= time_ns:
            coaster: Coaster | None = self._coasting[2]
        else:
            coaster = self.tracker.coaster()
        if coaster is None or time_ns < self.newest_ns:
            return None
        self._coasting, outcomes = (self.buffer.end, time_ns, coaster), coaster(member, time_ns)
        belief = self.tracker.beliefs()[member]
        if belief.status != "lost":
            belief = belief._replace(status="coasting")
        return None if outcomes is None else self._publisher.estimate(member, time_ns, outcomes, belief)

    @property
    def _is_in_burst(self) -> bool:
        """Whether a rewind is waiting, or may be."""
        return bool(self._late or self._set_aside) or self._replan_ns != NEVER

    def _end_burst(self, time_ns: int, outbox: list[Message]) -> None:
        """The feed is in order again, at this time."""
        self._late |= {mistagged: at_ns for mistagged, at_ns in self._set_aside.items() if at_ns <= time_ns}
        self._set_aside = {mistagged: at_ns for mistagged, at_ns in self._set_aside.items() if at_ns > time_ns}
        outbox += self.flush()

    def _queue(self, sensor: Sensor, packed: bytes, time_ns: int, place: int) -> None:
        if time_ns > self.newest_ns:
            self.newest_ns, self._at_newest = time_ns, set()
        self._at_newest.add(packed)
        self._queued.append(packed)
        self._places.append(place)
        self._log(sensor, packed)
        if sensor not in self._channels:
            self.open_channel(sensor, packed)

    def _add_late(self, sensor: Sensor, packed: bytes, time_ns: int) -> None:
        self._late[packed] = time_ns
        self._log(sensor, packed)
        if sensor not in self._channels:
            self.open_channel(sensor, packed)

    def _is_overdue(self, time_ns: int) -> bool:
        """Whether a late observation is beyond any rewind."""
        return time_ns < self.newest_ns - self._rewind_ns or time_ns < self.settled_ns

    def _has_epoch(self, sensor: Sensor, time_ns: int) -> bool:
        self.drain()
        buffer = self.buffer
        late = np.frombuffer(b"".join(packed for packed, at_ns in self._late.items() if at_ns == time_ns), OBSERVATION)
        taken = buffer.observations(buffer.index_at(time_ns), buffer.index_at(time_ns + 1))
        return self.channel(sensor) in (*taken["channel"], *late["channel"])

    def _log(self, sensor: Sensor, packed: bytes) -> None:
        if self.late_ns:
            self.history.taken.add(self.history.numbered(sensor.key, packed))

    def _log_overdue(self, sensor: Sensor, packed: bytes, time_ns: int) -> None:
        """Raises `BadMeasurement` if the history does not reach back to it."""
        history = self.history
        if time_ns < self.newest_ns - self.late_ns:
            raise BadMeasurement(
                f"too late: {(self.newest_ns - time_ns) / 1e9:.0f} s older than the newest measurement, "
                f"and engine.late_s is {self.late_ns / 1e9:g}"
            )
        if time_ns <= history.since_ns:
            raise BadMeasurement(
                f"too late: this track's history begins at {self._clock.format(history.since_ns)}, "
                "as it was started then, or engine.late_s was smaller"
            )
        if self.late_ns:
            history.overdue.add(history.numbered(sensor.key, packed))
            history.due_ns = min(history.due_ns, max(self.newest_ns, time_ns) + OVERDUE_WAIT_NS)
            history.changes += 1

    def _take_late(self, sensor: Sensor, packed: bytes, time_ns: int, outbox: list[Message]) -> None:
        self.drain()
        buffer = self.buffer
        after = buffer.index_at(time_ns + 1)
        if packed in self._late or packed in (
            row.tobytes() for row in buffer.observations(buffer.index_at(time_ns), after)
        ):
            return
        if self._are_mistagged(after, time_ns):
            self._rewind(buffer.time_ns(after), cut_at=after)
        elif self._is_overdue(time_ns):
            self._log_overdue(sensor, packed, time_ns)
            return
        self._add_late(sensor, packed, time_ns)
        if len(self._late) >= LONGEST_BURST or time_ns >= self.newest_ns:
            outbox += self.flush()

    def _are_mistagged(self, first: int, time_ns: int) -> bool:
        """Whether the observations from `first` on look like wrong time tags, as the feed goes on from before them."""
        buffer = self.buffer
        return (
            0 < buffer.end - first <= MAX_MISTAGGED
            and not buffer.used(first).any()
            and buffer.time_ns(first) > time_ns + MISTAGGED_LEAD_NS
            and time_ns >= self.settled_ns
            and len(self._set_aside) < MAX_SET_ASIDE
        )

    def _rewind(self, time_ns: int, cut_at: int | None = None) -> None:
        """Go back to before the observations at or after a time; with `cut_at`, set aside those from that index on."""
        while len(self._saves) > 1 and self._saves[-1].newest_ns >= time_ns:
            self._saves.pop()
        save, plans = self._saves[-1], self.tracker.plans
        self.tracker = save.tracker.copy()
        self.tracker.plans, self._coasting = plans, None
        self.buffer.used(self.tracker.first, self.tracker.index)[:] = save.used
        self._held = [(index, segment) for index, segment in self._held if index <= self.tracker.index]
        self._next_save_ns = -NEVER
        if cut_at is not None:
            self._set_aside |= {row.tobytes(): int(row["time_ns"]) for row in self.buffer.cut(cut_at)}
            self._note_newest(self._since_ns)

    def _note_newest(self, otherwise_ns: int) -> None:
        self.newest_ns = (
            self.buffer.time_ns(self.buffer.end - 1) if self.buffer.end > self.buffer.first else otherwise_ns
        )
        self._at_newest = {row.tobytes() for row in self.buffer.observations(self.buffer.index_at(self.newest_ns))}

    def _run(self) -> FilterOutput:
        """Filter to the end of the log, saving the tracker now and then."""
        tracker, buffer = self.tracker, self.buffer
        output, spacing_ns = (
            FilterOutput(tracker.index, buffer.end),
            max(self._rewind_ns // SAVES_PER_LATE_SPAN, SECOND_NS),
        )
        while tracker.index < buffer.end:
            if (time_ns := buffer.time_ns(tracker.index)) >= self._next_save_ns:
                self._next_save_ns = (time_ns // spacing_ns + 1) * spacing_ns
                if not self._saves or self._saves[-1].tracker.index < tracker.index:
                    newest_ns = buffer.time_ns(tracker.index - 1) if self._saves else self._since_ns
                    self._saves.append(
                        _Save(tracker.copy(), buffer.used(tracker.first, tracker.index).copy(), newest_ns)
                    )
            tracker.run(buffer.index_at(self._next_save_ns, tracker.index), output)
            self._held += [(tracker.index, segment) for segment in output.ephemeris_segments]
            output.ephemeris_segments.clear()
            self._drop_saves(tracker.index)
        return output

    def _drop_saves(self, end: int) -> None:
        """Keep one save from before the oldest time that could still be rewound to."""
        trusted_ns = self.buffer.time_ns(max(end - 1 - MAX_MISTAGGED, self.buffer.first))
        while len(self._saves) > 1 and self._saves[1].newest_ns < trusted_ns - self._rewind_ns:
            next_ns = self.buffer.time_ns(self._saves[0].tracker.index)
            if self.late_ns and next_ns >= self._next_milestone_ns:
                self._next_milestone_ns = next_ns + MILESTONE_INTERVAL_NS
                self._retired.append(self.oldest_save())
            del self._saves[0]

    def _let_go(self) -> None:
        if not self._saves:
            return
        oldest = self._saves[0].tracker
        if oldest.first - 1 > self.buffer.first:
            self.buffer.forget(oldest.first - 1)
            published = self.published()
            self._publisher.forget(oldest.cases, self.buffer.first)
            if old := [each for each in published if each not in self.published()]:
                self.history.maneuvers = (self.history.maneuvers + old)[-MAX_OLD_MANEUVERS:]
        while self._held and self._held[0][0] <= oldest.index:
            self.add_final([self._held.pop(0)[1]])

    def _line(self, output: FilterOutput, place: int) -> list[Message]:
        return self._publisher.observations(output.excerpt(place)).messages()[0]

    def _newest_estimates(self, output: FilterOutput) -> Sequence[Message]:
        """For each member, the estimate at the newest of its observations in the journal."""
        channels = self.buffer.observations(output.first)["channel"].tolist()
        places = {self.buffer.channels[channel].sensor.object: place for place, channel in enumerate(channels)}
        lines = [self._line(output, place) for place in sorted(places.values())]
        return [message for line in lines for message in line if not isinstance(message, Residual)]
