"""`replay` with its objects shared among processes."""

import os
import re

import pytest
import tomli_w

from streamod.engine.setup.context import Context
from streamod.formats.records import BATCH_RECORDS, Batch, gathered
from streamod.formats.wire.encodings import JSON
from streamod.service.replay_workers import FEWEST_RECORDS, useful_workers
from tests.cli.test_commands import streamod
from tests.engine.missions import changed, fixes, satellite, simulate
from tests.engine.test_runs import fleet, mission, spoilt


def fleet_file(folder):
    """Several batches of it, with faults, and one object more than there is room for."""
    simulation = simulate(satellite(), fixes(every_s=1.0), 1.3)
    copies = [changed(each, object=name) for each in simulation.measurements for name in ("Z", "SAT", "C", "extra")]
    lines = JSON.encode_stream([each for each in spoilt(2) if hasattr(each, "time")] + copies[:800] + copies[830:9000])
    late = [each for each in copies[9000:] + copies[800:830] if each.object != "extra"]
    (folder / "in.jsonl").write_bytes(lines + b"no record\n" + JSON.encode_stream(late))
    (folder / "config.toml").write_text(tomli_w.dumps(mission().tables | {"engine": {"max_objects": 4}}))


@pytest.mark.slow
def test_any_number_of_workers_writes_the_same(tmp_path):
    fleet_file(tmp_path)
    results = []
    for workers in (1, 3):
        done = streamod(f"replay in.jsonl --config config.toml --out out{workers} --workers {workers}", tmp_path)
        assert done.returncode == 0, done.stderr
        paths = [path for path in (tmp_path / f"out{workers}").iterdir() if path.name != "run.json"]
        files = {path.name: re.sub(rb"CREATION_DATE.*", b"", path.read_bytes()) for path in paths}
        warnings = sorted(line for line in done.stderr.splitlines() if "compiling" not in line)
        results.append((files, re.sub("wrote .*", "", done.stdout), warnings))
    assert results[0] == results[1]
    assert len(results[0][0]) >= 6
    assert b"no room for another object" in results[0][0]["stream.jsonl"]
    assert b'"late_data"' in results[0][0]["stream.jsonl"]


def test_there_is_a_worker_for_each_core_that_has_an_object_and_enough_to_do(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    config, (first, *_) = fleet()

    def workers(names, count=FEWEST_RECORDS):
        records = [changed(first, object=name) for name in names] * count
        return useful_workers(Context(config), [Batch(records[:count], [""] * count)])

    assert [workers("Aa"), workers("AB"), workers("ABCDEF"), workers("ABCDEF", 1000)] == [1, 2, 4, 1]


def test_a_fleets_batches_are_gathered_into_long_runs():
    first = fleet()[1][0]
    records = [changed(first, object=str(k % 10)) for k in range(BATCH_RECORDS)]
    batches = list(gathered(Batch(records, [str(k)] * len(records)) for k in range(7)))
    assert [len(batch) // BATCH_RECORDS for batch in batches] == [5, 2]
    assert [source for batch in batches for source in batch.sources[::BATCH_RECORDS]] == list("0123456")
