"""The live service: records from one inbox are journalled and dispatched to shards, whose messages are published."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NoReturn

from streamod.config import Config, ConfigError
from streamod.engine.snapshot.format import CheckpointError
from streamod.formats.configuration import Configuration
from streamod.formats.records import Batch, coalesce
from streamod.formats.state_folder import Entry, Latest, StateError, steps_in
from streamod.messages import Estimate, Event
from streamod.service.coasting import Coasting
from streamod.service.durability.recovery import RecoveryManager
from streamod.service.durability.store import Store
from streamod.service.gaps import gap_event
from streamod.service.intake import Intake
from streamod.service.shards.jobs import Coast, Finish
from streamod.service.shards.scheduler import Scheduler
from streamod.service.transports import Input, Output, delivered_bytes, settle
from streamod_adapters import Inbox

log = logging.getLogger(__name__)

# A byte stream loses nothing by waiting. Brokers and datagram sockets drop what is not read, so they get more room.
STREAM_BACKLOG_RECORDS, PAYLOAD_BACKLOG_RECORDS = 32_768, 262_144
GIVE_UP_S = 15.0  # on an output, once asked to stop
_TICK_S = 0.05
_COMMIT_RECORDS = 16_384
_DECODING_S = 0.01  # without giving the event loop a turn


class Service:
    """One run of the service, until `stop` or the end of its last input. With a `store` it goes on from the last."""

    def __init__(self, config: Config, *, store: Store | None = None, workers: int = 1) -> None:
        self._store, self._workers = store, workers
        self.configuration = Configuration.read(config)
        self._recovered_under = _for_recovery(store, self.configuration)
        self._change: tuple[Configuration, asyncio.Future[None]] | None = None
        self._intake = Intake(config, store.receipts() if store else ())
        self.inbox = Inbox(store.metadata.session, resumed=store.has_run) if store else Inbox()
        self.inbox.state_folder = store.folder if store else None
        self.inbox.journal_position = store.position if store else 0
        self.scheduler = Scheduler(self._recovered_under.context)
        self._coasting = Coasting(self.configuration.context.clock, config.engine.coasting_s)
        self._recovery: RecoveryManager | None = None
        self._position = store.position if store else 0
        self._ordering = asyncio.Lock()  # shards must get entries in the journal's order
        self._journalled, self._stopping = asyncio.Event(), asyncio.Event()
        self._waits_s: list[float] = []  # when each wait for an output began

    def stop(self) -> None:
        """Take no more input. What has been taken is still worked through and published."""
        self._stopping.set()

    @property
    def stopping(self) -> bool:
        return self._stopping.is_set()

    async def reconfigure(self, configuration: Configuration) -> None:
        """Returns once it holds, which is never if the service ends first. Raises `ConfigError`."""
        self._change = configuration, asyncio.get_running_loop().create_future()
        await self._change[1]

    async def stored(self) -> None:
        """Returns once whoever reads the state folder would see what has been published so far."""
        if self._recovery:
            await self._recovery.stored()

    async def announce(self, event: Event) -> None:
        self.scheduler.announce([event])

    async def run(self, inputs: Sequence[Input], outputs: Sequence[Output], ready: Callable[[], object]) -> None:
        """Calls `ready` once every input is taking data. The failure of an input or output ends the run."""
        with ExitStack() as stack:
            if self._store:
                self._recovery = RecoveryManager(
                    self._store, self._recovered_under, self.scheduler, lambda: self._awaiting(settle(outputs))
                )
                stack.callback(self._recovery.close)
            try:
                async with (
                    self.scheduler.working(self._recovered_under, self._workers, checkpoints=bool(self._store)),
                    asyncio.TaskGroup() as group,
                ):
                    helpers = [
                        group.create_task(self._publish(outputs)),
                        group.create_task(self._time_out_stalled_outputs(outputs)),
                    ]
                    await self._work(inputs, ready)
                    for helper in helpers:
                        helper.cancel()
            except ExceptionGroup as failures:
                first: BaseException = failures
                while isinstance(first, BaseExceptionGroup):
                    first = first.exceptions[0]
                if self._store and isinstance(first, CheckpointError):
                    raise StateError(f"{self._store.folder}: a checkpoint cannot be read: {first}") from None
                raise first from first.__cause__

    async def _work(self, inputs: Sequence[Input], ready: Callable[[], object]) -> None:
        scheduler, recovery = self.scheduler, self._recovery
        if recovery and self._store:
            self._note_epochs(self._store.latest())
            await recovery.restore()
        async with asyncio.TaskGroup() as group:
            if recovery:
                group.create_task(recovery.keep(self.inbox.is_exhausted_within))
                await recovery.catch_up()
            if self._recovered_under is not self.configuration:
                await self._reconfigure(self.configuration)
            group.create_task(self._receive(inputs, ready))
            group.create_task(self._follow_clock())
            await self._take_in()
        await scheduler.busy_groups_within(0)
        if recovery:
            await self._flush(float("inf"))
            await self._enter(coalesce([scheduler.take_refilters(even_unprepared=True)]))
            await recovery.save_all()
        scheduler.submit([Finish(group) for group in scheduler.groups])
        await scheduler.busy_groups_within(0)
        if recovery:
            await recovery.mark_closed()

    async def _receive(self, inputs: Sequence[Input], ready: Callable[[], object]) -> None:
        unready = set(range(len(inputs)))

        def opened(index: int) -> None:
            if unready == {index}:
                ready()
            unready.discard(index)

        running = {asyncio.create_task(receive(self.inbox, partial(opened, k))) for k, receive in enumerate(inputs)}
        stopped = asyncio.create_task(self._stopping.wait())
        try:
            while running and not stopped.done():
                ended, _ = await asyncio.wait({stopped, *running}, return_when=asyncio.FIRST_COMPLETED)
                running -= ended
                await asyncio.gather(*ended)
        finally:
            for task in (stopped, *running):
                task.cancel()
            await asyncio.wait({stopped, *running})
        self.inbox.close()

    async def _take_in(self) -> None:
        """Whatever has arrived while one commit was being made shares the next."""
        intake = self._intake
        while chunks := await self.inbox.take():
            room = STREAM_BACKLOG_RECORDS if all(chunk.stream for chunk in chunks) else PAYLOAD_BACKLOG_RECORDS
            held, pause_s = Batch(), time.monotonic() + _DECODING_S
            if gaps := [chunk.gap for chunk in chunks if chunk.gap]:
                self.scheduler.announce([gap_event(gap) for gap in gaps])
            for batch in intake.decode(chunk for chunk in chunks if chunk.is_input):
                if len(held) >= _COMMIT_RECORDS:  # a small gzip can hold any number
                    await self._enter(coalesce([held]), intake.take_receipts())
                    await self.scheduler.backlog_within(room)
                    held = Batch()
                held.extend(batch)
                if time.monotonic() > pause_s:
                    await asyncio.sleep(0)
                    pause_s = time.monotonic() + _DECODING_S
            await self._enter(coalesce([held]), intake.take_receipts())
            for chunk in chunks:
                if chunk.acknowledge:
                    chunk.acknowledge()
            await self.scheduler.backlog_within(room)

    async def _enter(self, contents: Iterable[Batch | list[str]], receipts: Sequence[bytes] = ()) -> None:
        async with self._ordering:
            await self._journal_and_dispatch(contents, receipts)

    async def _journal_and_dispatch(
        self, contents: Iterable[Batch | list[str]], receipts: Sequence[bytes] = ()
    ) -> None:
        entries = []
        for content in contents:
            self._position += steps_in(content)
            entries.append(Entry(self._position, content))

        def dispatch() -> None:
            for entry in entries:
                self.scheduler.dispatch(entry)

        if self._recovery and (entries or receipts):
            await self._recovery.journal(entries, receipts, dispatch)  # `_publish` holds the messages back till then
        else:
            dispatch()
        self.inbox.journal_position = self._position
        self._journalled.set()

    async def _reconfigure(self, configuration: Configuration) -> None:
        """Input waits meanwhile, so that the change has one place in the journal. Raises `ConfigError`."""
        scheduler, context = self.scheduler, configuration.context
        async with self._ordering:
            if moved := [
                name for name, group in scheduler.router.groups.items() if context.groups.of(name or "") != group
            ]:
                raise ConfigError(
                    f"it changes which objects are tracked together with {moved[0]}, whose track would start afresh; "
                    "if that is meant, restart the service"
                )
            await scheduler.busy_groups_within(0)
            if groups := scheduler.pauses.take_due(float("inf")):
                await self._journal_and_dispatch([groups])
                await scheduler.busy_groups_within(0)
            if self._recovery:
                await self._recovery.journal_configuration(configuration)
            await scheduler.reconfigure(configuration)
            if self._recovery:
                await self._recovery.save_all()
            self.configuration = configuration
            self._intake.reconfigure(configuration.config)
            self._coasting.reconfigure(context.clock, configuration.config.engine.coasting_s)

    async def _take_change(self) -> None:
        if change := self._change:
            self._change = None
            configuration, outcome = change
            try:
                await self._reconfigure(configuration)
            except ConfigError as error:
                outcome.set_exception(error)
            else:
                outcome.set_result(None)

    async def _follow_clock(self) -> None:
        """Do what the wall clock calls for: changes of config, flushes, late data that is prepared, and coasting."""
        scheduler = self.scheduler
        while not await self.inbox.is_exhausted_within(_TICK_S):
            await self._take_change()
            await self._flush(time.monotonic())
            if refilters := scheduler.take_refilters():
                await self._enter(coalesce([refilters]))
            due = [(scheduler.router.groups.get(name), name, now) for name, now in self._coasting.take_due(time.time())]
            scheduler.submit(
                [Coast(group, name, now) for group, name, now in due if group and not scheduler.is_busy(group)]
            )

    async def _flush(self, now_s: float) -> None:
        if groups := self.scheduler.pauses.take_due(now_s):
            await self._enter([groups])

    async def _publish(self, outputs: Sequence[Output]) -> NoReturn:
        while True:
            turns = await self.scheduler.next_turns()
            position = max(turn.position for turn in turns)
            while position > self.inbox.journal_position:
                self._journalled.clear()
                await self._journalled.wait()
            if messages := [message for turn in turns for message in turn.messages]:
                for output in outputs:
                    await self._awaiting(output(messages))
            self.scheduler.published(turns)
            for turn in turns:
                self._coasting.forget(turn.forgotten)
                self._note_epochs(turn.latest)
            if self.scheduler.backlog_records:
                await asyncio.sleep(0)  # no output need have waited, and the inputs want their turn

    def _note_epochs(self, latest: Iterable[Latest]) -> None:
        for message in latest:
            if isinstance(message, Estimate):
                self._coasting.heard(message.object, message.time)

    async def _awaiting(self, output: Awaitable[None]) -> None:
        self._waits_s.append(began_s := time.monotonic())
        try:
            await output
        finally:
            self._waits_s.remove(began_s)

    async def _time_out_stalled_outputs(self, outputs: Sequence[Output]) -> NoReturn:
        """A stalled output slows the service for as long as it likes, but may not keep it from stopping."""
        await self._stopping.wait()
        while True:
            waits_s, before = set(self._waits_s), delivered_bytes(outputs)
            await asyncio.sleep(GIVE_UP_S)
            if waits_s & set(self._waits_s) and delivered_bytes(outputs) == before:
                fate = "they will be published at the next start" if self._store else "they are lost"
                raise TimeoutError(f"an output has not taken its messages in {GIVE_UP_S:g} s; {fate}")


def _for_recovery(store: Store | None, wanted: Configuration) -> Configuration:
    """The configuration that the journal's end was written under, if the change from it can wait until then."""
    groups = wanted.context.groups
    if not (store and (last := store.configuration())) or last.is_same(wanted):
        return wanted
    try:
        if last.context.groups.differing(groups):
            return wanted
    except ConfigError:  # a later release may be stricter
        return wanted
    if not last.has_config(wanted.config):
        log.warning("%s was written under another config or release: %s", store.folder, wanted.changes_from(last))
    return last
