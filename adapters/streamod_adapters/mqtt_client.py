"""One connection to an MQTT broker, and the loop that makes one after another."""

import asyncio
import hashlib
import logging
import secrets
import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import aiomqtt
from aiomqtt import MqttError, ProtocolVersion
from paho.mqtt.client import ConnectFlags, DisconnectFlags
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamod_adapters import Address, mqtt_packets
from streamod_adapters.mqtt_packets import PUBACK, PUBLISH, SUCCESS, TYPE_MASK, Framer, Publication
from streamod_adapters.security import client_tls, secret

log = logging.getLogger(__name__)

VERSIONS = [ProtocolVersion.V5, ProtocolVersion.V311]
_VARIABLES = "STREAMOD_MQTT"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0
_REPLY_S = 5.0
_KEEPALIVE_S = 30
_BRIEF_SESSION_S, _LASTING_SESSION_S = 300, 7 * 86400
_RECEIVE_MAXIMUM = 8192  # messages in flight to us do not count against the broker's queue, 1,000 by default
_USUAL_WINDOW, _WIDEST_WINDOW = 20, 256
_READ_BYTES = 2**16  # more than a TLS record, so TLS holds nothing back that the socket would not announce
_LAST_NUMBER = 2**16 - 1
_LONE_PUBACK_S = 0.003  # on a quiet connection it waits, so that writing it does not hold up the answer to its message
_LARGEST_PACKET_BYTES = 2**28 - 1
_PUBLISH_HEADER_BYTES = 10  # the fixed header at its longest, the topic's length, the packet's number, no properties
BRIEF_CONNECTION_S = 10.0


class Limits(NamedTuple):
    """What a broker announces in its CONNACK (MQTT 5, section 3.2.2.3). Under 3.1.1 it announces nothing."""

    window: int = _USUAL_WINDOW  # the publications that may be unconfirmed at once
    qos: int = 1
    retains: bool = True
    packet_bytes: int = _LARGEST_PACKET_BYTES

    @classmethod
    def announced(cls, properties: Properties | None) -> "Limits":
        return cls(
            window=min(getattr(properties, "ReceiveMaximum", _WIDEST_WINDOW), _WIDEST_WINDOW),
            qos=min(getattr(properties, "MaximumQoS", 1), 1),
            retains=bool(getattr(properties, "RetainAvailable", True)),
            packet_bytes=getattr(properties, "MaximumPacketSize", _LARGEST_PACKET_BYTES),
        )

    def payload_bytes(self, topic: bytes) -> int:
        return self.packet_bytes - _PUBLISH_HEADER_BYTES - len(topic)


class Client(aiomqtt.Client):
    """aiomqtt's connection, with PUBLISH and PUBACK read and written here, many to a system call.

    aiomqtt acknowledges a message on receipt, drops what its queue cannot hold, and spends a task on each publication.
    paho, beneath it, makes four system calls and several objects for each. It is still given all other packets.
    """

    def __init__(self, on_message: "Callable[[Client, Publication], object] | None", **options: Any) -> None:
        super().__init__(max_inflight_messages=0, **options)
        self.on_confirmations: Callable[[list[tuple[int, int]]], object] | None = None  # numbers and reason codes
        self.is_v5 = options["protocol"] == ProtocolVersion.V5
        self.limits = Limits()
        self.session_present = False
        self.has_subscribed = False  # the broker has answered a SUBSCRIBE on this connection
        self.timed_out = False  # the connection ended because the broker fell silent
        self._farewell = ""  # the reason in the broker's DISCONNECT
        self._fault = ""  # in a packet of the broker's
        self.reached = False  # something listens at the address
        self._deliver = on_message
        self._awaits_socket = False
        self._framer = Framer()
        self._unwritten: list[bytes] = []
        self._written_s = 0.0
        self._number = 0  # of the last publication
        self._for_paho = bytearray()
        self._receive = self._client._sock_recv
        self._client._sock_recv = self._read_for_paho  # type: ignore[method-assign]
        self._client.disable_logger()

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None and not self._disconnected.done()

    @property
    def cause_of_loss(self) -> str:
        if self._farewell:
            return f"the broker hung up: {self._farewell}"
        if self._fault:
            return f"the broker breaks the protocol: {self._fault}"
        return "connection lost: the broker does not answer" if self.timed_out else "connection lost"

    def acknowledge(self, number: int) -> None:
        """Does nothing once the connection is lost: the broker will send the message again."""
        self._unwritten.append(mqtt_packets.puback(number))
        if len(self._unwritten) == 1 and self._loop.time() > self._written_s + _LONE_PUBACK_S:
            self._loop.call_later(_LONE_PUBACK_S, self.flush)
        elif len(self._unwritten) <= 2:
            self._loop.call_soon(self.flush)

    def post(self, topic: bytes, payload: bytes, retain: bool) -> int:
        """Queue a publication for `flush`, and return the number that its confirmation will have.

        At QoS 0 it is confirmed once it is written.
        """
        retain = retain and self.limits.retains
        if not self.limits.qos:
            return self._client.publish(topic.decode(), payload, 0, retain).mid
        self._number = self._number % _LAST_NUMBER + 1
        self._unwritten.append(mqtt_packets.publish(topic, payload, self._number, retain, self.is_v5))
        return self._number

    def flush(self) -> None:
        """Write what is queued now, which spares the turns of the event loop that waiting for the socket takes."""
        with self._failing_the_connection():
            if unwritten := self._unwritten:  # through paho's queue, or its own packets could land within ours
                self._unwritten, self._written_s = [], self._loop.time()
                self._client._packet_queue(PUBLISH, b"".join(unwritten), mid=0, qos=1)
            if self._client.want_write():
                self._client.loop_write()
            if self._client.want_write() and (link := self._client.socket()) is not None:
                self._loop.add_writer(link.fileno(), self.flush)
                self._awaits_socket = True

    def pause_reading(self) -> None:
        if (link := self._client.socket()) is not None:
            self._loop.remove_reader(link.fileno())

    def resume_reading(self) -> None:
        if (link := self._client.socket()) is not None:
            self._loop.add_reader(link.fileno(), self._read)

    async def is_lost_within(self, timeout_s: float | None) -> bool:
        if self.is_open:  # aiomqtt forgets a loss that comes right behind the CONNACK
            await asyncio.wait([self._disconnected], timeout=timeout_s)
        if self._disconnected.done():
            self._disconnected.exception()  # or asyncio logs that nobody has looked at it
        return not self.is_open

    async def __aexit__(self, *failure: Any) -> None:
        self.flush()  # acknowledgements go before the DISCONNECT
        await super().__aexit__(*failure)

    def _read(self) -> None:
        """Many packets to a turn of the event loop, so that they share a journal entry."""
        try:
            data = self._receive(_READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        with self._failing_the_connection():
            confirmations = []
            try:
                for first_byte, body in self._framer.packets(data):
                    if first_byte == PUBACK:
                        confirmations.append(mqtt_packets.read_puback(body))
                    elif first_byte & TYPE_MASK != PUBLISH:
                        self._hand_to_paho(mqtt_packets.packet(first_byte, body))
                    elif self._deliver:
                        self._deliver(self, mqtt_packets.read_publish(first_byte, body, self.is_v5))
            except mqtt_packets.MalformedPacketError as error:
                self._fault, data = str(error), b""
            if confirmations and self.on_confirmations:
                self.on_confirmations(confirmations)
            if not data:
                self._hand_to_paho(b"")

    def _hand_to_paho(self, packet: bytes) -> None:
        """It takes no bytes for the end of the connection."""
        self._for_paho[:] = packet
        self._client.loop_read()

    def _read_for_paho(self, bufsize: int) -> bytes:
        data = bytes(self._for_paho[:bufsize])
        del self._for_paho[:bufsize]
        return data

    @contextmanager
    def _failing_the_connection(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _on_socket_register_write(self, *_: Any) -> None:
        soon = self._loop.call_soon if self._connected.done() else self._loop.call_soon_threadsafe
        soon(self.flush)

    def _on_socket_unregister_write(self, _client: object, _userdata: object, link: Any) -> None:
        if self._awaits_socket:
            self._awaits_socket = False
            self._loop.remove_writer(link.fileno())

    def _on_socket_open(self, *_: Any) -> None:
        """Called on the thread that connects."""
        self.reached = True
        self._loop.call_soon_threadsafe(self._start_reading)

    def _start_reading(self) -> None:
        self.resume_reading()
        self._misc_task = self._loop.create_task(self._misc_loop())  # which keeps the connection alive

    def _on_connect(
        self, client: Any, userdata: Any, flags: ConnectFlags, reason: ReasonCode, properties: Properties | None = None
    ) -> None:
        self.session_present = flags.session_present
        if self.is_v5:
            self.limits = Limits.announced(properties)
        super()._on_connect(client, userdata, flags, reason, properties)

    def _on_disconnect(
        self,
        client: Any,
        userdata: Any,
        flags: DisconnectFlags,
        reason: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            self._farewell = ": ".join(filter(None, [str(reason), getattr(properties, "ReasonString", "")]))
        self.timed_out |= reason == "Keep alive timeout"
        super()._on_disconnect(client, userdata, flags, reason, properties)

    def _on_subscribe(self, *arguments: Any, **options: Any) -> None:
        self.has_subscribed = True
        super()._on_subscribe(*arguments, **options)

    def _on_publish(self, _client: object, _userdata: object, mid: int, *_: object) -> None:
        self._loop.call_soon(self._confirm_written, mid)  # not now, as this is within a `flush`

    def _confirm_written(self, number: int) -> None:
        if self.on_confirmations:
            self.on_confirmations([(number, SUCCESS)])


class Broker:
    """The way to a broker. A receiver has `on_message`; with a `session` the broker knows it again after a restart."""

    def __init__(
        self,
        address: Address,
        on_message: Callable[[Client, Publication], object] | None = None,
        session: str | None = None,
    ) -> None:
        """Raises `AddressError` for a secret or a certificate that cannot be used."""
        self._address, self._on_message, self._lasting = address, on_message, session is not None
        self.failed_attempts = 0  # to connect, in all
        self.brief_connections = 0  # in a row, with no failed attempt between them
        self.tried = asyncio.Event()  # the first attempt to connect has had its outcome
        name = f"{session or secrets.token_hex()} {address.path.strip('/')}"
        self._options = {
            "hostname": address.host,
            "port": address.port or _PORTS[address.scheme],
            "identifier": f"streamod{hashlib.sha256(name.encode()).hexdigest()[:14]}",  # all brokers allow 23 letters
            "username": address.username or secret(f"{_VARIABLES}_USERNAME"),
            "password": address.password or secret(f"{_VARIABLES}_PASSWORD"),
            "tls_context": client_tls(_VARIABLES, identified=True) if address.scheme == "mqtts" else None,
            "timeout": _REPLY_S,
            "keepalive": _KEEPALIVE_S,
            "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        }

    async def stay_connected(
        self, use: Callable[[Client], Awaitable[None]], before_each: Callable[[], Awaitable[None]] | None = None
    ) -> NoReturn:
        """Run `use` on one connection after another, in MQTT 5 unless the broker will only have 3.1.1.

        `use` returns, or raises `MqttError`, when its connection is lost.
        """
        versions, failures, told = VERSIONS, 0, ""
        while True:
            if before_each:
                await before_each()
            for version in versions:
                client = self._client(version)
                connected_s, error = None, None
                try:
                    async with client:
                        connected_s = time.monotonic()
                        if told and self.brief_connections <= 1:  # a run of brief ones must not flood the log
                            log.warning("%s: connected", self._address)
                        self.tried.set()
                        await use(client)
                except MqttError as raised:
                    error = raised
                if connected_s is not None or not client.reached:
                    break
            self.tried.set()
            if connected_s is None:
                cause = str(error)
                failures += 1
                self.failed_attempts += 1
                self.brief_connections = 0
            else:
                cause = client.cause_of_loss
                versions, failures = [version], 1
                is_brief = time.monotonic() - connected_s < BRIEF_CONNECTION_S
                self.brief_connections = self.brief_connections + 1 if is_brief else 0
            if cause != told or (connected_s is not None and self.brief_connections <= 2):
                log.warning("%s: %s; trying again", self._address, told := cause)
            await asyncio.sleep(min(_FIRST_RETRY_S * failures, _LONGEST_RETRY_S))

    def _client(self, version: ProtocolVersion) -> Client:
        options: dict[str, Any] = {}
        if self._on_message and version == ProtocolVersion.V5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _LASTING_SESSION_S if self._lasting else _BRIEF_SESSION_S
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            options = {"clean_start": False, "properties": properties}
        elif self._lasting:  # under 3.1.1 a kept session never expires, so only a service that will be back asks
            options = {"clean_session": False}
        return Client(self._on_message, protocol=version, **self._options, **options)
