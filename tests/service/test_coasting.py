from datetime import datetime

import pytest

from streamod.earth.time import clock
from streamod.engine.engine import Engine
from streamod.service.coasting import NEAR_PRESENT_S, Coasting
from tests.service.scenario import engine_messages, measurements, scenario


@pytest.fixture
def engine():
    engine = Engine(scenario().config)
    engine.feed(measurements(200))
    return engine


def newest_s(engine):
    [newest] = engine.newest_times().values()
    return datetime.fromisoformat(newest).timestamp()


def watch(coasting, start_s, seconds):
    return [estimate for second in range(seconds) for estimate in coasting.estimates(start_s + second)]


def test_a_silent_live_feed_coasts_at_the_cadence(engine):
    start_s = newest_s(engine)
    estimates = watch(Coasting(engine, clock(), 10.0), start_s, 40)
    assert {estimate.status for estimate in estimates} == {"coasting"}
    assert [datetime.fromisoformat(e.time).timestamp() - start_s for e in estimates] == pytest.approx([15, 25, 35])


def test_new_data_ends_the_coasting_and_finds_the_filter_unchanged(engine):
    coasting, start_s = Coasting(engine, clock(), 10.0), newest_s(engine)
    assert watch(coasting, start_s, 20)
    resumed = engine.feed(measurements()[200:]) + engine.finish()
    assert resumed == engine_messages(measurements())[-len(resumed) :]
    assert not watch(coasting, newest_s(engine), 14)


def test_a_recording_gets_none(engine):
    assert not watch(Coasting(engine, clock(), 10.0), newest_s(engine) + NEAR_PRESENT_S + 1, 40)


def test_a_cadence_of_zero_turns_it_off(engine):
    assert not Coasting(engine, clock(), 0.0).is_due(newest_s(engine))
    assert Coasting(engine, clock(), 10.0).is_due(newest_s(engine))
