"""Joins URLs to the service: picks the adapter and the encoding, and packs messages as the transport needs them."""

from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager
from functools import partial

from streamod.engine.messages import Estimate, Measurement, Message
from streamod.formats.names import escape
from streamod.formats.wire import ENCODINGS, Encoding
from streamod_adapters import Address, AddressError, Inbox, Packet, adapter_for

Input = Callable[[Inbox, Callable[[], object]], Coroutine[None, None, None]]  # `Adapter.receive`, given its address
Output = Callable[[Sequence[Message]], Awaitable[None]]

# One topic for all objects, since MQTT promises order only within a topic.
_RECORDING_TOPIC = "measurements/recording"


def input_at(url: str) -> Input:
    address = Address.parse(url)
    return partial(adapter_for(address).receive, address)


@asynccontextmanager
async def output_at(url: str) -> AsyncIterator[Output]:
    address = Address.parse(url)
    encoding = _encoding(address)
    async with adapter_for(address).publish(address) as sink:

        async def publish(messages: Sequence[Message]) -> None:
            if sink.payload_bytes is None:
                await sink.write([Packet(encoding.encode_stream(messages))])
            else:
                await sink.write([Packet(encoding.encode(m), _topic(m), isinstance(m, Estimate)) for m in messages])

        yield publish


@asynccontextmanager
async def service_at(url: str) -> AsyncIterator[Callable[[Sequence[Measurement]], Awaitable[None]]]:
    """The way to send measurements to the service that has `url` as an input."""
    address = Address.parse(url)
    encoding = _encoding(address)
    async with adapter_for(address).send(address) as sink:

        async def send(measurements: Sequence[Measurement]) -> None:
            if sink.payload_bytes is None:
                await sink.write([Packet(encoding.encode_stream(measurements))])
            else:
                arrays = encoding.encode_arrays(measurements, sink.payload_bytes)
                await sink.write([Packet(array, _RECORDING_TOPIC) for array in arrays])

        yield send


def _topic(message: Message) -> str:
    return message.kind if message.object is None else f"{message.kind}/{escape(message.object)}"


def _encoding(address: Address) -> Encoding:
    if address.encoding not in ENCODINGS:
        raise AddressError(f"{address}: unknown encoding {address.encoding!r}; use {' or '.join(ENCODINGS)}")
    return ENCODINGS[address.encoding]
