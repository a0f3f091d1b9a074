"""How `streamod replay` grows with the fleet, the length of a run and raw GNSS, and how soon it starts."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rich.table import Column, Table

from bench.replay import COMMAND, replayed, write_inputs
from bench.workloads import START, constellation
from streamod.simulation.scenario import Scenario, ScenarioSensor
from streamod.simulation.simulator import Simulation


def fleet(scale: float) -> Table:
    count, hours = 10 * round(100 * scale), 9.0  # by when every window is full and has slid
    table = _table(f"{count:,} objects at 0.1 Hz, for {hours:g} hours", "seconds", "times real time", "peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        _write_fleet(Path(scratch), count, hours)
        Path(scratch, "out").mkdir()
        Path(scratch, "out", "stream.jsonl").symlink_to(os.devnull)  # it would take gigabytes
        elapsed_s, peak_mb = replayed(Path(scratch))
    table.add_row("replay", f"{elapsed_s:.0f}", f"{hours * 3600 / elapsed_s:.0f}", f"{peak_mb:,.0f}")
    return table


def replay_workers(scale: float) -> Table:
    count, hours = 10 * round(30 * scale), 9.0
    table, runs = _table(f"replay of {count:,} objects at 0.1 Hz, for {hours:g} hours", "seconds", "ratio"), {}
    with tempfile.TemporaryDirectory() as scratch:
        _write_fleet(Path(scratch), count, hours)
        for workers in (1, 2):
            elapsed_s, _ = replayed(Path(scratch), "--workers", str(workers))
            runs[workers] = elapsed_s, _digests(Path(scratch, "out"))
            shutil.rmtree(Path(scratch, "out"))
            table.add_row(f"--workers {workers}", f"{elapsed_s:.1f}", f"{runs[1][0] / elapsed_s:.2f}")
    if runs[1][1] != runs[2][1]:
        sys.exit("two workers wrote other files than one")
    return table


def _digests(folder: Path) -> dict[str, bytes]:
    """Of the stream and the ephemerides, from after their dates of creation."""
    digests = {}
    for path in (folder / "stream.jsonl", *folder.glob("*.oem")):
        with path.open("rb") as file:
            if path.suffix == ".oem":
                next(line for line in file if line.startswith(b"CREATION_DATE"))
            digests[path.name] = hashlib.file_digest(file, "sha1").digest()
    return digests


def length(scale: float) -> Table:
    table, runs = _table("one object at 1 Hz", "seconds", "peak MB"), []
    for hours in (12 * scale, 120 * scale):
        with tempfile.TemporaryDirectory() as scratch:
            write_inputs(Path(scratch), _fixes(1, hours, every_s=1.0))
            runs.append(replayed(Path(scratch)))
        table.add_row(f"{hours:g} hours", f"{runs[-1][0]:.1f}", f"{runs[-1][1]:.0f}")
    table.add_row("ratio", *(f"{long / short:.2f}" for short, long in zip(*runs, strict=True)))
    return table


def raw_gnss(scale: float) -> Table:
    """The fixes are those that `convert` makes of the same epochs."""
    hours = 24 * scale
    sensors = (ScenarioSensor(type="gnss", sigma=0.3, every_s=10.0),)
    table = _table(f"two frequencies every 10 s, for {hours:g} hours", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_inputs(folder, Simulation(Scenario(START, hours * 3600, constellation(1, ()), sensors)))
        raw = replayed(folder)
        convert = [*COMMAND, "convert", "in.jsonl", "--config", "config.toml", "--format", "fixes"]
        (folder / "in.jsonl").write_bytes(subprocess.check_output(convert, cwd=folder))
        fixes = replayed(folder)
    for name, (elapsed_s, peak_mb) in (("codes and phases", raw), ("their point fixes", fixes)):
        table.add_row(name, f"{elapsed_s:.1f}", f"{peak_mb:.0f}")
    table.add_row("ratio", *(f"{more / less:.2f}" for more, less in zip(raw, fixes, strict=True)))
    return table


def start_up(_scale: float) -> Table:
    table = _table("start-up", "seconds")
    with tempfile.TemporaryDirectory() as scratch:
        folder, cold = Path(scratch), os.environ | {"STREAMOD_CACHE": str(Path(scratch, "cache"))}
        write_inputs(folder, _fixes(1, 0.01, every_s=10.0))
        serve = ["serve", "--config", "config.toml", "--in", "in.jsonl", "--out", "-"]
        table.add_row("--help", f"{min(_until(['--help'], b'Commands', folder, cold) for _ in range(5)):.2f}")
        table.add_row("first estimate, compiling", f"{_until(serve, b'estimate', folder, cold):.0f}")
        table.add_row(
            "first estimate, compiled", f"{min(_until(serve, b'estimate', folder, cold) for _ in range(5)):.2f}"
        )
    return table


def _until(arguments: list[str], word: bytes, folder: Path, environment: dict[str, str]) -> float:
    """The seconds until the command prints a word."""
    started_s = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        if not any(word in line for line in process.stdout or ()):
            sys.exit(f"streamod {arguments[0]} never printed {word.decode()}")
        elapsed_s = time.perf_counter() - started_s
        process.communicate()
    return elapsed_s


def _fixes(count: int, hours: float, every_s: float) -> Simulation:
    sensors = (ScenarioSensor(type="position", sigma=1.5, every_s=every_s, frame="GCRF"),)
    return Simulation(Scenario(START, hours * 3600, constellation(count, ()), sensors))


def _write_fleet(folder: Path, count: int, hours: float) -> None:
    """Ten orbits, each under many names: the engine shares nothing between objects. None has a first orbit."""
    write_inputs(folder, _fixes(10, hours, every_s=10.0))
    lines = (folder / "in.jsonl").read_bytes().splitlines(keepends=True)
    with (folder / "in.jsonl").open("wb") as file:
        for line in lines:
            file.writelines(line.replace(b'"SAT-', b'"SAT-%d-' % copy) for copy in range(count // 10))


def _table(title: str, *headings: str) -> Table:
    return Table("", *(Column(each, justify="right") for each in headings), title=title, title_justify="left", box=None)
