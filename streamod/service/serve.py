"""The service as a process: URLs for inputs and outputs, and signals to end it."""

import asyncio
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager

from streamod.engine.config import Config
from streamod.engine.warmup import warm_up
from streamod.service.runtime import Service
from streamod.service.transports import input_at, output_at
from streamod_adapters import Address, AddressError

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


async def serve(config: Config, inputs: Sequence[str], outputs: Sequence[str], ready: Callable[[], object]) -> None:
    _check_distinct(inputs, outputs)
    receivers = [input_at(url) for url in inputs]
    service = Service(config)
    with stopped_by_signals(service):
        async with AsyncExitStack() as stack:
            publishers = [await stack.enter_async_context(output_at(url)) for url in outputs]
            await asyncio.to_thread(warm_up)
            await service.run(receivers, publishers, ready)


def _check_distinct(inputs: Sequence[str], outputs: Sequence[str]) -> None:
    sources = [str(Address.parse(url)) for url in inputs]
    for source in sources:
        if sources.count(source) > 1:
            raise AddressError(f"{source} is given twice as an input")
    for target in map(Address.parse, outputs):
        if target.scheme in ("file", "udp") and target.path != "-" and str(target) in sources:
            raise AddressError(f"{target} is both an input and an output, so the service would read its own messages")


@contextmanager
def stopped_by_signals(service: Service) -> Iterator[None]:
    """The first SIGINT or SIGTERM drains the service; a second ends the process at once."""
    loop = asyncio.get_running_loop()

    def stop(*_: object) -> None:
        loop.call_soon_threadsafe(service.stop)
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    previous = {number: signal.signal(number, stop) for number in _STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
