"""Plays records at a multiple of real time."""

import time
from collections.abc import Callable, Iterable, Iterator

from streamod.earth.time import DAY_NS, SECOND_NS
from streamod.formats.recording import Recording, TimedRecord
from streamod.formats.records import BATCH_RECORDS, Batch

_LONGEST_GAP_NS = 30 * DAY_NS  # a longer one is a wrong tag, or another recording, and is not waited for
_TICK_S = 0.005


def paced(
    records: Iterable[TimedRecord], speed: float, now_s: Callable[[], float] = time.monotonic
) -> Iterator[tuple[float, Batch]]:
    """Batches, each with the seconds to wait before it. Deadlines count from the start, so delays do not add up."""
    batch, newest_ns = Batch(), None
    due_s = batch_due_s = now_s()
    for time_ns, record, source in records:
        if newest_ns is None or abs(time_ns - newest_ns) > _LONGEST_GAP_NS:
            newest_ns = time_ns
        elif time_ns > newest_ns:
            due_s += (time_ns - newest_ns) / SECOND_NS / speed
            newest_ns = time_ns
        if len(batch) == BATCH_RECORDS or due_s > max(batch_due_s, now_s()) + _TICK_S:
            yield max(batch_due_s - now_s(), 0.0), batch
            batch, batch_due_s = Batch(), due_s
        batch.add(record, source)
    if batch:
        yield max(batch_due_s - now_s(), 0.0), batch


def playback(recording: Recording, speed: float | None) -> Iterator[tuple[float, Batch]]:
    """A recording's batches with the wait before each, which is none without a `speed`."""
    return paced(recording.timed(), speed) if speed else ((0.0, batch) for batch in recording.batches())
