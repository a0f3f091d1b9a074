"""Kills the service and restarts its broker at random under load, and compares what was heard with an unbroken run.

Where a new config or a flush falls in the stream depends on the wall clock. So the journal is checked against what was
sent, and the unbroken run is that of one engine over the journal.
"""

import asyncio
import logging
import random
import signal
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from itertools import chain, zip_longest
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace
from rich.table import Column, Table

from bench import eventful
from bench.rig import Mosquitto, Serve, free_port, subscribed, until, workplace
from streamod.engine.dispatcher import Dispatcher, rewind
from streamod.engine.snapshot.format import reconfigure
from streamod.formats.configuration import Configuration
from streamod.formats.records import Batch
from streamod.formats.state_folder import configs, configured_entries, journalled
from streamod.messages import Measurement, Message
from streamod.service.transports import service_at

_MESSAGE = msgspec.json.Decoder(Message)
_EARLY_FRACTION = 0.2  # of the kills, which fall in the start-up or the recovery
_LONG_FRACTION, _LONG_FACTOR = 0.1, 4  # of the lives, which last long enough for checkpoints to fall due
_SILENCE_S = 20.0  # after which what has not been heard is lost
_LOOK_EVERY_S = 0.5


class Outcome(NamedTuple):
    records: int
    not_journalled: int  # or not in the order of sending
    changes_of_config: int
    happenings: eventful.Happenings
    messages: int  # of an unbroken run
    missing: int  # of those: never heard, or not exactly
    surplus: int  # heard, but not of an unbroken run
    repeats: int
    false_repeats: int  # with an earlier message's number, but not its content
    starts_s: list[float]  # from the process's start to `ready`

    @property
    def faults(self) -> int:
        return self.not_journalled + self.missing + self.surplus + self.false_repeats


class _Consumer:
    """Keeps a message if its `sequence` is above all before for its object."""

    def __init__(self) -> None:
        self.kept: dict[str | None, list[Message]] = defaultdict(list)
        self.repeats = self.false_repeats = 0
        self.heard_s = time.monotonic()
        self._payloads: dict[tuple[str | None, int], bytes] = {}
        self._highest: dict[str | None, int] = {}

    def hear(self, payload: bytes) -> None:
        message, self.heard_s = _MESSAGE.decode(payload), time.monotonic()
        if message.sequence is None:  # an end-of-run message
            return
        self.false_repeats += self._payloads.setdefault((message.object, message.sequence), payload) != payload
        if message.sequence <= self._highest.get(message.object, -1):
            self.repeats += 1
            return
        self._highest[message.object] = message.sequence
        self.kept[message.object].append(replace(message, sequence=None))

    def has(self, count: int) -> bool:
        return sum(map(len, self.kept.values())) >= count or time.monotonic() - self.heard_s > _SILENCE_S


async def fault_run(
    folder: Path,
    records: Sequence[Measurement],
    kills: int,
    restarts: int | None,
    life_s: float,
    reloads: Sequence[Mapping[str, Any]] = (),
    seed: int = 0,
) -> Outcome:
    """`folder` holds config.toml, which the `reloads` replace in turn. No object may observe another.

    If `restarts` is None there is no broker: input is by TCP, and output to a file.
    """
    chance, consumer, starts_s = random.Random(seed), _Consumer(), list[float]()
    unsent, new_configs = deque(records), iter(reloads)

    async def feed(count: int, duration_s: float) -> None:
        share = [unsent.popleft() for _ in range(count)]
        try:
            async with AsyncExitStack() as connection:
                deliver = by_broker if broker else await connection.enter_async_context(service_at(url))
                while count:
                    size = min(chance.randint(1, 20), count)
                    await deliver(share[len(share) - count :][:size])
                    await asyncio.sleep(duration_s * size / len(share))
                    count -= size
        except ConnectionError:
            unsent.extendleft(reversed(share))

    async def restart_broker(broker: Mosquitto) -> None:
        await asyncio.sleep(chance.uniform(0, life_s / 2))
        await broker.stop()
        await broker.start()

    async def live(duration_s: float, reload: bool) -> None:
        """The kill may fall within the reload, which the next start then has to finish."""
        if reload:
            await asyncio.sleep(before_s := chance.uniform(0, duration_s))
            service.reload(next(new_configs))
            duration_s -= before_s
        await asyncio.sleep(duration_s)
        await service.stop(signal.SIGKILL)

    async with AsyncExitStack() as stack:
        broker = None if restarts is None else await stack.enter_async_context(Mosquitto(folder))
        url = broker.url if broker else f"tcp://:{free_port()}"
        if broker:
            await stack.enter_async_context(subscribed(url, "out/#", consumer.hear))
            by_broker = await stack.enter_async_context(service_at(url))
        target = f"{url}/out" if broker else "heard.jsonl"
        service = await stack.enter_async_context(
            Serve(folder, f"--in {url}?commands=true --out {target} --state state")
        )
        with_restart, with_reload = (chance.sample(range(kills), count) for count in (restarts or 0, len(reloads)))
        for life in range(kills):
            if life and life not in with_restart + with_reload and chance.random() < _EARLY_FRACTION:
                await asyncio.sleep(chance.uniform(0.6, 1.0) * median(starts_s) - service.age_s)
                await service.stop(signal.SIGKILL)
                await service.start()
                continue
            await service.ready()
            starts_s.append(service.age_s)
            longest_s = life_s * (_LONG_FACTOR if chance.random() < _LONG_FRACTION else 1)
            async with asyncio.TaskGroup() as group:
                feeding = group.create_task(feed(len(unsent) // (kills + 1 - life), longest_s))
                if broker and life in with_restart:
                    group.create_task(restart_broker(broker))
                await live(chance.uniform(0, longest_s), life in with_reload)
                if not broker:  # a broker holds the rest, but a TCP sender must first learn what was taken
                    await feeding
                await service.start()
        await service.ready()
        starts_s.append(service.age_s)
        await feed(len(unsent), life_s)
        consumer.heard_s = time.monotonic()
        while _not_journalled(folder, records) and time.monotonic() - consumer.heard_s < _SILENCE_S:
            await asyncio.sleep(_LOOK_EVERY_S)
        await service.finish()
        expected: dict[str | None, list[Message]] = defaultdict(list)
        for message in await asyncio.to_thread(list, _unbroken(folder / "state")):
            expected[message.object].append(message)
        total, consumer.heard_s = sum(map(len, expected.values())), time.monotonic()
        await until(lambda: not broker or consumer.has(total))
    with suppress(FileNotFoundError):
        for line in (folder / "heard.jsonl").read_bytes().splitlines():
            consumer.hear(line)

    same = sum(a == b for name in expected for a, b in zip(expected[name], consumer.kept[name], strict=False))
    return Outcome(
        records=len(records),
        not_journalled=_not_journalled(folder, records),
        changes_of_config=len(configs(folder / "state")) - 1,
        happenings=eventful.Happenings(chain.from_iterable(expected.values())),
        messages=total,
        missing=total - same,
        surplus=sum(map(len, consumer.kept.values())) - same,
        repeats=consumer.repeats,
        false_repeats=consumer.false_repeats,
        starts_s=starts_s,
    )


def _not_journalled(folder: Path, records: Sequence[Measurement]) -> int:
    """A sender repeats what it is unsure of, so only each record's first place counts."""
    stored = (record for batch in journalled(folder / "state") for record in batch.records)
    sent, kept = (dict.fromkeys(map(msgspec.json.encode, each)) for each in (records, stored))
    return sum(a != b for a, b in zip_longest(sent, kept))


def _unbroken(state: Path) -> Iterator[Message]:
    """An engine for each object, since a flush is of some objects only."""
    engines: dict[str, Dispatcher] = {}
    for step in configured_entries(state):
        if isinstance(step, Configuration):
            context = step.context
            for engine in engines.values():
                reconfigure(engine, context)
        elif isinstance(batch := step.content, Batch):
            shares: dict[str, Batch] = defaultdict(Batch)
            for record, source in zip(batch.records, batch.sources, strict=True):
                shares[record.object].add(record, source)
            for name, share in shares.items():
                if name not in engines:
                    engines[name] = Dispatcher(context)
                yield from engines[name].feed(share.records, share.sources)
        else:
            for name in step.content:
                yield from rewind(engines[name])


def faults(scale: float) -> Table:
    kills, restarts, reloads, commands = (max(round(count * scale), 1) for count in (300, 30, 30, 120))
    duration_s = 3600 * max(3 * scale, 0.5)
    simulation = eventful.simulation(10, duration_s, every_s=1.0, period_s=min(duration_s, 5400.0))
    names = list(simulation.scenario.satellites)
    records = eventful.with_commands(simulation.measurements, names, commands)
    new_configs = [eventful.reweighed(simulation.tables, [names[k % len(names)]], k + 1.0) for k in range(reloads)]
    logging.getLogger("streamod_adapters").setLevel(logging.ERROR)  # lost connections are the point
    with workplace(simulation.tables) as folder:
        outcome = asyncio.run(fault_run(folder, records, kills, restarts, life_s=0.8, reloads=new_configs))
    title = f"{kills} kills, {restarts} restarts of Mosquitto and {reloads} SIGHUPs, under 1 Hz fixes of 10 objects"
    table = Table("", Column(justify="right"), title=title, title_justify="left", box=None, show_header=False)
    table.caption, table.caption_justify = str(outcome.happenings), "left"
    for name, count in {
        "records sent": outcome.records,
        "  commands among them": commands,
        "  not in the journal, in order": outcome.not_journalled,
        "changes of config in the journal": outcome.changes_of_config,
        "messages of an unbroken run": outcome.messages,
        "  not heard, bit for bit and in order": outcome.missing,
        "other messages heard": outcome.surplus,
        "repeats, known by their sequence": outcome.repeats,
        "  that differed from the first": outcome.false_repeats,
    }.items():
        table.add_row(name, f"{count:,}")
    first_s, *later_s = outcome.starts_s
    table.add_row("seconds to `ready` with no state", f"{first_s:.1f}")
    table.add_row("  after a kill: median, longest", f"{median(later_s):.1f}, {max(later_s):.1f}")
    table.add_row("verdict", "FAILED" if outcome.faults else "nothing lost")
    return table
