"""Measurements checked, sorted, and grouped into arcs that can be fitted apart."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamod.engine.layout import Channel
from streamod.engine.messages import Measurement, Refusal
from streamod.engine.sensors import Sensor, find_sensor, refusal
from streamod.engine.world import World
from streamod.kernels import Records
from streamod.measurements.records import READING


class Arc(NamedTuple):
    """All the readings of one object, or of several that observe one another."""

    world: World
    names: tuple[str, ...]
    channels: tuple[Channel, ...]
    readings: Records  # in time order, without repeats


def read_arcs(
    world: World, records: Iterable[Measurement | Refusal], sources: Sequence[str] | None = None
) -> tuple[list[Arc], list[Refusal]]:
    sensors: dict[tuple[str, str, str | None, str | None], Sensor] = {}
    packed: dict[Sensor, dict[bytes, None]] = {}
    refusals = []
    for index, record in enumerate(records):
        if isinstance(record, Refusal):
            refusals.append(record)
            continue
        try:
            if (sensor := sensors.get((record.object, record.type, record.observer, record.second_observer))) is None:
                sensor = find_sensor(world.config, record)
                sensor = sensors.setdefault(sensor.key, sensor)
            reading = sensor.pack(record, world.clock.parse(record.time), 0)
            packed.setdefault(sensor, {})[reading] = None
        except (ValueError, TypeError, OverflowError) as error:
            refusals.append(refusal(record, error, sources[index] if sources else "feed"))
    groups: list[dict[str, None]] = []
    for sensor in packed:
        joined = [group for group in groups if not group.keys().isdisjoint(sensor.objects)]
        merged = dict.fromkeys([*(name for group in joined for name in group), *sensor.objects])
        groups = [group for group in groups if group not in joined] + [merged]
    return [_arc(world, tuple(group), packed) for group in groups], refusals


def _arc(world: World, names: tuple[str, ...], packed: dict[Sensor, dict[bytes, None]]) -> Arc:
    channels: list[Channel] = []
    parts = []
    for sensor in (sensor for sensor in packed if sensor.object in names):
        readings = np.frombuffer(b"".join(packed[sensor]), READING).copy()
        readings["channel"] = len(channels)
        channels.append(Channel(sensor, tuple(readings["sigma"][0, : sensor.kind.size].tolist())))
        parts.append(readings)
    readings = np.concatenate(parts, dtype=READING)
    return Arc(world, names, tuple(channels), readings[np.argsort(readings["time_ns"], kind="stable")])
