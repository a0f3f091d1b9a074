"""A track's observations in time order, with the edit flag of each."""

import numpy as np

from streamod.engine.ingest.sensors import Channel
from streamod.gnss.arcs import LONGEST_GAP_NS, mark_arcs
from streamod.measurements.gnss import EPOCH, MAX_EPOCH_ROWS
from streamod.measurements.records import OBSERVATION
from streamod.numerics.jit import Flags, Records

_WHOLE = np.dtype((np.void, OBSERVATION.itemsize))  # numpy would copy a field at a time, which is far slower


class ObservationBuffer:
    """Observations keep their index when older ones are forgotten."""

    def __init__(self) -> None:
        self.channels: list[Channel] = []
        self.first = self.end = 0
        self._observations = np.zeros(0, OBSERVATION)
        self._used = np.zeros(0, bool)

    def __getstate__(self) -> dict[str, object]:
        """Without the spare room."""
        return vars(self) | {"_observations": self.observations(self.first), "_used": self.used(self.first)}

    def observations(self, first: int, end: int | None = None) -> Records:
        return self._observations[first - self.first : (self.end if end is None else end) - self.first]

    def used(self, first: int, end: int | None = None) -> Flags:
        """A view: the edit flags are changed through it."""
        return self._used[first - self.first : (self.end if end is None else end) - self.first]

    def time_ns(self, index: int) -> int:
        return int(self._observations["time_ns"][index - self.first])

    def index_at(self, time_ns: int, first: int | None = None, end: int | None = None) -> int:
        """The first observation at or after a time, among those from `first` to `end`."""
        low = self.first if first is None else first
        high = self.end if end is None else end
        times_ns = self._observations["time_ns"]
        if low == high or times_ns[high - 1 - self.first] < time_ns:
            return high
        while low < high:  # numpy's own search would first copy the whole column
            middle = (low + high) // 2
            low, high = (middle + 1, high) if times_ns[middle - self.first] < time_ns else (low, middle)
        return low

    @property
    def has_gnss(self) -> bool:
        return any(sensor.kind.is_gnss for sensor, _ in self.channels)

    def epoch_end(self, index: int) -> int:
        """After the GNSS epoch that goes on from `index`, as `epoch_size` finds it; or else after that observation."""
        channels = self._observations["channel"]
        if not (first := self.channels[channels[index - self.first]].sensor).kind.is_gnss:
            return index + 1
        end = self.index_at(self.time_ns(index) + 1, index, min(index + MAX_EPOCH_ROWS + 1, self.end))
        for count, channel in enumerate(channels[index - self.first : end - self.first].tolist()):
            sensor = self.channels[channel].sensor
            if sensor.object == first.object and sensor.kind.code == EPOCH:
                return index + count + 1
            if sensor.object != first.object or not sensor.kind.is_gnss or count == MAX_EPOCH_ROWS:
                return index + count
        return end

    def epoch_size(self, end: int) -> int:
        """The count of observations in the GNSS epoch that ends before `end`; one for any other type."""
        if not self.channels[self._observations["channel"][end - 1 - self.first]].sensor.kind.is_gnss:
            return 1
        return end - self.index_at(self.time_ns(end - 1), self.first, end)

    def observers(self) -> list[str]:
        return sorted({name for sensor, _ in self.channels for name in sensor.key[2:] if name})

    def excerpt(self, first: int, end: int) -> "ObservationBuffer":
        """A copy that holds only these observations, and any that their arcs need, under the same indices."""
        first = self._with_arcs_memory(first)
        part = ObservationBuffer()
        part.channels = list(self.channels)
        part.first = part.end = first
        part._extend(self.observations(first, end))
        part.used(first)[:] = self.used(first, end)
        return part

    def append(self, observations: Records) -> None:
        """GNSS signals are given their arcs here, so that those follow from the sorted observations alone."""
        first = self.end
        self._extend(observations)
        if len(observations) and self.has_gnss:
            start = self.index_at(self.time_ns(first) - LONGEST_GAP_NS, self.first, first)
            sensors = [sensor for sensor, _ in self.channels]
            names = [sensor.object for sensor in sensors]
            kinds, receivers = np.array([(sensor.kind.code, names.index(sensor.object)) for sensor in sensors]).T
            mark_arcs(self.observations(start), kinds, receivers, first - start)

    def _extend(self, observations: Records) -> None:
        count = self.end - self.first
        if count + len(observations) > len(self._observations):
            self._reallocate(self.first, count + len(observations))
        added = slice(count, count + len(observations))
        self._observations[added].view(_WHOLE)[:] = observations.view(_WHOLE)
        self._used[added] = False
        self.end += len(observations)

    def cut(self, first: int) -> Records:
        """Remove and return the observations from `first` on."""
        tail = self.observations(first).copy()
        self.end = first
        return tail

    def forget(self, before: int) -> None:
        if (before := self._with_arcs_memory(before)) > self.first:
            self._reallocate(before, self.end - before)

    def _with_arcs_memory(self, first: int) -> int:
        if not (self.first < first < self.end and self.has_gnss):
            return first
        return self.index_at(self.time_ns(first) - LONGEST_GAP_NS, self.first, first)

    def _reallocate(self, first: int, count: int) -> None:
        observations = self.observations(first)
        used = self.used(first)
        room = count + count // 8 + 16
        self._observations = np.zeros(room, OBSERVATION)
        self._used = np.zeros(room, bool)
        self.first = first
        self._observations[: len(observations)].view(_WHOLE)[:] = observations.view(_WHOLE)
        self._used[: len(used)] = used
