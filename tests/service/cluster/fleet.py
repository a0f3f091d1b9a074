"""A simulated fleet with burns, and the comparison of a cluster's messages with those of one engine."""

from collections import defaultdict
from itertools import groupby

import msgspec

from streamod.messages import Message
from streamod.simulation.scenario import Satellite, Scenario, ScenarioBurn, ScenarioSensor
from streamod.simulation.simulator import Simulation
from tests.service.cluster.servers import all_of

EVERY_S = 10
_MESSAGE = msgspec.json.Decoder(Message)


def simulation(objects, epochs, burning=1, faults=()):
    """Fixes of all, and ranges between the first two. Every `burning`th burns, each at a time of its own."""
    duration_s, satellites = EVERY_S * (epochs - 1), {}
    for k in range(objects):
        burn = ScenarioBurn(start_s=duration_s * (0.2 + 0.6 * k / objects), duration_s=30, delta_v_rtn=(0.0, 0.5, 0.1))
        satellites[f"SAT-{k}"] = Satellite(
            perigee_km=600 + k % 400,
            inclination_deg=60,
            node_deg=7.0 * k,
            true_anomaly_deg=3.0 * k,
            first_guess_sigma_m=100.0,
            burns=(burn,) if burning and k % burning == burning - 1 else (),
        )
    sensors = (
        ScenarioSensor(type="position", sigma=2.0, every_s=EVERY_S),
        ScenarioSensor(type="range", sigma=1.0, every_s=3 * EVERY_S, observers=("SAT-0",), objects=("SAT-1",)),
    )
    config = {"objects": {"SAT-0": {"observes": ["SAT-1"]}}}
    start = "2025-03-01T00:00:00Z"
    return Simulation(
        Scenario(
            start=start, duration_s=duration_s, satellites=satellites, sensors=sensors, config=config, faults=faults
        )
    )


def by_epoch(measurements):
    return [list(group) for _, group in groupby(measurements, lambda each: each.time)]


async def stored_messages(link):
    """Each message of the output stream, with the time at which it was stored."""
    found = await all_of(link, "fleet-messages")
    return [(_MESSAGE.decode(each.data), each.time) for each in found if not each.subject.startswith("fleet.owner.")]


def histories(messages):
    """Each object's messages in order, without what only a service gives them."""
    found = defaultdict(list)
    for message in messages:
        content = msgspec.to_builtins(message)
        found[message.object].append({key: content[key] for key in content.keys() - {"sequence", "source"}})
    return dict(found)
