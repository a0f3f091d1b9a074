"""The two MQTT packets that come with every message, PUBLISH and PUBACK (MQTT 5, sections 2.1, 3.3 and 3.4)."""

from collections.abc import Iterator
from typing import NamedTuple

PUBLISH, PUBACK = 0x30, 0x40
TYPE_MASK = 0xF0
SUCCESS = 0
_DUPLICATE, _QOS_1, _QOS_2, _RETAIN = 0x08, 0x02, 0x04, 0x01
_MORE_DIGITS = 0x80
_MAX_DIGITS = 4
_NO_PROPERTIES = b"\0"


class MalformedPacketError(ValueError):
    """The connection is of no more use."""


class Publication(NamedTuple):
    topic: str
    payload: bytes
    number: int | None  # None at QoS 0
    is_duplicate: bool
    is_retained: bool


class Framer:
    """Cuts a byte stream into packets."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._wanted_bytes = 0  # before there can be a whole packet

    def packets(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """The first byte and the body of each packet that `data` completes. Take them all."""
        if self._held:
            self._held += data
            if len(self._held) < self._wanted_bytes:
                return
            data = bytes(self._held)
        start = end = 0
        while start < len(data):
            if (length := _read_length(data, start + 1)) is None:
                break
            body_bytes, body_start = length
            if (end := body_start + body_bytes) > len(data):
                break
            yield data[start], data[body_start:end]
            start = end
        self._held, self._wanted_bytes = bytearray(data[start:]), end - start


def packet(first_byte: int, body: bytes) -> bytes:
    return b"%c%b%b" % (first_byte, _length(len(body)), body)


def publish(topic: bytes, payload: bytes, number: int, retain: bool, is_v5: bool) -> bytes:
    """At QoS 1."""
    body = (len(topic).to_bytes(2), topic, number.to_bytes(2), _NO_PROPERTIES if is_v5 else b"", payload)
    return packet(PUBLISH | _QOS_1 | retain, b"".join(body))


def puback(number: int) -> bytes:
    return b"%c\2%b" % (PUBACK, number.to_bytes(2))


def read_puback(body: bytes) -> tuple[int, int]:
    """The publication's number, and the reason code."""
    if len(body) < 2:
        raise MalformedPacketError("a PUBACK has no number")
    return body[0] << 8 | body[1], body[2] if len(body) > 2 else SUCCESS


def read_publish(first_byte: int, body: bytes, is_v5: bool) -> Publication:
    """Its properties are skipped."""
    if first_byte & _QOS_2:
        raise MalformedPacketError("a PUBLISH is above the QoS of its subscription")
    start = 2 + int.from_bytes(body[:2])
    topic, number = body[2:start].decode(errors="backslashreplace"), None
    if first_byte & _QOS_1:
        number = int.from_bytes(body[start : start + 2])
        start += 2
    if is_v5:
        start = sum(_read_length(body, start) or (len(body), 1))
    if start > len(body):
        raise MalformedPacketError("a PUBLISH ends within its header")
    return Publication(topic, body[start:], number, bool(first_byte & _DUPLICATE), bool(first_byte & _RETAIN))


def _length(count: int) -> bytes:
    digits = b""
    while count >= _MORE_DIGITS:
        digits += b"%c" % (count & 0x7F | _MORE_DIGITS)
        count >>= 7
    return b"%b%c" % (digits, count)


def _read_length(data: bytes, start: int) -> tuple[int, int] | None:
    """A variable byte integer and the place after it; None if the data ends first."""
    count = place = 0
    while start + place < len(data):
        digit = data[start + place]
        count |= (digit & 0x7F) << 7 * place
        place += 1
        if digit < _MORE_DIGITS:
            return count, start + place
        if place == _MAX_DIGITS:
            raise MalformedPacketError("a length has over four bytes")
    return None
