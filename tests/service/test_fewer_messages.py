"""Outputs that are thinned or batched."""

import asyncio
import json
import random
from contextlib import aclosing

import aiomqtt
import msgspec
import pytest

import streamod
from streamod.config import Config
from streamod.formats.wire.encodings import ENCODINGS
from streamod.messages import Estimate, Event, Maneuver, Measurement, Message, Refusal, Residual
from streamod.service.cluster.worker import Worker
from streamod.service.durability.store import Store
from streamod.service.thinning import Thinning
from streamod.service.transports import output_at
from streamod_adapters import Address, AddressError
from tests.adapters.loopback import MOSQUITTO, broker, free_port
from tests.service.running import Run, fleet
from tests.service.scenario import engine_messages
from tests.service.test_durability import Redelivering, eager_checkpoints, once_each, payloads  # noqa: F401

TIME = "2024-03-20T12:00:00.000000Z"


def estimate(time, status="tracking", name="A", sequence=None):
    return Estimate(name, f"2016-12-31T23:{time}Z", "GCRF", [], [], [], status, sequence=sequence)


def kept(query, messages):
    return Thinning(Address.parse(f"-?{query}")).kept(messages)


def test_each_object_keeps_the_first_estimate_of_an_interval_and_every_change_of_status():
    wanted = {
        ("58:59.000000", "tracking", "A"): True,
        ("59:00.000000", "tracking", "A"): True,
        ("59:01.000000", "tracking", "B"): True,
        ("59:29.500000", "tracking", "A"): False,
        ("59:30.000000", "tracking", "A"): True,
        ("59:31.000000", "maneuvering", "A"): True,
        ("59:32.000000", "maneuvering", "A"): False,
        ("59:33.000000", "coasting", "A"): True,
        ("59:34.000000", "coasting", "A"): True,
        ("59:60.000000", "tracking", "B"): True,
    }
    messages = [estimate(*key) for key in wanted]
    assert kept("estimate_every_s=30", messages) == [estimate(*key) for key, is_kept in wanted.items() if is_kept]


def test_an_estimate_of_a_silence_passes_and_changes_no_choice():
    first, second = estimate("00:00.000000", sequence=1), estimate("00:02.000000", sequence=2)
    silent = estimate("00:01.000000", "coasting")
    assert kept("estimate_every_s=30", [first, silent, second]) == [first, silent]


def test_only_estimates_and_accepted_residuals_are_left_out():
    accepted, rejected = (Residual("A", TIME, "range", "Redu", 1.0, 1.0, each) for each in (True, False))
    others = [rejected, Event(TIME, "clock", "Late.", "A"), Refusal("why", "where", "what", "A")]
    others += [Maneuver("A", "1", "open", TIME, TIME, [], [])]
    assert kept("estimate_every_s=30&residuals=rejected", [accepted, *others] * 2) == others * 2
    assert kept("estimate_every_s=30", [accepted] * 2) == [accepted] * 2


@pytest.mark.parametrize("seed", range(3))
async def test_through_crashes_the_same_estimates_are_chosen(tmp_path, seed):
    records, chance, file = fleet("AB", 150), random.Random(seed), tmp_path / "out.jsonl"
    records.insert(200, Measurement("A", records[199].time, "forget", []))
    transport, address = Redelivering(payloads(records, 4), seed), Address.parse(f"{file}?estimate_every_s=70")

    async def commanding(inbox, ready):
        put = inbox.put
        inbox.put = lambda chunk: put(chunk._replace(address=Address("mqtt", commands=True)))
        await transport(inbox, ready)

    for life in range(9):
        with Store(tmp_path / "state") as store:
            async with output_at(address, store.latest()) as output:
                run = Run(commanding, config=Config(), also=output, store=store)
                await asyncio.sleep(chance.uniform(0, 0.08))
                await (run.crash() if life < 8 else run.task)
    everything = engine_messages(records, Config())
    unbroken = [m for m in kept("estimate_every_s=70", everything) if isinstance(m, Estimate)]
    heard = once_each(msgspec.json.Decoder(Message).decode_lines(file.read_bytes()))
    assert 40 < len(unbroken) < 60
    for name in "AB":
        assert [m for m in heard[name] if isinstance(m, Estimate)] == [m for m in unbroken if m.object == name]


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
@pytest.mark.parametrize(("limits", "largest_bytes"), [([], 8000), (["max_packet_size 4000"], 4000)])
async def test_batches_hold_every_message_in_order_within_both_limits(tmp_path, limits, largest_bytes):
    port, messages, batches = free_port(), engine_messages(fleet("AB", 20), Config()), []
    messages = [each for each in messages if each.kind != "parameters"]  # one of which fills a small packet
    async with broker(tmp_path, port, limits=limits) as url, aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("#", qos=1)
        async with output_at(Address.parse(f"{url}/od?batch_bytes=8000")) as publish:
            await publish(messages)
        while sum(len(json.loads(batch.payload)) for batch in batches) < len(messages):
            batches.append(await anext(client.messages))
    assert {batch.topic.value for batch in batches} == {"od/batch"}
    assert largest_bytes / 2 < max(len(batch.payload) for batch in batches) <= largest_bytes
    assert [each for batch in batches for each in json.loads(batch.payload)] == json.loads(
        ENCODINGS["json"].encode(messages)
    )


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ENCODINGS)
async def test_subscribe_unpacks_batches(tmp_path, encoding):
    messages = [estimate("00:00.000000"), Refusal("why", "where", "what")]
    async with broker(tmp_path, free_port()) as bare_url:
        url = f"{bare_url}?batch_bytes=1000&encoding={encoding}"
        async with output_at(Address.parse(url)) as publish, aclosing(streamod.subscribe(url)) as heard:
            first = asyncio.ensure_future(anext(heard))
            while not first.done():
                await publish(messages)
                await asyncio.sleep(0.05)
            assert [first.result(), await anext(heard)] == messages


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mqtt://host?batch_bytes=10", "from 1000 to 65536"),
        ("tcp://host:1?batch_bytes=2000", "only options"),
        ("out.jsonl?estimate_every_s=0", "above 0"),
        ("out.jsonl?estimate_every_s=nan", "above 0"),
        ("out.jsonl?residuals=none", "all or rejected"),
    ],
)
def test_a_bad_option_is_explained(url, cause):
    with pytest.raises(AddressError, match=cause):
        Address.parse(url)


def test_a_cluster_refuses_to_thin():
    with pytest.raises(AddressError, match="only `serve`"):
        Worker(Config(), Address.parse("nats://127.0.0.1/fleet?estimate_every_s=10"), "worker")
