"""What every input format is read into: records, each with the place that it came from."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, Protocol

from streamod.formats.hints import Hints
from streamod.messages import REFUSED_INPUT_CHARS, Measurement, Refusal

Record = Measurement | Refusal
Medium = Literal["stream", "file", "payload"]  # only a stream may never end

MAX_RECORD_BYTES = 16 * 2**20
TOO_LONG = f"record is longer than {MAX_RECORD_BYTES // 2**20} MiB"
BATCH_RECORDS = 4096
_RUN_RECORDS, _MOST_GATHERED = 2048, 65_536  # of each object, to spread the cost of its turn; and in all, for memory
_PARTICULARS = re.compile(r"'[^']*\d[^']*'(?= (?:is|has|may) )|(?<![\w'])[+-]?\d[\w.:+-]*")


@dataclass(frozen=True)
class Input:
    origin: str
    hints: Hints
    medium: Medium


@dataclass(slots=True)
class Batch:
    """Records in arrival order, as `Engine.feed` takes them."""

    records: list[Record] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.records)

    def add(self, record: Record, source: str) -> None:
        self.records.append(record)
        self.sources.append(source)

    def extend(self, other: "Batch") -> None:
        self.records += other.records
        self.sources += other.sources

    def refuse(self, reason: str, source: str, text: bytes | bytearray) -> None:
        start = text[: 4 * REFUSED_INPUT_CHARS].decode(errors="backslashreplace").strip()
        self.add(Refusal(reason=reason, source=source, input=start[:REFUSED_INPUT_CHARS]), source)


class Reader(Protocol):
    """Reads one format from bytes that arrive in pieces. How they are cut makes no difference to the records."""

    def feed(self, data: bytes) -> Iterator[Batch]: ...

    def close(self, *, cut: bool = False) -> Iterator[Batch]:
        """The input has ended; `cut` if it is known to have broken off."""


def general_reason(reason: str) -> str:
    """A refusal's reason without the times and numbers of its own record, so that like ones can be counted together."""
    return _PARTICULARS.sub("#", reason)


def coalesce(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same records in batches of `BATCH_RECORDS`, and what is left over."""
    held = Batch()
    for batch in batches:
        held.extend(batch)
        while len(held) >= BATCH_RECORDS:
            yield Batch(held.records[:BATCH_RECORDS], held.sources[:BATCH_RECORDS])
            del held.records[:BATCH_RECORDS], held.sources[:BATCH_RECORDS]
    if held:
        yield held


def gathered(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same records, in batches that are long enough to hold a long run of each object's."""
    held, names = Batch(), set[str | None]()
    for batch in batches:
        held.extend(batch)
        names.update([record.object for record in batch.records])
        if len(held) >= min(_RUN_RECORDS * len(names), _MOST_GATHERED):
            yield held
            held, names = Batch(), set()
    if held:
        yield held
