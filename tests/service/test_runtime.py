import asyncio
import socket
import threading
from datetime import UTC, datetime
from itertools import zip_longest

import aiomqtt
import msgspec
import pytest

from streamod.earth.time import clock
from streamod.engine.config import Config
from streamod.engine.engine import Engine
from streamod.engine.messages import Estimate, Measurement, Message, Refusal
from streamod.formats.wire import JSON, MSGPACK
from streamod.service.runtime import Service
from streamod.service.transports import input_at, output_at, service_at
from streamod_adapters import Chunk
from tests.adapters.loopback import broker, free_port, until
from tests.service.scenario import engine_messages, measurements, scenario


class Run:
    """A service in the background, and what it has published."""

    def __init__(self, *inputs, config=None):
        self.service, self.messages, self.ready = Service(config or scenario().config), [], []
        self.task = asyncio.create_task(self.service.run(inputs, [self._collect], lambda: self.ready.append(True)))

    async def _collect(self, messages):
        self.messages += messages

    async def until(self, condition):
        await until(lambda: condition() or self.task.done())

    async def stop(self):
        self.service.stop()
        await self.task
        return self.messages


def playing(*chunks, stay=False):
    async def play(inbox, ready):
        ready()
        for chunk in chunks:
            await inbox.put(chunk)
        if stay:
            await asyncio.Future()

    return play


def estimates(messages):
    return [message for message in messages if isinstance(message, Estimate)]


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize(("scheme", "kind"), [("tcp", socket.SOCK_STREAM), ("udp", socket.SOCK_DGRAM)])
async def test_a_socket_gives_what_the_engine_alone_gives(scheme, kind, encoding):
    url, expected = f"{scheme}://:{free_port(kind)}?encoding={encoding}", engine_messages(measurements())
    run = Run(input_at(url))
    await run.until(lambda: run.ready)
    async with service_at(url) as send:
        await send(measurements())
    await run.until(lambda: estimates(expected)[-1] in run.messages)
    assert await run.stop() == expected


async def test_interleaved_streams_are_framed_apart_and_a_bad_record_ends_nothing():
    good, bad = JSON.encode_stream(measurements()), b'{"object": "A"}\n{"cut'
    pieces = zip_longest(
        (Chunk("good", good[k : k + 999], True) for k in range(0, len(good) + 999, 999)),
        (Chunk("bad", bad[k : k + 3], True) for k in range(0, len(bad) + 3, 3)),
    )
    run = Run(playing(*(chunk for pair in pieces for chunk in pair if chunk)))
    await run.task
    assert [m.source for m in run.messages if isinstance(m, Refusal)] == ["bad:1", "bad:2"]
    assert [m for m in run.messages if not isinstance(m, Refusal)] == engine_messages(measurements())


async def test_stopping_drains_what_was_taken():
    run = Run(playing(*(Chunk("topic", MSGPACK.encode(m)) for m in measurements()), stay=True))
    while not run.ready:
        await asyncio.sleep(0)
    assert await run.stop() == engine_messages(measurements())


async def test_it_is_ready_once_and_only_when_every_input_is():
    may_open = asyncio.Event()

    async def slow(inbox, ready):
        await may_open.wait()
        ready()
        ready()

    run = Run(playing(Chunk("topic", b"bad")), slow)
    await run.until(lambda: run.messages)
    assert not run.ready
    may_open.set()
    await run.task
    assert run.ready == [True]


async def test_a_failing_output_ends_the_run_with_its_own_error():
    async def full(messages):
        raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        await Service(Config()).run([playing(Chunk("topic", b"bad"), stay=True)], [full], lambda: None)


async def test_a_busy_engine_leaves_the_event_loop_free_and_a_pause_flushes(monkeypatch):
    busy, release, marker = threading.Event(), threading.Event(), Refusal("flushed", "", "")

    def slow_flush(engine):
        busy.set()
        return [marker] if release.wait(60) else []

    monkeypatch.setattr(Engine, "flush", slow_flush)
    run = Run(playing(Chunk("topic", b"bad"), stay=True))
    await run.until(busy.is_set)
    release.set()
    assert (await run.stop()).count(marker) == 1


async def test_a_live_feed_that_falls_silent_coasts():
    now = datetime.now(UTC).isoformat()
    position_m, velocity_m_s = [7e6, 0.0, 0.0], [0.0, 5000.0, 5600.0]
    initial = {"time": now, "position_m": position_m, "velocity_m_s": velocity_m_s}
    config = Config.from_dict({"objects": {"LIVE": {"initial": initial}}, "engine": {"coasting_s": 0.1}})
    fix = Measurement("LIVE", now, "position", position_m, sigma=1.0, frame="GCRF")
    run = Run(playing(Chunk("topic", JSON.encode(fix)), stay=True), config=config)
    await run.until(lambda: len(estimates(run.messages)) >= 3)
    measured, *coasted = estimates(await run.stop())
    assert {estimate.status for estimate in coasted} == {"coasting"}
    assert clock().parse(measured.time) < clock().parse(coasted[0].time) < clock().parse(coasted[1].time)


async def test_mqtt_topics_name_the_kind_and_the_escaped_object(tmp_path):
    port = free_port()
    estimate = Estimate("a/#", "2024-01-01T00:00:00Z", "GCRF", [1.0] * 3, [2.0] * 3, [3.0] * 21, "tracking")
    messages = [estimate, Refusal("why", "where", "what"), Refusal("why", "where", "what", "GRACE-B")]
    async with broker(tmp_path, port) as url, aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("od/#", qos=1)
        async with output_at(f"{url}/od?encoding=msgpack") as publish:
            await publish(messages)
        heard = [await anext(client.messages) for _ in messages]
        await client.subscribe("od/estimate/+", qos=1)
        assert (await anext(client.messages)).retain
    assert [m.topic.value for m in heard] == ["od/estimate/a%2F%23", "od/refusal", "od/refusal/GRACE-B"]
    assert [msgspec.msgpack.decode(m.payload, type=Message) for m in heard] == messages
