"""Runs shards on threads, so that a refit or a rewind in one holds up neither the others nor the event loop.

One thread serves the shards in turn, since several would only contend for the GIL. Another joins it when a turn
has gone on for too long: soon while the other shards are keeping up, and the later the more is queued, as speed
then counts for more.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from math import inf

from streamod.engine.ingest.archive import Archive
from streamod.engine.ingest.commands import says_forgotten
from streamod.engine.setup.context import Context
from streamod.formats.state_folder import Latest
from streamod.messages import Estimate, Event, Message, Parameters
from streamod.service.shards.ahead import WorkAhead
from streamod.service.shards.jobs import Coast, Feed, Finish, Flush, Job, Open, Reconfigure, Restore, Save, Turn
from streamod.service.shards.shard import Shard

THREADS = 8
_SLOW_TURN_S, _SLOW_TURN_PER_RECORD_S = 0.002, 50e-6
_FLOOD_RECORDS, _FLOOD_SLOW_TURN_S = 2048, 0.5
_TURN_RECORDS = 2048

Report = Callable[[Turn | Exception], object]


@dataclass(slots=True)
class _Slot:
    report: Report
    shard: Shard | None = None
    jobs: deque[Job] = field(default_factory=deque)
    scheduled: bool = False  # waiting for its turn, or having it


class Executor:
    """A shard's jobs are done in order."""

    def __init__(self, context: Context, *, checkpoints: bool) -> None:
        self._context, self._checkpoints = context, checkpoints
        self._slots: dict[Report, dict[str, _Slot]] = {}
        self._contexts: dict[Report, Context] = {}
        self._waiting: deque[_Slot] = deque()
        self._overdue_s: dict[int, float] = {}  # by thread: when its turn will count as slow
        self._lock = threading.Lock()
        self._idle: list[threading.Condition] = []  # a stack, so that the thread with the warm cache goes first
        self._watched = self._closed = False
        self._ahead = WorkAhead()
        self._threads = self._queued_records = 0

    def submit(self, report: Report, jobs: Iterable[Job]) -> None:
        """`report` is called on the executor's threads, with a turn or what went wrong. Each has shards of its own."""
        with self._lock:
            slots = self._slots.setdefault(report, {})
            for job in jobs:
                if (slot := slots.get(job.group)) is None:
                    slot = slots[job.group] = _Slot(report)
                slot.jobs.append(job)
                self._queued_records += len(job.batch) if isinstance(job, Feed) else 0
                if not slot.scheduled:
                    slot.scheduled = True
                    self._waiting.append(slot)
            self._wake_thread()

    def configure(self, report: Report, context: Context) -> None:
        """For the shards of one `report` that are opened, restored or reconfigured from now on."""
        self._contexts[report] = context

    def dismiss(self, report: Report) -> None:
        """Forget the shards of one `report`, with the jobs that have not begun."""
        with self._lock:
            self._contexts.pop(report, None)
            for slot in self._slots.pop(report, {}).values():
                self._queued_records -= sum(len(job.batch) for job in slot.jobs if isinstance(job, Feed))
                slot.jobs.clear()
            self._waiting = deque(slot for slot in self._waiting if slot.jobs)

    def close(self) -> None:
        """Drop the jobs that have not begun, and let the threads end."""
        self._ahead.close()
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.pop().notify()

    def _wake_thread(self) -> None:
        """Make sure that a thread is watching the waiting shards."""
        if self._waiting and not (self._watched and self._overdue_s):
            if self._idle:
                self._idle.pop().notify()
            elif self._threads < THREADS:
                self._threads += 1
                threading.Thread(target=self._serve, args=(self._threads,), name="shards", daemon=True).start()

    def _serve(self, thread: int) -> None:
        wake, slot = threading.Condition(self._lock), None
        while True:
            with self._lock:
                if slot is not None:
                    del self._overdue_s[thread]
                    slot.scheduled = bool(slot.jobs)
                    if slot.scheduled:
                        self._waiting.append(slot)
                if (slot := self._next_slot(wake)) is None:
                    return
                jobs, records = _next_jobs(slot.jobs)
                self._queued_records -= records
                self._overdue_s[thread] = time.monotonic() + _SLOW_TURN_S + _SLOW_TURN_PER_RECORD_S * records
                self._wake_thread()
            try:
                slot.report(self._take_turn(slot, jobs, records))
            except Exception as error:
                slot.report(error)

    def _next_slot(self, wake: threading.Condition) -> _Slot | None:
        while not self._closed:
            wait_s = max(self._overdue_s.values(), default=-inf) - time.monotonic()
            wait_s += _FLOOD_SLOW_TURN_S * min(self._queued_records / _FLOOD_RECORDS, 1.0)
            if self._waiting and wait_s <= 0:
                return self._waiting.popleft()
            if self._waiting and not self._watched:
                self._watched = True
                wake.wait(min(wait_s, _SLOW_TURN_S * 5))
                self._watched = False
            else:
                self._idle.append(wake)
                wake.wait()
        return None

    def _take_turn(self, slot: _Slot, jobs: list[Job], records: int) -> Turn:
        job, messages = jobs[-1], list[Message]()
        context = self._contexts.get(slot.report, self._context)
        if isinstance(job, Open):
            slot.shard = Shard(context, job.group, job.sequence, ephemeris=job.ephemeris, archive=Archive(job.history))
        elif isinstance(job, Restore):
            slot.shard = Shard.restore(context, job.checkpoint, ephemeris=job.ephemeris, archive=Archive(job.history))
        shard = slot.shard
        assert shard is not None, "a shard's first job opens or restores it"
        if isinstance(job, Feed):
            batch, *others = (each.batch for each in jobs if isinstance(each, Feed))
            for other in others:
                batch.extend(other)
            messages = shard.feed(job.position, batch.records, batch.sources)
        elif isinstance(job, Flush):
            messages = shard.flush(job.position)
        elif isinstance(job, Coast):
            messages = shard.coast(job.object, job.time)
        elif isinstance(job, Finish):
            messages = shard.finish()
        stepped = isinstance(job, Feed | Flush)
        saves = isinstance(job, Save) or (stepped and self._checkpoints and shard.checkpoint_is_due)
        if isinstance(job, Reconfigure):
            saves = shard.reconfigure(context) and self._checkpoints
        latest, forgotten = _latest(messages)
        for work in shard.take_work_ahead() if stepped else ():
            done = Turn(shard.group, 0, 0, shard.position, [], stepped=False, has_run_ahead=True)
            self._ahead.submit(work, partial(slot.report, done))
        return Turn(
            group=shard.group,
            jobs=len(jobs),
            records=records,
            position=shard.position,
            messages=[] if isinstance(job, Feed | Flush) and job.quiet else messages,
            stepped=stepped,
            may_hold_late_data=shard.may_hold_late_data,
            checkpoint=shard.checkpoint() if saves else None,
            latest=[message for message in latest if stepped or type(message) is Parameters],
            forgotten=forgotten,
            overdue=shard.overdue(),
        )


def _latest(messages: list[Message]) -> tuple[list[Latest], list[str]]:
    """Each object's last estimate and parameters that stand, and the objects that have been forgotten."""
    estimates: dict[str, Latest] = {}
    parameters: dict[str, Latest] = {}
    forgotten = []
    for message in messages:
        if type(message) is Estimate:
            estimates[message.object] = message
        elif type(message) is Parameters:
            parameters[message.object] = message
        elif type(message) is Event and message.object and says_forgotten(message):
            estimates.pop(message.object, None)
            parameters.pop(message.object, None)
            forgotten.append(message.object)
    return [*estimates.values(), *parameters.values()], forgotten


def _next_jobs(queued: deque[Job]) -> tuple[list[Job], int]:
    """One job, or a run of feeds, which go faster as one; and the number of records in them."""
    jobs = [first := queued.popleft()]
    if not isinstance(first, Feed):
        return jobs, 0
    records = len(first.batch)
    while queued and records < _TURN_RECORDS and isinstance(job := queued[0], Feed) and job.quiet == first.quiet:
        jobs.append(queued.popleft())
        records += len(job.batch)
    return jobs, records
