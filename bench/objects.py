"""A large fleet at 0.1 Hz through `streamod serve`, over TCP: how far ahead of real time it is, and its memory.

Filling 10,000 windows would take hours. So the whole fleet runs for its first two minutes, and a small one runs until
its windows are full; what that says of the whole fleet is an extrapolation, and is marked as one. The engine gets one
measurement of an object at a time, as it does live: flat out, an epoch is sent once the one before has been answered.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import groupby
from typing import NamedTuple

import numpy as np
from rich.table import Column, Table

from bench.rig import Serve, Subscriber, free_port, workplace
from bench.workloads import START, constellation
from streamod.formats.wire.encodings import JSON
from streamod.simulation.scenario import Scenario, ScenarioSensor
from streamod.simulation.simulator import Simulation

_EVERY_S, _ORBITS = 10.0, 10
_FLEET, _SMALL_FLEET = 10_000, 50
_MINUTE_EPOCHS, _HOUR_EPOCHS = 6, 360
_FULL_HOURS, _TIMED_HOURS = 9, 3  # by when every window is full and has slid; and the last of those
_PACED_EPOCHS = 300
_TICK_S = 0.001


class _Cost(NamedTuple):
    fixes: int
    elapsed_s: float
    cpu_s: float
    delays_s: Sequence[float] = ()  # from when a paced fix was due until as many estimates had been heard


class _Feed:
    """Ten orbits, each under many names: the engine shares nothing between objects."""

    def __init__(self, service: Serve, writer: asyncio.StreamWriter, heard: Subscriber) -> None:
        self.service, self._writer, self._heard, self._sent = service, writer, heard, 0

    async def flat_out(self, epochs: Sequence[bytes], copies: range) -> _Cost:
        began_s, cpu_s, before = time.perf_counter(), self.service.cpu_s(), self._sent
        for epoch in epochs:
            self._writer.write(lines := _copied(epoch, copies))
            self._sent += lines.count(b"\n")
            await self._heard.estimates_reach(self._sent)
        return _Cost(self._sent - before, time.perf_counter() - began_s, self.service.cpu_s() - cpu_s)

    async def paced(self, epochs: Sequence[bytes], copies: range, rate_hz: float) -> _Cost:
        """Evenly spread, so that hardly any share a turn of the service's event loop."""
        lines = [line for epoch in epochs for line in _copied(epoch, copies).splitlines(keepends=True)]
        began_s, cpu_s, delays_s = time.perf_counter(), self.service.cpu_s(), list[float]()

        async def send() -> None:
            sent = 0
            while sent < len(lines):
                due = int((time.perf_counter() - began_s) * rate_hz) + 1
                self._writer.write(b"".join(lines[sent:due]))
                sent = due
                await asyncio.sleep(_TICK_S)

        sending = asyncio.create_task(send())
        for k in range(len(lines)):
            self._sent += 1
            await self._heard.estimates_reach(self._sent)
            delays_s.append(time.perf_counter() - began_s - k / rate_hz)
        await sending
        return _Cost(len(lines), time.perf_counter() - began_s, self.service.cpu_s() - cpu_s, delays_s)


def objects(scale: float) -> Table:
    fleet, small_fleet = (_ORBITS * max(round(count * scale / _ORBITS), 1) for count in (_FLEET, _SMALL_FLEET))
    headings = "objects", "fixes a second", "times real time", "CPU µs a fix", "delay ms: median, p99", "MB an object"
    columns = (Column(name, justify="right") for name in headings)
    title = f"{fleet:,} objects with fixes at 0.1 Hz, through serve"
    table = Table("", *columns, title=title, title_justify="left", caption_justify="left", box=None)
    table.caption = f"* for {fleet:,} objects, extrapolated from {small_fleet:,}"
    sensors = (ScenarioSensor(type="position", sigma=1.5, every_s=_EVERY_S, frame="GCRF"),)
    duration_s = _EVERY_S * (_FULL_HOURS * _HOUR_EPOCHS + _PACED_EPOCHS - 1)
    simulation = Simulation(Scenario(START, duration_s, constellation(_ORBITS, ()), sensors))
    epochs = [JSON.encode_stream(list(epoch)) for _, epoch in groupby(simulation.measurements, lambda m: m.time)]
    live_hz, full, timed = fleet / _EVERY_S, _FULL_HOURS * _HOUR_EPOCHS, _TIMED_HOURS * _HOUR_EPOCHS

    def add_row(name: str, count: int, cost: _Cost, grown_mb: float) -> None:
        rate_hz, mark = cost.fixes / cost.elapsed_s, "" if count == fleet else "*"
        delays = ", ".join(f"{1e3 * s:,.0f}" for s in np.percentile(cost.delays_s, [50, 99])) if cost.delays_s else ""
        rates = f"{rate_hz:,.0f}", f"{rate_hz / live_hz:.1f}{mark}", f"{1e6 * cost.cpu_s / cost.fixes:,.0f}"
        table.add_row(name, f"{count:,}", *rates, delays, f"{grown_mb / count:.2f}")

    async def run() -> None:
        async with _feed(simulation, fleet, epochs[: 2 * _MINUTE_EPOCHS]) as (feed, copies, grown_mb):
            add_row("minute 1, flat out", fleet, await feed.flat_out(epochs[:_MINUTE_EPOCHS], copies), grown_mb())
            cost = await feed.paced(epochs[_MINUTE_EPOCHS : 2 * _MINUTE_EPOCHS], copies, live_hz)
            add_row("minute 2, paced", fleet, cost, grown_mb())
        async with _feed(simulation, small_fleet, epochs) as (feed, copies, grown_mb):
            await feed.flat_out(epochs[: full - timed], copies)
            cost = await feed.flat_out(epochs[full - timed : full], copies)
            add_row(f"hours {_FULL_HOURS - _TIMED_HOURS} to {_FULL_HOURS}, flat out", small_fleet, cost, grown_mb())
            add_row("then paced", small_fleet, await feed.paced(epochs[full:], copies, live_hz), grown_mb())

    asyncio.run(run())
    return table


@asynccontextmanager
async def _feed(
    simulation: Simulation, count: int, epochs: Sequence[bytes]
) -> AsyncIterator[tuple[_Feed, range, Callable[[], float]]]:
    """Also the fleet's copies of the orbits, and the MB by which the service has grown.

    One more copy goes through `epochs` first, so that what the process loads only once is not charged to the fleet.
    """
    inward, outward, copies = free_port(), free_port(), range(1 + count // _ORBITS)
    listed = {f"{copy}-{name}": entry for copy in copies for name, entry in simulation.tables["objects"].items()}
    with workplace({**simulation.tables, "objects": listed}) as folder:
        async with Serve(folder, f"--in tcp://:{inward} --out tcp://:{outward}") as service:
            await service.ready()
            async with Subscriber.at(outward) as heard:
                _, writer = await asyncio.open_connection("127.0.0.1", inward)
                feed = _Feed(service, writer, heard)
                await feed.flat_out(epochs, copies[:1])
                empty_mb = service.resident_mb()
                yield feed, copies[1:], lambda: service.resident_mb() - empty_mb
                writer.close()


def _copied(epoch: bytes, copies: range) -> bytes:
    return b"".join(epoch.replace(b'"SAT-', b'"%d-SAT-' % copy) for copy in copies)
