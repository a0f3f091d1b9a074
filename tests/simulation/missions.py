"""Scenarios as a file would give them."""

import numpy as np

from streamod.simulation.scenario_file import scenario_from
from streamod.simulation.simulator import Simulation

SATELLITE = {"perigee_km": 1500, "inclination_deg": 85}
POLE = {"latitude_deg": 80, "longitude_deg": 10}
FIXES = {"type": "position", "frame": "GCRF", "sigma": 1.0, "every_s": 10}
EXACT = 1e-12  # a sigma


def tables(*sensors, **changes):
    plain = {"start": "2024-12-01T00:00:00Z", "duration_s": 7200, "satellites": {"SAT": SATELLITE}}
    return plain | {"stations": {"Pole": POLE}, "sensors": list(sensors or [FIXES])} | changes


def simulated(*sensors, **changes):
    return Simulation(scenario_from(tables(*sensors, **changes)))


def values(simulation):
    return np.array([each.value for each in simulation.measurements])


def seconds(simulation):
    return np.array([simulation.elapsed_s(each.time) for each in simulation.measurements])


def truth(simulation, name="SAT"):
    """At the measurements' times."""
    return simulation.truth(name, [each.time for each in simulation.measurements])
