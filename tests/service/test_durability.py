"""A service with a state folder, stopped and crashed in this process. test_faults.py kills a real one."""

import asyncio
import random
import sqlite3
import threading
from contextlib import closing
from itertools import pairwise

import pytest
from msgspec.structs import replace

from streamod.config import Config
from streamod.earth.space_weather import NO_FILE
from streamod.engine.engine import Engine
from streamod.formats import state_folder as state
from streamod.formats.records import Batch
from streamod.formats.state_folder import StateError
from streamod.formats.wire.encodings import JSON
from streamod.messages import Event, Refusal
from streamod.service.durability import recovery
from streamod.service.durability.store import Progress, Store
from streamod.service.shards import shard
from streamod.service.transports import input_at
from streamod_adapters import Address, Chunk
from tests.adapters.loopback import HUNG_S
from tests.service.running import Run, by_object, estimates, fleet, playing
from tests.service.scenario import engine_messages, late_clock, measurements, scenario

CONFIG = Config()


@pytest.fixture(autouse=True)
def eager_checkpoints(monkeypatch):
    monkeypatch.setattr(recovery, "RECORD_EVERY_S", 0.003)
    monkeypatch.setattr(shard, "_SAVE_INTERVAL_S", 0.0)
    monkeypatch.setattr(shard, "_WORK_PER_SAVE", 1.0)


def payloads(records, size):
    return [JSON.encode(records[k : k + size]) for k in range(0, len(records), size)]


async def served(folder, records, config=CONFIG, **options):
    with Store(folder, **options) as store:
        return await Run(playing(Chunk("topic", JSON.encode(records))), config=config, store=store).task


def journal_of(folder):
    return [record for batch in state.journalled(folder) for record in batch.records]


def once_each(messages):
    """What a consumer keeps: the messages whose `sequence` is above all before for their object."""
    highest, seen, kept = {}, {}, []
    for message in (message for message in messages if message.sequence is not None):
        assert seen.setdefault((message.object, message.sequence), message) == message
        if message.sequence > highest.get(message.object, -1):
            highest[message.object] = message.sequence
            kept.append(replace(message, sequence=None))
    return by_object(kept)


def unbroken(records, config=CONFIG):
    return by_object(Engine(config).feed(records))


def execute(folder, statement):
    with closing(sqlite3.connect(folder / state.DATABASE)) as database, database:
        return database.execute(statement).fetchall()


class Redelivering:
    """A transport that gives each payload again until it is acknowledged, and loses some acknowledgements."""

    def __init__(self, payloads, seed):
        self.unacknowledged, self.delivered, self._random = dict(enumerate(payloads)), set(), random.Random(seed)

    async def __call__(self, inbox, ready):
        ready()
        for serial, data in list(self.unacknowledged.items()):
            again = serial in self.delivered
            self.delivered.add(serial)
            await inbox.put(Chunk("topic", data, False, None, lambda s=serial: self._acknowledge(s), serial, again))
            await asyncio.sleep(0.002 * (not again))

    def _acknowledge(self, serial):
        if self._random.random() < 0.8:
            del self.unacknowledged[serial]


@pytest.mark.parametrize("seed", range(3))
async def test_crashes_at_any_moment_give_the_messages_of_an_unbroken_run(tmp_path, seed):
    records = [record for pair in zip(fleet("AB", 100), measurements(200), strict=True) for record in pair]
    chance = random.Random(seed)
    data = payloads(records, 4)
    data[10:10] = [b"bad", b"[1, 2]"]
    transport, heard, config = Redelivering(data, seed), [], scenario().config
    for _ in range(8):
        with Store(tmp_path) as store:
            run = Run(transport, config=config, store=store)
            await asyncio.sleep(chance.uniform(0, 0.06))
            heard += await run.crash()
    with Store(tmp_path) as store:
        heard += await Run(transport, config=config, store=store).task
    kept = once_each(heard)
    assert [refusal.source for refusal in kept.pop(None)] == ["topic:1", "topic[0]", "topic[1]"]
    assert kept == unbroken(records, config)
    assert [record for record in journal_of(tmp_path) if not isinstance(record, Refusal)] == records


@pytest.mark.slow
@pytest.mark.parametrize("confirmed", [True, False], ids=["confirmed", "published again"])
async def test_events_come_once_each_through_crashes_around_a_decision(tmp_path, monkeypatch, confirmed):
    records, config = late_clock().measurements, late_clock().config
    expected, heard = unbroken(records, config), []
    event = next(message for message in expected["SAT"] if isinstance(message, Event) and message.event == "clock")
    decisive = next(k for k, record in enumerate(records) if record.time >= event.time)
    ends = range(decisive - 4, decisive + 6, 2)
    for start, end in pairwise([0, *ends]):
        with monkeypatch.context() as patch, Store(tmp_path) as store:
            if not confirmed:
                patch.setattr("streamod.service.runtime.settle", lambda outputs: asyncio.Future())
            run = Run(playing(Chunk("topic", JSON.encode(records[start:end])), stay=True), config=config, store=store)
            last = records[end - 1].time
            await run.until(lambda run=run, last=last: any(each.time == last for each in estimates(run.messages)))
            await asyncio.sleep(0.05)  # for a checkpoint
            heard += await run.crash()
    heard += await served(tmp_path, records[ends[-1] :], config)
    assert once_each(heard) == expected
    assert confirmed or [replace(message, sequence=None) for message in heard].count(event) > 1


async def test_nothing_is_published_before_its_record_is_in_the_journal(tmp_path, monkeypatch):
    may_write, append = threading.Event(), Store.append

    def slow_append(store, entries, receipts, syncing):
        return append(store, entries, receipts, lambda: (syncing(), may_write.wait(HUNG_S)))

    monkeypatch.setattr(Store, "append", slow_append)
    records, worked, feed = fleet("A", 5), [], shard.Shard.feed
    monkeypatch.setattr(shard.Shard, "feed", lambda *arguments: worked.append(feed(*arguments)) or worked[-1])
    with Store(tmp_path) as store:
        run = Run(playing(Chunk("topic", JSON.encode(records)), Chunk("topic", b"bad")), config=CONFIG, store=store)
        await run.until(lambda: worked)
        await asyncio.sleep(0.05)
        early = list(run.messages)
        may_write.set()
        assert len(estimates(await run.task)) == len(records)
    assert early == []


async def test_an_estimate_that_is_not_finite_leaves_the_folder_usable(tmp_path):
    good = estimates(await served(tmp_path, fleet("A", 5)))[-1]
    with Store(tmp_path) as store:
        bad = replace(good, covariance=[float("nan")] * 21)
        store.record(Progress(store.metadata.delivered, store.metadata.horizon, [], [bad]))
    with Store(tmp_path) as store:
        assert estimates(store.latest()) == [good]


async def test_a_chunk_is_in_the_journal_when_it_is_acknowledged(tmp_path):
    records, seen = fleet("A", 5), []
    chunk = Chunk("topic", JSON.encode(records), acknowledge=lambda: seen.append(journal_of(tmp_path)))
    with Store(tmp_path) as store:
        await Run(playing(chunk), config=CONFIG, store=store).task
    assert seen == [records]


async def test_what_an_output_never_confirmed_is_published_again(tmp_path, monkeypatch):
    records = fleet("AB", 40)
    with monkeypatch.context() as patch, Store(tmp_path) as store:
        patch.setattr("streamod.service.runtime.settle", lambda outputs: asyncio.Future())
        run = Run(playing(Chunk("topic", JSON.encode(records)), stay=True), config=CONFIG, store=store)
        await run.until(lambda: len(by_object(run.messages)) == 2)
        await asyncio.sleep(0.05)
        await run.crash()
    assert once_each(await served(tmp_path, [])) == unbroken(records)


async def test_a_recovery_that_is_cut_short_has_made_headway(tmp_path):
    records = fleet("AB", 40)
    with Store(tmp_path) as store:
        for position, name in ((40, "A"), (80, "B")):
            store.append([state.Entry(position, Batch([r for r in records if r.object == name], ["topic"] * 40))])

        async def stalls_at_b(messages):
            if messages[0].object == "B":
                await asyncio.Future()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(recovery, "_STEPS_AT_ONCE", 1)
            patch.setattr(recovery, "_RECOVERY_BACKLOG_RECORDS", 0)
            run = Run(playing(), config=CONFIG, store=store, also=stalls_at_b)
            await run.until(lambda: store.metadata.delivered == 40)
            await run.crash()
    assert not run.ready
    assert once_each(await served(tmp_path, [])) == {"B": unbroken(records)["B"]}


async def test_after_a_stop_nothing_is_repeated_and_the_folder_tells_the_latest(tmp_path, caplog):
    records = fleet("AB", 80)
    heard = await served(tmp_path, records[:91]) + await served(tmp_path, records[91:])
    assert by_object(replace(m, sequence=None) for m in heard if m.sequence) == unbroken(records)
    assert state.latest_estimates(tmp_path) == {estimate.object: estimate for estimate in estimates(heard)}
    closing_messages = by_object(engine_messages(records, CONFIG))
    assert state.latest_parameters(tmp_path) == {name: closing_messages[name][-1] for name in "AB"}
    assert set(caplog.messages) <= {NO_FILE}  # said once in a process, so perhaps in an earlier test


async def test_a_file_is_taken_up_where_the_last_run_left_it(tmp_path, monkeypatch):
    monkeypatch.setattr("streamod_adapters.file._READ_BYTES", 500)
    records, file, folder = fleet("A", 60), tmp_path / "in.jsonl", tmp_path / "state"
    file.write_bytes(JSON.encode_stream(records))

    async def broken_off(inbox, ready):
        chunks = type(inbox)()
        await input_at(Address.parse(str(file)))(chunks, ready)
        for chunk in (await chunks.take())[:7]:
            await inbox.put(chunk)

    for receive in (broken_off, input_at(Address.parse(str(file))), input_at(Address.parse(str(file)))):
        with Store(folder) as store:
            await Run(receive, config=CONFIG, store=store).task
    assert journal_of(folder) == records


@pytest.mark.slow
async def test_retention_drops_the_oldest_records_and_no_state(tmp_path):
    records, heard = fleet("AB", 200), []
    for k in range(0, 400, 50):
        heard += await served(tmp_path, records[k : k + 50], retain_bytes=5000)
    kept = journal_of(tmp_path)
    assert 0 < len(kept) < 200
    assert kept == records[-len(kept) :]
    assert execute(tmp_path, "SELECT sum(length(data)) FROM journal")[0][0] <= 5000
    assert once_each(heard) == unbroken(records)


async def test_a_changed_config_is_announced_and_the_track_goes_on(tmp_path, caplog):
    records = fleet("A", 80)
    before = estimates(await served(tmp_path, records[:60]))
    after = estimates(await served(tmp_path, records[60:], Config.from_dict({"defaults": {"cd": 2.5}})))
    assert "another config or release" in caplog.text
    assert [estimate.time for estimate in after[-20:]] == [record.time for record in records[60:]]
    assert after[-1].position == pytest.approx(estimates(unbroken(records)["A"])[-1].position, abs=2)
    assert after[0].sequence > before[-1].sequence
    assert journal_of(tmp_path) == records


async def test_a_full_disk_ends_the_run_and_loses_nothing_acknowledged(tmp_path):
    records = fleet("A", 300)
    transport = Redelivering(payloads(records, 20), 0)
    with Store(tmp_path) as store, pytest.raises(OSError, match=r"disk is full\. All that was acknowledged is in it"):
        [(pages,)] = store._database.execute("PRAGMA page_count")
        store._database.execute(f"PRAGMA max_page_count = {pages + 2}")
        await (run := Run(transport, config=CONFIG, store=store)).task
    assert 0 < len(transport.unacknowledged) < 15
    with Store(tmp_path) as store:
        assert once_each(run.messages + await Run(transport, config=CONFIG, store=store).task) == unbroken(records)


async def test_a_torn_last_write_is_left_out_and_the_rest_recovered(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(recovery, "RECORD_EVERY_S", 100.0)
    records, taken, torn = fleet("A", 40), asyncio.Event(), tmp_path / "torn"

    async def two_commits(inbox, ready):
        for part in (records[:30], records[30:]):
            taken.clear()
            await inbox.put(Chunk("topic", JSON.encode(part), acknowledge=taken.set))
            await taken.wait()
        torn.mkdir()
        for name, lost_bytes in ((state.DATABASE, 0), (f"{state.DATABASE}-wal", 100)):
            content = (tmp_path / name).read_bytes()
            (torn / name).write_bytes(content[: len(content) - lost_bytes])

    with Store(tmp_path) as store:
        await Run(two_commits, config=CONFIG, store=store).task
    assert once_each(await served(torn, [])) == unbroken(records[:30])
    assert "was not closed: recovering to journal position 30" in caplog.text


def test_a_second_process_is_refused(tmp_path):
    with Store(tmp_path), pytest.raises(StateError, match="in use by another streamod process"):
        Store(tmp_path)
    with Store(tmp_path):
        pass


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("PRAGMA user_version = 99", "format 99, from a later release"),
        ("UPDATE checkpoints SET data = zeroblob(9)", "the checkpoint of A is damaged"),
        ("UPDATE facts SET json = '{}'; UPDATE journal SET data = x'00'", "the journal is damaged at position 10"),
        ("UPDATE facts SET json = '{}'; UPDATE journal SET position = position + 99", "lacks positions 1 to 99"),
    ],
)
async def test_damage_is_named(tmp_path, damage, cause):
    await served(tmp_path, fleet("A", 10))
    for statement in damage.split(";"):
        execute(tmp_path, statement)
    with pytest.raises(StateError, match=cause):
        await served(tmp_path, [])


def test_something_else_is_no_state_folder(tmp_path):
    with pytest.raises(StateError, match="is not a state folder"):
        state.latest_estimates(tmp_path)
    (tmp_path / state.DATABASE).write_text("words, and no database")
    for use in (Store, state.latest_estimates):
        with pytest.raises(StateError, match="not a database"):
            use(tmp_path)
