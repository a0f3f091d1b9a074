"""A dispatcher as bytes, and back.

A checkpoint has two parts. The exact one is every object as it stands, and serves only the code and config that wrote
it. The portable one, `essentials`, serves any later release and any config.
"""

import hashlib
import zlib
from functools import cache, lru_cache
from pathlib import Path

import msgspec

from streamod.dynamics.gravity import field_table
from streamod.engine.dispatcher import Dispatcher, tracks_of
from streamod.engine.essentials import essentials, taken_up
from streamod.engine.graph import PACKAGES, Flattener, Nodes, rebuild
from streamod.engine.world import World

VERSION = 1
_MAGIC = b"streamod checkpoint "
_HEADER_SIZE = len(_MAGIC) + 6  # then the version in two bytes, and the body's CRC-32 in four


class CheckpointError(ValueError):
    """The bytes cannot be made into a dispatcher."""


class _Body(msgspec.Struct):
    fingerprint: str
    exact: Nodes
    portable: Nodes
    buffers: list[bytes]


@lru_cache(maxsize=4)
def fingerprint(world: World) -> str:
    """A digest of the engine's source and the config. `restore` needs it to be what it was."""
    return hashlib.sha256(_source_digest() + msgspec.json.encode(world.config, order="sorted")).hexdigest()[:16]


def save(dispatcher: Dispatcher) -> bytes:
    world, tracks = tracks_of(dispatcher)
    buffers: dict[bytes, int] = {}
    exact = Flattener(buffers, _shared(world)).flatten(dispatcher)
    portable = Flattener(buffers).flatten([essentials(track) for track in tracks])
    body = msgspec.msgpack.encode(_Body(fingerprint(world), exact, portable, list(buffers)))
    return _MAGIC + VERSION.to_bytes(2) + zlib.crc32(body).to_bytes(4) + body


def restore(world: World, data: bytes) -> Dispatcher:
    """One that goes on exactly as the saved one would have."""
    body = _open(data)
    if body.fingerprint != fingerprint(world):
        raise CheckpointError("it was written under another config or release")
    dispatcher: Dispatcher = rebuild(body.exact, body.buffers, _shared(world))
    return dispatcher


def salvage(world: World, data: bytes) -> Dispatcher:
    """One that has filtered each track's window again. What that changes is among its next messages."""
    body = _open(data)
    tracks = (taken_up(world, stored) for stored in rebuild(body.portable, body.buffers))
    return Dispatcher(world, taken_up=[track for track in tracks if track is not None])


def _open(data: bytes) -> _Body:
    header, body = data[len(_MAGIC) : _HEADER_SIZE], memoryview(data)[_HEADER_SIZE:]
    if not data.startswith(_MAGIC):
        raise CheckpointError("it is not a checkpoint")
    if (version := int.from_bytes(header[:2])) > VERSION:
        raise CheckpointError(f"it has format version {version}, and this release reads up to {VERSION}")
    if not body or zlib.crc32(body) != int.from_bytes(header[2:]):
        raise CheckpointError("it is damaged: its checksum is wrong")
    return msgspec.msgpack.decode(body, type=_Body)


def _shared(world: World) -> list[object]:
    return [world, world.config, world.clock, world.almanac, world.sites, field_table()]


@cache
def _source_digest() -> bytes:
    root = Path(__file__).parents[1]
    files = sorted(file for package in PACKAGES for file in (root / package).glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
