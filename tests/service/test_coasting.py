from datetime import datetime

import pytest

from streamod.earth.time import clock
from streamod.service.coasting import NEAR_PRESENT_S, Coasting

EPOCH = "2024-03-20T12:00:00Z"
EPOCH_S = datetime.fromisoformat(EPOCH).timestamp()


def heard(cadence_s):
    coasting = Coasting(clock(), cadence_s)
    coasting.heard("A", EPOCH)
    return coasting


def watch(coasting, start_s, seconds):
    """The times that are asked for, in seconds from the epoch."""
    due = [time for second in range(seconds) for _, time in coasting.take_due(EPOCH_S + start_s + second)]
    return [datetime.fromisoformat(time).timestamp() - EPOCH_S for time in due]


def test_a_silent_live_feed_coasts_at_the_cadence():
    assert watch(heard(10.0), 0, 40) == pytest.approx([15, 25, 35])


def test_new_data_puts_the_coasting_off():
    coasting = heard(10.0)
    assert watch(coasting, 0, 20) == pytest.approx([15])
    coasting.heard("A", "2024-03-20T12:00:20Z")
    assert watch(coasting, 20, 20) == pytest.approx([35])


def test_a_feed_that_is_ahead_of_the_clock_coasts_only_once_that_has_passed_it():
    assert watch(heard(10.0), -30, 45) == pytest.approx([1, 11], abs=1)


def test_a_recording_gets_none():
    assert not watch(heard(10.0), NEAR_PRESENT_S + 1, 40)


def test_a_cadence_of_zero_turns_it_off():
    assert not watch(heard(0.0), 0, 40)
