from types import SimpleNamespace

import pytest

from streamod.earth.time import DAY_NS, SECOND_NS
from streamod.formats.records import BATCH_RECORDS
from streamod.service.pacing import paced


def play(times_s, speed, work_s=0.0):
    """When each batch goes out, and what it holds, on a clock that moves only by waiting and by `work_s`."""
    now, played = SimpleNamespace(s=0.0), []
    records = ((int(time_s * SECOND_NS), time_s, "") for time_s in times_s)
    for wait_s, batch in paced(records, speed, lambda: now.s):
        now.s += wait_s
        played.append((pytest.approx(now.s), batch.records))
        now.s += work_s
    return played


def test_records_go_out_at_their_scaled_times_without_drift():
    assert play([100, 100, 110, 130], speed=10, work_s=0.3) == [(0, [100, 100]), (1, [110]), (3, [130])]


def test_a_late_record_goes_at_once_and_shifts_nothing():
    assert play([0, 10, 4, 20], speed=1) == [(0, [0]), (10, [10, 4]), (20, [20])]


def test_a_gap_of_years_is_not_waited_for():
    later_s = 1000 * DAY_NS // SECOND_NS
    assert play([0, later_s, later_s + 5], speed=1) == [(0, [0, later_s]), (5, [later_s + 5])]


def test_a_consumer_that_falls_behind_gets_large_bounded_batches():
    sizes = [len(records) for _, records in play(range(10_000), speed=10, work_s=1e4)]
    assert sum(sizes) == 10_000
    assert max(sizes) == BATCH_RECORDS
    assert len(sizes) <= 5
