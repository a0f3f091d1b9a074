"""The service as a process: URLs for inputs and outputs, a state folder, an HTTP port, and signals."""

import asyncio
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from streamod.config import Config
from streamod.engine.setup.context import Context
from streamod.engine.warmup import warm_up
from streamod.formats.configuration import Configuration
from streamod.formats.run_file import write_run
from streamod.messages import Message
from streamod.prediction.warmup import warm_up_prediction
from streamod.service.commands import InboxCommander
from streamod.service.durability.store import DEFAULT_RETAIN_BYTES, Store
from streamod.service.interpreter import tune_interpreter
from streamod.service.monitor import Monitor
from streamod.service.reloading import Reloader, reloading
from streamod.service.runtime import Service
from streamod.service.transports import are_working, check_drop_folders, input_at, output_at
from streamod_adapters import Address, AddressError, losses

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


@dataclass(frozen=True, kw_only=True)
class Settings:
    inputs: Sequence[Address]
    outputs: Sequence[Address]
    state: Path | None = None
    retain_bytes: int = DEFAULT_RETAIN_BYTES
    moved: bool = False  # the state folder, which therefore is no copy
    workers: int = 1
    http: str | None = None
    insecure: bool = False
    config_file: Path | None = None  # to read again at SIGHUP


async def serve(config: Config, settings: Settings, ready: Callable[[str | None], object]) -> None:
    """`ready` is given the URL of the HTTP server, if there is one."""
    _check_distinct(settings.inputs, settings.outputs)
    check_drop_folders(settings.inputs, settings.outputs, settings.state)
    receivers, monitor = [input_at(address) for address in settings.inputs], Monitor()
    _ = Configuration.read(config).context  # a bad one must not leave a state folder behind
    observers: list[Callable[[Sequence[Message]], None]] = [monitor.observe]
    page_url = None
    async with AsyncExitStack() as stack:
        store = None
        if settings.state:
            store = stack.enter_context(Store(settings.state, settings.retain_bytes, moved=settings.moved))
            write_run(store.folder, "serve", config)
        service = Service(config, store=store, workers=settings.workers)
        stack.enter_context(stopped_by_signals(service, lambda: setattr(monitor, "ready", False)))
        _watch(monitor, service, store)
        stack.callback(monitor.save)
        context = service.configuration.context
        monitor.watch_tables(context)
        followers: list[Callable[[Context], None]] = [monitor.watch_tables]

        def reconfigured(configuration: Configuration) -> None:
            for follow in followers:
                follow(configuration.context)
            if store:
                write_run(store.folder, "serve", configuration.config)

        await stack.enter_async_context(reloading(Reloader(service, settings.config_file, reconfigured)))
        if settings.http:
            from streamod.service.http import http_server
            from streamod.service.http.dashboard import Dashboard  # aiohttp is slow to import

            page = Dashboard(context, [str(address) for address in settings.inputs], lambda: monitor.ready)
            commander = InboxCommander(service, lambda: monitor.ready)
            followers.append(page.reconfigure)
            observers += [page.observe, commander.observe]
            if store:
                await stack.enter_async_context(page.kept_in(store.folder, {each.object for each in store.latest()}))
            server = http_server(
                settings.http,
                monitor,
                page,
                lambda: service.configuration.context,
                insecure=settings.insecure,
                state=settings.state,
                commander=commander,
            )
            page_url = await stack.enter_async_context(server)

        async def observe(messages: Sequence[Message]) -> None:
            for observer in observers:
                observer(messages)

        def opened() -> None:
            monitor.ready = not service.stopping
            ready(page_url)

        latest = store.latest() if store else []
        publishers = [await stack.enter_async_context(output_at(address, latest)) for address in settings.outputs]
        monitor.transports_work = lambda: are_working(service.inbox, publishers)
        await observe(latest)
        monitor.messages.clear()  # those were published by an earlier run
        await asyncio.to_thread(warm_up)
        if settings.http:
            await asyncio.to_thread(warm_up_prediction)
        tune_interpreter()
        await service.run(receivers, [*publishers, observe], opened)
    monitor.log_summary()


def _watch(monitor: Monitor, service: Service, store: Store | None) -> None:
    monitor.watch("backlog_bytes", lambda: service.inbox.size_bytes)
    monitor.watch("backlog_records", lambda: service.scheduler.backlog_records)
    monitor.watch("udp_dropped_total", lambda: losses.dropped_datagrams.count)
    monitor.watch("clients_cut_off_total", lambda: losses.clients_cut_off.count)
    monitor.watch("clients_refused_total", lambda: losses.clients_refused.count)
    monitor.watch("messages_dropped_total", lambda: losses.dropped_messages.count)
    if store:
        monitor.resume(store.folder, store.latest())
        monitor.watch("journal_bytes", lambda: store.journal_bytes)


def _check_distinct(inputs: Sequence[Address], outputs: Sequence[Address]) -> None:
    sources = list(map(str, inputs))
    for source in sources:
        if sources.count(source) > 1:
            raise AddressError(f"{source} is given twice as an input")
    for target in outputs:
        if target.scheme in ("file", "udp") and target.path != "-" and str(target) in sources:
            raise AddressError(f"{target} is both an input and an output, so the service would read its own messages")
        if any(f"{target}/".startswith(f"{source.rstrip('/')}/measurements/") for source in sources if "://" in source):
            raise AddressError(f"{target} lies among an input's topics, so the service would read its own messages")


class Stoppable(Protocol):
    def stop(self) -> None: ...


@contextmanager
def stopped_by_signals(service: Stoppable, stopping: Callable[[], object] = lambda: None) -> Iterator[None]:
    """The first SIGINT or SIGTERM drains the service; a second ends the process at once."""
    loop = asyncio.get_running_loop()

    def stop(*_: object) -> None:
        loop.call_soon_threadsafe(service.stop)
        stopping()
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    previous = {number: signal.signal(number, stop) for number in _STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
