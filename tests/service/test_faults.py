"""The short version of `python -m bench faults`: a real process, killed, and a real broker, restarted."""

import pytest

from bench.eventful import with_commands
from bench.faults import fault_run
from bench.rig import MOSQUITTO
from tests.service.running import fleet


@pytest.mark.slow
async def test_kills_and_a_broker_restart_lose_and_change_nothing(tmp_path):
    (tmp_path / "config.toml").touch()
    restarts = 1 if MOSQUITTO else None  # without that broker, by TCP into a file
    records = with_commands(fleet("ABC", 200), ["A"], 6)
    reloads = [{"objects": {"B": {"mass_kg": 100.0}}}]
    outcome = await fault_run(tmp_path, records, kills=2, restarts=restarts, life_s=0.7, reloads=reloads)
    assert outcome.messages > 1000
    assert outcome.happenings.events["command"] >= 6
    assert outcome.changes_of_config == 1
    assert outcome.faults == 0, outcome
