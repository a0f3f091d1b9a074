"""Routes records to shards, and enforces `engine.max_objects` across them."""

from collections.abc import Iterable
from contextlib import suppress

from streamod.engine.ingest.commands import FORGET, NOT_MEASUREMENTS, check_as_first_record
from streamod.engine.ingest.held import MAX_TRACKLESS
from streamod.engine.ingest.receiver import EPHEMERIS, Receiver
from streamod.engine.ingest.sensors import UnknownObserver, check_object_name, find_sensor, refusal
from streamod.engine.setup.context import Context
from streamod.engine.track_set import too_many_objects
from streamod.formats.records import Batch, Record
from streamod.measurements.gnss import EPOCH_TYPE
from streamod.messages import Measurement, Refusal


class Router:
    """Routing depends on the records alone, so a recovery repeats it exactly."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.groups: dict[str | None, str] = {}  # of each object that has been admitted
        # Unlisted names with a shard that takes no room: forgotten, or seen only by observers that the config lacks.
        self.trackless: set[str] = set()
        self._unlisted = 0  # objects admitted that the config does not list, as only they take up room

    def admit(self, names: Iterable[str]) -> None:
        for name in set(names) - self.groups.keys():
            self.groups[name] = self._context.groups.of(name)
            self._unlisted += not self._is_listed(name)
            self.trackless.discard(name)

    def under(self, context: Context) -> "Router":
        """One that has admitted the same objects."""
        router = Router(context)
        router.admit(filter(None, self.groups))
        router.trackless = set(self.trackless)
        return router

    def _is_listed(self, name: str) -> bool:
        return name in self._context.config.objects or name in self._context.groups

    def split(self, batch: Batch) -> tuple[dict[str, Batch], list[tuple[int, Refusal]]]:
        """Each group's records; and the refusals that belong to no shard, with their places in the batch."""
        names = self._context.names
        listed = Batch([r if isinstance(r, Refusal) else names.as_listed(r) for r in batch.records], batch.sources)
        shares: dict[str, Batch] = {}
        unrouted = []
        for place, group in enumerate(self.groups_of(listed)):
            record = listed.records[place]
            if group is None:
                assert isinstance(record, Refusal)
                unrouted.append((place, record))
                continue
            if (share := shares.get(group)) is None:
                share = shares[group] = Batch()
            share.records.append(record)
            share.sources.append(batch.sources[place])
        return shares, unrouted

    def groups_of(self, batch: Batch) -> list[str | None]:
        """Each record's group. One that belongs to no shard has None, and is made a refusal, in place."""
        found, groups = [], self.groups
        for place, record in enumerate(batch.records):
            if (group := groups.get(record.object)) is None:
                group = self._group_of_stranger(batch, place)
            found.append(group)
            if group is not None and type(record) is Measurement and record.type == FORGET:
                self._release(self._context.names.as_listed(record))
        return found

    def _group_of_stranger(self, batch: Batch, place: int) -> str | None:
        """Of a record whose object, as it is spelt there, is not admitted."""
        record = batch.records[place]
        name = record.object if isinstance(record, Refusal) else self._context.names.object(record.object)
        if name not in self.groups:
            if name is not None and self._is_listed(name):
                self.admit([name])
            elif isinstance(record, Measurement):
                batch.records[place] = self._screened(record, batch.sources[place])
        return name if name in self.trackless else self.groups.get(name)

    def _release(self, forget: Measurement) -> None:
        """An object that is forgotten leaves its room to another."""
        with suppress(ValueError):  # the shard refuses it
            self._context.clock.parse(forget.time)
            if forget.object in self.groups and not self._is_listed(forget.object):
                self.trackless.add(self.groups.pop(forget.object))
                self._unlisted -= 1

    def _screened(self, given: Measurement, source: str) -> Record:
        """The record of an unlisted object that is not admitted, or its refusal. A bad one must not use up any room."""
        config, clock = self._context.config, self._context.clock
        record = self._context.names.as_listed(given)
        try:
            if record.type in NOT_MEASUREMENTS:
                check_as_first_record(self._context, record)
            elif record.type in (EPOCH_TYPE, EPHEMERIS):
                check_object_name(config, record.object)
                receiver = Receiver()
                if record.type == EPHEMERIS:
                    receiver.take_ephemeris(self._context, record)
                else:
                    receiver.epoch(self._context, record, clock.parse(record.time), [])
            else:
                find_sensor(config, record).pack(record, clock.parse(record.time), 0)
        except (ValueError, TypeError, OverflowError) as error:
            if isinstance(error, UnknownObserver) and len(self.trackless) < MAX_TRACKLESS:
                self.trackless.add(record.object)
            return given if record.object in self.trackless else refusal(given, error, source)
        if self._unlisted >= config.engine.max_objects:
            return refusal(given, too_many_objects(config), source)
        self.admit([record.object])
        return given
