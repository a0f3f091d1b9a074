"""The live service: inputs fill one inbox, and a single loop decodes it, runs the engine and publishes."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from streamod.earth.time import clock
from streamod.engine.config import Config
from streamod.engine.engine import Engine
from streamod.engine.messages import Message
from streamod.formats.decoding import StreamDecoder, decode_payload
from streamod.formats.records import Batch, coalesce
from streamod.service.coasting import Coasting
from streamod.service.transports import Input, Output
from streamod_adapters import Chunk, Inbox

PAUSE_S = 0.2


class Service:
    """One run of the service, until `stop` or the end of its last input."""

    def __init__(self, config: Config) -> None:
        self._engine = Engine(config)
        self._coasting = Coasting(self._engine, clock(config.earth.leap_seconds_file), config.engine.coasting_s)
        # The engine has a thread to itself, so that a long refit holds up no keep-alive or acknowledgement.
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="engine")
        self._inbox = Inbox()
        self._streams: dict[str, StreamDecoder] = {}
        self._stopping = asyncio.Event()

    def stop(self) -> None:
        """Take no more input. What has been taken is still worked through and published."""
        self._stopping.set()

    async def run(self, inputs: Sequence[Input], outputs: Sequence[Output], ready: Callable[[], object]) -> None:
        """Calls `ready` once every input is taking data. The failure of an input or output ends the run."""
        with self._thread:
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._receive(inputs, ready))
                    group.create_task(self._work(outputs))
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from failures.exceptions[0].__cause__

    async def _receive(self, inputs: Sequence[Input], ready: Callable[[], object]) -> None:
        unready = set(range(len(inputs)))

        def opened(index: int) -> None:
            if unready == {index}:
                ready()
            unready.discard(index)

        running = {asyncio.create_task(receive(self._inbox, partial(opened, k))) for k, receive in enumerate(inputs)}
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
        self._inbox.close()

    async def _work(self, outputs: Sequence[Output]) -> None:
        async def publish(step: Callable[[], Sequence[Message]]) -> None:
            if messages := await asyncio.get_running_loop().run_in_executor(self._thread, step):
                for output in outputs:
                    await output(messages)

        unflushed = False
        while not self._inbox.exhausted:
            if chunks := await self._inbox.take(PAUSE_S):
                for batch in coalesce(self._decode(chunks)):
                    await publish(partial(self._engine.feed, batch.records, batch.sources))
                unflushed = True
            elif unflushed and not self._inbox.exhausted:
                await publish(self._engine.flush)
                unflushed = False
            if self._coasting.is_due(now_s := time.time()):
                await publish(partial(self._coasting.estimates, now_s))
        await publish(self._engine.finish)

    def _decode(self, chunks: list[Chunk]) -> Iterator[Batch]:
        for origin, data, stream in chunks:
            if not stream:
                yield from decode_payload(data, origin)
            elif data:
                if origin not in self._streams:
                    self._streams[origin] = StreamDecoder(origin)
                yield from self._streams[origin].feed(data)
            elif origin in self._streams:
                yield from self._streams.pop(origin).close()
