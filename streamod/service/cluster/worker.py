"""A worker: takes its share of the leases, and gives some up when others join or it leaves."""

import asyncio
import logging
import re
import secrets
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

import msgspec

from streamod.config import Config, ConfigError
from streamod.engine.setup.context import Context
from streamod.engine.snapshot.format import CheckpointError
from streamod.engine.warmup import warm_up
from streamod.formats.configuration import Configuration
from streamod.formats.state_folder import StateError
from streamod.formats.wire.encodings import JSON
from streamod.messages import Event, Measurement, Refusal
from streamod.service.cluster.fence import NOBODY, Claim, Fence, LeaseLost, claims
from streamod.service.cluster.membership import LEAVING, Heartbeat, WorkerId, members
from streamod.service.cluster.partition import Partition, Published, Shared
from streamod.service.cluster.partitioner import Partitioner, PartitionerProgress
from streamod.service.cluster.relay import check_broker, relay, relayed
from streamod.service.cluster.streams import PARTITIONER, ClusterLayout, measurement_stream
from streamod.service.commands import NotTakenError, new_source
from streamod.service.gaps import gap_event
from streamod.service.interpreter import tune_interpreter
from streamod.service.monitor import Monitor
from streamod.service.reloading import Reloader, reloading
from streamod.service.serve import stopped_by_signals
from streamod.service.shards.executor import Executor
from streamod.service.thinning import is_thinned
from streamod.service.transports import are_working, encoding_at, packets_of
from streamod_adapters import Address, AddressError, Gap, Inbox, losses
from streamod_adapters.nats import outgoing_messages
from streamod_adapters.nats.link import connected
from streamod_adapters.nats.writing import append_once

log = logging.getLogger(__name__)

LOOK_EVERY_S = 0.5
GIVE_UP_S = 60.0  # on handing over, once asked to stop


class _HeldLease(NamedTuple):
    task: asyncio.Task[None]
    leave: asyncio.Event
    pause: asyncio.Event  # its job stops with all saved, and unless it is to `leave`, starts again

    def give_up(self) -> None:
        self.leave.set()
        self.pause.set()


class Worker:
    def __init__(self, config: Config, address: Address, name: str, brokers: Sequence[Address] = ()) -> None:
        for broker in brokers:
            check_broker(broker, address)
        if is_thinned(address):
            raise AddressError(f"{address}: a cluster stores every message, and only `serve` can thin an output")
        # A worker that starts again is a new one: it inherits no leases.
        self.name = f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:64]}-{secrets.token_hex(3)}"
        self.configuration, self.monitor = Configuration.read(config), Monitor()
        self._address, self._brokers, self._encoding = address, brokers, encoding_at(address)
        self._held: dict[str, _HeldLease] = {}
        self._partitions: dict[str, Partition] = {}
        self._relay_inboxes: list[Inbox] = []
        self._stopping = asyncio.Event()
        self.monitor.watch("messages_dropped_total", lambda: losses.dropped_messages.count)
        self.monitor.watch_tables(self.context)
        self.monitor.watch(
            "backlog_records", lambda: sum(p.scheduler.backlog_records for p in self._partitions.values())
        )

    @property
    def context(self) -> Context:
        return self.configuration.context

    async def reconfigure(self, configuration: Configuration) -> None:
        """Each partition is saved, and goes on from there, so that a successor repeats nothing from before."""
        if _grouping(configuration.context) != _grouping(self.context):
            raise ConfigError("it changes which objects observe each other, for which every worker must be stopped")
        self.configuration = configuration
        self.monitor.watch_tables(self.context)
        paused = list(self._held.values())
        for each in paused:
            each.pause.set()
        while any(each.pause.is_set() and not each.task.done() for each in paused):
            await asyncio.wait([each.task for each in paused], timeout=LOOK_EVERY_S)

    async def announce(self, event: Event) -> None:
        self.monitor.observe([event])
        if self.monitor.ready:
            await self._publish(event)

    def stop(self) -> None:
        self.monitor.ready = False
        self._stopping.set()

    async def run(self, ready: Callable[[], object]) -> None:
        """Until `stop`, after which it hands its leases over."""
        try:
            async with asyncio.TaskGroup() as group:
                working = group.create_task(self._work(ready))
                await self._stopping.wait()
                await asyncio.wait([working], timeout=GIVE_UP_S if self._held else LOOK_EVERY_S * 4)
                if self._held:
                    raise TimeoutError(f"{self._address}: could not hand over; the others will take over by themselves")
                working.cancel()
        except ExceptionGroup as failures:
            first: BaseException = failures
            while isinstance(first, BaseExceptionGroup):
                first = first.exceptions[0]
            if isinstance(first, CheckpointError):
                raise StateError(f"{self._address}: a checkpoint cannot be read: {first}") from None
            raise first from first.__cause__

    async def command(self, commands: Sequence[Measurement]) -> list[Event | Refusal]:
        """Put commands in the stream of measurements. Whichever worker has an object publishes the answer."""
        if not self.monitor.is_ready:
            raise NotTakenError("this worker is not ready; nothing was done")
        link, layout = self._shared.link, self._shared.layout
        if len(payload := JSON.encode(commands)) > link.payload_bytes:
            raise NotTakenError("the request is over NATS's max_payload; nothing was done")
        message = relayed(layout, payload, new_source(), commands=True)
        await append_once(await measurement_stream(link, layout), [message])
        return []

    async def _work(self, ready: Callable[[], object]) -> None:
        async with connected(self._address) as link:
            layout, me = await ClusterLayout.of(link), WorkerId(self.name, _grouping(self.context))
            if mismatched := [m.name for m in await members(link, layout) if m.tag not in (me.tag, LEAVING)]:
                raise AddressError(
                    f"{self._address}: the config of {mismatched[0]} differs in which objects observe each other; "
                    "stop every worker before changing that"
                )
            heartbeat = Heartbeat(link, layout, me)
            await heartbeat.beat()
            with closing(Executor(self.context, checkpoints=True)) as executor:
                self._shared = Shared(link, layout, self.context, executor, self._encoding, self.monitor.observe)
                async with asyncio.TaskGroup() as self._group:
                    beating = self._group.create_task(heartbeat.keep())
                    self.monitor.transports_work = self._transports_work
                    self.monitor.ready = not self._stopping.is_set()
                    ready()
                    while not self._stopping.is_set():
                        await self._take_share(heartbeat)
                        await asyncio.sleep(LOOK_EVERY_S)
                    await heartbeat.announce_leaving()
                    for each in self._held.values():
                        each.give_up()
                    await asyncio.gather(*(each.task for each in self._held.values()))
                    beating.cancel()
            await heartbeat.withdraw()

    async def _take_share(self, heartbeat: Heartbeat) -> None:
        link, layout = self._shared.link, self._shared.layout
        sure, present = heartbeat.can_tell_absence, await members(link, layout)
        alive, leaving = {m.name for m in present}, {m.name for m in present if m.tag == LEAVING}
        staying = sorted(alive - leaving | {self.name})
        held = [lease for lease in layout.leases if lease in self._held and not self._held[lease].leave.is_set()]
        due = len(layout.leases[staying.index(self.name) :: len(staying)])
        for lease in held[due:]:
            self._held[lease].give_up()
        if len(held) < due:
            found = await claims(link, layout)
            # An owner that is new since the membership was read is not absent.
            alive |= {m.name for m in await members(link, layout)}
            sure &= heartbeat.can_tell_absence
            free = [
                lease
                for lease, claim in found.items()
                if claim.owner in (NOBODY, self.name) or (sure and claim.owner not in alive)
            ]
            start = len(free) * staying.index(self.name) // len(staying)  # where the others are not looking
            free = [lease for lease in free[start:] + free[:start] if lease not in self._held]
            for lease in [] if self._stopping.is_set() else free[: due - len(held)]:
                task = self._group.create_task(self._hold(lease, found[lease]))
                self._held[lease] = _HeldLease(task, asyncio.Event(), asyncio.Event())

    async def _hold(self, lease: str, claim: Claim) -> None:
        _, leave, pause = self._held[lease]
        fence = Fence(self._shared.link, self._shared.layout.lease_key(lease), self.name, claim)
        try:
            await fence.write()
            self._log_lease("took", lease, logging.INFO if claim.owner == NOBODY else logging.WARNING, claim.owner)
            while not leave.is_set():
                pause.clear()
                if lease == PARTITIONER:
                    await self._run_partitioner(fence, fence.claim, pause)
                else:
                    shared = self._shared._replace(context=self.context)
                    self._partitions[lease] = Partition(shared, lease, fence, fence.claim.read(Published))
                    await self._partitions[lease].run(pause)
            await fence.release()
            self._log_lease("gave up", lease, logging.INFO)
        except* LeaseLost:
            if fence.sequence != claim.sequence:
                self._log_lease("lost", lease, logging.WARNING)
        finally:
            del self._held[lease]
            if partition := self._partitions.pop(lease, None):
                for name in filter(None, partition.scheduler.router.groups):
                    self.monitor.forget(name)

    async def _run_partitioner(self, fence: Fence, claim: Claim, leave: asyncio.Event) -> None:
        link, layout = self._shared.link, self._shared.layout
        stream, progress = await measurement_stream(link, layout), claim.read(PartitionerProgress)
        session = f"cluster {layout.streams.name}"
        self._relay_inboxes = [Inbox(session, resumed=progress.sequence > 0) for _ in self._brokers]
        try:
            async with asyncio.TaskGroup() as group:
                relays = [
                    group.create_task(relay(stream, layout, broker, inbox, self._report_gap))
                    for broker, inbox in zip(self._brokers, self._relay_inboxes, strict=True)
                ]
                await Partitioner(stream, layout, self.context, fence, progress).run(leave, self._report_gap)
                for task in relays:
                    task.cancel()
        finally:
            self._relay_inboxes = []

    async def _report_gap(self, gap: Gap) -> None:
        self.monitor.observe([event := gap_event(gap)])
        await self._publish(event)

    async def _publish(self, event: Event) -> None:
        link = self._shared.link
        await link.append(outgoing_messages(link, self._shared.layout.streams, packets_of([event], self._encoding)))

    def _transports_work(self) -> bool:
        return self._shared.link.is_working and all(are_working(inbox, []) for inbox in self._relay_inboxes)

    def _log_lease(self, action: str, lease: str, level: int, former: str = NOBODY) -> None:
        what = "the partitioner's lease" if lease == PARTITIONER else f"partition {lease}"
        fields = {"event": "seat", "seat": lease, "deed": action}
        log.log(level, "%s %s%s", action, what, former and f" from {former}", extra=fields)


async def work(
    worker: Worker,
    http: str | None,
    insecure: bool,
    ready: Callable[[str | None], object],
    config_file: Path | None = None,
) -> None:
    """A worker as a process. `ready` is given the URL of the HTTP server, if there is one."""
    async with AsyncExitStack() as stack:
        stack.enter_context(stopped_by_signals(worker))
        await stack.enter_async_context(reloading(Reloader(worker, config_file, lambda _: None)))
        url = None
        if http:
            from streamod.service.http import http_server  # aiohttp is slow to import

            url = await stack.enter_async_context(
                http_server(
                    http, worker.monitor, None, lambda: worker.context, insecure=insecure, commander=worker.command
                )
            )
        await asyncio.to_thread(warm_up)
        tune_interpreter()
        await worker.run(lambda: ready(url))
    worker.monitor.log_summary()


def _grouping(context: Context) -> str:
    """A digest of all in the config that decides an object's partition."""
    names = {
        each
        for name, object_config in context.config.objects.items()
        for each in (name, *(object_config.observes or ()))
    }
    grouped = sorted((name, group) for name in names if (group := context.groups.of(name)) != name)
    return blake2b(msgspec.json.encode(grouped), digest_size=6).hexdigest()
