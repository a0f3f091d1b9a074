"""A track's readings in time order, with the verdict on each."""

import numpy as np

from streamod.engine.layout import Channel
from streamod.kernels import Flags, Records
from streamod.measurements.records import READING


class Log:
    """Readings keep their index when older ones are forgotten."""

    def __init__(self) -> None:
        self.channels: list[Channel] = []
        self.first = self.end = 0
        self._readings, self._used = np.zeros(0, READING), np.zeros(0, bool)

    def __getstate__(self) -> dict[str, object]:
        """Without the spare room."""
        return vars(self) | {"_readings": self.readings(self.first), "_used": self.used(self.first)}

    def readings(self, first: int, end: int | None = None) -> Records:
        return self._readings[first - self.first : (self.end if end is None else end) - self.first]

    def used(self, first: int, end: int | None = None) -> Flags:
        """A view: verdicts are changed through it."""
        return self._used[first - self.first : (self.end if end is None else end) - self.first]

    def time_ns(self, index: int) -> int:
        return int(self._readings["time_ns"][index - self.first])

    def index_at(self, time_ns: int, first: int | None = None, end: int | None = None) -> int:
        """The first reading at or after a time, among those from `first` to `end`."""
        low, high = self.first if first is None else first, self.end if end is None else end
        times_ns = self._readings["time_ns"]
        if low == high or times_ns[high - 1 - self.first] < time_ns:
            return high
        while low < high:  # numpy's own search would first copy the whole column
            middle = (low + high) // 2
            low, high = (middle + 1, high) if times_ns[middle - self.first] < time_ns else (low, middle)
        return low

    def append(self, readings: Records) -> None:
        count = self.end - self.first
        if count + len(readings) > len(self._readings):
            self._reallocate(self.first, count + len(readings))
        self._readings[count : count + len(readings)], self._used[count : count + len(readings)] = readings, False
        self.end += len(readings)

    def cut(self, first: int) -> Records:
        """Remove and return the readings from `first` on."""
        tail, self.end = self.readings(first).copy(), first
        return tail

    def forget(self, before: int) -> None:
        if before > self.first:
            self._reallocate(before, self.end - before)

    def _reallocate(self, first: int, count: int) -> None:
        readings, used, room = self.readings(first), self.used(first), count + count // 8 + 16
        self._readings, self._used, self.first = np.zeros(room, READING), np.zeros(room, bool), first
        self._readings[: len(readings)], self._used[: len(used)] = readings, used
