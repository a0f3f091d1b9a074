"""Passes for the peers that model no atmosphere, tides or light time: the same noise, on plain geometry."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bench.workloads import Workload
from streamod.earth.constants import EARTH_SPIN_RAD_S
from streamod.earth.environment import geometry_at
from streamod.engine.setup.context import Context
from streamod.measurements.batch import predict_all
from streamod.measurements.models import KINDS
from streamod.measurements.records import OBSERVATION
from streamod.numerics.jit import Floats


class Look(NamedTuple):
    """What one station measured at one instant."""

    time: str
    station: str
    station_state_gcrf: Floats
    values: Floats  # range (m), range rate (m/s), azimuth and elevation (degrees)


def looks(workload: Workload) -> Iterator[Look]:
    simulation = workload.simulation
    context, orbit = Context(simulation.config), simulation.orbits[workload.sample[0].object]
    tables = context.environment.tables(simulation.start_ns, simulation.end_ns)
    for (when, station), group in groupby(workload.sample, lambda each: (each.time, each.observer or "")):
        time_ns, index = context.clock.parse(when), context.site_indices[station]
        truth, observation = orbit.sample(np.array([time_ns])), np.zeros(1, OBSERVATION)
        motion, observation["time_ns"] = np.hstack([truth.states, truth.accelerations_m_s2]), time_ns
        noise = {}
        for each in group:
            kind = KINDS[each.type]
            exact = predict_all(
                tables, observation, np.array([kind.code]), motion, context.sites, np.array([[index, -1]])
            )
            noise[each.type] = each.value - exact["value"][0, : kind.size] / kind.to_si
        geometry, site = geometry_at(tables, time_ns), context.sites[index]
        site_gcrf_m = site["position_itrf_m"] @ geometry.itrf
        site_state_gcrf = np.append(site_gcrf_m, EARTH_SPIN_RAD_S * np.cross(geometry.pole, site_gcrf_m))
        values = _plain(truth.states[0] - site_state_gcrf, site["north_east_up"] @ geometry.itrf)
        values += np.concatenate([noise["range"], noise["range_rate"], noise["azel"]])
        values[2] %= 360
        yield Look(when, station, site_state_gcrf, values)


def _plain(relative_state_gcrf: Floats, north_east_up_gcrf: Floats) -> Floats:
    line_m, velocity_m_s = np.split(relative_state_gcrf, 2)
    range_m, (north_m, east_m, up_m) = np.linalg.norm(line_m), north_east_up_gcrf @ line_m
    angles_deg = np.degrees([np.arctan2(east_m, north_m), np.arcsin(up_m / range_m)])
    return np.array([range_m, line_m @ velocity_m_s / range_m, *angles_deg])
