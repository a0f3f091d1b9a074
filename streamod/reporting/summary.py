"""What a run came to, gathered from its messages as they pass."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median
from typing import TYPE_CHECKING

from streamod.messages import Estimate, Event, Maneuver, Message, Refusal, Residual

if TYPE_CHECKING:  # the engine is slow to import, and `send` has no need of it
    from streamod.engine.output import SensorResiduals

RECENT_RESIDUALS = 200
_REFUSALS_KEPT = 5
_EVENTS_KEPT = 4  # of each name, object and observer, so that a frequent one hides no other


@dataclass(slots=True)
class SensorSummary:
    """One measurement type of one object from one observer."""

    used: int = 0
    rejected: int = 0
    recent: deque[float | list[float]] = field(default_factory=lambda: deque(maxlen=RECENT_RESIDUALS))

    def median_residuals(self) -> list[float]:
        """The median size of each component. An RMS would show only how wrong the first guess was."""
        rows = (value if isinstance(value, list) else [value] for value in self.recent)
        return [median(map(abs, component)) for component in zip(*rows, strict=True)]


class Summary:
    def __init__(self) -> None:
        self.latest: dict[str, Estimate] = {}
        self.sensors: defaultdict[tuple[str, str | None, str], SensorSummary] = defaultdict(SensorSummary)
        self.refused = 0
        self.first_refusals: list[Refusal] = []
        self.event_counts: Counter[str] = Counter()  # by name, without those that take one back
        self._maneuvers: dict[tuple[str, str], Maneuver] = {}
        self._events: dict[tuple[str, str | None, str | None], deque[Event]] = {}

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if type(message) is Estimate:
                self.latest[message.object] = message
            elif type(message) is Residual:
                observer = message.observer if message.elevation_deg is None else None  # a receiver's count as one
                sensor = self.sensors[message.object, observer, message.type]
                if message.accepted:
                    sensor.used += 1
                    sensor.recent.append(message.value)
                else:
                    sensor.rejected += 1
            elif type(message) is Maneuver:
                self._maneuvers[message.object, message.id] = message
            elif type(message) is Event:
                if not is_taken_back(message):
                    self.event_counts[message.event] += 1
                key = message.event, message.object, message.observer
                self._events.setdefault(key, deque(maxlen=_EVENTS_KEPT)).append(message)
            elif type(message) is Refusal:
                self.refused += 1
                if self.refused <= _REFUSALS_KEPT:
                    self.first_refusals.append(message)

    def add_residuals(self, by_sensor: Iterable["SensorResiduals"]) -> None:
        for name, observer, type_, values, accepted in by_sensor:
            sensor, used = self.sensors[name, observer, type_], values[accepted]
            sensor.used += len(used)
            sensor.rejected += len(values) - len(used)
            sensor.recent += used[-RECENT_RESIDUALS:].tolist()

    @property
    def maneuvers(self) -> list[Maneuver]:
        """The last word on each maneuver that has not been withdrawn."""
        return [maneuver for maneuver in self._maneuvers.values() if maneuver.status != "withdrawn"]

    @property
    def events(self) -> list[Event]:
        """The latest few of each name, object and observer, by time."""
        return sorted((event for alike in self._events.values() for event in alike), key=lambda event: event.time)

    def standing(self, name: str) -> list[Event]:
        """Those of the latest events of a name that have not been taken back."""
        standing: list[Event] = []
        for alike in (events for key, events in self._events.items() if key[0] == name):
            held: list[Event] = []
            for event in alike:
                held = held[:-1] if is_taken_back(event) else [*held, event]
            standing += held
        return standing


def is_taken_back(event: Event) -> bool:
    """Whether it withdraws the last event of the same name, object and observer."""
    return event.text.startswith("Taken back")


def one_line(text: str) -> str:
    """With line breaks and other control characters escaped: an event's text holds names from the user."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def event_line(event: Event) -> str:
    """An event for a log or a terminal."""
    subject = " ".join(filter(None, (event.time[:19], event.object)))
    return one_line(f"{subject}: {event.event}: {event.text}")


def event_counts_text(counts: Counter[str]) -> str:
    """Such as `3 events: 2 clock, 1 units`."""
    noun = "event" if counts.total() == 1 else "events"
    return f"{counts.total():,} {noun}: " + ", ".join(f"{count:,} {name}" for name, count in counts.most_common())


def position_sigma_m(estimate: Estimate) -> float:
    """The root of the trace: the distance from the truth that the estimate expects, as an RMS."""
    xx, _, yy, _, _, zz = estimate.covariance[:6]
    return math.sqrt(xx + yy + zz)
