"""When to give estimates for objects whose live feed has fallen silent."""

from collections.abc import Iterable
from datetime import UTC, datetime
from heapq import heappop, heappush

from streamod.earth.time import SECOND_NS, Clock

NEAR_PRESENT_S = 600.0
_RESOLUTION_S = 0.001  # of the present time
_SILENT_CADENCES = 1.5  # more than one, or a feed that reports at the cadence itself would coast between reports


class Coasting:
    """Follows each object's newest epoch against the wall clock, given as Unix time. A cadence of 0 turns it off."""

    def __init__(self, clock: Clock, cadence_s: float) -> None:
        self._clock, self._cadence_s = clock, cadence_s
        self._heard: dict[str, str] = {}  # epochs since the last look
        self._newest_ns: dict[str, int] = {}
        self._due_s: dict[str, float] = {}  # of the live feeds
        self._queue: list[tuple[float, str]] = []  # a heap of those, with some that have since been put off

    def reconfigure(self, clock: Clock, cadence_s: float) -> None:
        self._clock, self._cadence_s = clock, cadence_s

    def heard(self, name: str, epoch: str) -> None:
        """An object has an estimate for this epoch."""
        self._heard[name] = epoch

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            for table in (self._heard, self._newest_ns, self._due_s):
                table.pop(name, None)

    def take_due(self, now_s: float) -> list[tuple[str, str]]:
        """The silent objects whose turn it is, each with the present time. Call it often."""
        if not self._cadence_s or not (self._heard or self._due_s):
            return []
        now_ns = self._clock.parse(datetime.fromtimestamp(now_s, UTC).isoformat(timespec="milliseconds"))
        heard, self._heard = self._heard, {}
        for name, epoch in heard.items():
            if (epoch_ns := self._clock.parse(epoch)) != self._newest_ns.get(name):
                self._newest_ns[name] = epoch_ns
                self._due_s.pop(name, None)
                if abs(now_ns - epoch_ns) <= NEAR_PRESENT_S * SECOND_NS:
                    self._schedule(name, now_s + _SILENT_CADENCES * self._cadence_s)
        due, present = [], self._clock.format(now_ns)
        while self._queue and self._queue[0][0] <= now_s:
            due_s, name = heappop(self._queue)
            if self._due_s.get(name) != due_s:
                continue
            if (ahead_ns := self._newest_ns[name] - now_ns) >= 0:
                self._schedule(name, now_s + max(ahead_ns / SECOND_NS, _RESOLUTION_S))
            else:
                due.append((name, present))
                self._schedule(name, now_s + max(self._cadence_s - (now_s - due_s) % self._cadence_s, _RESOLUTION_S))
        return due

    def _schedule(self, name: str, due_s: float) -> None:
        self._due_s[name] = due_s
        heappush(self._queue, (due_s, name))
