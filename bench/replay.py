"""streamod as a user runs it: the whole `replay` process, from start-up to the last output written."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench.results import Run
from bench.workloads import Workload
from streamod.formats.wire import JSON


def replay(workload: Workload) -> Run:
    simulation, name = workload.simulation, workload.sample[0].object
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "config.toml").write_text("".join(f"{key} = {_toml(v)}\n" for key, v in simulation.tables.items()))
        (folder / "in.jsonl").write_bytes(JSON.encode_stream(simulation.measurements))
        elapsed_s, compiled = _time_replay(folder)
        if compiled:  # a cost that a user pays only once
            elapsed_s, compiled = _time_replay(folder)
        if compiled:
            raise SystemExit("streamod compiled its kernels twice: is its cache writable, and its source at rest?")
        with (folder / "out" / "stream.jsonl").open() as stream:
            estimates = (each for each in map(json.loads, stream) if each["kind"] == "estimate")
            positions_m = {each["time"]: np.array(each["position"]) for each in estimates if each["object"] == name}
    return Run(len(simulation.measurements), elapsed_s, positions_m)


def _time_replay(folder: Path) -> tuple[float, bool]:
    """The seconds that it took, and whether it compiled kernels."""
    command = [sys.executable, "-m", "streamod", "replay", "in.jsonl", "--config", "config.toml", "--out", "out"]
    started_s = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"streamod replay failed:\n{done.stderr}")
    return time.perf_counter() - started_s, "compiling" in done.stderr


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_toml(item)}' for key, item in value.items()) + "}"
    return json.dumps(value)
