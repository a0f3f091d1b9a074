"""TCP: the service listens, both for measurements and for subscribers."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import cast

from streamod_adapters import Address, Chunk, Inbox, Packet, Sink
from streamod_adapters.address import cause_of, url_of

log = logging.getLogger(__name__)

SUBSCRIBER_BACKLOG_BYTES = 32 * 2**20
_READ_BYTES = 2**16
_CLOSING_S = 5.0
_HANDOVER_S = 60.0


async def receive(address: Address, inbox: Inbox, ready: Callable[[], object]) -> None:
    connections: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(_read(reader, writer, inbox))
        connections[task] = writer
        task.add_done_callback(connections.pop)

    with address.opening():
        server = await asyncio.start_server(accept, *address.endpoint())
    ready()
    try:
        await asyncio.Future()
    finally:
        server.close()
        for writer in connections.values():
            with suppress(OSError):  # what has arrived is still read, and then the stream ends
                writer.get_extra_info("socket").shutdown(socket.SHUT_RD)
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*connections), _CLOSING_S)


async def _read(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, inbox: Inbox) -> None:
    origin = _peer(writer.transport)
    try:
        while data := await reader.read(_READ_BYTES):
            await inbox.put(Chunk(origin, data, stream=True))
    except OSError as error:
        log.warning("%s: %s", origin, cause_of(error))
    finally:
        inbox.put_nowait(Chunk(origin, b"", stream=True))
        writer.close()


@asynccontextmanager
async def publish(address: Address) -> AsyncIterator[Sink]:
    audience = _Audience()
    with address.opening():
        server = await asyncio.get_running_loop().create_server(lambda: _Subscriber(audience), *address.endpoint())
    try:
        yield audience
    finally:
        server.close()
        await audience.dismiss()


class _Audience:
    payload_bytes: int | None = None

    def __init__(self) -> None:
        self.subscribers: set[_Subscriber] = set()

    async def write(self, packets: Sequence[Packet]) -> None:
        data = b"".join(packet.data for packet in packets)
        for subscriber in self.subscribers:
            if subscriber.transport.get_write_buffer_size() > SUBSCRIBER_BACKLOG_BYTES:
                subscriber.cut_off()
            elif not subscriber.transport.is_closing():
                subscriber.transport.write(data)

    async def dismiss(self) -> None:
        for subscriber in self.subscribers:
            subscriber.transport.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*(each.gone.wait() for each in self.subscribers)), _CLOSING_S)
        for subscriber in self.subscribers:
            subscriber.cut_off()


class _Subscriber(asyncio.Protocol):
    def __init__(self, audience: _Audience) -> None:
        self._audience = audience
        self.gone = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._audience.subscribers.add(self)

    def eof_received(self) -> bool:
        return True  # a client with nothing to say may still be listening

    def connection_lost(self, exc: Exception | None) -> None:
        self._audience.subscribers.discard(self)
        self.gone.set()

    def cut_off(self) -> None:
        log.warning("%s is not keeping up with the messages, and is cut off", _peer(self.transport))
        self.transport.abort()


@asynccontextmanager
async def send(address: Address) -> AsyncIterator[Sink]:
    try:
        reader, writer = await asyncio.open_connection(*address.endpoint())
        try:
            yield _Connection(writer)
            writer.write_eof()
            writer.transport.set_write_buffer_limits(0)
            await writer.drain()
            with suppress(TimeoutError):  # the service hangs up once it has queued everything
                await asyncio.wait_for(reader.read(), _HANDOVER_S)
        finally:
            writer.close()
    except OSError as error:
        raise ConnectionError(f"{address}: {cause_of(error)}") from None


class _Connection:
    payload_bytes: int | None = None

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer

    async def write(self, packets: Sequence[Packet]) -> None:
        self._writer.writelines(packet.data for packet in packets)
        await self._writer.drain()


def _peer(transport: asyncio.BaseTransport) -> str:
    host, port, *_ = transport.get_extra_info("peername") or ("unknown", None)
    return url_of("tcp", host, port)
