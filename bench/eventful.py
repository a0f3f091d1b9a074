"""What the drills put in their streams besides good fixes: burns, sensor faults, commands and changes of config."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

from bench.workloads import START, STATIONS
from streamod.earth.time import SECOND_NS, clock
from streamod.messages import Estimate, Event, Maneuver, Measurement, Message
from streamod.simulation.scenario import Fault, Satellite, Scenario, ScenarioBurn, ScenarioSensor
from streamod.simulation.simulator import Simulation

_POLAR_STATIONS = "Svalbard", "Troll"  # which see every orbit
_SPAN_S = 60.0  # of an exclusion, and of what a restart filters again
_COMMANDS = "exclude", "planned_burn", "include", "restart", "exclude", "forget"


def simulation(objects: int, duration_s: float, every_s: float, period_s: float) -> Simulation:
    """Fixes and ranges. In each period every object burns, a station's clock slips, and another's ranges jump.

    The last object has no first orbit, so it starts cold after a `forget`, and not from one that may be weeks old.
    """
    starts_s = [k * period_s for k in range(max(int(duration_s / period_s), 1))]
    satellites = {
        f"SAT-{k}": Satellite(
            perigee_km=600.0,
            inclination_deg=97.8,
            node_deg=360 * k / objects,
            true_anomaly_deg=360 * k / objects,
            first_guess_sigma_m=100.0 if k < objects - 1 else None,
            burns=tuple(
                ScenarioBurn(s + period_s * (0.3 + 0.4 * k / objects), 60.0, (0.0, 0.3, 0.05)) for s in starts_s
            ),
        )
        for k in range(objects)
    }
    sensors = (
        ScenarioSensor(type="position", sigma=1.5, every_s=every_s, frame="GCRF"),
        ScenarioSensor(type="range", sigma=2.0, every_s=10.0, observers=_POLAR_STATIONS),
    )
    faults = [
        Fault("Svalbard", start_s=s + 0.2 * period_s, end_s=s + 0.6 * period_s, time_bias_s=0.05) for s in starts_s
    ]
    faults += [
        Fault("Troll", "range", start_s=s + 0.5 * period_s, end_s=s + 0.9 * period_s, bias=60.0) for s in starts_s
    ]
    stations = {name: STATIONS[name] for name in _POLAR_STATIONS}
    return Simulation(Scenario(START, duration_s, satellites, sensors, stations, faults=tuple(faults)))


def with_commands(measurements: Sequence[Measurement], names: Sequence[str], count: int) -> list[Measurement]:
    """`count` commands, evenly spaced. Each of the `names` in turn gets one of every type."""
    records, end = [], 0
    commands = _commands(names)
    for k in range(1, count + 1):
        start, end = end, len(measurements) * k // (count + 1)
        name, type_ = next(commands)
        records += measurements[start:end]
        records.append(_command(name, type_, clock().parse(measurements[end - 1].time), records))
    return records + list(measurements[end:])


def _commands(names: Sequence[str]) -> Iterator[tuple[str, str]]:
    return ((name, type_) for name in cycle(names) for type_ in _COMMANDS)


def _command(name: str, type_: str, now_ns: int, earlier: Sequence[Measurement]) -> Measurement:
    def time(ahead_s: float) -> str:
        return clock().format(now_ns + round(ahead_s * SECOND_NS))

    match type_:
        case "exclude":
            return Measurement(name, time(-2 * _SPAN_S), type_, [], duration_s=_SPAN_S)
        case "include":
            excluded = next(each for each in reversed(earlier) if each.type == "exclude")
            return Measurement(name, excluded.time, type_, [], duration_s=_SPAN_S / 2)
        case "planned_burn":  # which is not flown, so that the plan and the data disagree
            return Measurement(name, time(_SPAN_S), type_, [0.0, 0.2, 0.0], duration_s=30.0)
    return Measurement(name, time(-_SPAN_S), type_, [])


def reweighed(tables: Mapping[str, Any], names: Iterable[str], by_kg: float) -> dict[str, Any]:
    """A config under which these objects' windows are filtered again, and the others go on exactly."""
    objects = dict(tables["objects"])
    objects |= {name: objects[name] | {"mass_kg": objects[name]["mass_kg"] + by_kg} for name in names}
    return {**tables, "objects": objects}


class Happenings:
    """Counts what shows that a stream was as eventful as it was meant to be."""

    def __init__(self, messages: Iterable[Message] = ()) -> None:
        self.events = Counter[str]()
        self._burns, self._doubtful = set[tuple[str, str]](), 0
        self.add(messages)

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if isinstance(message, Event):
                self.events[message.event] += 1
            elif isinstance(message, Maneuver):
                self._burns.add((message.object, message.id))
            elif isinstance(message, Estimate):
                self._doubtful += message.confidence is not None and message.confidence < 1

    def __str__(self) -> str:
        events = ", ".join(f"{count:,} {name}" for name, count in self.events.most_common()) or "none"
        return f"{len(self._burns):,} burns; {self._doubtful:,} estimates with rival hypotheses; events: {events}"
