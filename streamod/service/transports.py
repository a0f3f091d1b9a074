"""Joins URLs to the service: picks the adapter and the encoding, and packs messages as the transport needs them."""

from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Sequence
from contextlib import asynccontextmanager
from functools import lru_cache, partial
from pathlib import Path

from streamod.formats.names import escape
from streamod.formats.wire.encodings import ENCODINGS, Encoding
from streamod.messages import Estimate, Measurement, Message
from streamod.service.thinning import Thinning, is_thinned
from streamod_adapters import Address, AddressError, Inbox, Packet, Sink, adapter_for

Input = Callable[[Inbox, Callable[[], object]], Coroutine[None, None, None]]  # `Adapter.receive`, given its address
Output = Callable[[Sequence[Message]], Awaitable[None]]

# One topic for all objects, since MQTT promises order only within a topic.
_RECORDING_TOPIC = "measurements/recording"
BATCH_TOPIC = "batch"  # likewise
_CACHED_TOPICS = 2**17


class TransportOutput:
    """An `Output` through a transport."""

    def __init__(
        self, sink: Sink, encoding: Encoding, batch_bytes: int | None = None, thinning: Thinning | None = None
    ) -> None:
        self.sink, self._encoding, self._batch_bytes, self._thinning = sink, encoding, batch_bytes, thinning

    async def __call__(self, messages: Sequence[Message]) -> None:
        if self._thinning and not (messages := self._thinning.kept(messages)):
            return
        if self.sink.payload_bytes is None:
            await self.sink.write([Packet(self._encoding.encode_stream(messages))])
        elif self._batch_bytes:
            size_bytes = min(self._batch_bytes, self.sink.payload_bytes)
            arrays = self._encoding.encode_arrays(messages, size_bytes)
            await self.sink.write([Packet(array, BATCH_TOPIC) for array in arrays])
        else:
            await self.sink.write(packets_of(messages, self._encoding))


def packets_of(messages: Sequence[Message], encoding: Encoding) -> list[Packet]:
    """One for each message."""
    return [Packet(encoding.encode(m), _topic(type(m), m.object), type(m) is Estimate) for m in messages]


def input_at(address: Address) -> Input:
    return partial(adapter_for(address).receive, address)


def check_drop_folders(inputs: Sequence[Address], outputs: Sequence[Address], state: Path | None) -> None:
    """Raises `AddressError` if the service would write where it takes files from."""
    written = [Path(each.path).resolve().parent for each in outputs if each.scheme == "file" and each.path != "-"]
    if state:
        written.append(state.resolve())
    for source in inputs:
        if source.scheme == "file" and source.path and Path(source.path).resolve() in written:
            raise AddressError(f"{source} holds an output or the state, so the service would read its own files")


@asynccontextmanager
async def output_at(address: Address, latest: Iterable[Message] = ()) -> AsyncIterator[TransportOutput]:
    """`latest` are the newest messages that an earlier run is known to have delivered."""
    encoding = encoding_at(address)
    thinning = Thinning(address, latest) if is_thinned(address) else None
    async with adapter_for(address).publish(address) as sink:
        yield TransportOutput(sink, encoding, address.batch_bytes, thinning)


async def settle(outputs: Sequence[Output]) -> None:
    """Wait until each transport has made sure of all that it was given before the call."""
    for output in outputs:
        if isinstance(output, TransportOutput):
            await output.sink.settle()


def delivered_bytes(outputs: Sequence[Output]) -> int:
    return sum(getattr(output.sink, "delivered_bytes", 0) for output in outputs if isinstance(output, TransportOutput))


def are_working(inbox: Inbox, outputs: Sequence[TransportOutput]) -> bool:
    """Whether every broker, of an input or an output, is there and answers."""
    inputs_work = all(check() for check in inbox.health_checks)
    return inputs_work and all(getattr(output.sink, "is_working", True) for output in outputs)


@asynccontextmanager
async def service_at(url: str) -> AsyncIterator[Callable[[Sequence[Measurement]], Awaitable[None]]]:
    """The way to send measurements to the service that has `url` as an input."""
    address = Address.parse(url)
    encoding = encoding_at(address)
    async with adapter_for(address).send(address) as sink:

        async def send(measurements: Sequence[Measurement]) -> None:
            if sink.payload_bytes is None:
                await sink.write([Packet(encoding.encode_stream(measurements))])
            else:
                arrays = encoding.encode_arrays(measurements, sink.payload_bytes)
                await sink.write([Packet(array, _RECORDING_TOPIC) for array in arrays])

        yield send


@lru_cache(maxsize=_CACHED_TOPICS)
def _topic(kind: type[Message], name: str | None) -> str:
    tag = str(kind.__struct_config__.tag)
    return tag if name is None else f"{tag}/{escape(name)}"


def encoding_at(address: Address) -> Encoding:
    if address.encoding not in ENCODINGS:
        raise AddressError(f"{address}: unknown encoding {address.encoding!r}; use {' or '.join(ENCODINGS)}")
    return ENCODINGS[address.encoding]
