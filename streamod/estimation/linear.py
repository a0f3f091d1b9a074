"""A span of readings linearised about a guide orbit, by multiple shooting: the guide need not obey the dynamics."""

from typing import NamedTuple

import numpy as np

from streamod.dynamics.propagator import PropagationError, Trajectory
from streamod.dynamics.step import PATH_SHAPE, QUANTITIES
from streamod.earth.sky import Almanac, Sky
from streamod.estimation.reference import FAILED, observe, step_members, step_transition
from streamod.estimation.system import System, step_noise
from streamod.kernels import Floats, Integers, Records, kernel, scratch
from streamod.measurements.records import PREDICTION

_CRASHED, _NEEDS_ROOM = -1, -2


class Guide(NamedTuple):
    """States to linearise about. A node that is not among them continues from the node before."""

    nodes_ns: Integers
    states: Floats

    def between(self, start_ns: int, end_ns: int) -> "Guide":
        first, last = np.searchsorted(self.nodes_ns, [start_ns, end_ns])
        return Guide(self.nodes_ns[first:last], self.states[first:last])


class Steps(NamedTuple):
    """Step k runs from node k to node k + 1."""

    nodes_ns: Integers
    references: Floats
    paths: Floats  # [step, member, ...]
    arrivals: Floats
    transitions: Floats
    first_rows: Integers  # step k holds rows first_rows[k] to first_rows[k + 1]

    def trajectory(self, member: int) -> Trajectory:
        return Trajectory(self.nodes_ns, self.paths[:, member])


class ProcessNoise(NamedTuple):
    decays: Floats
    variances: Floats
    shocks: Floats
    first_shocks: Integers


class Rows(NamedTuple):
    """One scalar equation for each component of each reading: residual = design . (state - reference) + noise."""

    design: Floats
    residuals: Floats
    curvatures_per_m2: Floats
    readings: Integers
    components: Integers
    stated_variances: Floats
    noises: Integers


class LinearModel(NamedTuple):
    steps: Steps
    rows: Rows


def linearise(
    system: System, almanac: Almanac, node_ns: int, state: Floats, guide: Guide, readings: Records, end_ns: int
) -> LinearModel:
    """From a node, where `state` stands in if the guide has none, to the step that holds `end_ns`."""
    size, members, channels = system.size, len(system.bodies), system.channels[readings["channel"]]
    first = np.concatenate([[0], np.cumsum(channels["size"])])
    owners = np.repeat(np.arange(len(readings)), channels["size"])
    components, count = np.arange(first[-1]) - first[owners], first[-1]
    rows = Rows(
        np.empty((count, size)),
        np.empty(count),
        np.empty(count),
        owners,
        components,
        readings["sigma"][owners, components] ** 2,
        channels["noises"][owners, components],
    )
    sky, room = almanac.sky(node_ns, end_ns), len(guide.between(node_ns, end_ns).nodes_ns) + 64
    while True:
        steps = Steps(
            np.full(room + 1, node_ns),
            np.empty((room, size)),
            np.empty((room, members, *PATH_SHAPE)),
            np.empty((room, system.orbit_size)),
            np.empty((room, system.orbit_size, system.dynamic_size)),
            np.zeros(room + 1, np.int64),
        )
        steps.references[0] = state
        work = np.empty((2 + system.most_shocks, size))
        taken = _linearise(system, sky, guide, readings, end_ns, steps, rows, np.zeros(1, PREDICTION), work)
        if taken == _CRASHED:
            raise PropagationError
        if taken != _NEEDS_ROOM:
            return LinearModel(Steps._make(array[: taken + len(array) - room] for array in steps), rows)
        room = int(1.2 * room * (end_ns - node_ns) / (steps.nodes_ns[-1] - node_ns)) + 64


def process_noise(system: System, nodes_ns: Integers) -> ProcessNoise:
    shape = (len(nodes_ns) - 1, system.size)
    wandering = np.searchsorted(nodes_ns, system.wanders["end_ns"]) - np.searchsorted(
        nodes_ns, system.wanders["start_ns"]
    )
    shocks = np.empty((system.most_shocks + 3 * int(wandering.sum()), system.size))
    noise = ProcessNoise(np.empty(shape), np.empty(shape), shocks, np.zeros(len(nodes_ns), np.int64))
    _process_noise(system, nodes_ns, noise)
    return noise


@kernel
def _process_noise(system: System, nodes_ns: Integers, noise: ProcessNoise) -> None:
    for k in range(len(nodes_ns) - 1):
        free = noise.shocks[noise.first_shocks[k] :]
        added = step_noise(system, nodes_ns[k], nodes_ns[k + 1], noise.decays[k], noise.variances[k], free)
        noise.first_shocks[k + 1] = noise.first_shocks[k] + added


@kernel
def _linearise(
    system: System,
    sky: Sky,
    guide: Guide,
    readings: Records,
    end_ns: int,
    steps: Steps,
    rows: Rows,
    predicted: Records,
    work: Floats,
) -> int:
    target, orbit_size = scratch(6, QUANTITIES), steps.arrivals.shape[1]
    hint = index = row = 0
    for k in range(len(steps.references)):
        node_ns, reference, paths = steps.nodes_ns[k], steps.references[k], steps.paths[k]
        while hint < len(guide.nodes_ns) and guide.nodes_ns[hint] < node_ns:
            hint += 1
        if hint < len(guide.nodes_ns) and guide.nodes_ns[hint] == node_ns:
            for column in range(len(reference)):
                reference[column] = guide.states[hint, column]
        elif k > 0:
            step_noise(system, steps.nodes_ns[k - 1], node_ns, work[0], work[1], work[2:])
            for column in range(len(reference)):
                faded = work[0, column] * steps.references[k - 1, column]
                reference[column] = steps.arrivals[k - 1, column] if column < orbit_size else faded
        next_ns = steps.nodes_ns[k + 1] = step_members(system, sky, node_ns, reference, paths)
        if next_ns == FAILED:
            return _CRASHED
        step_transition(system, paths, next_ns - node_ns, steps.arrivals[k], steps.transitions[k])
        while index < len(readings) and readings[index].time_ns < next_ns:
            reading, design, residuals = readings[index], rows.design[row:], rows.residuals[row:]
            observe(system, sky, reading, node_ns, next_ns, reference, paths, target, predicted[0], design, residuals)
            for component in range(system.channels[reading.channel].size):
                rows.curvatures_per_m2[row] = predicted[0].curvature_per_m2[component]
                row += 1
            index += 1
        steps.first_rows[k + 1] = row
        if next_ns > end_ns:
            return k + 1
    return _NEEDS_ROOM
