"""The engine's entry point: checks measurements, routes them to tracks, and returns what the tracks publish."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from streamod.earth.time import NEVER
from streamod.engine.commanded_tracks import CommandedTracks
from streamod.engine.ingest import commands
from streamod.engine.ingest.archive import Archive
from streamod.engine.ingest.held import MAX_TRACKLESS, HeldRecords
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
from streamod.engine.refiltering import Refiltering
from streamod.engine.reorder import OVERDUE_WAIT_NS, Track
from streamod.engine.setup.context import Context
from streamod.engine.track_set import too_many_objects
from streamod.engine.trackers.ephemeris import EphemerisSegment, without_overlaps, without_voids
from streamod.engine.trackers.onboard.tracker import check_onboard
from streamod.measurements.gnss import EPOCH_TYPE, GNSS_TYPES
from streamod.measurements.records import OBSERVATION
from streamod.messages import Ephemeris, Estimate, Measurement, Message, Refusal

_MILESTONES_PER_SWEEP = 16


class Dispatcher(CommandedTracks):
    """Groups of objects never affect each other, so they may share one dispatcher or have one each, on any thread."""

    def __init__(
        self,
        context: Context,
        ephemeris_step_s: float | None = None,
        resumed: Sequence[tuple[Track, list[Message]]] = (),
        archive: Archive | None = None,
    ) -> None:
        """`resumed` has tracks to go on with, each with messages that it has yet to publish."""
        super().__init__(context, ephemeris_step_s, [track for track, _ in resumed], archive)
        self._pending = [message for _, messages in resumed for message in messages]
        self._epoch: tuple[object, int] = (NEVER, 0)  # the last time tag, and its instant
        self._finished = False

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
