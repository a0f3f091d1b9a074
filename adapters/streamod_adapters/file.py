"""Files, named pipes, and `-` for the standard streams."""

import sys
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from io import FileIO
from pathlib import Path

from streamod_adapters import Address, Chunk, Inbox, Packet, Sink
from streamod_adapters.threads import detached

_READ_BYTES = 2**16


async def receive(address: Address, inbox: Inbox, ready: Callable[[], object]) -> None:
    origin = "stdin" if address.path == "-" else address.path
    with address.opening():
        if address.path != "-" and Path(address.path).is_fifo():
            ready()  # opening a named pipe waits for its writer, who may be waiting for us
        file = await detached(lambda: _open(address, "r"))
    ready()
    try:
        with file:
            while data := await detached(lambda: file.read(_READ_BYTES)):
                await inbox.put(Chunk(origin, data, stream=True))
    finally:
        inbox.put_nowait(Chunk(origin, b"", stream=True))


@asynccontextmanager
async def publish(address: Address) -> AsyncIterator[Sink]:
    with address.opening():
        file = await detached(lambda: _open(address, "a"))
    with file:
        yield _Appender(address, file)


send = publish


class _Appender:
    payload_bytes: int | None = None

    def __init__(self, address: Address, file: FileIO) -> None:
        self._address = address
        self._file = file

    async def write(self, packets: Sequence[Packet]) -> None:
        unwritten = memoryview(b"".join(packet.data for packet in packets))
        try:
            while unwritten:
                unwritten = unwritten[await detached(partial(self._file.write, unwritten)) :]
        except OSError as error:
            raise OSError(f"{self._address}: {error.strerror}") from None


def _open(address: Address, mode: str) -> FileIO:
    if address.path == "-":
        return FileIO((sys.stdin if mode == "r" else sys.stdout).fileno(), mode, closefd=False)
    return FileIO(address.path, mode)
