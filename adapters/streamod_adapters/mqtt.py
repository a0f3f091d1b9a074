"""MQTT 5 and 3.1.1 at QoS 1, over TCP or TLS. The broker may be absent at the start, and may come and go."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamod_adapters import Address, AddressError, Chunk, Gap, Inbox, Packet, Sink
from streamod_adapters.losses import Tally, dropped_messages
from streamod_adapters.mqtt_client import BRIEF_CONNECTION_S, Broker, Client, Limits
from streamod_adapters.mqtt_hangups import Hangups
from streamod_adapters.mqtt_packets import Publication

log = logging.getLogger(__name__)

GIVE_UP_S = 10.0
# Running further ahead of a broker gains no speed, and adds to what a crash repeats; while it is away, others go on.
_OUTBOX_BYTES, _OUTBOX_BYTES_WHILE_AWAY = 2**20, 16 * 2**20
_PAYLOAD_BYTES = 2**16
_LONGEST_SENT_TOPIC = "measurements/recording"
_CANCEL_AGAIN_S = 0.5
_IDLE_TRIAL_S = 0.1  # a broker that hangs up within this, with nothing sent, does not do so over a publication
_RIVAL_AFTER_CONNECTIONS = 3
_FIRST_FAILURE_CODE = 0x80
_RETAINED_SERIAL = 0  # no packet has this number, so a retained payload is known by its topic and content alone


async def receive(address: Address, inbox: Inbox, ready: Callable[[], object]) -> None:
    subscription = _Subscription(address, inbox, ready, ["measurements"])
    inbox.health_checks.append(lambda: subscription.is_working)
    await _keep(subscription)


async def subscribe(address: Address, inbox: Inbox, topics: Sequence[str]) -> None:
    await _keep(_Subscription(address, inbox, lambda: None, topics))


async def _keep(subscription: "_Subscription") -> None:
    tasks = asyncio.create_task(subscription.keep()), asyncio.create_task(subscription.resume_reading())
    try:
        await asyncio.shield(tasks[0])
    finally:
        await _stop(*tasks)


class _Subscription:
    def __init__(self, address: Address, inbox: Inbox, ready: Callable[[], object], topics: Sequence[str]) -> None:
        self.is_working = False
        self._address, self._inbox, self._ready = address, inbox, ready
        self._topics = [f"{_prefix(address)}/{topic}/#" for topic in topics]
        self._broker = Broker(address, self._take, inbox.session)
        self._paused = asyncio.Queue[Client]()
        self._expects_session = inbox.resumed
        self._granted_qos = 1

    async def keep(self) -> None:
        await self._broker.stay_connected(self._listen, self._inbox.room)

    async def resume_reading(self) -> None:
        while client := await self._paused.get():
            await self._inbox.room()
            client.resume_reading()

    async def _listen(self, client: Client) -> None:
        brief_connections = self._broker.brief_connections
        is_contested = brief_connections >= _RIVAL_AFTER_CONNECTIONS
        if brief_connections == _RIVAL_AFTER_CONNECTIONS:
            self._report(
                f"keeps ending the connection of {client.identifier}, as it does if a copy of this service has the "
                "same name and is taking a part of the measurements"
            )
        if self._expects_session and not client.session_present and not is_contested:
            self._report("has kept no session for this service, so whatever was sent to it meanwhile is lost")
        for topic in self._topics:
            await self._subscribe(client, topic)
        self._expects_session = True
        self.is_working = not is_contested
        self._ready()
        try:
            if not await client.is_lost_within(BRIEF_CONNECTION_S):
                self.is_working = True
                await client.is_lost_within(None)
        finally:
            self.is_working = False

    async def _subscribe(self, client: Client, topic: str) -> None:
        if client.is_v5:
            options = SubscribeOptions(
                qos=1, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
            )
            [granted] = await client.subscribe(topic, options=options)
        else:
            [granted] = await client.subscribe(topic, qos=1)
        assert isinstance(granted, ReasonCode)
        if granted.is_failure:
            raise AddressError(f"{self._address}: the broker refuses a subscription to {topic}")
        if granted.value < self._granted_qos:
            self._report("grants only QoS 0, so measurements can be lost unnoticed, as at every break or restart")
        self._granted_qos = granted.value

    def _take(self, client: Client, message: Publication) -> None:
        topic, payload, number, is_duplicate, is_retained = message
        acknowledge = None if number is None else partial(client.acknowledge, number)
        chunk = Chunk(topic, payload, False, self._address, acknowledge, number, is_duplicate)
        if is_retained:
            # 3.1.1 sends what is retained at every subscription, also to a session that has had it live.
            # What comes before that is the session's queue, all of which amqtt marks as retained.
            is_repeat = not client.is_v5 and client.session_present and client.has_subscribed and not is_duplicate
            chunk = chunk._replace(serial=_RETAINED_SERIAL, may_be_repeat=True, is_repeat=is_repeat)
        self._inbox.put_nowait(chunk)
        if self._inbox.is_full():
            client.pause_reading()
            self._paused.put_nowait(client)

    def _report(self, predicate: str) -> None:
        gap = Gap(f"The broker at {self._address} {predicate}.")
        self._inbox.put_nowait(Chunk(str(self._address), b"", gap=gap))


def publish(address: Address) -> AbstractAsyncContextManager[Sink]:
    return _outbox(address, strict=False)


def send(address: Address) -> AbstractAsyncContextManager[Sink]:
    return _outbox(address, strict=True)


@asynccontextmanager
async def _outbox(address: Address, *, strict: bool) -> AsyncIterator[Sink]:
    """If `strict`, a message that the broker refuses is an error, and not only a warning."""
    outbox = _MqttSink(address, strict)
    try:
        if strict or address.batch_bytes:
            await outbox.broker.tried.wait()  # for the size of packet that it takes
        yield outbox
        await outbox.drain()
    finally:
        await outbox.close()
    if strict and outbox.refused.count:
        raise PermissionError(f"{address}: the broker refused {outbox.refused.count} messages")


class _MqttSink:
    """Holds each packet until the broker has confirmed it, and sends it again after a lost connection."""

    def __init__(self, address: Address, strict: bool) -> None:
        self.payload_bytes: int | None = _PAYLOAD_BYTES
        self.refused = Tally(total=dropped_messages)
        self.delivered_bytes = 0
        self._address, self._prefix, self._strict = address, _prefix(address), strict
        self.broker = Broker(address)
        self._unsent: deque[tuple[int, Packet]] = deque()  # each with the count of those written before it
        self._unconfirmed: dict[int, tuple[int, Packet]] = {}  # by MQTT's number, in the order sent
        self._written = self._size_bytes = 0
        self._client: Client | None = None
        self._limits = Limits()
        self._hangups = Hangups()
        self._failed_attempts = 0  # the broker's count, at the last connection
        self._cause = ""  # of the last loss of a connection
        self._waiting_since_s = 0.0  # for the oldest packet to be confirmed
        self._changed = asyncio.Event()
        self._courier = asyncio.create_task(self.broker.stay_connected(self._deliver))
        self._courier.add_done_callback(self._ended)

    @property
    def is_working(self) -> bool:
        is_stalled = self._oldest() < self._written and time.monotonic() - self._waiting_since_s > GIVE_UP_S
        return self._client is not None and not self._hangups.strikes and not is_stalled

    async def write(self, packets: Sequence[Packet]) -> None:
        if self._oldest() == self._written:
            self._waiting_since_s = time.monotonic()
        self._unsent += enumerate(packets, self._written)
        self._written += len(packets)
        self._size_bytes += sum(len(packet.data) for packet in packets)
        self._post()
        while self._size_bytes > (_OUTBOX_BYTES if self._client else _OUTBOX_BYTES_WHILE_AWAY):
            await (self._progress_or_give_up() if self._strict and not self._client else self._change())

    async def settle(self) -> None:
        written = self._written
        while self._oldest() < written:
            await self._change()

    async def drain(self) -> None:
        while self._oldest() < self._written:
            await self._progress_or_give_up()

    async def close(self) -> None:
        await _stop(self._courier)

    def _oldest(self) -> int:
        return next(iter(self._unconfirmed.values() or self._unsent), (self._written,))[0]

    async def _progress_or_give_up(self) -> None:
        """A new connection is no progress."""
        oldest = self._oldest()
        try:
            async with asyncio.timeout(GIVE_UP_S):
                while self._oldest() == oldest:
                    await self._change()
        except TimeoutError:
            left = len(self._unsent) + len(self._unconfirmed)
            raise ConnectionError(f"{self._address}: the broker did not take {left} messages") from None

    async def _change(self) -> None:
        if self._courier.done():
            self._courier.result()
        self._changed.clear()
        await self._changed.wait()

    def _ended(self, _: object) -> None:
        self.broker.tried.set()
        self._changed.set()

    async def _deliver(self, client: Client) -> None:
        self._adopt(client.limits)
        if self.broker.failed_attempts > self._failed_attempts:  # it was away, which is no publication's fault
            self._failed_attempts = self.broker.failed_attempts
            self._hangups.start_over()
        if self._hangups.suspects and await client.is_lost_within(_IDLE_TRIAL_S):
            self._hangups.start_over()
            return
        self._client, client.on_confirmations = client, self._confirmed
        try:
            self._post()
            await client.is_lost_within(None)
            self._cause = client.cause_of_loss
            if self._hangups.suspects and self._unconfirmed and not client.timed_out:
                [(_, packet)] = self._unconfirmed.values()
                self._hangups.strike(packet)
        finally:
            self._client = client.on_confirmations = None
            self._hangups.suspects = max(self._hangups.suspects, len(self._unconfirmed))
            self._unsent.extendleft(reversed(self._unconfirmed.values()))
            self._unconfirmed.clear()
            self._changed.set()

    def _adopt(self, limits: Limits) -> None:
        if limits.qos < self._limits.qos:
            log.warning("%s: the broker takes only QoS 0, so messages can be lost unnoticed", self._address)
        if limits.retains < self._limits.retains and not self._strict:
            log.warning("%s: the broker retains nothing, so a new subscriber gets no latest estimate", self._address)
        self._limits = limits
        longest_topic = f"{self._prefix}/{_LONGEST_SENT_TOPIC}".encode()
        self.payload_bytes = min(_PAYLOAD_BYTES, limits.payload_bytes(longest_topic))

    def _post(self) -> None:
        if not ((client := self._client) and self._unsent):
            return
        hangups, limits, unconfirmed = self._hangups, client.limits, self._unconfirmed
        while self._unsent and len(unconfirmed) < (1 if hangups.suspects else limits.window):
            _, packet = item = self._unsent.popleft()
            data, subtopic, retain = hangups.form.applied_to(packet)
            topic = f"{self._prefix}/{subtopic}".encode()
            if len(data) > limits.payload_bytes(topic):
                self._drop(packet, f"the broker's largest packet is {limits.packet_bytes:,} bytes")
            elif hangups.is_barred(packet):
                self._drop(packet, f"the broker ends every connection that carries it ({self._cause})")
            else:
                unconfirmed[client.post(topic, data, retain)] = item
        client.flush()

    def _confirmed(self, confirmations: list[tuple[int, int]]) -> None:
        size_bytes = 0
        for number, code in confirmations:
            if (item := self._unconfirmed.pop(number, None)) is None:
                continue
            _, packet = item
            size_bytes += len(packet.data)
            if code >= _FIRST_FAILURE_CODE:
                self.refused.add(f"{self._address}: the broker refuses {self._prefix}/{packet.topic}: {_reason(code)}")
            if self._hangups.suspects and self._hangups.confirmed():
                log.warning(
                    "%s: the broker takes %s/%s only %s, so all messages now go that way",
                    *(self._address, self._prefix, packet.topic, self._hangups.form),
                )
        self._release(size_bytes)
        self._post()

    def _drop(self, packet: Packet, cause: str) -> None:
        what = f"{self._prefix}/{packet.topic} of {len(packet.data):,} bytes"
        self.refused.add(f"{self._address}: {what} is dropped: {cause}")
        self._hangups.dropped()
        self._release(len(packet.data))

    def _release(self, size_bytes: int) -> None:
        self._size_bytes -= size_bytes
        self.delivered_bytes += size_bytes
        self._waiting_since_s = time.monotonic()
        self._changed.set()


def _reason(code: int) -> str:
    try:
        return str(ReasonCode(PacketTypes.PUBACK, identifier=code))
    except (KeyError, ValueError):
        return f"reason code {code}"


def _prefix(address: Address) -> str:
    prefix = address.path.strip("/") or "streamod"
    if set(prefix) & set("+#\0"):
        raise AddressError(f"{address}: a topic prefix cannot hold + or #")
    return prefix


async def _stop(*tasks: asyncio.Future[Any]) -> None:
    # Before Python 3.12, aiomqtt's waits can swallow a cancellation, so it is repeated until it takes.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)
    await asyncio.gather(*tasks, return_exceptions=True)
