"""Estimates for objects whose live feed has fallen silent."""

from dataclasses import dataclass
from datetime import UTC, datetime
from math import inf

from streamod.earth.time import SECOND_NS, Clock
from streamod.engine.engine import Engine
from streamod.engine.messages import Estimate

NEAR_PRESENT_S = 600.0
_SILENT_CADENCES = 1.5  # more than one, or a feed that reports at the cadence itself would coast between reports
_LOOKS_PER_CADENCE = 10


@dataclass
class _Feed:
    newest: str
    due_s: float  # never, for a recording


class Coasting:
    """Follows each object's newest epoch against the wall clock, given as Unix time. A cadence of 0 turns it off."""

    def __init__(self, engine: Engine, clock: Clock, cadence_s: float) -> None:
        self._engine = engine
        self._clock = clock
        self._cadence_s = cadence_s
        self._feeds: dict[str, _Feed] = {}
        self._looked_s = -inf

    def is_due(self, now_s: float) -> bool:
        return self._cadence_s > 0 and abs(now_s - self._looked_s) >= min(self._cadence_s / _LOOKS_PER_CADENCE, 1.0)

    def estimates(self, now_s: float) -> list[Estimate]:
        """The present state of every silent object whose turn it is."""
        self._looked_s = now_s
        now_ns = self._clock.parse(datetime.fromtimestamp(now_s, UTC).isoformat(timespec="milliseconds"))
        self._feeds = {
            name: self._follow(name, newest, now_s, now_ns) for name, newest in self._engine.newest_times().items()
        }
        estimates = []
        for name, feed in self._feeds.items():
            if now_s >= feed.due_s and now_ns > self._clock.parse(feed.newest):
                feed.due_s = now_s + self._cadence_s - (now_s - feed.due_s) % self._cadence_s
                if estimate := self._engine.coast(name, self._clock.format(now_ns)):
                    estimates.append(estimate)
        return estimates

    def _follow(self, name: str, newest: str, now_s: float, now_ns: int) -> _Feed:
        if (known := self._feeds.get(name)) and known.newest == newest:
            return known
        live = abs(now_ns - self._clock.parse(newest)) <= NEAR_PRESENT_S * SECOND_NS
        return _Feed(newest, now_s + _SILENT_CADENCES * self._cadence_s if live else inf)
