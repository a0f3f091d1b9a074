"""MQTT 5 and 3.1.1 at QoS 1, over TCP or TLS. The broker may be absent at the start, and may come and go."""

import asyncio
import logging
import math
import secrets
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import islice
from typing import Any, NoReturn

import aiomqtt
from aiomqtt import MqttError, ProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamod_adapters import Address, AddressError, Chunk, Inbox, Packet, Sink

log = logging.getLogger(__name__)

GIVE_UP_S = 10.0
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0
_REPLY_S = 5.0
_KEEPALIVE_S = 30
_SESSION_EXPIRY_S = 300
_RECEIVE_MAXIMUM = 8192  # messages in flight to us do not count against the broker's queue, 1,000 by default
_UNREAD_MESSAGES = 2**16  # more than can be in flight at QoS 1, so only QoS 0 can overflow it
_PUBLISH_WINDOW = 64
_OUTBOX_BYTES = 16 * 2**20


async def receive(address: Address, inbox: Inbox, ready: Callable[[], object]) -> None:
    topic = f"{_prefix(address)}/measurements/#"

    async def listen(client: aiomqtt.Client) -> None:
        granted: Sequence[Any] = await client.subscribe(topic, qos=1)
        if granted[0].is_failure:
            raise AddressError(f"{address}: the broker refuses a subscription to {topic}")
        ready()
        unread = client._queue  # `client.messages` takes several turns of the event loop over each message
        try:
            while True:
                message = await anext(client.messages) if unread.empty() else unread.get_nowait()
                await inbox.put(Chunk(message.topic.value, message.payload))
                client._client.ack(message.mid, message.qos)
        finally:
            while not unread.empty():
                message = unread.get_nowait()
                inbox.put_nowait(Chunk(message.topic.value, message.payload))

    listener = asyncio.create_task(_stay_connected(address, listen, resume=True))
    try:
        await asyncio.shield(listener)
    finally:
        await _stop(listener)


@asynccontextmanager
async def publish(address: Address) -> AsyncIterator[Sink]:
    outbox = _Outbox(address)
    try:
        yield outbox
        await outbox.drain()
    finally:
        await outbox.close()


send = publish


class _Outbox:
    """Holds each packet until the broker has acknowledged it, and sends it again after a lost connection."""

    payload_bytes: int | None = 2**16

    def __init__(self, address: Address) -> None:
        self._address = address
        self._prefix = _prefix(address)
        self._packets: deque[Packet] = deque()
        self._size_bytes = 0
        self._filled = asyncio.Event()
        self._progressed = asyncio.Event()
        self._courier = asyncio.create_task(_stay_connected(address, self._deliver, resume=False))
        self._courier.add_done_callback(lambda _: self._progressed.set())

    async def write(self, packets: Sequence[Packet]) -> None:
        self._packets += packets
        self._size_bytes += sum(len(packet.data) for packet in packets)
        self._filled.set()
        while self._size_bytes > _OUTBOX_BYTES:
            await self._progress()

    async def drain(self) -> None:
        try:
            while self._packets:
                async with asyncio.timeout(GIVE_UP_S):
                    await self._progress()
        except TimeoutError:
            raise ConnectionError(f"{self._address}: the broker did not take {len(self._packets)} messages") from None

    async def close(self) -> None:
        await _stop(self._courier)

    async def _progress(self) -> None:
        if self._courier.done():
            self._courier.result()
        self._progressed.clear()
        await self._progressed.wait()

    async def _deliver(self, client: aiomqtt.Client) -> None:
        # aiomqtt tells only a reader of messages that the connection is lost; a publisher would wait for ever.
        tasks = asyncio.create_task(self._publish_all(client)), asyncio.ensure_future(anext(client.messages))
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            await _stop(*tasks)

    async def _publish_all(self, client: aiomqtt.Client) -> NoReturn:
        while True:
            while not self._packets:
                self._filled.clear()
                await self._filled.wait()
            sent = [
                asyncio.ensure_future(client.publish(f"{self._prefix}/{topic}", data, 1, retain, timeout=math.inf))
                for data, topic, retain in islice(self._packets, _PUBLISH_WINDOW)
            ]
            try:
                for acknowledgement in sent:
                    await acknowledgement
                    self._size_bytes -= len(self._packets.popleft().data)
                    self._progressed.set()
            finally:
                await _stop(*sent)


async def _stay_connected(
    address: Address, use: Callable[[aiomqtt.Client], Awaitable[None]], *, resume: bool
) -> NoReturn:
    """Run `use` on one connection after another, each in MQTT 5 unless the broker will only have 3.1.1."""
    identifier = f"streamod{secrets.token_hex(7)}"
    failures = 0
    while True:
        for version in (ProtocolVersion.V5, ProtocolVersion.V311):
            connected = False
            try:
                async with _client(address, identifier, version, resume) as client:
                    if failures:
                        log.warning("%s: connected", address)
                    connected = True
                    await use(client)
            except MqttError as error:
                cause = "connection lost" if connected else str(error)
            if connected:
                failures = 0
                break
        if not failures:
            log.warning("%s: %s; trying again", address, cause)
        failures += 1
        await asyncio.sleep(min(_FIRST_RETRY_S * failures, _LONGEST_RETRY_S))


def _client(address: Address, identifier: str, version: ProtocolVersion, resume: bool) -> aiomqtt.Client:
    options: dict[str, Any] = {}
    if resume and version == ProtocolVersion.V5:  # under 3.1.1 a kept session would never expire
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_EXPIRY_S
        properties.ReceiveMaximum = _RECEIVE_MAXIMUM
        options = {"clean_start": False, "properties": properties}
    client = aiomqtt.Client(
        address.host,
        address.port or _PORTS[address.scheme],
        username=address.username,
        password=address.password,
        identifier=identifier,
        protocol=version,
        timeout=_REPLY_S,
        keepalive=_KEEPALIVE_S,
        max_queued_incoming_messages=_UNREAD_MESSAGES,
        tls_context=ssl.create_default_context() if address.scheme == "mqtts" else None,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )
    client.pending_calls_threshold = _PUBLISH_WINDOW
    # Holding back acknowledgements is the only way to slow a broker, and aiomqtt leaves that to paho.
    client._client.manual_ack_set(True)
    return client


def _prefix(address: Address) -> str:
    prefix = address.path.strip("/") or "streamod"
    if set(prefix) & set("+#\0"):
        raise AddressError(f"{address}: a topic prefix cannot hold + or #")
    return prefix


async def _stop(*tasks: asyncio.Future[Any]) -> None:
    # Before Python 3.12, aiomqtt's waits can swallow a cancellation, so it is repeated until it takes.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=_LONGEST_RETRY_S)
    await asyncio.gather(*tasks, return_exceptions=True)
