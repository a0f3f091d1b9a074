"""The other end of a service's output."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Iterator
from typing import Any, get_args

import msgpack
import msgspec

from streamod.messages import Message
from streamod.service.transports import BATCH_TOPIC, encoding_at
from streamod_adapters import Address, AddressError, Chunk, Inbox, adapter_for

log = logging.getLogger(__name__)

_KINDS = [kind.__struct_config__.tag for kind in get_args(Message)]
_UNREADABLE = msgspec.MsgspecError, ValueError, RecursionError, msgpack.UnpackException
_MAX_MESSAGE_BYTES = 16 * 2**20


async def subscribe(url: str) -> AsyncGenerator[Message, None]:
    """The messages of a running service, as they are published: `async for message in streamod.subscribe(url)`.

    Over MQTT it begins with each object's latest estimate, unless the output is batched. Over MQTT and NATS it waits
    for an absent broker, and connects again after a break. Over TCP it ends when the service does, and with a file at
    the file's end. What is no message is logged and left out.

    Args:
        url: The service's `--out`. Credentials and certificates come from the same variables as for the service.

    Raises:
        ValueError: If the URL cannot be used.
        OSError: If a TCP connection is refused or breaks.
    """
    address = Address.parse(str(url))
    encoding_at(address)
    if (listen := getattr(adapter_for(address), "subscribe", None)) is None:
        raise AddressError(f"{address}: its adapter has no `subscribe`")
    inbox = Inbox()
    decoder = _Decoder(address)
    listener = asyncio.create_task(listen(address, inbox, [BATCH_TOPIC] if address.batch_bytes else _KINDS))
    listener.add_done_callback(lambda _: inbox.close())
    try:
        while chunks := await inbox.take():
            for chunk in chunks:
                for message in decoder.messages(chunk):
                    yield message
                if chunk.acknowledge:
                    chunk.acknowledge()
        listener.result()
    finally:
        listener.cancel()
        await asyncio.gather(listener, return_exceptions=True)


class _Decoder:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._is_json = address.encoding == "json"
        codec = msgspec.json if self._is_json else msgspec.msgpack
        self._decoder = codec.Decoder(list[Message] if address.batch_bytes else Message)
        self._unended_line = b""
        self._unpacker = msgpack.Unpacker(max_buffer_size=_MAX_MESSAGE_BYTES)
        self._has_warned = False

    def messages(self, chunk: Chunk) -> Iterator[Message]:
        if chunk.gap:
            log.warning("%s", chunk.gap.text)
            return
        for payload in self._payloads(chunk):
            try:
                decoded: Any = self._decoder.decode(payload)
            except _UNREADABLE as error:
                if not self._has_warned:
                    log.warning("%s: what is not a message is left out; is ?encoding= right? %s", self._address, error)
                self._has_warned = True
            else:
                yield from decoded if self._address.batch_bytes else [decoded]

    def _payloads(self, chunk: Chunk) -> list[bytes]:
        if not chunk.stream:
            return [chunk.data] if chunk.data else []
        if self._is_json:
            *lines, rest = (self._unended_line + chunk.data).split(b"\n")
            self._unended_line = rest[-_MAX_MESSAGE_BYTES:]
            return [line for line in lines if line.strip()]
        try:
            self._unpacker.feed(chunk.data)
            return [msgpack.packb(item) for item in self._unpacker]
        except _UNREADABLE:
            raise AddressError(f"{self._address}: what it sends is not MessagePack") from None
