"""Makes a run durable: journals what comes in, stores checkpoints, and recovers from both.

The order is what matters. A record is synced to the journal before it is acknowledged or answered. A checkpoint
is stored only after the outputs have confirmed the messages that led up to it.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from streamod.engine.snapshot.settings import fingerprint
from streamod.formats.configuration import Configuration
from streamod.formats.state_folder import HISTORY_FOLDER, Entry
from streamod.service.durability.store import Progress, Store
from streamod.service.durability.watermarks import Watermarks
from streamod.service.shards.jobs import Save
from streamod.service.shards.scheduler import Scheduler
from streamod.service.shards.shard import SEQUENCE_JUMP

log = logging.getLogger(__name__)

RECORD_EVERY_S = 0.5
# A quiet shard is saved anyway once a recovery would have to read this far back for it.
LONGEST_TAIL_STEPS, LONGEST_TAIL_S = 200_000, 3600.0
_TAIL_STEPS_PER_GROUP = 100  # in a large fleet, or each would be saved after a few steps that are quicker to repeat
_SAVES_AT_ONCE = 32
_RECOVERY_BACKLOG_RECORDS, _STEPS_AT_ONCE = 32_768, 4096


class RecoveryManager:
    def __init__(
        self, store: Store, configuration: Configuration, scheduler: Scheduler, settle: Callable[[], Awaitable[None]]
    ) -> None:
        """`settle` returns once the outputs have delivered all that they were given before the call."""
        self._store, self._configuration, self._scheduler, self._settle = store, configuration, scheduler, settle
        self._recording = asyncio.Lock()  # progress is stored in the order in which it was taken
        self._watermarks = Watermarks(store.metadata.delivered, store.metadata.horizon)
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="store")
        self._asked: set[str] = set()  # for a checkpoint
        self._history: deque[tuple[float, int, int]] = deque()  # times, with the position and journal bytes written
        self._written_bytes, self._stale_position = 0, store.position  # what a recovery repeats is saved at once
        self._next_record = asyncio.Event()  # set once the progress that is next taken has been stored
        self._adapted: list[str] = []  # the groups whose checkpoints are of another config or release

    def close(self) -> None:
        self._thread.shutdown()

    async def restore(self) -> None:
        """Restore the shards' checkpoints. `keep` may run from then on, so that repeated crashes make progress."""
        store, scheduler, metadata = self._store, self._scheduler, self._store.metadata
        if metadata.running:
            log.warning(
                "%s was not closed: recovering to journal position %d, and publishing again from %d. "
                "Any write that was cut short had not been acknowledged, and is left out",
                *(store.folder, store.position, metadata.delivered),
            )
        settings = fingerprint(self._configuration.context)
        dropped = self._adapt() if metadata.settings not in ("", settings) else []
        metadata.settings, metadata.running = settings, True
        last = store.configuration()
        store.save_metadata(dropped, None if last and last.is_same(self._configuration) else self._configuration)
        scheduler.keeps_ephemeris = True
        scheduler.history_folder = store.folder / HISTORY_FOLDER
        scheduler.track_progress(self._watermarks, metadata.sequence_floor)
        for checkpoint in store.checkpoints():
            scheduler.restore(checkpoint)
            if checkpoint.settings != settings:
                self._adapted.append(checkpoint.group)
            await scheduler.busy_groups_within(_SAVES_AT_ONCE)

    async def catch_up(self) -> None:
        """Bring the shards to the end of the journal, publishing again whatever may not have been delivered."""
        scheduler, tail, delivered = self._scheduler, self._store.tail(), self._store.metadata.delivered
        while entries := await asyncio.get_running_loop().run_in_executor(self._thread, _next_entries, tail):
            for entry in entries:
                scheduler.dispatch(entry, quiet=entry.position <= delivered)
            await scheduler.backlog_within(_RECOVERY_BACKLOG_RECORDS)
        await scheduler.busy_groups_within(0)
        scheduler.submit([Save(group) for group in self._adapted])

    async def journal(
        self, entries: Sequence[Entry], receipts: Sequence[bytes], meanwhile: Callable[[], object]
    ) -> None:
        """`meanwhile` is called during the sync. Any sooner, its work would keep the interpreter from the writing."""
        loop = asyncio.get_running_loop()
        syncing = asyncio.Event()
        append = partial(self._store.append, entries, receipts, partial(loop.call_soon_threadsafe, syncing.set))
        written = loop.run_in_executor(self._thread, append)
        written.add_done_callback(lambda _: syncing.set())  # as it may fail before that
        await syncing.wait()
        if not (written.done() and written.exception()):
            meanwhile()
        self._written_bytes += await written

    async def journal_configuration(self, configuration: Configuration) -> None:
        """Every shard is saved first, so a recovery needs only the last configuration."""
        await self.save_all()
        async with self._recording:
            self._configuration = configuration
            self._store.metadata.settings = fingerprint(configuration.context)
            await asyncio.get_running_loop().run_in_executor(self._thread, self._store.save_metadata, (), configuration)

    async def keep(self, ends_within: Callable[[float], Awaitable[bool]]) -> None:
        """Store progress periodically, and request checkpoints of shards that lag far behind the journal."""
        while not await ends_within(RECORD_EVERY_S):
            await self._record()
            stale = self._watermarks.unsaved_before(self._stale())[:_SAVES_AT_ONCE]
            self._scheduler.submit([Save(group) for group in stale if group not in self._asked])
            self._asked.update(stale)

    async def stored(self) -> None:
        """Returns once the folder has the latest of the messages that have been published so far."""
        await self._next_record.wait()

    async def save_all(self) -> None:
        """Leave a checkpoint of every shard, so that the next start has nothing to repeat."""
        await self._scheduler.busy_groups_within(0)
        await self._record()
        while groups := self._watermarks.unsaved_before(self._watermarks.position):
            self._scheduler.submit([Save(group) for group in groups[:_SAVES_AT_ONCE]])
            await self._scheduler.busy_groups_within(0)
            await self._record()

    async def mark_closed(self) -> None:
        await self._record()
        self._store.metadata.running = False
        await asyncio.get_running_loop().run_in_executor(self._thread, self._store.save_metadata)

    async def _record(self) -> None:
        async with self._recording:
            stored, self._next_record = self._next_record, asyncio.Event()
            progress, metadata = self._watermarks.take_progress(), self._store.metadata
            self._asked.difference_update(checkpoint.group for checkpoint in progress.checkpoints)
            if progress != Progress(metadata.delivered, metadata.horizon, [], [], []):
                await self._settle()
                await asyncio.get_running_loop().run_in_executor(self._thread, self._store.record, progress)
            stored.set()

    def _stale(self) -> int:
        """The position that no recovery should have to start before, or it would be slow and hold up retention."""
        now_s, position = time.monotonic(), self._watermarks.position
        self._history.append((now_s, position, self._written_bytes))
        longest_steps = max(LONGEST_TAIL_STEPS, _TAIL_STEPS_PER_GROUP * len(self._scheduler.groups))
        while self._history and (
            now_s - self._history[0][0] > LONGEST_TAIL_S
            or position - self._history[0][1] > longest_steps
            or self._written_bytes - self._history[0][2] > self._store.retain_bytes / 2
        ):
            self._stale_position = self._history.popleft()[1]
        return self._stale_position

    def _adapt(self) -> list[str]:
        """Prepare for another config or release, and return the groups whose checkpoints are of no use under it."""
        store, groups, dropped = self._store, self._configuration.context.groups, []
        log.warning(
            "%s was written under another config or release: the tracks go on from their stored orbits, "
            "and their estimates are not those of an unbroken run",
            store.folder,
        )
        highest = store.metadata.sequence_floor + store.position
        for checkpoint in store.checkpoints():
            highest = max(highest, checkpoint.sequence or 0)
            if {groups.of(name) for name in checkpoint.objects} - {checkpoint.group}:
                log.warning("%s: now tracked with other objects, so starting afresh", ", ".join(checkpoint.objects))
                dropped.append(checkpoint.group)
        store.metadata.sequence_floor = highest + SEQUENCE_JUMP
        return dropped


def _next_entries(entries: Iterator[Entry]) -> list[Entry]:
    some = []
    for entry in entries:
        some.append(entry)
        if entry.position - some[0].before >= _STEPS_AT_ONCE:
            break
    return some
