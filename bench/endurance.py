"""Thirty simulated days through `serve --state`: its memory, its folder and its recovery must not grow."""

import asyncio
import signal
from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path

import msgspec
from rich.table import Column, Table

from bench import eventful
from bench.rig import Serve, free_port, until, workplace
from streamod.formats.state_folder import configs, latest_estimates
from streamod.messages import Measurement, Message
from streamod.service.transports import service_at
from streamod.simulation.simulator import Simulation

_DAY_S, _RETAIN_MB, _ROWS = 86400, 2, 10
_LEFT_ALONE, _RELOADED, _COMMANDED = "SAT-0", "SAT-1", "SAT-2"  # a restart or a reload could hide a track's growth
_COMMANDS_A_DAY = 4
_TAIL = 2000  # records sent just before a kill


def month(scale: float) -> Table:
    days = 30 * scale
    simulation = eventful.simulation(3, days * _DAY_S, every_s=10.0, period_s=_DAY_S)
    records = eventful.with_commands(simulation.measurements, [_COMMANDED], round(_COMMANDS_A_DAY * days))
    columns = (Column(name, justify="right") for name in ("day", "records", "memory (MB)", "state folder (MB)"))
    title = (
        f"3 objects, fixes every 10 s and ranges; each day a burn, two sensor faults and {_COMMANDS_A_DAY} commands; "
        f"a new config at each row; --retain-mb {_RETAIN_MB}"
    )
    table = Table(*columns, title=title, title_justify="left", caption_justify="left", box=None)
    with workplace(simulation.tables) as folder:
        asyncio.run(_run(folder, simulation, records, table))
    return table


async def _run(folder: Path, simulation: Simulation, records: Sequence[Measurement], table: Table) -> None:
    url, outward, state = f"tcp://:{free_port()}?commands=true", free_port(), folder / "state"
    options = f"--in {url} --out tcp://:{outward}?residuals=rejected --state state --retain-mb {_RETAIN_MB}"
    ends, happenings = [(len(records) - _TAIL) * k // _ROWS for k in range(_ROWS + 1)], eventful.Happenings()
    async with Serve(folder, options) as service:
        await service.ready()
        empty_s = service.age_s
        listening = asyncio.create_task(_listen(*await asyncio.open_connection("127.0.0.1", outward), happenings))
        for row, (start, end) in enumerate(pairwise(ends), 1):
            async with service_at(url) as deliver:
                await deliver(records[start:end])
            newest = _newest_fixes(records[start:end])
            await until(lambda newest=newest: _has_reached(state, newest) and service.is_ready)
            day, disk_mb = simulation.elapsed_s(newest[_LEFT_ALONE]) / _DAY_S, _size_bytes(state) / 1e6
            table.add_row(f"{day:.1f}", f"{end:,}", f"{service.resident_mb():.0f}", f"{disk_mb:.1f}")
            service.reload(eventful.reweighed(simulation.tables, [_RELOADED], row))
            await until(lambda row=row: happenings.events["config"] >= row or listening.done())
        assert not listening.done(), f"the subscriber was cut off: {listening.exception()}"
        assert configs(state)[-1].objects[_RELOADED].mass_kg == simulation.config.objects[_RELOADED].mass_kg + _ROWS
        assert "the engine failed" not in service.log, service.log
        async with service_at(url) as deliver:
            await deliver(records[-_TAIL:])
        listening.cancel()
        await service.stop(signal.SIGKILL)
        await service.start()
        await service.ready()
        table.caption = (
            f"ready in {empty_s:.1f} s at the start, and {service.age_s:.1f} s after a last kill\n{happenings}"
        )


async def _listen(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, happenings: eventful.Happenings) -> None:
    decoder, rest = msgspec.json.Decoder(Message), b""
    with closing(writer):
        while piece := await reader.read(2**22):
            lines, _, rest = (rest + piece).rpartition(b"\n")
            happenings.add(decoder.decode_lines(lines))


def _newest_fixes(records: Sequence[Measurement]) -> dict[str, str]:
    """The time of each object's last fix, unless it has been forgotten since."""
    last = {each.object: each for each in records if each.type in ("position", "forget")}
    return {name: each.time for name, each in last.items() if each.type == "position"}


def _has_reached(state: Path, times: dict[str, str]) -> bool:
    latest = latest_estimates(state)
    return all(name in latest and latest[name].time >= time for name, time in times.items())


def _size_bytes(folder: Path) -> int:
    """With the pages of history."""
    size_bytes = 0
    for file in folder.rglob("*"):
        with suppress(FileNotFoundError):  # the service removes pages as it goes
            size_bytes += file.stat().st_size
    return size_bytes
