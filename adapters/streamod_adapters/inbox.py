"""The bounded queue between all inputs and the service."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import NamedTuple

# A byte stream loses nothing by waiting. Brokers and datagram sockets drop what is not read, so they get more room.
STREAM_BACKLOG_BYTES = 2**20
PAYLOAD_BACKLOG_BYTES = 64 * 2**20
_TAKE_BYTES = 2**19
_CHUNK_OVERHEAD_BYTES = 200


class Chunk(NamedTuple):
    """A whole payload, or with `stream` the next bytes from `origin`; no bytes then mark the end."""

    origin: str
    data: bytes
    stream: bool = False


class Inbox:
    def __init__(self) -> None:
        self._chunks: deque[Chunk] = deque()
        self._size_bytes = 0
        self._closed = False
        self._arrived = asyncio.Event()
        self._taken = asyncio.Event()

    @property
    def exhausted(self) -> bool:
        return self._closed and not self._chunks

    async def put(self, chunk: Chunk) -> None:
        """Queue a chunk, then wait until there is room for another. Cancelling the wait loses nothing."""
        self.put_nowait(chunk)
        while self._size_bytes > (STREAM_BACKLOG_BYTES if chunk.stream else PAYLOAD_BACKLOG_BYTES):
            self._taken.clear()
            await self._taken.wait()

    def put_nowait(self, chunk: Chunk) -> None:
        """For an input's last chunks, as it stops."""
        self._chunks.append(chunk)
        self._size_bytes += len(chunk.data) + _CHUNK_OVERHEAD_BYTES
        self._arrived.set()

    async def take(self, timeout_s: float | None = None) -> list[Chunk]:
        """The oldest chunks, as soon as there are any; none after `timeout_s`, or once `exhausted`."""
        if not self._chunks and not self._closed:
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._arrived.wait()
        chunks: list[Chunk] = []
        left_bytes = self._size_bytes - _TAKE_BYTES
        while self._chunks and self._size_bytes > left_bytes:
            chunks.append(self._chunks.popleft())
            self._size_bytes -= len(chunks[-1].data) + _CHUNK_OVERHEAD_BYTES
        self._taken.set()
        return chunks

    def close(self) -> None:
        """Say that no input is left to add anything."""
        self._closed = True
        self._arrived.set()
