"""What the engine gives out. Residuals and estimates stay in columns, and become messages only for callers who ask."""

from collections.abc import Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streamod.earth.time import Clock
from streamod.engine.ingest.sensors import Sensor
from streamod.engine.trackers.protocol import Belief
from streamod.messages import Estimate, Message, Residual
from streamod.numerics.jit import Flags, Floats, Integers


def components(size: int) -> slice | int:
    """Picks a residual's from its padded row. A type with one component has a number, not a list."""
    return slice(size) if size > 1 else 0


class SensorResiduals(NamedTuple):
    object: str
    observer: str | None
    type: str
    values: Floats  # [row], or [row, component]
    accepted: Flags


class Lines(NamedTuple):
    """A row for each of a track's observations, which stands for its residual, any news, and then its estimate."""

    clock: Clock
    sensors: Sequence[Sensor]  # by channel
    channels: Integers
    times_ns: Integers
    has_residual: Flags
    residuals: Floats  # [row, component], like the sigmas in the measurement's own units
    sigmas: Floats
    accepted: Flags
    news: dict[int, list[Message]]  # by row
    has_estimate: Flags
    states: Floats
    triangles: Floats
    beliefs: Sequence[Belief]

    def messages(self) -> list[list[Message]]:
        """By row."""
        times = self.clock.format_all(self.times_ns.tolist())
        sensors = [self.sensors[channel] for channel in self.channels.tolist()]
        lines: list[list[Message]] = [[] for _ in times]
        residuals = self.has_residual.tolist(), self.residuals.tolist(), self.sigmas.tolist(), self.accepted.tolist()
        for line, sensor, time, is_given, value, sigma, accepted in zip(lines, sensors, times, *residuals, strict=True):
            if is_given:
                own = components(len(sensor.sigmas))
                line.append(
                    Residual(sensor.object, time, sensor.type, sensor.observer, value[own], sigma[own], accepted)
                )
        for row, news in self.news.items():
            lines[row] += news
        estimates = self.has_estimate.tolist(), self.states.tolist(), self.triangles.tolist(), self.beliefs
        for line, sensor, time, is_given, state, triangle, belief in zip(
            lines, sensors, times, *estimates, strict=True
        ):
            if is_given:
                line.append(Estimate(sensor.object, time, "GCRF", state[:3], state[3:], triangle, *belief))
        return lines

    def headlines(self) -> list[tuple[int, Message]]:
        """By row: the news, and each object's last estimate."""
        found = [(row, message) for row, news in self.news.items() for message in news]
        rows = np.flatnonzero(self.has_estimate)
        objects = [sensor.object for sensor in self.sensors]
        rows = rows[-1:] if len(set(objects)) == 1 else rows
        for name, row in {objects[self.channels[row]]: row for row in rows.tolist()}.items():
            time, state = self.clock.format(int(self.times_ns[row])), self.states[row].tolist()
            triangle = self.triangles[row].tolist()
            found.append((row, Estimate(name, time, "GCRF", state[:3], state[3:], triangle, *self.beliefs[row])))
        return sorted(found, key=itemgetter(0))

    def by_sensor(self) -> Iterator[SensorResiduals]:
        for channel, sensor in enumerate(self.sensors):
            if len(rows := np.flatnonzero(self.has_residual & (self.channels == channel))):
                own = components(len(sensor.sigmas))
                values = self.residuals[rows, own]
                yield SensorResiduals(sensor.object, sensor.observer, sensor.type, values, self.accepted[rows])


class Answers(NamedTuple):
    """What a batch of records has given. Each part has the place, in the batch, of the record that it answers."""

    loose: list[tuple[int, list[Message]]]  # in order; they go before any line of the same place
    lines: list[tuple[list[int], Lines]]

    @classmethod
    def of(cls, messages: Sequence[Message]) -> "Answers":
        return cls([(0, list(messages))], [])

    def messages(self) -> list[Message]:
        placed = self.loose + [
            pair for places, lines in self.lines for pair in zip(places, lines.messages(), strict=True)
        ]
        placed.sort(key=itemgetter(0))
        return list(chain.from_iterable(map(itemgetter(1), placed)))

    def headlines(self) -> list[tuple[int, Message]]:
        """The messages in order and with their places, but for the lines' residuals and superseded estimates."""
        placed = [(place, message) for place, messages in self.loose for message in messages]
        placed += [(places[row], message) for places, lines in self.lines for row, message in lines.headlines()]
        return sorted(placed, key=itemgetter(0))

    def residuals(self) -> list[SensorResiduals]:
        """Those that `headlines` leaves out."""
        return [residuals for _, lines in self.lines for residuals in lines.by_sensor()]
