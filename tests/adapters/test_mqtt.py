import asyncio
import logging

import aiomqtt
import pytest
import trustme

from streamod_adapters import AddressError, Packet, inbox, mqtt, mqtt_client
from tests.adapters.loopback import BROKERS, MOSQUITTO, broker, free_port, publishing, receiving, sending, until


def numbered(count):
    return [Packet(b"%d" % k, "measurements/test") for k in range(count)]


def contents(items):
    return [item.data for item in items]


@pytest.fixture(autouse=True)
def no_trial_of_version_5(request, monkeypatch):
    """amqtt leaves a receiver's MQTT 5 CONNECT unanswered, which costs seconds. The slow tests wait for that."""
    if not MOSQUITTO and not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(mqtt_client, "VERSIONS", mqtt_client.VERSIONS[1:])


@pytest.mark.slow
@pytest.mark.parametrize("kind", BROKERS)
async def test_payloads_arrive_in_order_under_the_prefix(tmp_path, kind):
    async with broker(tmp_path, free_port(), kind) as url, receiving(f"{url}/site/a") as receiver:
        async with sending(f"{url}/site/b") as sink:
            await sink.write([Packet(b"another service's", "measurements/test")])
        async with sending(f"{url}/site/a") as sink:
            await sink.write(numbered(200))
        chunks = await receiver.chunks(200)
    assert contents(chunks) == contents(numbered(200))
    assert {(chunk.origin, chunk.stream) for chunk in chunks} == {("site/a/measurements/test", False)}


async def test_a_full_inbox_slows_the_broker_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(inbox, "PAYLOAD_BACKLOG_BYTES", 1000)
    monkeypatch.setattr(mqtt_client, "_READ_BYTES", 64)  # the read that fills the inbox is taken whole
    async with broker(tmp_path, free_port()) as url, receiving(url) as receiver:
        async with sending(url) as sink:
            await sink.write(numbered(1500))  # more than Mosquitto queues
        first = await receiver.chunks(1)
        assert len(first) < 10
        assert contents(first + await receiver.chunks(1500 - len(first))) == contents(numbered(1500))


async def test_only_what_is_marked_is_retained(tmp_path):
    port = free_port()
    async with broker(tmp_path, port) as url:
        async with publishing(url) as sink:
            await sink.write([Packet(b"old", "estimate/A", True), Packet(b"new", "estimate/A", True)])
            await sink.write([Packet(b"passing", "residual/A")])
        async with aiomqtt.Client("127.0.0.1", port) as client:
            await client.subscribe("streamod/#", qos=1)
            heard = [await anext(client.messages)]
            await client.publish("streamod/end", b"end", qos=1)
            heard.append(await anext(client.messages))
    assert [(m.topic.value, m.payload, m.qos) for m in heard] == [
        ("streamod/estimate/A", b"new", 1),
        ("streamod/end", b"end", 1),
    ]


async def test_it_waits_for_an_absent_broker_and_outlives_a_restart(tmp_path, caplog):
    port = free_port()
    url = f"mqtt://:{port}"
    async with receiving(url, wait=False) as receiver, publishing(url) as sink:
        await until(lambda: "trying again" in caplog.text)
        assert not receiver.times_ready
        for life in (1, 2):
            async with broker(tmp_path, port):
                await receiver.ready(times=life)
                await sink.write([Packet(b"%d" % life, "measurements/test")])
                assert contents(await receiver.chunks(1)) == [b"%d" % life]
                await sink.drain()


async def test_what_is_published_while_the_broker_is_away_is_kept(tmp_path):
    port = free_port()
    async with publishing(f"mqtt://:{port}") as sink:
        await sink.write([Packet(b"kept", "estimate/A", True)])
        async with broker(tmp_path, port), aiomqtt.Client("127.0.0.1", port) as client:
            await sink.drain()
            await client.subscribe("streamod/estimate/A")
            assert (await anext(client.messages)).payload == b"kept"


async def test_undelivered_messages_are_an_error_that_keeps_the_password_secret(monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "GIVE_UP_S", 0.01)
    with pytest.raises(ConnectionError, match="did not take 3 messages") as failure:
        async with sending(f"mqtt://user:hunter2@127.0.0.1:{free_port()}") as sink:
            await sink.write(numbered(3))
            await until(lambda: "trying again" in caplog.text)
    assert "hunter2" not in caplog.text + str(failure.value)


@pytest.mark.parametrize("version", mqtt_client.VERSIONS if MOSQUITTO else mqtt_client.VERSIONS[1:])
async def test_a_session_keeps_what_was_not_acknowledged_and_what_came_meanwhile(tmp_path, monkeypatch, version):
    monkeypatch.setattr(mqtt_client, "VERSIONS", [version])
    async with broker(tmp_path, free_port()) as url, sending(url) as sink:
        async with receiving(url, session="kept") as receiver:
            await sink.write(numbered(2))
            first, unsure = await receiver.chunks(2, acknowledge=False)
            first.acknowledge()
        if not MOSQUITTO:  # amqtt would send it down the closing connection, and forget it
            await until(lambda: "has disconnected" in (tmp_path / "broker.log").read_text())
        await sink.write([Packet(b"meanwhile", "measurements/test")])
        await sink.settle()
        # As a service does, it takes input before it is ready: amqtt answers no SUBSCRIBE until its queue is confirmed.
        async with receiving(url, wait=False, session="kept") as receiver:
            chunks = await receiver.chunks(1)
            while chunks[-1].data != b"meanwhile":
                chunks += await receiver.chunks(1)
    assert not unsure.may_be_repeat
    if MOSQUITTO:  # amqtt forgets what it has sent once
        assert [(c.data, c.serial, c.may_be_repeat) for c in chunks[:-1]] == [(b"1", unsure.serial, True)]


async def test_settling_waits_for_the_broker(tmp_path):
    port = free_port()
    async with publishing(f"mqtt://:{port}") as sink:
        await sink.write(numbered(100))
        settled = asyncio.create_task(sink.settle())
        await asyncio.sleep(0.05)
        assert not settled.done()
        async with broker(tmp_path, port):
            await settled


async def test_a_password_from_a_file_is_used_and_never_logged(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "secret").write_text("hunter2\n")
    monkeypatch.setenv("STREAMOD_MQTT_USERNAME", "od")
    monkeypatch.setenv("STREAMOD_MQTT_PASSWORD", "hunter1")
    async with broker(tmp_path, free_port(), password="hunter2") as url:
        async with receiving(url, wait=False) as receiver:
            await until(lambda: "trying again" in caplog.text)
            assert not receiver.times_ready
        monkeypatch.setenv("STREAMOD_MQTT_PASSWORD_FILE", str(tmp_path / "secret"))
        async with receiving(url) as receiver:
            assert receiver.times_ready
    assert "hunter" not in caplog.text


@pytest.mark.slow
async def test_tls_needs_a_trusted_certificate_on_each_side(tmp_path, monkeypatch, caplog):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    for name, holder in {"broker": "127.0.0.1", "client": "od.example"}.items():
        authority.issue_cert(holder).private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    monkeypatch.setattr(mqtt_client, "_REPLY_S", 0.5)
    async with broker(tmp_path, free_port(), pem=tmp_path / "broker.pem", authority=tmp_path / "authority.pem") as url:
        for variable, file, cause in (("CA", "authority", "verify failed"), ("CERT", "client", "trying again")):
            caplog.clear()
            async with receiving(url, wait=False) as receiver:
                await until(lambda cause=cause: cause in caplog.text)
                assert not receiver.times_ready
            monkeypatch.setenv(f"STREAMOD_MQTT_{variable}_FILE", str(tmp_path / f"{file}.pem"))
        monkeypatch.setattr(mqtt_client, "_REPLY_S", 5.0)
        async with receiving(url) as receiver, sending(url) as sink:
            await sink.write(numbered(100))
            assert contents(await receiver.chunks(100)) == contents(numbered(100))


async def test_a_wildcard_is_no_prefix():
    with pytest.raises(AddressError, match="prefix cannot hold"):
        async with publishing(f"mqtt://:{free_port()}/a/+"):
            pass
