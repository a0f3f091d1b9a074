"""Records that are taken as columns, and answers that are written from them, against the same one at a time."""

import random
from functools import cache

import pytest

from streamod import Measurement, Refusal
from streamod.engine.dispatcher import answers
from streamod.engine.engine import Engine
from streamod.engine.ingest.runs import FEWEST_RECORDS
from streamod.engine.reorder import Track
from streamod.formats.wire.answers import AnswerWriter
from streamod.formats.wire.encodings import JSON
from streamod.messages import Weather
from streamod.reporting.summary import Summary
from streamod.simulation.scenario import Scenario, ScenarioSensor
from streamod.simulation.simulator import Simulation
from tests.engine.missions import START, STATIONS, changed, fixes, radar, satellite, simulate

ODD_NAME = 'é "2" \\ %s'
NAN = float("nan")


@cache
def mission():
    sensors = fixes(every_s=5.0) + radar(every_s=5.0)
    satellites = {name: satellite(true_anomaly_deg=70.0 + k, first_guess_sigma_m=50.0) for k, name in enumerate("AB")}
    return Simulation(Scenario(START, 300.0, satellites, sensors, STATIONS))


@cache
def fleet():
    simulation = mission()
    assert {"position", "range", "azel"} < {each.type for each in simulation.measurements}
    unlisted = [changed(m, object=ODD_NAME) for m in simulation.measurements if (m.object, m.type) == ("A", "position")]
    return simulation.config, sorted(simulation.measurements + unlisted, key=lambda each: each.time)


def scaled(measurement, factor):
    value = measurement.value
    return [factor * each for each in value] if isinstance(value, list) else factor * value


SPOILERS = [
    lambda m: [m, m],
    lambda m: [m, changed(m, frame=m.frame or "GCRF", way=2)],  # which is the same observation
    lambda m: [changed(m, object=f" {m.object.lower()}")],
    lambda m: [changed(m, value=scaled(m, NAN))],
    lambda m: [changed(m, value=scaled(m, 1e300))],
    lambda m: [changed(m, value=scaled(m, -1e-3))],
    lambda m: [changed(m, value=[m.value] if isinstance(m.value, float) else tuple(m.value))],
    lambda m: [changed(m, value=round(m.value) if isinstance(m.value, float) else m.value[1:])],
    lambda m: [changed(m, value=str(m.value) if isinstance(m.value, float) else list(map(str, m.value)))],
    lambda m: [changed(m, value=[m.value[0] + 180, 180 - m.value[1]]) if m.type == "azel" else m],
    lambda m: [changed(m, sigma=2.5)],
    lambda m: [changed(m, sigma=[2.0, 3.0])],
    lambda m: [changed(m, sigma=0.0)],
    lambda m: [changed(m, time="soon")],
    lambda m: [changed(m, time="2031" + m.time[4:])],
    lambda m: [changed(m, time=m.time.replace("Z", "+00:00"))],
    lambda m: [changed(m, time=START.replace("00Z", "07.5Z"))],
    lambda m: [changed(m, observer="Nowhere")],
    lambda m: [changed(m, weather=Weather(990.0, 280.0, 50.0))],
    lambda m: [changed(m, carrier_hz=4e8)],
    lambda m: [m, Refusal("unreadable", "test", "", m.object)],
]
COMMANDS = [
    lambda m: [m, Measurement(m.object, m.time, "exclude", [], duration_s=12.0)],
    lambda m: [m, Measurement(m.object, m.time, "forget", [])],
    lambda m: [m, Measurement(m.object, m.time, "restart", [])],
]


def spoilt(seed):
    chance, records = random.Random(seed), [[each] for each in fleet()[1]]
    spoilers = [*SPOILERS, COMMANDS[seed % len(COMMANDS)]]
    for spoil, place in zip(spoilers, chance.sample(range(len(records)), len(spoilers)), strict=True):
        records[place] = spoil(records[place][0])
    return [record for group in records for record in group]


def singly(config, records):
    engine = Engine(config)
    return [message for record in records for message in engine.feed([record])], engine


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 18))])
def test_columns_give_what_single_records_give(seed, monkeypatch):
    config, records = fleet()[0], spoilt(seed)
    expected, other = singly(config, records)
    counts, offer_run = [], Track.offer_run
    monkeypatch.setattr(Track, "offer_run", lambda *given: counts.append(offer_run(*given)) or counts[-1])
    engine, writer, cut = Engine(config), AnswerWriter(), random.Random(seed).randrange(FEWEST_RECORDS, len(records))
    messages, text, summary = [], b"", Summary()
    for batch in (records[:cut], [], records[cut:]):
        given = answers(engine, batch)
        messages += given.messages()
        text += writer.text(given).content.tobytes()
        summary.add(message for _, message in given.headlines())
        summary.add_residuals(given.residuals())
    assert sum(counts) > len(records) / 4
    assert text == JSON.encode_stream(messages) == JSON.encode_stream(expected)
    assert JSON.encode_stream(engine.finish()) == JSON.encode_stream(other.finish())

    whole = Summary()
    whole.add(expected)
    assert (summary.latest, summary.refused, summary.events) == (whole.latest, whole.refused, whole.events)
    assert {key: (s.used, s.rejected, s.median_residuals()) for key, s in summary.sensors.items()} == {
        key: (s.used, s.rejected, s.median_residuals()) for key, s in whole.sensors.items()
    }


@pytest.mark.parametrize("field", [{"object": None}, {"time": []}, {"frame": []}, {"value": None}, {"sigma": "1"}])
def test_a_field_of_the_wrong_type_refuses_only_its_record(field):
    config, records = fleet()
    records = [*records[:70], changed(records[70], **field), *records[71:140]]
    messages = Engine(config).feed(records)
    assert [message.kind for message in messages].count("refusal") == 1
    assert JSON.encode_stream(messages) == JSON.encode_stream(singly(config, records)[0])


@pytest.mark.slow
def test_raw_gnss_is_written_as_its_messages_are():
    simulation = simulate(satellite(), (ScenarioSensor(type="gnss", sigma=0.3, every_s=10.0),), 0.05)
    given = answers(Engine(simulation.config), simulation.measurements)
    assert {"residual", "estimate"} <= {message.kind for message in given.messages()}
    assert AnswerWriter().text(given).content.tobytes() == JSON.encode_stream(given.messages())
