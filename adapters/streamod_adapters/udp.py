"""UDP: a payload to a datagram. Nothing is acknowledged, so `send` keeps to a pace that a service can read."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any

from streamod_adapters import Address, Chunk, Inbox, Packet, Sink
from streamod_adapters.address import cause_of, url_of

log = logging.getLogger(__name__)

_LARGEST_DATAGRAM_BYTES = 65_535
_UNFRAGMENTED_BYTES = 1400
_RECEIVE_BUFFER_BYTES = 4 * 2**20  # the system may grant less
_READS_PER_TURN = 256
_SEND_INTERVAL_S = 0.001


async def receive(address: Address, inbox: Inbox, ready: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    listener, endpoint = await _open(address)
    with listener:
        with suppress(OSError):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        with address.opening():
            listener.bind(endpoint)
        ready()
        while True:
            for _ in range(_READS_PER_TURN):
                data, (host, port, *_) = await loop.sock_recvfrom(listener, _LARGEST_DATAGRAM_BYTES)
                await inbox.put(Chunk(url_of("udp", host, port), data))
            await asyncio.sleep(0)  # neither await above yields during a flood


def publish(address: Address) -> AbstractAsyncContextManager[Sink]:
    return _sending(address, interval_s=0.0)


def send(address: Address) -> AbstractAsyncContextManager[Sink]:
    return _sending(address, _SEND_INTERVAL_S)


@asynccontextmanager
async def _sending(address: Address, interval_s: float) -> AsyncIterator[Sink]:
    sender, endpoint = await _open(address)
    with sender:
        yield _Datagrams(address, sender, endpoint, interval_s)


class _Datagrams:
    payload_bytes: int | None = _UNFRAGMENTED_BYTES

    def __init__(self, address: Address, sender: socket.socket, endpoint: Any, interval_s: float) -> None:
        self._address = address
        self._sender = sender
        self._endpoint = endpoint
        self._interval_s = interval_s
        self._failing = False

    async def write(self, packets: Sequence[Packet]) -> None:
        loop = asyncio.get_running_loop()
        for packet in packets:
            try:
                await loop.sock_sendto(self._sender, packet.data, self._endpoint)
                self._failing = False
            except OSError as error:
                if not self._failing:
                    log.warning("%s: dropping datagrams: %s", self._address, cause_of(error))
                self._failing = True
            if self._interval_s:
                await asyncio.sleep(self._interval_s)


async def _open(address: Address) -> tuple[socket.socket, Any]:
    with address.opening():
        found = await asyncio.get_running_loop().getaddrinfo(*address.endpoint(), type=socket.SOCK_DGRAM)
        # IPv4 first: nothing tells a sender that `localhost` was the other family to its listener.
        family, kind, protocol, _, endpoint = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        opened = socket.socket(family, kind, protocol)
    opened.setblocking(False)
    return opened, endpoint
