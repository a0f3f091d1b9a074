"""The two wire encodings, JSON and MessagePack. A payload is one measurement or an array of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Annotated, Any, Literal

import msgspec

from streamod.config import Frame
from streamod.formats.hints import Hints
from streamod.formats.records import Batch
from streamod.formats.tabular.columns import MEASUREMENT_TYPES
from streamod.formats.wire.fields import are_fields_or_unused, read_fields, with_observer
from streamod.messages import REFUSED_INPUT_CHARS, Measurement, Message, Refusal

UNREADABLE = (msgspec.MsgspecError, UnicodeDecodeError, RecursionError)
_UNUSABLE = (*UNREADABLE, ValueError, TypeError, OverflowError)
MAX_REFUSALS = 1000  # in one payload, whose rest is then refused as a whole
TOO_MANY_REFUSALS = f"over {MAX_REFUSALS:,} records of this payload are bad, and the rest is not read"
_LEGIBLE_BYTES = 2**16
_MAX_ELEMENTS = 2**19  # more than there is room for, if they are measurements


class _PlainWithExtras(Measurement):
    """A measurement whose own fields need no interpreting."""

    type: Literal[MEASUREMENT_TYPES]  # type: ignore[valid-type]
    frame: Frame | None = None


class _Plain(_PlainWithExtras, forbid_unknown_fields=True):
    """One with no other fields, which the decoder finds out at no cost."""


def _as_measurements(decoded: list[Any], hints: Hints) -> list[Measurement]:
    for each in decoded:
        each.__class__ = Measurement  # the two are laid out alike, and a copy would double the time
    return with_observer(decoded, hints) if hints.observer else decoded


class Encoding(ABC):
    def __init__(self, codec: ModuleType) -> None:
        self._encoder = codec.Encoder()
        self._plain = codec.Decoder(_Plain)
        self._plain_with_extras = codec.Decoder(_PlainWithExtras)
        self._keys = codec.Decoder(dict[str, msgspec.Raw])
        self._payload = codec.Decoder(_Plain | list[_Plain])
        self._fields = codec.Decoder(dict[str, Any])
        elements = Annotated[list[msgspec.Raw], msgspec.Meta(max_length=_MAX_ELEMENTS)]
        self._fields_or_elements = codec.Decoder(dict[str, Any] | elements)

    def encode(self, item: Message | Sequence[Measurement]) -> bytes:
        """One payload."""
        payload: bytes = self._encoder.encode(item)
        return payload

    @abstractmethod
    def encode_stream(self, items: Sequence[Message] | Sequence[Measurement]) -> bytes:
        """The items one after another, for a byte stream."""

    def encode_arrays(self, items: Sequence[Message] | Sequence[Measurement], max_bytes: int) -> Iterator[bytes]:
        """The items as a few arrays, each within `max_bytes` unless one item alone exceeds that."""
        framing_bytes = 5  # brackets, or an array's header
        array: list[msgspec.Raw] = []
        size_bytes = framing_bytes
        for element in map(self._encoder.encode, items):
            if array and size_bytes + len(element) > max_bytes:
                yield self._encoder.encode(array)
                array, size_bytes = [], framing_bytes
            array.append(msgspec.Raw(element))
            size_bytes += len(element) + 1
        if array:
            yield self._encoder.encode(array)

    def decode_each(self, frames: Sequence[bytes], hints: Hints) -> list[Measurement] | None:
        """The fast path: a measurement from every frame, or None if any frame is something else."""
        with suppress(*UNREADABLE):
            return _as_measurements(list(map(self._plain.decode, frames)), hints)
        with suppress(*_UNUSABLE):
            layouts = dict.fromkeys(map(tuple, map(self._keys.decode, frames)))
            if all(are_fields_or_unused(keys, hints) for keys in layouts):
                return _as_measurements(list(map(self._plain_with_extras.decode, frames)), hints)
        return None

    def decode(self, payload: bytes, source: str, batch: Batch, hints: Hints) -> None:
        """Add a payload's records to `batch`. A bad element of an array refuses only itself."""
        try:
            decoded = self._payload.decode(payload)
        except UNREADABLE:
            self._interpret(payload, source, batch, hints)
            return
        if isinstance(decoded, Measurement):
            decoded.__class__ = Measurement
            batch.add(with_observer([decoded], hints)[0] if hints.observer else decoded, source)
        else:
            batch.extend(Batch([*_as_measurements(decoded, hints)], [f"{source}[{k}]" for k in range(len(decoded))]))

    def _interpret(self, payload: bytes, source: str, batch: Batch, hints: Hints) -> None:
        try:
            decoded = self._fields_or_elements.decode(payload)
            if isinstance(decoded, dict):
                for measurement in read_fields(decoded, hints):
                    batch.add(measurement, source)
                return
        except _UNUSABLE as error:
            batch.refuse(_reason(error), source, self._legible(payload))
            return
        refused = 0
        for k, element in enumerate(decoded):
            try:
                for measurement in read_fields(self._fields.decode(element), hints):
                    batch.add(measurement, f"{source}[{k}]")
            except _UNUSABLE as fault:
                refused += 1
                reason = _reason(fault) if refused <= MAX_REFUSALS else TOO_MANY_REFUSALS
                batch.refuse(reason, f"{source}[{k}]", self._legible(bytes(element)))
                if refused > MAX_REFUSALS:
                    return

    @abstractmethod
    def _legible(self, payload: bytes) -> bytes:
        """The payload as a person would want to see it in a refusal."""


class _Json(Encoding):
    def encode_stream(self, items: Sequence[Message] | Sequence[Measurement]) -> bytes:
        lines: bytes = self._encoder.encode_lines(items)
        return lines

    def _legible(self, payload: bytes) -> bytes:
        return payload


class _MessagePack(Encoding):
    def encode_stream(self, items: Sequence[Message] | Sequence[Measurement]) -> bytes:
        return b"".join(map(self._encoder.encode, items))

    def _legible(self, payload: bytes) -> bytes:
        try:
            return msgspec.json.encode(msgspec.msgpack.decode(payload[:_LEGIBLE_BYTES]))
        except (*UNREADABLE, TypeError, ValueError, OverflowError):
            return as_hex(payload)


JSON, MSGPACK = _Json(msgspec.json), _MessagePack(msgspec.msgpack)
ENCODINGS: dict[str, Encoding] = {"json": JSON, "msgpack": MSGPACK}


# A refusal is wrapped in an array, which tells it from a measurement.
_PACKED_BATCH = msgspec.msgpack.Decoder(tuple[list[Measurement | tuple[Refusal]], list[str]])


def pack_batch(batch: Batch) -> bytes:
    """A batch exactly, for a journal or another process. A record that cannot be packed is made a refusal, in place."""
    try:
        return msgspec.msgpack.encode(([(r,) if type(r) is Refusal else r for r in batch.records], batch.sources))
    except OverflowError:  # JSON's integers have no bound
        for k, record in enumerate(batch.records):
            try:
                msgspec.msgpack.encode(record)
            except OverflowError:
                text = msgspec.json.encode(record).decode()[:REFUSED_INPUT_CHARS]
                batch.records[k] = Refusal("an integer is out of range", batch.sources[k], text)
        return pack_batch(batch)


def unpack_batch(packed: bytes) -> Batch:
    records, sources = _PACKED_BATCH.decode(packed)
    return Batch([record[0] if isinstance(record, tuple) else record for record in records], sources)


def as_hex(data: bytes | bytearray) -> bytes:
    return data[:REFUSED_INPUT_CHARS].hex(" ").encode()


def _reason(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "record is nested too deeply"
    if isinstance(error, UnicodeDecodeError):
        return "text is not UTF-8"
    if not isinstance(error, msgspec.MsgspecError):
        return str(error)
    cause, _, place = str(error).replace("`", "").partition(" - at $")
    if isinstance(error, msgspec.ValidationError):
        cause = cause.replace("Object missing required", "missing").replace("Expected", "expected")
    return f"{place.lstrip('.')}: {cause}" if place else cause
