"""Our PUBLISH and PUBACK beside paho's, through a real broker; and what no broker would send."""

import asyncio

import aiomqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamod_adapters import Packet, mqtt_client
from streamod_adapters.mqtt_packets import Framer, MalformedPacketError, read_publish
from tests.adapters.loopback import MOSQUITTO, broker, free_port, publishing, receiving, until

needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
# About each size at which a packet's length takes another byte.
PAYLOADS = [bytes([size % 251]) * size for edge in (2**7, 2**14) for size in range(edge - 40, edge)] + [bytes(2**21)]


@needs_mosquitto
@pytest.mark.parametrize("version", mqtt_client.VERSIONS, ids=lambda version: version.name)
async def test_paho_reads_what_we_write(tmp_path, monkeypatch, version):
    monkeypatch.setattr(mqtt_client, "VERSIONS", [version])
    port = free_port()
    async with broker(tmp_path, port) as url, aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("streamod/#", qos=1)
        async with publishing(url) as sink:
            await sink.write([Packet(payload, "event/é") for payload in PAYLOADS])
        heard = [await anext(client.messages) for _ in PAYLOADS]
    assert [(m.topic.value, m.payload) for m in heard] == [("streamod/event/é", payload) for payload in PAYLOADS]


@needs_mosquitto
@pytest.mark.parametrize("qos", [0, 1])
async def test_we_read_what_paho_writes_past_its_properties(tmp_path, qos):
    port, properties = free_port(), Properties(PacketTypes.PUBLISH)
    properties.UserProperty = "station", "x" * 200
    async with (
        broker(tmp_path, port) as url,
        receiving(url) as receiver,
        aiomqtt.Client("127.0.0.1", port, protocol=aiomqtt.ProtocolVersion.V5) as client,
    ):
        for payload in PAYLOADS:
            await client.publish("streamod/measurements/é", payload, qos, properties=properties)
        chunks = await receiver.chunks(len(PAYLOADS))
    assert [(c.origin, c.data) for c in chunks] == [("streamod/measurements/é", payload) for payload in PAYLOADS]


@needs_mosquitto
@pytest.mark.slow
async def test_the_numbers_of_publications_start_over(tmp_path):
    async with broker(tmp_path, free_port()) as url, publishing(url) as sink:
        await sink.write([Packet(b"x", "event")] * (2**16 + 10))
        await sink.settle()
        assert (sink.delivered_bytes, sink.broker.brief_connections) == (2**16 + 10, 0)


@given(st.lists(st.integers(0, 320)))
def test_packets_are_the_same_however_the_stream_is_cut(cuts):
    stream, framer = b"\x40\x02\0\1" + b"\xd0\0" + b"\x30\xac\x02" + bytes(300) + b"\x40\x03\0\2\x87", Framer()
    places = [0, *sorted(cuts), len(stream)]
    packets = [each for k in range(len(cuts) + 1) for each in framer.packets(stream[places[k] : places[k + 1]])]
    assert packets == [(0x40, b"\0\1"), (0xD0, b""), (0x30, bytes(300)), (0x40, b"\0\2\x87")]


@pytest.mark.parametrize("body", [b"", b"\0\5abc", b"\0\1a\0", b"\0\1a\0\1", b"\0\1a\0\1\x05ab"])
def test_a_publish_that_ends_within_its_header_is_malformed(body):
    with pytest.raises(MalformedPacketError):
        read_publish(0x32, body, is_v5=True)


async def test_a_malformed_packet_ends_only_the_connection(monkeypatch, caplog):
    monkeypatch.setattr(mqtt_client, "VERSIONS", [aiomqtt.ProtocolVersion.V311])
    connections = []

    async def attend(reader, writer):
        connections.append(writer)
        await reader.read(1000)
        writer.write(b"\x20\2\0\0")  # CONNACK
        await reader.read(1000)
        writer.write(b"\x40\xff\xff\xff\xff\xff")

    async with await asyncio.start_server(attend, "127.0.0.1", port := free_port()):
        monkeypatch.setattr("streamod_adapters.mqtt.GIVE_UP_S", 0.01)
        with pytest.raises(ConnectionError, match="did not take 1 messages"):
            async with publishing(f"mqtt://:{port}") as sink:
                await sink.write([Packet(b"x", "event")])
                await until(lambda: len(connections) > 1)
        for writer in connections:
            writer.close()
    assert "the broker breaks the protocol: a length has over four bytes" in caplog.text
