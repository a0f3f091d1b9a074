"""The objects' tracks: how one starts, is joined to another, gives way to one that is filtered again, and ends."""

from collections.abc import Sequence

from streamod.config import Config
from streamod.dynamics.propagator import PropagationError
from streamod.earth.time import DAY_NS, NEVER
from streamod.engine.ingest.archive import Archive, PageError
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.ingest.held import HeldRecords
from streamod.engine.ingest.history import ObservationLog
from streamod.engine.ingest.receiver import Receiver
from streamod.engine.ingest.sensors import (
    BadMeasurement,
    Sensor,
)
from streamod.engine.refiltering import Refiltering, file_away
from streamod.engine.reorder import Track
from streamod.engine.setup.configured_orbit import ConfiguredOrbit
from streamod.engine.setup.context import Context
from streamod.engine.starting import configured, new_tracker, starting_orbit
from streamod.engine.trackers.windowed.joining import MAX_MEMBERS, join
from streamod.engine.trackers.windowed.sampler import Sampler
from streamod.engine.trackers.windowed.tracker import WindowedTracker
from streamod.messages import Event, Message, Refusal

# After this many measurements in a row, all beyond `engine.max_gap_s` and close together, the track starts again there.
RESTART_COUNT = 3


class TrackSet:
    def __init__(
        self, context: Context, ephemeris_step_s: float | None, tracks: Sequence[Track], archive: Archive | None
    ) -> None:
        if ephemeris_step_s is not None and not 1e-3 <= ephemeris_step_s <= 1e6:
            raise ValueError("ephemeris_step_s must be from 0.001 to 1,000,000")
        self._config, self._context = context.config, context
        self._step_ns = None if ephemeris_step_s is None else round(ephemeris_step_s * 1e9)
        self._max_gap_ns = round(context.config.engine.max_gap_s * 1e9)
        self._tracks = {name: track for track in tracks for name in track.tracker.names}
        self._sensors = {sensor.key: sensor for track in tracks for sensor, _ in track.buffer.channels}
        self._beyond: dict[str, list[int]] = {}
        self._ended: list[Track] = []
        self._given_ns: dict[str, int] = {}  # where each object's ephemeris has come to
        self._archive = archive or Archive()
        self._prepared: dict[Track, Refiltering] = {}
        self._held: dict[str, HeldRecords] = {}
        self._receivers: dict[str, Receiver] = {}
        self._unswept = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_archive": None, "_prepared": {}}

    def _distinct_tracks(self) -> list[Track]:
        return list(dict.fromkeys(self._tracks.values()))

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


def too_many_objects(config: Config) -> BadMeasurement:
    """An object that the config lists always has room."""
    return BadMeasurement(f"no room for another object: engine.max_objects is {config.engine.max_objects}")
