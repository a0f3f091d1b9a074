"""The engine's entry point: checks measurements, routes them to tracks, and returns what the tracks publish."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from math import hypot

import numpy as np

from streamod.config import Config
from streamod.dynamics.propagator import PropagationError
from streamod.earth.time import DAY_NS, NEVER
from streamod.engine.ingest import commands
from streamod.engine.ingest.archive import Archive, PageError
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.ingest.held import MAX_TRACKLESS, HeldRecords
from streamod.engine.ingest.history import History, ObservationLog
from streamod.engine.ingest.planned_burns import plan_from_message
from streamod.engine.ingest.receiver import EPHEMERIS, Receiver
from streamod.engine.ingest.runs import FEWEST_RECORDS, Runs
from streamod.engine.ingest.sensors import (
    BadMeasurement,
    Sensor,
    UnknownObserver,
    check_object_name,
    find_sensor,
    refusal,
)
from streamod.engine.output import Answers
from streamod.engine.refiltering import Refiltering, file_away
from streamod.engine.reorder import OVERDUE_WAIT_NS, Track
from streamod.engine.setup.configured_orbit import ConfiguredOrbit
from streamod.engine.setup.context import Context
from streamod.engine.starting import configured, new_tracker, starting_orbit
from streamod.engine.trackers.ephemeris import EphemerisSegment, without_overlaps, without_voids
from streamod.engine.trackers.onboard.tracker import check_onboard
from streamod.engine.trackers.windowed.joining import MAX_MEMBERS, join
from streamod.engine.trackers.windowed.sampler import Sampler
from streamod.engine.trackers.windowed.tracker import WindowedTracker
from streamod.measurements.gnss import EPOCH_TYPE, GNSS_TYPES
from streamod.measurements.records import OBSERVATION
from streamod.messages import Ephemeris, Estimate, Event, Measurement, Message, Refusal

# After this many measurements in a row, all beyond `engine.max_gap_s` and close together, the track starts again there.
RESTART_COUNT = 3
MAX_EXCLUSIONS = 1000  # that a track holds at once
_MILESTONES_PER_SWEEP = 16


class Dispatcher:
    """Groups of objects never affect each other, so they may share one dispatcher or have one each, on any thread."""

    def __init__(
        self,
        context: Context,
        ephemeris_step_s: float | None = None,
        resumed: Sequence[tuple[Track, list[Message]]] = (),
        archive: Archive | None = None,
    ) -> None:
        """`resumed` has tracks to go on with, each with messages that it has yet to publish."""
        if ephemeris_step_s is not None and not 1e-3 <= ephemeris_step_s <= 1e6:
            raise ValueError("ephemeris_step_s must be from 0.001 to 1,000,000")
        self._config, self._context = context.config, context
        self._step_ns = None if ephemeris_step_s is None else round(ephemeris_step_s * 1e9)
        self._max_gap_ns = round(context.config.engine.max_gap_s * 1e9)
        self._tracks = {name: track for track, _ in resumed for name in track.tracker.names}
        self._sensors = {sensor.key: sensor for track, _ in resumed for sensor, _ in track.buffer.channels}
        self._pending = [message for _, messages in resumed for message in messages]
        self._beyond: dict[str, list[int]] = {}
        self._ended: list[Track] = []
        self._epoch: tuple[object, int] = (NEVER, 0)  # the last time tag, and its instant
        self._finished = False
        self._given_ns: dict[str, int] = {}  # where each object's ephemeris has come to
        self._archive = archive or Archive()
        self._prepared: dict[Track, Refiltering] = {}
        self._held: dict[str, HeldRecords] = {}
        self._receivers: dict[str, Receiver] = {}
        self._unswept = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_archive": None, "_prepared": {}}

    def feed(self, records: Iterable[Measurement | Refusal], sources: Sequence[str] | None = None) -> list[Message]:
        """Take records in arrival order. `sources` says where each came from; a `Refusal` is passed on in its place."""
        return answers(self, list(records), sources).messages()

    def _feed(self, records: Sequence[Measurement | Refusal], sources: Sequence[str] | None) -> Answers:
        loose = [(0, self._take_pending())]
        touched: dict[Track, None] = {}
        runs, is_taken = self._runs(records), bytearray(len(records))
        place = -1
        while (place := is_taken.find(False, place + 1)) >= 0:
            outbox: list[Message] = []
            track = self._take_run(runs, place, is_taken) if runs else None
            if track := track or self._take(records[place], place, sources[place] if sources else "feed", outbox):
                touched[track] = None
            if outbox:
                loose.append((place, outbox))
        lines = []
        for track in touched:
            lines += track.take_lines()
            self._file_away(track)
        return Answers(loose, lines)

    def flush(self) -> list[Message]:
        """Work in any late data that is waiting for its burst to end. Call it when the feed pauses."""
        messages = rewind(self)
        for track in self._distinct_tracks():
            self._settled(track, messages)
        return messages

    def coast(self, object: str, time: str) -> Estimate | None:
        """The object's state propagated to a later `time`, leaving its filter as it is; None if it cannot be."""
        object = self._context.names.object(object)
        time_ns, track = self._context.clock.parse(time), self._tracks.get(object)
        if track is None or time_ns - track.newest_ns > self._max_gap_ns:
            return None
        return track.coast(track.tracker.names.index(object), time_ns)

    def finish(self) -> list[Message]:
        """End the run: the last messages, after which `take_ephemeris` has the rest of every orbit."""
        return [message for _, messages in finishing(self) for message in messages]

    def take_ephemeris(self, *, cut_at_burns: bool = False, revised: bool = False) -> list[Ephemeris]:
        """The segments of smoothed ephemeris that have become final since the last call.

        With `cut_at_burns`, each ignition and cut-off is there twice, with the states before and after it, and the
        step is divided where fewer than eight would lie between two of them. With `revised`, a span that late data or a
        command has changed comes again, and replaces all that has been given from its first time on.
        """
        taken = []
        unwanted = "grid" if cut_at_burns else "cut"
        tracks = *self._ended, *self._distinct_tracks()
        _, final = without_voids(segment for track in tracks for segment in track.final if segment.kind != unwanted)
        for segment in without_overlaps(final, {} if revised else self._given_ns):
            self._given_ns[segment.object] = int(segment.times_ns[-1])
            times = self._context.clock.format_all(segment.times_ns.tolist())
            taken.append(Ephemeris(segment.object, times, segment.states, segment.covariances))
        for track in tracks:
            track.final.clear()
        self._ended.clear()
        return taken

    def _take_pending(self) -> list[Message]:
        pending, self._pending = self._pending, []
        return pending

    def _distinct_tracks(self) -> list[Track]:
        return list(dict.fromkeys(self._tracks.values()))

    def _runs(self, records: Sequence[Measurement | Refusal]) -> Runs | None:
        if len(records) >= FEWEST_RECORDS:
            with suppress(ValueError, TypeError):
                return Runs(records, self._identify, self._context.clock, self._max_gap_ns)
        return None

    def _identify(self, record: Measurement) -> tuple[str, Sensor | None]:
        """The object; and the sensor, unless this is no good measurement, or may bear on another object."""
        listed = self._context.names.as_listed(record)
        with suppress(ValueError):
            if listed.object not in self._context.groups:
                return listed.object, self._sensor(listed)
        return listed.object, None

    def _take_run(self, runs: Runs, place: int, is_taken: bytearray) -> Track | None:
        """Take a record together with those of its object that follow it in order, if nothing stands in the way."""
        if (start := runs.start(place)) is None:
            return None
        name, time_ns = start
        track = self._tracks.get(name)
        if track is None or not track.is_ready_for_run(time_ns) or time_ns - track.newest_ns > self._max_gap_ns:
            return None
        run = runs.run(place)
        if not (count := track.offer_run(run, [self._sensors.get(key) for key in run.keys])):
            return None
        np.frombuffer(is_taken, bool)[run.places[:count]] = True
        self._beyond.pop(name, None)
        return track

    def _take(self, record: Measurement | Refusal, place: int, source: str, outbox: list[Message]) -> Track | None:
        if isinstance(record, Refusal):
            outbox.append(record)
            return None
        try:
            return self._route(record, place, outbox)
        except (ValueError, TypeError, OverflowError) as error:
            outbox.append(refusal(record, error, source))
            if isinstance(error, UnknownObserver):
                self._hold(record, source)
            return None

    def _sensor(self, record: Measurement) -> Sensor:
        """Of a record that has the config's names. Raises `BadMeasurement`."""
        if known := self._sensors.get((record.object, record.type, record.observer, record.second_observer)):
            return known
        sensor = find_sensor(self._config, record)
        if self._config.engine.profile == "onboard":
            check_onboard(sensor)
        if len(set(map(self._context.groups.of, sensor.objects))) > 1:
            raise BadMeasurement(
                f"the config does not say that {sensor.observer!r} observes this object: "
                f"name it in objects.{sensor.observer}.observes"
            )
        return self._sensors.get(sensor.key, sensor)

    def _route(self, record: Measurement, place: int, outbox: list[Message]) -> Track | None:
        key = record.object, record.type, record.observer, record.second_observer
        if (sensor := self._sensors.get(key)) is None:
            record = self._context.names.as_listed(record)
            if record.type in commands.NOT_MEASUREMENTS:
                return self._obey(record, outbox)
            if record.type == EPHEMERIS:
                self._take_ephemeris(record)
                return None
            sensor = self._sensor(record)
        if record.time != self._epoch[0]:  # several types, stations or objects often share one
            self._epoch = record.time, self._context.clock.parse(record.time)
        time_ns, known = self._epoch[1], self._tracks.get(record.object)
        if record.type == EPOCH_TYPE:
            return self._route_epoch(record, time_ns, place, outbox)
        packed = sensor.pack(record, time_ns, known.channel(sensor) if known else 0)
        track = self._track_at(record.object, time_ns, outbox)
        if sensor.observer and not sensor.by_station and self._tracks.get(sensor.observer) is not track:
            track = self._join(sensor, time_ns, outbox)
        if track is not known:
            sensor = self._sensors.get(sensor.key, sensor)
            packed = sensor.pack(record, time_ns, track.channel(sensor))
        track.offer(sensor, packed, time_ns, place, outbox)
        self._sensors[sensor.key] = sensor
        if self._beyond:
            self._beyond.pop(sensor.object, None)
        return track

    def _route_epoch(self, record: Measurement, time_ns: int, place: int, outbox: list[Message]) -> Track:
        name = record.object
        receiver = self._receivers.get(name) or Receiver()
        epoch = receiver.epoch(self._context, record, time_ns, outbox)
        track = self._track_at(name, time_ns, outbox)
        self._receivers[name] = receiver
        parts = []
        for type_, observations in zip(GNSS_TYPES, (epoch.codes, epoch.phases, epoch.own_record(time_ns)), strict=True):
            if (key := (name, type_, None, None)) not in self._sensors:
                self._sensors[key] = find_sensor(self._config, Measurement(name, "", type_, []))
            parts.append((self._sensors[key], observations.view(OBSERVATION)))
        track.offer_epoch(parts, time_ns, place, outbox)
        self._beyond.pop(name, None)
        return track

    def _track_at(self, name: str, time_ns: int, outbox: list[Message]) -> Track:
        """The track for a measurement of this time, which may be a new one. Raises `BadMeasurement`."""
        track = self._tracks.get(name)
        if track and time_ns > track.history.due_ns:
            track = self._settled(track, outbox)
        if track and abs(time_ns - track.newest_ns) <= self._max_gap_ns:
            return track
        after_gap = self._track_after_gap(name, time_ns, outbox)
        if track is None:
            outbox += self._doubts_of_name(name, time_ns)
        return after_gap

    def _take_ephemeris(self, record: Measurement) -> None:
        name = record.object
        check_object_name(self._config, name)
        receiver = self._receivers.get(name) or Receiver()
        receiver.take_ephemeris(self._context, record)
        listed = self._config.objects
        is_new = name not in self._receivers and name not in listed
        if is_new and len(self._receivers.keys() - listed.keys()) >= self._config.engine.max_objects:
            raise too_many_objects(self._config)
        self._receivers[name] = receiver

    def _hold(self, record: Measurement, source: str) -> None:
        name = self._context.names.object(record.object)
        track = self._tracks.get(name)
        late_ns = round(self._config.engine.late_s * 1e9)
        has_room = track or name in self._held or name in self._config.objects
        if late_ns and (has_room or len(self._held.keys() - self._tracks.keys()) < MAX_TRACKLESS):
            with suppress(ValueError, TypeError):
                held = record, source, self._context.clock.parse(record.time)
                expired_ns = track.newest_ns - late_ns if track else -NEVER
                records = self._held.setdefault(name, HeldRecords(self._context.groups.of(name)))
                records.add(held, self._archive, expired_ns)

    def _doubts_of_name(self, name: str, time_ns: int) -> list[Event]:
        """An unlisted object whose name is nearly a listed one's is probably that one."""
        alike = self._context.names.objects.resembling(name)
        if not alike or name in alike:
            return []
        text = f"The config lists {alike[0]!r} but not {name!r}, which is tracked apart from it, with the defaults."
        return [Event(self._context.clock.format(time_ns), "config", text, name)]

    def _track_after_gap(self, name: str, time_ns: int, outbox: list[Message]) -> Track:
        """The track for a first measurement, or for one whose time is far from all that is known of its object."""
        old = self._tracks.get(name)
        start = starting_orbit(self._context, name, old.history if old else None)
        if old is not None and old.buffer.channels and old.newest_ns != -NEVER:
            known_ns, known = old.newest_ns, "newest measurement"
        else:
            known_ns, known = start.epoch_ns if start else time_ns, "configured orbit"
        if abs(time_ns - known_ns) <= self._max_gap_ns:
            return old or self._new_track(name, start)
        run = self._beyond.get(name, [])
        run = self._beyond[name] = (
            [*run[-RESTART_COUNT:], time_ns] if run and 0 <= time_ns - run[-1] <= DAY_NS else [time_ns]
        )
        # A feed that has an orbit never goes back in time: old data is refused however much of it comes.
        if len(run) < RESTART_COUNT or (time_ns < known_ns and old is not None and old.tracker.has_orbit):
            raise BadMeasurement(
                f"too {'far ahead' if time_ns > known_ns else 'late'}: {abs(time_ns - known_ns) / DAY_NS:.1f} days "
                f"from the object's {known}, and engine.max_gap_s is {self._config.engine.max_gap_s:g}"
            )
        if old is not None:
            self._end(old, outbox)
        return self._new_track(name, None)

    def _end(self, track: Track, outbox: list[Message]) -> Track:
        track = self._settled(track, outbox)
        outbox += track.finish()
        self._tracks = {name: other for name, other in self._tracks.items() if other is not track}
        if track.final:
            self._ended.append(track)
        return track

    def _join(self, sensor: Sensor, time_ns: int, outbox: list[Message]) -> Track:
        """Make one track of an observer's and its target's."""
        tracks = [self._settled(self._tracks[name], outbox) for name in sensor.objects if name in self._tracks]
        trackers = [t.tracker for t in tracks if isinstance(t.tracker, WindowedTracker) and t.tracker.has_orbit]
        names, starts = [name for tracker in trackers for name in tracker.names], {}
        for name in (name for name in sensor.objects if name not in names):
            unstarted = self._tracks.get(name)
            start = starting_orbit(self._context, name, unstarted.history if unstarted else None)
            if start is None or (unstarted and unstarted.buffer.end) or self._config.object(name).model != "forces":
                raise BadMeasurement(f"{name!r} has no orbit yet, which a measurement between two objects needs")
            starts[name] = start
        known_ns = [track.newest_ns for track in tracks if track.buffer.end] + [
            start.epoch_ns for start in starts.values()
        ]
        if max(abs(time_ns - each_ns) for each_ns in known_ns) > self._max_gap_ns:
            raise BadMeasurement("the observer's orbit is more than engine.max_gap_s away in time")
        if len(names) + len(starts) > MAX_MEMBERS:
            raise BadMeasurement(f"at most {MAX_MEMBERS} objects can be tracked together")
        try:
            joined = join(self._context, trackers, starts, Sampler(self._step_ns), time_ns)
        except PropagationError as error:
            raise BadMeasurement(f"the two objects cannot be tracked together: {error}") from None
        joint = Track(joined.tracker, joined.since_ns)
        joint.begin_history()
        plans = [(t.tracker.names[member], plan) for t in tracks for member, plan in t.tracker.plans]
        plans += [
            (name, plan) for name in starts if name not in self._tracks for plan in configured(self._context, name)[1]
        ]
        joined.tracker.plans = tuple((joined.tracker.names.index(name), plan) for name, plan in plans)
        for track in tracks:
            outbox += track.hand_over(joined.since_ns)
            joint.inherit(track)
        joint.add_final(joined.ephemeris_segments)
        self._tracks |= dict.fromkeys(joined.tracker.names, joint)
        outbox += joint.catch_up()
        return joint

    def _new_track(self, name: str, start: ConfiguredOrbit | None) -> Track:
        max_objects = self._config.engine.max_objects
        listed = self._config.objects
        if (
            name not in listed
            and len(self._tracks) >= max_objects
            and len(self._tracks.keys() - listed.keys()) >= max_objects
        ):
            raise too_many_objects(self._config)
        track = self._tracks[name] = Track(new_tracker(self._context, ObservationBuffer(), name, start, self._step_ns))
        for plan in configured(self._context, name)[1]:
            track.announce(0, plan)
        return track

    def _obey(self, record: Measurement, outbox: list[Message]) -> Track | None:
        """Carry out a command, or take a planned burn, and answer it."""
        name = record.object
        time = self._context.clock.format(self._context.clock.parse(record.time))
        if (track := self._tracks.get(name)) is None:
            if record.type == commands.REFILTER:
                return None
            commands.check_as_first_record(self._context, record)
            track = self._new_track(name, configured(self._context, name)[0])
        value: float | None = None
        match record.type:
            case commands.REFILTER:
                return self._settled(track, outbox)
            case commands.RESTART:
                text = self._restart(track, record, outbox)
            case commands.FORGET:
                text = self._forget(track, name, outbox)
            case commands.EXCLUDE | commands.INCLUDE:
                text, value = self._exclude(track, record, outbox)
            case _:
                text, value = self._announce(track, record)
                outbox += track.parameters()
        outbox.append(Event(time, "command", text, name, record.observer, value=value, command=record.type))
        return self._tracks.get(name)

    def _announce(self, track: Track, record: Measurement) -> tuple[str, float]:
        plan = plan_from_message(self._context.clock, record)
        track.announce(track.tracker.names.index(record.object), plan)
        if size_m_s := hypot(*plan.delta_v_m_s):
            return f"A burn of {size_m_s:.4g} m/s is planned for this time.", size_m_s
        return "Any burn that was planned for this time is cancelled.", 0.0

    def _exclude(self, track: Track, record: Measurement, outbox: list[Message]) -> tuple[str, int]:
        rule = commands.exclusion(self._context, record)
        reach_ns = max(track.history.since_ns, track.newest_ns - track.late_ns)
        if rule.end_ns <= reach_ns:
            raise BadMeasurement(f"too late: this track can be changed back to {self._context.clock.format(reach_ns)}")
        if len(track.history.exclusions) >= MAX_EXCLUSIONS:
            raise BadMeasurement(f"a track holds at most {MAX_EXCLUSIONS:,} exclude and include commands")
        track = self._settled(track, outbox)
        history, count, first_ns = track.history, 0, NEVER
        try:
            for part in history.taken.parts(self._archive, max(rule.start_ns - 1, history.since_ns), rule.end_ns):
                changed = history.covered(rule, part) & (history.excluded(part) != rule.excludes)
                count += int(changed.sum())
                first_ns = int(part["time_ns"][changed].min(initial=first_ns))
            history.exclusions.append(rule)
            if count:
                try:
                    self._take_up(Refiltering(track, self._archive, self._step_ns, first_ns), outbox)
                except PageError:
                    history.exclusions.pop()
                    raise
        except PageError as error:
            raise BadMeasurement(f"the track cannot be filtered again: {error}") from None
        whose = f"{rule.observer}'s" if rule.observer else "All"
        text = f"{whose} measurements in the {record.duration_s:g} s from this time are {record.type}d"
        return f"{text}, which changes {count:,} that have come.", count

    def _restart(self, track: Track, record: Measurement, outbox: list[Message]) -> str:
        """The measurements after the command's time are filtered again, from the new orbit."""
        commands.first_orbit(self._context, record)
        time_ns = self._context.clock.parse(record.time)
        track = self._settled(track, outbox)
        restarts = [record, *self._carried_on(track, record.object)]
        old = self._end(track, outbox)
        for restart in restarts:
            self._start_after(old, restart, time_ns if restart is record else old.newest_ns, outbox)
        return f"The track starts again, from {'the given orbit' if record.initial else 'the data alone'}."

    def _forget(self, track: Track, name: str, outbox: list[Message]) -> str:
        track = self._settled(track, outbox)
        restarts = self._carried_on(track, name)
        old = self._end(track, outbox)
        for restart in restarts:
            self._start_after(old, restart, old.newest_ns, outbox)
        if self._step_ns is not None:
            old.final.append(EphemerisSegment.void(name, -NEVER))
            self._ended += [] if old in self._ended else [old]
        self._beyond.pop(name, None)
        self._held.pop(name, None)
        self._receivers.pop(name, None)
        self._given_ns.pop(name, None)
        self._sensors = {key: sensor for key, sensor in self._sensors.items() if name not in sensor.objects}
        return "The object is forgotten, and its next measurement would start a new track."

    def _carried_on(self, track: Track, leaving: str) -> list[Measurement]:
        """Commands that start the other members of a joint track again, each from its last state."""
        restarts = []
        for member, name in enumerate(track.tracker.names):
            if name != leaving and (last := track.coast(member, track.newest_ns)):
                variances = np.array(last.covariance)[np.cumsum(np.arange(1, 7)) - 1]
                initial = {
                    "time": last.time,
                    "position_m": last.position,
                    "velocity_m_s": last.velocity,
                    "position_sigma_m": float(np.sqrt(variances[:3].sum())),
                    "velocity_sigma_m_s": float(np.sqrt(variances[3:].sum())),
                }
                restarts.append(Measurement(name, last.time, commands.RESTART, [], initial=initial))
        return restarts

    def _start_after(self, old: Track, restart: Measurement, time_ns: int, outbox: list[Message]) -> None:
        name, history = restart.object, old.history.copy()
        since_ns = max(min(time_ns, old.newest_ns), history.since_ns) if old.late_ns else old.newest_ns
        start = commands.first_orbit(self._context, restart)
        history.since_ns, history.restart, history.milestones = since_ns, restart, []
        history.maneuvers = [each for each in history.maneuvers + old.published() if each.object == name]
        plans = tuple((0, plan) for member, plan in old.tracker.plans if old.tracker.names[member] == name)
        ended, fresh = (
            Track(new_tracker(self._context, ObservationBuffer(), name, start, self._step_ns), since_ns)
            for _ in range(2)
        )
        ended.history = history
        ended.tracker.plans = fresh.tracker.plans = plans
        self._tracks[name] = ended
        try:
            self._take_up(Refiltering(ended, self._archive, self._step_ns, fresh=fresh), outbox)
        except PageError:  # it starts with the measurements to come
            ended.history = History(since_ns)
            ended.history.restart = restart

    def _settled(self, track: Track, outbox: list[Message]) -> Track:
        """The track with all its late data worked in, which may be another that has taken its place."""
        outbox += track.flush()
        self._file_away(track)
        prepared = self._prepared.pop(track, None)
        if prepared and not (prepared.is_ready and prepared.is_current):
            prepared.is_cancelled = True
            prepared = None
        if not track.history.overdue:
            return track
        names = track.tracker.names
        try:
            count = self._take_up(prepared or Refiltering(track, self._archive, self._step_ns), outbox)
        except PageError as error:
            track.history.overdue, track.history.due_ns = ObservationLog(), NEVER
            outbox += [Refusal(f"late data cannot be put in its place: {error}", "history", "", name) for name in names]
            return track
        if count:
            time = self._context.clock.format(track.newest_ns)
            text = f"Late data has been put in its place: {count:,} measurement{'s' * (count > 1)}."
            outbox += [Event(time, "late_data", text, name, value=count) for name in names]
        return self._tracks[names[0]]

    def _take_up(self, refiltering: Refiltering, outbox: list[Message]) -> int:
        track, messages, count = refiltering.finish()
        outbox += messages
        names = track.tracker.names
        self._tracks |= dict.fromkeys(names, track)
        self._sensors |= {sensor.key: sensor for sensor, _ in track.buffer.channels}
        self._unswept += 1
        return count

    def _file_away(self, track: Track) -> None:
        if self._tracks.get(track.tracker.names[0]) is track:
            self._unswept += file_away(track, self._archive)

    def _sweep(self) -> None:
        """A lasting archive is left to whoever stores the checkpoints, since an older one may still need a page."""
        if self._archive.is_temporary and self._unswept > _MILESTONES_PER_SWEEP + len(self._tracks):
            self._archive.remove(unused_pages(self))
            self._unswept = 0


def answers(
    dispatcher: Dispatcher, records: Sequence[Measurement | Refusal], sources: Sequence[str] | None = None
) -> Answers:
    """`feed`, with the residuals and estimates left in columns."""
    if dispatcher._finished:
        raise RuntimeError("this engine has finished; make another")
    given = dispatcher._feed(records, sources)
    dispatcher._sweep()
    return given


def attach(dispatcher: Dispatcher, archive: Archive) -> None:
    """Give a dispatcher that has been restored the archive that its tracks' histories are in."""
    dispatcher._archive = archive


def used_pages(dispatcher: Dispatcher) -> set[str]:
    held = {key for records in dispatcher._held.values() for _, key in records.pages}
    return held | {key for track in dispatcher._distinct_tracks() for key in track.history.page_keys()}


def held_records(dispatcher: Dispatcher) -> dict[str, HeldRecords]:
    return dispatcher._held


def receivers_of(dispatcher: Dispatcher) -> dict[str, Receiver]:
    return dispatcher._receivers


def take_held(dispatcher: Dispatcher, held: dict[str, HeldRecords]) -> None:
    """Take the records that another config had no observer for, or go on holding them. Messages come with the next."""
    context = dispatcher._context
    observers = context.names.observers
    for name, records in held.items():
        if records.group != context.groups.of(context.names.object(name)):
            continue
        for part in records.parts(dispatcher._archive):
            known = []
            for record, source, _ in part:
                if all(observers.find(each) for each in (record.observer, record.second_observer) if each):
                    known.append((record, source))
                else:
                    dispatcher._hold(record, source)
            feed_ahead(dispatcher, known)


def feed_ahead(dispatcher: Dispatcher, records: Sequence[tuple[Measurement, str]]) -> None:
    """Feed records, each with its source, whose messages come with the next."""
    given = dispatcher._feed([record for record, _ in records], [source for _, source in records])
    dispatcher._pending = given.messages()


def go_on_from(dispatcher: Dispatcher, former: Dispatcher) -> None:
    """Take over what a dispatcher under another config has, apart from its tracks."""
    dispatcher._pending[:0] = former._pending
    dispatcher._beyond = former._beyond
    dispatcher._ended = former._ended
    dispatcher._given_ns = former._given_ns


def release(dispatcher: Dispatcher, names: Collection[str]) -> tuple[Archive, float | None]:
    """Before a change of config: end these objects' tracks, and stop work ahead. Returns the archive and the step."""
    for refiltering in dispatcher._prepared.values():
        refiltering.is_cancelled = True
    for track in dispatcher._distinct_tracks():
        if any(name in names for name in track.tracker.names):
            dispatcher._end(track, dispatcher._pending)
    return dispatcher._archive, dispatcher._step_ns and dispatcher._step_ns / 1e9


def unused_pages(dispatcher: Dispatcher) -> list[str]:
    """None while late data is being worked in ahead, since its pages are in no history yet."""
    return [] if dispatcher._prepared else dispatcher._archive.others(used_pages(dispatcher))


def rewind(dispatcher: Dispatcher) -> list[Message]:
    """`flush`, but for the data that is too late for a rewind."""
    messages = dispatcher._take_pending()
    for track in dispatcher._distinct_tracks():
        messages += track.flush()
        dispatcher._file_away(track)
    return messages


def overdue(dispatcher: Dispatcher) -> list[Measurement]:
    """A `refilter` command for each track that has overdue data."""
    clock = dispatcher._context.clock
    return [
        Measurement(track.tracker.names[0], clock.format(track.history.due_ns - OVERDUE_WAIT_NS), commands.REFILTER, [])
        for track in dispatcher._distinct_tracks()
        if track.history.overdue
    ]


def prepare_overdue(dispatcher: Dispatcher) -> list[Refiltering]:
    """The work that those commands would take up, but for what has been handed out before and is still current."""
    prepared, new = dispatcher._prepared, []
    for track in dispatcher._distinct_tracks():
        earlier = prepared.get(track)
        if track.history.overdue and not (earlier and earlier.is_current):
            if earlier:
                earlier.is_cancelled = True
            prepared[track] = Refiltering(track, dispatcher._archive, dispatcher._step_ns)
            new.append(prepared[track])
    return new


def tracks_of(dispatcher: Dispatcher) -> tuple[Context, list[Track]]:
    """A function rather than a method, to keep it out of the public `Engine`."""
    return dispatcher._context, dispatcher._distinct_tracks()


def take_smoothed(dispatcher: Dispatcher) -> list[EphemerisSegment]:
    """As `take_ephemeris`, cut at burns; and also what is not yet final, which a later call gives again."""
    taken = []
    for track in (*dispatcher._ended, *dispatcher._distinct_tracks()):
        taken += track.final + track.provisional()
        track.final.clear()
    dispatcher._ended.clear()
    return [segment for segment in taken if segment.kind != "grid" and len(segment.times_ns)]


def voided(dispatcher: Dispatcher) -> dict[str, int]:
    """By object, the time after which the next `take_ephemeris` takes back what earlier ones have given."""
    tracks = *dispatcher._ended, *dispatcher._distinct_tracks()
    return without_voids(segment for track in tracks for segment in track.final if segment.kind == "void")[0]


def finishing(dispatcher: Dispatcher) -> Iterator[tuple[str, list[Message]]]:
    """`finish`, a track at a time in order of their names, so that a fleet's ephemerides are not all in memory."""
    tracks, dispatcher._finished = [] if dispatcher._finished else dispatcher._distinct_tracks(), True
    yield "", dispatcher._take_pending()
    for track in sorted(tracks, key=lambda each: each.tracker.names[0]):
        messages: list[Message] = []
        settled = dispatcher._settled(track, messages)
        yield track.tracker.names[0], messages + settled.finish()


def too_many_objects(config: Config) -> BadMeasurement:
    """An object that the config lists always has room."""
    return BadMeasurement(f"no room for another object: engine.max_objects is {config.engine.max_objects}")
