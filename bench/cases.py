"""The slowest reference cases beside a quiet one. It needs them in ../shared/cases."""

import gzip
import json
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

from rich.table import Column, Table

from bench.replay import replayed

CASES = Path(__file__).parents[2] / "shared" / "cases"
QUIET, SLOWEST = "ground-quiet", ("delfi-doppler", "decay", "space-optical")
SPARSE_POINTS, SPARSE_DAYS = 50, 7


def slowest(_scale: float) -> Table:
    numbers = (Column(each, justify="right") for each in ("seconds", f"times {QUIET}"))
    table = Table("case", *numbers, title="whole replays of reference cases", title_justify="left", box=None)
    if not CASES.is_dir():
        table.add_row("not run, for want of ../shared/cases")
        return table
    times_s = {name: _seconds(name, _lines(name), runs=5 if name == QUIET else 1) for name in (QUIET, *SLOWEST)}
    times_s[f"{SPARSE_POINTS} of Delfi's points, over {SPARSE_DAYS} days"] = _seconds(SLOWEST[0], _sparse(SLOWEST[0]))
    for name, elapsed_s in times_s.items():
        table.add_row(name, f"{elapsed_s:.1f}", f"{elapsed_s / times_s[QUIET]:.1f}")
    return table


def _lines(name: str) -> list[bytes]:
    return gzip.decompress((CASES / name / "measurements.jsonl.gz").read_bytes()).splitlines(keepends=True)


def _sparse(name: str) -> list[bytes]:
    timed = [(datetime.fromisoformat(json.loads(line)["time"]), line) for line in _lines(name)]
    lines = [line for time, line in timed if time < timed[0][0] + timedelta(SPARSE_DAYS)]
    return [lines[k * len(lines) // SPARSE_POINTS] for k in range(SPARSE_POINTS)]


def _seconds(name: str, lines: list[bytes], runs: int = 1) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "in.jsonl").write_bytes(b"".join(lines))
        return min(replayed(Path(scratch), config=CASES / name / "config.toml")[0] for _ in range(runs))
