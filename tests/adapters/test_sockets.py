import asyncio
import socket

import pytest

from streamod_adapters import AddressError, Packet, tcp
from tests.adapters.loopback import free_port, publishing, receiving, sending, until


async def test_tcp_carries_a_stream_longer_than_the_inbox():
    url, data = f"tcp://:{free_port()}", bytes(range(256)) * 20_000

    async def send():
        async with sending(url) as sink:
            await sink.write([Packet(data)])

    async with receiving(url) as receiver:
        received, _ = await asyncio.gather(receiver.stream(), send())
    assert received == data


async def test_tcp_keeps_what_has_arrived_when_it_stops():
    port = free_port()
    async with receiving(f"tcp://:{port}") as receiver:
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(b"first")
            [first] = await receiver.chunks(1)
            assert first.origin == f"tcp://127.0.0.1:{client.getsockname()[1]}"
            client.sendall(b"last")
            await receiver.stop()
            assert await receiver.stream() == b"last"


async def test_each_tcp_subscriber_gets_the_messages_from_then_on():
    port, clients = free_port(), []
    async with publishing(f"tcp://:{port}") as sink:
        for data in (b"one ", b"two "):
            clients.append(await asyncio.open_connection("127.0.0.1", port))
            clients[-1][1].write_eof()
            await until(lambda: len(sink.subscribers) == len(clients))
            await sink.write([Packet(data)])
    assert [await reader.read() for reader, _ in clients] == [b"one two ", b"two "]


async def test_a_stalled_tcp_subscriber_is_cut_off_and_the_others_go_on(monkeypatch, caplog):
    monkeypatch.setattr(tcp, "SUBSCRIBER_BACKLOG_BYTES", 2**20)
    port, data = free_port(), b"x" * 2**18
    async with publishing(f"tcp://:{port}") as sink:
        with socket.create_connection(("127.0.0.1", port)):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            await until(lambda: len(sink.subscribers) == 2)
            for _ in range(100):
                await sink.write([Packet(data)])
                assert await reader.readexactly(len(data)) == data
            assert len(sink.subscribers) == 1
    writer.close()
    assert caplog.text.count("cut off") == 1


async def test_sending_to_no_listener_names_the_address():
    url = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(ConnectionError, match=f"{url}: Connection refused"):
        async with sending(url):
            pass


@pytest.mark.parametrize("opening", [sending, publishing])
async def test_udp_keeps_datagrams_apart(opening):
    url, packets = f"udp://:{free_port(socket.SOCK_DGRAM)}", [Packet(b"%d" % k) for k in range(50)]
    async with receiving(url) as receiver, opening(url) as sink:
        await sink.write(packets)
        chunks = await receiver.chunks(len(packets))
    assert [(chunk.data, chunk.stream) for chunk in chunks] == [(packet.data, False) for packet in packets]


@pytest.mark.parametrize(("scheme", "kind"), [("tcp", socket.SOCK_STREAM), ("udp", socket.SOCK_DGRAM)])
async def test_a_port_in_use_is_named(scheme, kind):
    url = f"{scheme}://127.0.0.1:{free_port(kind)}"
    async with receiving(url):
        with pytest.raises(AddressError, match=f"{url}: .*in use"):
            async with receiving(url):
                pass
