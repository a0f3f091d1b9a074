"""An arc linearised about a reference trajectory X*, by multiple shooting (Tapley, Schutz and Born 2004).

With x(k) = X(k) - X*(k) at node k, and f the propagation over a step:

    x(k+1) = Φ(k) x(k) + d(k) + w(k)     d(k) = f(X*(k)) - X*(k+1),   cov w(k) = Q(k)
    y      = H x(k) + v                  y = Y - h(X*(k)),            var v = R

The defect d lets the reference jump at the nodes, so it need not obey the dynamics: it may be an earlier estimate.
"""

from typing import NamedTuple

import numpy as np

from streamod.dynamics.propagator import PropagationError, Trajectory
from streamod.dynamics.step import PATH_SHAPE, QUANTITIES
from streamod.earth.environment import Environment, EnvironmentTables
from streamod.estimation.model.epoch import EQUATION, epoch_size, is_gnss, observe_epoch, renewal_variance
from streamod.estimation.model.force_noise import scale_force_noise
from streamod.estimation.model.observation import observe
from streamod.estimation.model.state import ABSENT, Prior, System, step_noise
from streamod.estimation.model.step_cache import StepCache, step_cache
from streamod.estimation.model.transition import step_members, step_transition
from streamod.estimation.work import WorkBudget
from streamod.measurements.gnss import MAX_EPOCH_ROWS, SIGNAL, TYPICAL_RANGE_M
from streamod.measurements.records import PREDICTION
from streamod.numerics.jit import Floats, Integers, Records, kernel, scratch
from streamod.numerics.square_root import renew

_CRASHED = -1
_NEEDS_ROOM = -2


class ReferenceTrajectory(NamedTuple):
    """States to linearise about. A node that is not among them continues from the node before."""

    nodes_ns: Integers
    states: Floats

    def between(self, start_ns: int, end_ns: int) -> "ReferenceTrajectory":
        first, last = np.searchsorted(self.nodes_ns, [start_ns, end_ns])
        return ReferenceTrajectory(self.nodes_ns[first:last], self.states[first:last])


class Steps(NamedTuple):
    """Step k runs from node k to node k + 1."""

    nodes_ns: Integers
    references: Floats  # X*(k)
    paths: Floats  # [step, member, ...]
    arrivals: Floats  # the orbits' rows of f(X*(k))
    transitions: Floats  # the orbits' rows of Φ(k)
    first_rows: Integers  # step k holds rows first_rows[k] to first_rows[k + 1]

    def trajectory(self, member: int) -> Trajectory:
        return Trajectory(self.nodes_ns, self.paths[:, member])


class ProcessNoise(NamedTuple):
    """By step: the parameters' diagonal of Φ, and Q = diag(variances) + G G' (see `step_noise`)."""

    decays: Floats
    variances: Floats
    noise_factors: Floats  # the columns of every step's G, as rows
    first_factors: Integers  # step k has rows first_factors[k] to first_factors[k + 1]


class ObservationRows(NamedTuple):
    """One scalar equation for each component of each observation: residual = design . (state - reference) + noise."""

    design: Floats  # H
    residuals: Floats  # y
    curvatures_per_m2: Floats
    gradients_per_m: Floats
    time_partials: Floats  # by the lateness of the time tag
    observations: Integers
    components: Integers
    stated_variances: Floats
    noises: Integers
    added_variances: Floats  # which no variance component scales
    clocks: Integers  # the column of a GNSS epoch's clock, which is new at its first row; otherwise `ABSENT`
    new_arcs: Integers  # the column of an arc that begins at the row, or `ABSENT`


class LinearModel(NamedTuple):
    steps: Steps
    rows: ObservationRows


def linearise(
    system: System,
    environment: Environment,
    node_ns: int,
    state: Floats,
    reference_trajectory: ReferenceTrajectory,
    observations: Records,
    end_ns: int,
    budget: WorkBudget | None = None,
) -> LinearModel:
    """From a node to the step that holds `end_ns`. `state` stands in if the reference trajectory lacks that node."""
    size = system.size
    members = len(system.spacecraft)
    channels = system.channels[observations["channel"]]
    first_rows = np.concatenate([[0], np.cumsum(channels["size"])])
    count = first_rows[-1]
    owners = np.repeat(np.arange(len(observations)), channels["size"])
    components = np.arange(count) - first_rows[owners]
    rows = ObservationRows(
        np.empty((count, size)),
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(count),
        owners,
        components,
        observations["sigma"][owners, components] ** 2,
        channels["noises"][owners, components],
        np.zeros(count),
        np.full(count, ABSENT),
        np.full(count, ABSENT),
    )
    tables = environment.tables(node_ns, end_ns)
    room = len(reference_trajectory.between(node_ns, end_ns).nodes_ns) + 64
    predicted = np.zeros(1, PREDICTION)
    equations = np.zeros(MAX_EPOCH_ROWS, EQUATION)
    while True:
        if budget is not None:
            room = min(room, max(budget.remaining, 1))
        steps = Steps(
            np.full(room + 1, node_ns),
            np.empty((room, size)),
            np.empty((room, members, *PATH_SHAPE)),
            np.empty((room, system.orbit_size)),
            np.empty((room, system.orbit_size, system.dynamic_size)),
            np.zeros(room + 1, np.int64),
        )
        steps.references[0] = state
        work = np.empty((2 + system.max_noise_factors, size))
        with step_cache(environment, system.spacecraft) as cache:
            taken = _linearise(
                system,
                tables,
                cache,
                reference_trajectory,
                observations,
                end_ns,
                steps,
                rows,
                predicted,
                equations,
                work,
            )
        if budget is not None:
            budget.spend(taken if taken > 0 else room, count)
        if taken == _CRASHED:
            raise PropagationError
        if taken != _NEEDS_ROOM:
            return LinearModel(Steps._make(array[: taken + len(array) - room] for array in steps), rows)
        room = int(1.2 * room * (end_ns - node_ns) / (steps.nodes_ns[-1] - node_ns)) + 64


def process_noise(system: System, nodes_ns: Integers) -> ProcessNoise:
    shape = (len(nodes_ns) - 1, system.size)

    def steps_in(spans: Records) -> int:
        return int(np.sum(np.searchsorted(nodes_ns, spans["end_ns"]) - np.searchsorted(nodes_ns, spans["start_ns"])))

    count = system.max_noise_factors + 3 * steps_in(system.thrust_noises) + 6 * steps_in(system.acceleration_noises)
    noise_factors = np.empty((count, system.size))
    noise = ProcessNoise(np.empty(shape), np.empty(shape), noise_factors, np.zeros(len(nodes_ns), np.int64))
    _process_noise(system, nodes_ns, noise)
    return noise


def reference_noise(system: System, nodes_ns: Integers, references: Floats, transitions: Floats) -> ProcessNoise:
    """`process_noise` along a reference trajectory, in proportion to the forces there."""
    noise = process_noise(system, nodes_ns)
    _scale_by_forces(system, nodes_ns, references, transitions, noise.variances)
    return noise


def with_new_arcs(system: System, model: LinearModel, noise: ProcessNoise, prior: Prior) -> Prior:
    """Have each GNSS arc's column start afresh at the node before it: in `noise`, or else in the prior returned."""
    rows = np.flatnonzero(model.rows.new_arcs != ABSENT)
    if not len(rows):
        return prior
    mean, root, work = prior.mean.copy(), prior.root.copy(), np.empty((1, system.size))
    variances = {column: renewal_variance(system, column) for column in np.unique(model.rows.new_arcs[rows]).tolist()}
    steps = np.searchsorted(model.steps.first_rows, rows, "right") - 1
    for step, column in zip(steps.tolist(), model.rows.new_arcs[rows].tolist(), strict=True):
        if step:
            noise.decays[step - 1, column] = 0.0
            noise.variances[step - 1, column] = variances[column]
        else:
            mean[column] = 0.0
            renew(root, column, variances[column], work)
    return Prior(prior.node_ns, mean, root)


@kernel
def _scale_by_forces(
    system: System, nodes_ns: Integers, references: Floats, transitions: Floats, variances: Floats
) -> None:
    for k in range(len(variances)):
        scale_force_noise(system, references[k], transitions[k], (nodes_ns[k + 1] - nodes_ns[k]) * 1e-9, variances[k])


@kernel
def _process_noise(system: System, nodes_ns: Integers, noise: ProcessNoise) -> None:
    for k in range(len(nodes_ns) - 1):
        free = noise.noise_factors[noise.first_factors[k] :]
        added = step_noise(system, nodes_ns[k], nodes_ns[k + 1], noise.decays[k], noise.variances[k], free)
        noise.first_factors[k + 1] = noise.first_factors[k] + added


@kernel
def _linearise(
    system: System,
    tables: EnvironmentTables,
    cache: StepCache,
    reference_trajectory: ReferenceTrajectory,
    observations: Records,
    end_ns: int,
    steps: Steps,
    rows: ObservationRows,
    predicted: Records,
    equations: Records,
    work: Floats,
) -> int:
    target = scratch(6, QUANTITIES)
    orbit_size = steps.arrivals.shape[1]
    decay = work[0]
    hint = index = row = 0
    for k in range(len(steps.references)):
        node_ns = steps.nodes_ns[k]
        reference = steps.references[k]
        paths = steps.paths[k]
        while hint < len(reference_trajectory.nodes_ns) and reference_trajectory.nodes_ns[hint] < node_ns:
            hint += 1
        if hint < len(reference_trajectory.nodes_ns) and reference_trajectory.nodes_ns[hint] == node_ns:
            for column in range(len(reference)):
                reference[column] = reference_trajectory.states[hint, column]
        elif k > 0:
            step_noise(system, steps.nodes_ns[k - 1], node_ns, decay, work[1], work[2:])
            for column in range(len(reference)):
                decayed = decay[column] * steps.references[k - 1, column]
                reference[column] = steps.arrivals[k - 1, column] if column < orbit_size else decayed
        in_orbit, next_ns = step_members(system, tables, cache, node_ns, reference, paths)
        if not in_orbit:
            return _CRASHED
        steps.nodes_ns[k + 1] = next_ns
        step_transition(system, paths, next_ns - node_ns, steps.arrivals[k], steps.transitions[k])
        while index < len(observations) and observations[index].time_ns < next_ns:
            observation = observations[index]
            design = rows.design[row:]
            if is_gnss(system, observation):
                count, size = epoch_size(system, observations[index:])
                signals = observations[index : index + count].view(SIGNAL)
                if count:
                    observe_epoch(
                        system, tables, signals, node_ns, next_ns, reference, paths, target, design, equations
                    )
                    _store_epoch(equations[:count], system.channels[observation.channel].clock_column, rows, row)
                row += count
                index += size
                continue
            residuals = rows.residuals[row:]
            observe(
                system, tables, observation, node_ns, next_ns, reference, paths, target, predicted[0], design, residuals
            )
            for component in range(system.channels[observation.channel].size):
                rows.curvatures_per_m2[row] = predicted[0].curvature_per_m2[component]
                rows.gradients_per_m[row] = predicted[0].gradient_per_m[component]
                rows.time_partials[row] = -predicted[0].by_time[component]
                row += 1
            index += 1
        steps.first_rows[k + 1] = row
        if next_ns > end_ns:
            return k + 1
    return _NEEDS_ROOM


@kernel
def _store_epoch(equations: Records, clock_column: int, rows: ObservationRows, first: int) -> None:
    rows.clocks[first] = clock_column
    for k, equation in enumerate(equations):
        row = first + k
        rows.residuals[row] = equation.residual
        rows.stated_variances[row] = equation.variance
        rows.added_variances[row] = equation.added_variance
        rows.noises[row] = equation.noise
        rows.new_arcs[row] = equation.renewed
        rows.curvatures_per_m2[row] = 1 / TYPICAL_RANGE_M
        rows.gradients_per_m[row] = 1.0
        rows.time_partials[row] = 0.0
