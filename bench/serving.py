"""`streamod serve` from outside: latency, sustained rates, one object's long work, and workers.

The clock starts after `ready`. The clients and the broker share the machine's cores with the service.
"""

import asyncio
import hashlib
import sys
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import aiomqtt
import msgspec
import numpy as np
from rich.table import Column, Table

from bench import workloads
from bench.cores import on_cores
from bench.echo import NO_DELAY
from bench.rig import ESTIMATE, HUNG_S, Mosquitto, Serve, Subscriber, free_port, subscribed, until, workplace
from streamod.formats.wire.encodings import JSON
from streamod.messages import Estimate, Measurement, Message
from streamod_adapters import Address, Packet, adapter_for

_PING_EVERY_S = 0.005
_SETTLING = 300  # pings that are not counted: the filter is still acquiring


def _table(title: str, *numbers: str) -> Table:
    return Table("", *(Column(name, justify="right") for name in numbers), title=title, title_justify="left", box=None)


def latency(scale: float) -> Table:
    count = _SETTLING + round(3000 * scale)
    simulation = workloads.fixes(objects=1, hours=count / 3600, sample_size=1).simulation
    trips_s = asyncio.run(_round_trips(simulation.tables, simulation.measurements))
    table = _table(
        "a fix published to its estimate heard, through Mosquitto", "median ms", "p99 ms", "median ratio", "p99 ratio"
    )
    floor_ms = 1e3 * np.percentile(trips_s["echo"][_SETTLING:], [50, 99])
    for prefix, name in {"echo": "a client that only echoes", "plain": "serve", "kept": "serve --state"}.items():
        own_ms = 1e3 * np.percentile(trips_s[prefix][_SETTLING:], [50, 99])
        table.add_row(name, *(f"{figure:.2f}" for figure in (*own_ms, *own_ms / floor_ms)))
    return table


async def _round_trips(tables: Mapping[str, Any], measurements: Sequence[Measurement]) -> dict[str, list[float]]:
    """The three take turns at each measurement, so that they meet the same machine."""
    trips_s: dict[str, list[float]] = {"echo": [], "plain": [], "kept": []}
    async with AsyncExitStack() as stack:
        broker = await stack.enter_async_context(Mosquitto(stack.enter_context(workplace({}))))
        for prefix, options in {"plain": "", "kept": "--state state"}.items():
            url, folder = f"{broker.url}/{prefix}", stack.enter_context(workplace(tables))
            await (await stack.enter_async_context(Serve(folder, f"--in {url} --out {url} {options}"))).ready()
        command = sys.executable, "-m", "bench.echo", str(broker.port)
        echo = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        stack.push_async_callback(echo.wait)
        stack.callback(echo.kill)
        assert echo.stdout and await echo.stdout.readline()
        ping = await stack.enter_async_context(aiomqtt.Client("127.0.0.1", broker.port, socket_options=NO_DELAY))
        await ping.subscribe("+/estimate/#", qos=1)
        for payload in map(JSON.encode, measurements):
            for prefix, own_s in trips_s.items():
                await asyncio.sleep(_PING_EVERY_S)
                began_s = time.perf_counter()
                await ping.publish(f"{prefix}/measurements/ping", payload, qos=1)
                heard = await anext(ping.messages)
                own_s.append(time.perf_counter() - began_s)
                assert heard.topic.value.startswith(prefix)
    return trips_s


def rates(scale: float) -> Table:
    simulation = workloads.fixes(objects=10, hours=6 * scale, sample_size=1).simulation
    every, some = simulation.measurements, simulation.measurements[: len(simulation.measurements) // 6]
    title = "1 Hz fixes of 10 objects a second, to the last estimate heard"
    table, tcp_hz = _table(title, "serve", "of TCP", "with --state", "of TCP"), list[float]()
    for name, (measurements, each, query) in {
        "TCP": (every, None, ""),
        "MQTT, one to a message": (some, 1, ""),
        "MQTT, 100 to a message": (every, 100, ""),
        "  with batched output": (every, 100, "?batch_bytes=65536"),
    }.items():
        rates_hz = []
        for options in ("", "--state state"):
            with workplace(simulation.tables) as folder:
                if each:
                    run = _by_mqtt(folder, measurements, options, each, query)
                else:
                    run = _by_tcp(folder, measurements, options)
                rates_hz.append(len(measurements) / asyncio.run(run))
        tcp_hz = tcp_hz or rates_hz
        cells = ((f"{own:,.0f}", f"{own / tcp:.2f}") for own, tcp in zip(rates_hz, tcp_hz, strict=True))
        table.add_row(name, *chain.from_iterable(cells))
    return table


async def _by_tcp(
    folder: Path, measurements: Sequence[Measurement], options: str, keep: bytearray | None = None
) -> float:
    """The seconds until every measurement has its estimate. The messages are added to `keep`."""
    inward, outward, data = free_port(), free_port(), JSON.encode_stream(measurements)
    async with Serve(folder, f"--in tcp://:{inward} --out tcp://:{outward} {options}") as service:
        await service.ready()
        async with Subscriber.at(outward, keep) as heard:
            _, writer = await asyncio.open_connection("127.0.0.1", inward)
            began_s = time.perf_counter()
            sending = asyncio.create_task(_write(writer, data))
            await heard.estimates_reach(len(measurements))
            elapsed_s = time.perf_counter() - began_s
            await sending
    return elapsed_s


async def _write(writer: asyncio.StreamWriter, data: bytes) -> None:
    for start in range(0, len(data), 2**18):
        writer.write(data[start : start + 2**18])
        await writer.drain()
    writer.close()


async def _by_mqtt(folder: Path, measurements: Sequence[Measurement], options: str, each: int, query: str) -> float:
    """`query` ends the output's URL. The consumer gets every message if they are batched, or else the estimates."""
    arrays = (measurements[start : start + each] for start in range(0, len(measurements), each))
    packets, heard = [Packet(JSON.encode(a if each > 1 else a[0]), "measurements/bench") for a in arrays], 0

    def hear(payload: bytes) -> None:
        nonlocal heard
        heard += payload.count(ESTIMATE)

    async with (
        Mosquitto(folder) as broker,
        Serve(folder, f"--in {broker.url} --out {broker.url}{query} {options}") as service,
    ):
        await service.ready()
        address = Address.parse(broker.url)
        async with (
            subscribed(broker.url, "streamod/batch" if query else "streamod/estimate/#", hear),
            adapter_for(address).send(address) as sink,
        ):
            began_s = time.perf_counter()
            await sink.write(packets)
            await until(lambda: heard >= len(measurements))
            return time.perf_counter() - began_s


def isolation(scale: float) -> Table:
    simulation = workloads.fixes(objects=2, hours=1, sample_size=1).simulation
    calm, burning = ([m for m in simulation.measurements if m.object == name] for name in ("SAT-0", "SAT-1"))
    with workplace(simulation.tables) as folder:
        trips_s = asyncio.run(_beside_rewinds(folder, calm, burning, max(round(1500 * scale), 200)))
    table = _table("a fix sent to its estimate heard, over TCP", "count", "median ms", "p99 ms", "longest ms")
    for name, own_s in trips_s.items():
        table.add_row(name, f"{len(own_s):,}", *(f"{1e3 * s:.1f}" for s in np.percentile(own_s, [50, 99, 100])))
    return table


async def _beside_rewinds(
    folder: Path, calm: Sequence[Measurement], burning: Sequence[Measurement], pings: int
) -> dict[str, list[float]]:
    """One object is pinged while the other, again and again, rewinds through most of an hour and refits its burn."""
    inward, outward = free_port(), free_port()
    answers: dict[tuple[str, str], asyncio.Event] = defaultdict(asyncio.Event)

    async def listen() -> None:
        async for line in reader:
            if ESTIMATE in line:
                estimate = msgspec.json.decode(line, type=Estimate)
                answers[estimate.object, estimate.time].set()

    async def trip(*measurements: Measurement) -> float:
        began_s = time.perf_counter()
        writer.write(JSON.encode_stream(measurements))
        await asyncio.wait_for(answers[measurements[-1].object, measurements[-1].time].wait(), HUNG_S)
        elapsed_s = time.perf_counter() - began_s
        await asyncio.sleep(_PING_EVERY_S)
        return elapsed_s

    async def rewind() -> None:
        for pair in zip(burning[600:1200:2], burning[-300:], strict=True):
            rewinds_s.append(await trip(*pair))

    async with Serve(folder, f"--in tcp://:{inward} --out tcp://:{outward}") as service:
        await service.ready()
        reader, _listening = await asyncio.open_connection("127.0.0.1", outward, limit=2**22)
        _, writer = await asyncio.open_connection("127.0.0.1", inward)
        listener, rewinds_s = asyncio.create_task(listen()), list[float]()
        await trip(*burning[:600], *burning[601:1200:2], *burning[1200:-300], *calm[:_SETTLING])
        await answers[burning[-301].object, burning[-301].time].wait()
        alone_s = [await trip(fix) for fix in calm[_SETTLING:][:pings]]
        rewinding = asyncio.create_task(rewind())
        beside_s = [await trip(fix) for fix in calm[_SETTLING + pings :][:pings] if not rewinding.done()]
        await until(lambda: rewinds_s)
        for task in (rewinding, listener):
            task.cancel()
    return {"an object, alone": alone_s, "the same, beside rewinds": beside_s, "the other's rewinds": rewinds_s}


def workers(scale: float) -> Table:
    """One worker can use a second core by itself, for input, output and long refits; so it is also timed on one."""
    columns = "1 worker, 1 core", "1 worker", "2 workers", "ratio to each", "same messages"
    table = _table("measurements a second over TCP", *columns)
    for workload in (workloads.fixes(10, 6 * scale, 1), workloads.passes(20, 24 * scale, 1)):
        simulation, rates_hz, digests = workload.simulation, [], []
        for count, one_core in ((1, True), (1, False), (2, False)):
            with workplace(simulation.tables) as folder, on_cores(every=not one_core):
                run = _by_tcp(folder, simulation.measurements, f"--workers {count}", heard := bytearray())
                rates_hz.append(len(simulation.measurements) / asyncio.run(run))
            digests.append(_digests(heard))
        ratios = ", ".join(f"{rates_hz[-1] / rate_hz:.2f}" for rate_hz in rates_hz[:-1])
        same = "yes" if digests[0] == digests[1] == digests[2] else "NO"
        table.add_row(workload.title, *(f"{rate_hz:,.0f}" for rate_hz in rates_hz), ratios, same)
    return table


def _digests(stream: bytearray) -> dict[str | None, bytes]:
    """Of each object's messages, in order."""
    digests: dict[str | None, Any] = defaultdict(hashlib.sha256)
    decoder = msgspec.json.Decoder(Message)
    for line in stream.split(b"\n")[:-1]:
        digests[decoder.decode(line).object].update(line)
    return {name: digest.digest() for name, digest in digests.items()}
