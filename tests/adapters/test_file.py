import asyncio
import os

import pytest

from streamod_adapters import AddressError, Packet
from tests.adapters.loopback import publishing, receiving


async def test_output_appends_and_input_ends(tmp_path):
    path = str(tmp_path / "stream")
    for data in (b"a" * 3_000_000 + b"\n", b"b"):
        async with publishing(path) as sink:
            await sink.write([Packet(data)])
    async with receiving(f"file://{path}") as receiver:
        assert await receiver.stream() == b"a" * 3_000_000 + b"\nb"
        await receiver.task


async def test_a_named_pipe_is_ready_before_it_has_a_writer_and_is_read_as_it_fills(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    async with receiving(str(path)) as receiver:
        with await asyncio.to_thread(path.open, "wb", buffering=0) as pipe:
            pipe.write(b"live")
            assert [chunk.data for chunk in await receiver.chunks(1)] == [b"live"]


@pytest.mark.parametrize("opening", [receiving, publishing])
async def test_an_unusable_path_is_named(tmp_path, opening):
    with pytest.raises(AddressError, match="absent/file: No such file"):
        async with opening(str(tmp_path / "absent" / "file")):
            pass


@pytest.mark.parametrize(
    ("last", "mended"),
    [(b'{"kind":"estim', b""), (b'{"k', b""), (b'{"kind":"a"}', b'{"kind":"a"}\n'), (b"my note", b"my note\n")],
)
async def test_only_half_a_message_is_removed_before_appending(tmp_path, last, mended):
    (path := tmp_path / "stream").write_bytes(b"old\n" + last)
    async with publishing(str(path)) as sink:
        await sink.write([Packet(b"new\n")])
        await sink.settle()
    assert path.read_bytes() == b"old\n" + mended + b"new\n"
