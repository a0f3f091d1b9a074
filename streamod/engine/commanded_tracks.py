"""What commands and planned burns do to the tracks."""

from math import hypot

import numpy as np

from streamod.earth.time import NEVER
from streamod.engine.ingest import commands
from streamod.engine.ingest.archive import PageError
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.ingest.history import History
from streamod.engine.ingest.planned_burns import plan_from_message
from streamod.engine.ingest.sensors import (
    BadMeasurement,
)
from streamod.engine.refiltering import Refiltering
from streamod.engine.reorder import Track
from streamod.engine.starting import configured, new_tracker
from streamod.engine.track_set import TrackSet
from streamod.engine.trackers.ephemeris import EphemerisSegment
from streamod.messages import Event, Measurement, Message

MAX_EXCLUSIONS = 1000  # that a track holds at once


class CommandedTracks(TrackSet):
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
