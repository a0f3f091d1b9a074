"""streamod as a user runs it: the whole `replay` process, from start-up to the last output written."""

import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import tomli_w

from bench.results import TimedRun
from bench.workloads import Workload
from streamod.formats.wire.encodings import JSON
from streamod.simulation.simulator import Simulation

COMMAND = (sys.executable, "-m", "streamod")
RUNS = 3  # of which the quickest counts


def replay(workload: Workload) -> TimedRun:
    simulation, name = workload.simulation, workload.sample[0].object
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_inputs(folder, simulation)
        elapsed_s = min(replayed(folder)[0] for _ in range(RUNS))
        with (folder / "out" / "stream.jsonl").open() as stream:
            estimates = (each for each in map(json.loads, stream) if each["kind"] == "estimate")
            positions_m = {each["time"]: np.array(each["position"]) for each in estimates if each["object"] == name}
    return TimedRun(len(simulation.measurements), elapsed_s, positions_m)


def write_inputs(folder: Path, simulation: Simulation) -> None:
    (folder / "config.toml").write_text(tomli_w.dumps(simulation.tables))
    (folder / "in.jsonl").write_bytes(JSON.encode_stream(simulation.measurements))


def replayed(folder: Path, *options: str, config: Path = Path("config.toml")) -> tuple[float, float]:
    """The seconds that a replay of `write_inputs` takes once its kernels are compiled, and its peak megabytes."""
    command = [*COMMAND, "replay", "in.jsonl", "--config", str(config), "--out", "out", *options]
    for _ in range(2):
        started_s, peak_mb, warnings = time.perf_counter(), np.nan, ""
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        while process.returncode is None:
            peak_mb = _peak_mb(process.pid) or peak_mb
            with suppress(subprocess.TimeoutExpired):
                warnings = process.communicate(timeout=0.05)[1]
        if process.returncode:
            raise SystemExit(f"streamod replay failed:\n{warnings}")
        if "compiling" not in warnings:
            return time.perf_counter() - started_s, peak_mb
    raise SystemExit("streamod compiled its kernels twice: is its cache writable, and its source at rest?")


def _peak_mb(pid: int) -> float | None:
    """On Linux. The figure that `wait4` gives would count this process's memory too."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) * 1024e-6
    return None
