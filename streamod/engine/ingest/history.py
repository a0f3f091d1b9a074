"""What a track keeps so that its last days can be filtered again: its observations, and milestones to start from.

Both are pages in an `Archive`, of which only the keys are held here. The pages and `History.stored` are stored formats.
"""

import io
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from streamod.earth.time import NEVER
from streamod.engine.ingest.archive import Archive
from streamod.measurements.records import OBSERVATION
from streamod.messages import Maneuver, Measurement
from streamod.numerics.jit import Flags, Records

SensorKey = tuple[str, str, str | None, str | None]  # object, type, observer and second observer

PAGE_OBSERVATIONS = 512
_CHANNEL = struct.Struct("=i")
_CHANNEL_START = OBSERVATION["time_ns"].itemsize
_CHANNEL_END = _CHANNEL_START + _CHANNEL.size


class Page(NamedTuple):
    first_ns: int
    last_ns: int
    key: str


class Milestone(NamedTuple):
    """A stored tracker, which has yet to take the observations after a time."""

    after_ns: int
    key: str


class Exclusion(NamedTuple):
    """An `exclude` or an `include` command. Where two cover an observation, the later holds."""

    object: str
    observer: str | None  # None stands for all
    start_ns: int
    end_ns: int
    excludes: bool

    def covers(self, sensor: SensorKey) -> bool:
        return sensor[0] == self.object and (self.observer is None or self.observer in sensor[2:])


class ObservationLog:
    """Observations in the order of their arrival."""

    def __init__(self) -> None:
        self.pages: list[Page] = []
        self.unpaged = b""
        self._added: list[bytes] = []
        self._added_bytes = 0

    def __bool__(self) -> bool:
        return bool(self.pages or self.unpaged or self._added)

    def copy(self) -> "ObservationLog":
        twin = ObservationLog()
        twin.pages = list(self.pages)
        twin.unpaged = self._newest().tobytes()
        return twin

    def add(self, packed: bytes) -> None:
        """One observation, or several."""
        self._added.append(packed)
        self._added_bytes += len(packed)

    def write(self, archive: Archive, *, partial: bool = False) -> None:
        """Put whole pages in the archive; with `partial`, the rest too."""
        if not partial and len(self.unpaged) + self._added_bytes < PAGE_OBSERVATIONS * OBSERVATION.itemsize:
            return
        rows = self._newest()
        end = len(rows) if partial else len(rows) - len(rows) % PAGE_OBSERVATIONS
        for first in range(0, end, PAGE_OBSERVATIONS):
            page = rows[first : first + PAGE_OBSERVATIONS]
            key = archive.put(_encoded(page))
            self.pages.append(Page(int(page["time_ns"].min()), int(page["time_ns"].max()), key))
        self.unpaged = rows[end:].tobytes()

    def parts(self, archive: Archive, after_ns: int = -NEVER, until_ns: int = NEVER) -> Iterator[Records]:
        """The observations after one time and up to another, a page at a time. Raises `PageError`."""
        for page in self.pages:
            if page.last_ns > after_ns and page.first_ns <= until_ns:
                yield _within(_decoded(archive.get(page.key)), after_ns, until_ns)
        yield _within(self._newest(), after_ns, until_ns)

    def earliest_after(self, after_ns: int) -> int:
        """No observation lies between `after_ns` and the time returned, which is `NEVER` if there is none later."""
        times_ns = self._newest()["time_ns"]
        paged_ns = [max(page.first_ns, after_ns + 1) for page in self.pages if page.last_ns > after_ns]
        return min([int(times_ns[times_ns > after_ns].min(initial=NEVER)), *paged_ns])

    def stored(self) -> dict[str, Any]:
        return {"pages": [tuple(page) for page in self.pages], "unpaged": _encoded(self._newest())}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        log = cls()
        log.pages = [Page(*page) for page in stored["pages"]]
        log.unpaged = _decoded(stored["unpaged"]).tobytes()
        return log

    def _newest(self) -> Records:
        if self._added:
            self.unpaged = b"".join([self.unpaged, *self._added])
            self._added, self._added_bytes = [], 0
        return np.frombuffer(self.unpaged, OBSERVATION)


class History:
    """In its logs, an observation's `channel` is the place of its sensor in `sensors`."""

    def __init__(self, since_ns: int = -NEVER) -> None:
        self.since_ns = since_ns  # only what is after this can be filtered again
        self.sensors: dict[SensorKey, int] = {}
        self.taken = ObservationLog()
        self.overdue = ObservationLog()  # too late for a rewind, and not worked in yet
        self.due_ns = NEVER  # the feed's time by which they must be
        self.milestones: list[Milestone] = []
        self.exclusions: list[Exclusion] = []
        self.maneuvers: list[Maneuver] = []  # published, and too old for a rewind to change
        self.former_sigmas: list[tuple[SensorKey, tuple[float, ...]]] = []  # of earlier configs, in SI
        self.restart: Measurement | None = None  # the command that began the track, if one did
        self.changes = 0  # counts what would spoil a refiltering that is under way

    def copy(self) -> "History":
        twin = History()
        vars(twin).update(vars(self))
        for name in ("sensors", "taken", "overdue", "milestones", "exclusions", "maneuvers", "former_sigmas"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def number(self, sensor: SensorKey) -> int:
        return self.sensors.setdefault(sensor, len(self.sensors))

    def numbered(self, sensor: SensorKey, packed: bytes) -> bytes:
        """An observation as the logs hold it."""
        return packed[:_CHANNEL_START] + _CHANNEL.pack(self.number(sensor)) + packed[_CHANNEL_END:]

    def is_excluded(self, sensor: SensorKey, time_ns: int) -> bool:
        for rule in reversed(self.exclusions):
            if rule.start_ns <= time_ns <= rule.end_ns and rule.covers(sensor):
                return rule.excludes
        return False

    def covered(self, rule: Exclusion, observations: Records) -> Flags:
        own = np.array([rule.covers(sensor) for sensor in self.sensors], bool)
        times_ns = observations["time_ns"]
        return np.asarray(own[observations["channel"]] & (times_ns >= rule.start_ns) & (times_ns <= rule.end_ns))

    def excluded(self, observations: Records) -> Flags:
        flags = np.zeros(len(observations), bool)
        for rule in self.exclusions:
            flags[self.covered(rule, observations)] = rule.excludes
        return flags

    def expire(self, before_ns: int) -> None:
        """Keep what is needed to put in an observation of this time or later."""
        while len(self.milestones) > 1 and self.milestones[1].after_ns < before_ns:
            del self.milestones[0]
            self.since_ns = self.milestones[0].after_ns
        self.taken.pages = [page for page in self.taken.pages if page.last_ns > self.since_ns]
        self.exclusions = [rule for rule in self.exclusions if rule.end_ns > self.since_ns]

    def page_keys(self) -> list[str]:
        return [page.key for page in (*self.taken.pages, *self.overdue.pages)] + [key for _, key in self.milestones]

    def stored(self) -> dict[str, Any]:
        """As plain values. Keys may be added; none may change."""
        return {
            "since_ns": self.since_ns,
            "sensors": list(self.sensors),
            "taken": self.taken.stored(),
            "overdue": self.overdue.stored(),
            "due_ns": self.due_ns,
            "milestones": [tuple(milestone) for milestone in self.milestones],
            "exclusions": [tuple(rule) for rule in self.exclusions],
            "maneuvers": msgspec.json.encode(self.maneuvers),
            "former_sigmas": list(self.former_sigmas),
            "restart": msgspec.json.encode(self.restart),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        history = cls(stored["since_ns"])
        history.sensors = {sensor: number for number, sensor in enumerate(stored["sensors"])}
        history.taken = ObservationLog.restored(stored["taken"])
        history.overdue = ObservationLog.restored(stored["overdue"])
        history.due_ns = stored["due_ns"]
        history.milestones = [Milestone(*milestone) for milestone in stored["milestones"]]
        history.exclusions = [Exclusion(*rule) for rule in stored["exclusions"]]
        history.maneuvers = msgspec.json.decode(stored["maneuvers"], type=list[Maneuver])
        history.former_sigmas = list(stored.get("former_sigmas", ()))
        history.restart = msgspec.json.decode(stored["restart"], type=Measurement | None)
        return history


def _within(observations: Records, after_ns: int, until_ns: int) -> Records:
    times_ns = observations["time_ns"]
    return observations[(times_ns > after_ns) & (times_ns <= until_ns)]


def _encoded(observations: Records) -> bytes:
    """In NumPy's own format, which names the fields."""
    file = io.BytesIO()
    np.save(file, observations, allow_pickle=False)
    return file.getvalue()


def _decoded(data: bytes) -> Records:
    stored = np.load(io.BytesIO(data), allow_pickle=False)
    observations = np.zeros(len(stored), OBSERVATION)
    for field in stored.dtype.names:
        observations[field] = stored[field]
    return observations
