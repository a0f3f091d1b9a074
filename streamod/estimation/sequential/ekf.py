"""The extended Kalman filter, in square-root form (Tapley, Schutz and Born 2004; Bierman 1977).

The estimate is X* + x at a node of the integrator, with covariance P = S'S. An observation anywhere in the step that
follows is mapped to the node by the state transition matrix, so H = (dh/dX) Φ(t, node).

    time update          X* <- f(X*) + Φ x,   x <- 0,   P <- Φ P Φ' + Q              `_time_update`
    innovation           e = Y - h(X*) - H x,   W = H P H' + R                       `_innovation`
    data editing         accept if e' W⁻¹ e is within the chi-square gate            `_process`
    measurement update   K = P H' W⁻¹,   x <- x + K e,   P <- (I - K H) P            `_measurement_update`
"""

from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics.parameters import OWN_COLUMNS, PATH_QUANTITY
from streamod.dynamics.step import PATH_SHAPE, QUANTITIES, VALUE, evaluate
from streamod.earth.environment import EnvironmentTables
from streamod.earth.time import NEVER
from streamod.estimation.editing import GATE, chi_square, outlier_deviance
from streamod.estimation.model.epoch import EQUATION, epoch_size, is_gnss, observe_epoch
from streamod.estimation.model.force_noise import scale_force_noise
from streamod.estimation.model.observation import fix_rtn_axes, observe, time_columns, turns_to_rtn
from streamod.estimation.model.state import ABSENT, Prior, System, sensor_factor, step_noise
from streamod.estimation.model.step_cache import StepCache
from streamod.estimation.model.transition import step_members, step_transition
from streamod.estimation.sequential.epoch_update import Estimate, update_with_epoch
from streamod.estimation.sequential.monitor import MONITOR, update_monitor
from streamod.measurements.gnss import MAX_EPOCH_ROWS, SIGNAL, TYPICAL_RANGE_M
from streamod.measurements.kind import MAX_COMPONENTS
from streamod.measurements.records import PREDICTION
from streamod.numerics.jit import Floats, Integers, Record, Records, kernel, scratch
from streamod.numerics.simd import LANES, add_multiple, everywhere, inner, multiply_add, read, write
from streamod.numerics.square_root import (
    measurement_update,
    project,
    time_update_mean,
    time_update_root,
    time_update_workspace,
)
from streamod.numerics.vectors import Axes, along, dot, load, norm, rtn_axes, store

# Why `advance` returned: all is filtered; there is no room to record more nodes; the innovation monitor has alarmed;
# the error is beyond the relinearisation threshold; an orbit has met the ground; or an observation was rejected.
DONE, FULL, ALARM, NONLINEAR, CRASHED, REJECTED = range(6)

OUTCOME = np.dtype(
    [
        ("state", "f8", 6),
        ("covariance", "f8", 21),
        ("residual", "f8", MAX_COMPONENTS),
        ("sigma", "f8", MAX_COMPONENTS),
        ("deviance", "f8"),  # -2 ln(likelihood) of the observation, as a good one or else as an outlier
        ("miss_m", "f8"),  # the innovation as a distance
        ("resolution_m", "f8"),  # and its sigma
        ("elevation_rad", "f8"),  # of a GNSS satellite
        ("accepted", "?"),
    ],
    align=True,
)
"""What one observation gave: its target's estimate after it, and its innovation."""

PROGRESS = np.dtype(
    [
        ("node_ns", "i8"),
        ("end_ns", "i8"),  # -NEVER until the node's step has been taken
        ("relinearisation_m", "f8"),  # the position error up to which one linearisation will do
        ("relinearisation_holdoff", "i8"),  # observations to let pass before reporting more than that
        ("rejections", "i8"),  # in a row
    ],
    align=True,
)


class FilterState(NamedTuple):
    """The estimate at the current node is `reference + offset`, with covariance `root'root`."""

    progress: Records
    reference: Floats
    offset: Floats
    root: Floats
    paths: Floats
    monitors: Records

    @classmethod
    def at(cls, system: System, node_ns: int, mean: Floats, root: Floats, relinearisation_m: float) -> "FilterState":
        progress = np.array([(node_ns, -NEVER, relinearisation_m, 0, 0)], PROGRESS)
        paths = np.zeros((len(system.spacecraft), *PATH_SHAPE))
        monitors = np.zeros(len(system.channels), MONITOR)
        monitors["accepted_ns"] = node_ns
        return cls(progress, mean.copy(), np.zeros_like(mean), root.copy(), paths, monitors)

    def copy(self) -> "FilterState":
        return FilterState(*(array.copy() for array in self))

    @property
    def node_ns(self) -> int:
        return int(self.progress["node_ns"][0])

    def prior(self) -> Prior:
        """The estimate at the node, as the a priori state for what follows."""
        return Prior(self.node_ns, self.reference + self.offset, self.root.copy())

    def rectify(self) -> None:
        """Make the estimate the reference, and have the step from the node integrated again."""
        self.reference[:] += self.offset
        self.offset[:] = 0.0
        self.progress["end_ns"] = -NEVER


class Workspace(NamedTuple):
    predicted: Records
    equations: Records
    design: Floats
    projected: Floats
    transition: Floats
    noise_factors: Floats
    triangularising: Floats
    vectors: Floats

    @classmethod
    def for_system(cls, system: System) -> "Workspace":
        size = system.size
        signals = MAX_EPOCH_ROWS if (system.channels["clock_column"] != ABSENT).any() else 0
        return cls(
            np.zeros(1, PREDICTION),
            np.zeros(signals, EQUATION),
            np.zeros((max(MAX_COMPONENTS, signals), size)),
            np.zeros((MAX_COMPONENTS, size)),
            np.zeros((system.orbit_size, system.dynamic_size)),
            np.zeros((system.max_noise_factors, size)),
            time_update_workspace(size, system.dynamic_size, system.max_noise_factors),
            np.zeros((3, size)),
        )


@kernel
def advance(
    system: System,
    tables: EnvironmentTables,
    cache: StepCache,
    state: FilterState,
    work: Workspace,
    observations: Records,
    outcomes: Records,
    nodes_ns: Integers,
    references: Floats,
) -> tuple[int, int, int]:
    """Filter observations, noting each node and its reference. Returns observations and nodes done, and the status.

    An observation on channel `-1 - member` observes nothing: it only asks for that member's estimate at its time.
    A GNSS epoch is taken as a whole, and only its last observation gets an estimate.
    """
    progress = state.progress[0]
    target = scratch(6, QUANTITIES)
    nodes = index = 0
    while index < len(observations):
        observation = observations[index]
        while observation.time_ns >= progress.end_ns:
            if progress.end_ns != -NEVER:
                if nodes == len(nodes_ns):
                    return index, nodes, FULL
                _time_update(system, state, work)
                nodes_ns[nodes] = progress.node_ns
                for column, value in enumerate(state.reference):
                    references[nodes, column] = value
                nodes += 1
            in_orbit, end_ns = step_members(system, tables, cache, progress.node_ns, state.reference, state.paths)
            progress.end_ns = end_ns if in_orbit else -NEVER
            if not in_orbit:
                return index, nodes, CRASHED
        if is_gnss(system, observation):
            member = system.channels[observation.channel].member
            count, size = epoch_size(system, observations[index:])
            epoch = observations[index : index + size]
            status = _process_epoch(system, tables, state, work, epoch, count, target, outcomes[index : index + size])
            index += size - 1
        elif observation.channel >= 0:
            member = system.channels[observation.channel].member
            status = _process(system, tables, state, work, observation, target, outcomes[index])
        else:
            member = -1 - observation.channel
            status = DONE
            step_ns = progress.end_ns - progress.node_ns
            evaluate(state.paths[member], step_ns, observation.time_ns - progress.node_ns, target)
        _estimate(system, state, member, target, outcomes[index])
        index += 1
        if status != DONE:
            return index, nodes, status
    return len(observations), nodes, DONE


@kernel
def _time_update(system: System, state: FilterState, work: Workspace) -> None:
    """X* <- f(X*) + Φ x, x <- 0 and P <- Φ P Φ' + Q: the estimate at the next node becomes the reference there."""
    progress = state.progress[0]
    arrival = work.vectors[0]
    decay = work.vectors[1]
    variance = work.vectors[2]
    step_transition(system, state.paths, progress.end_ns - progress.node_ns, arrival, work.transition)
    count = step_noise(system, progress.node_ns, progress.end_ns, decay, variance, work.noise_factors)
    scale_force_noise(system, state.reference, work.transition, (progress.end_ns - progress.node_ns) * 1e-9, variance)
    time_update_mean(state.offset, work.transition, decay, work.triangularising[0])
    time_update_root(state.root, work.transition, decay, variance, work.noise_factors[:count], work.triangularising)
    for column in range(len(state.offset)):
        propagated = arrival[column] if column < len(work.transition) else decay[column] * state.reference[column]
        state.reference[column] = propagated + state.offset[column]
        state.offset[column] = 0.0
    progress.node_ns = progress.end_ns


@kernel
def _process(
    system: System,
    tables: EnvironmentTables,
    state: FilterState,
    work: Workspace,
    observation: Record,
    target: Floats,
    outcome: Record,
) -> int:
    """Linearise one observation, edit it, update with it, and monitor its innovation. Returns a status."""
    progress = state.progress[0]
    channel = system.channels[observation.channel]
    predicted = work.predicted[0]
    residuals = scratch(1, MAX_COMPONENTS)[0]
    variances = scratch(1, MAX_COMPONENTS)[0]
    observe(
        system,
        tables,
        observation,
        progress.node_ns,
        progress.end_ns,
        state.reference,
        state.paths,
        target,
        predicted,
        work.design,
        residuals,
    )
    uncertainty_m2 = _uncertainty_m2(state, channel.member) + _uncertainty_m2(state, channel.observer_member)
    for column in time_columns(system, observation):
        if column != ABSENT:
            uncertainty_m2 += _mean_square(state, column) * inner(state.reference[3:6], state.reference[3:6])
    _innovation(system, state, work, observation, residuals, uncertainty_m2, variances, outcome)
    monitor = state.monitors[observation.channel]
    squared = chi_square(work.projected, variances, outcome.residual, channel.size)
    outcome.accepted = squared <= GATE[channel.size]
    if outcome.accepted:
        outcome.deviance = squared + _measurement_update(state, work, residuals, variances, channel.size)
        monitor.accepted_ns = observation.time_ns
        monitor.resolution_m = outcome.resolution_m
    else:
        log_variance = 0.0
        for k in range(channel.size):
            log_variance += 2 * log(outcome.sigma[k])
        in_run = progress.rejections > 0 or monitor.rejections > 0
        outcome.deviance = outlier_deviance(squared, log_variance, channel.size, in_run)

    status = _monitored(progress, monitor, outcome, channel.size, uncertainty_m2)
    if turns_to_rtn(channel, observation):
        _to_fix_frame(fix_rtn_axes(predicted, target), outcome)
    return status


@kernel
def _process_epoch(
    system: System,
    tables: EnvironmentTables,
    state: FilterState,
    work: Workspace,
    epoch: Records,
    count: int,
    target: Floats,
    outcomes: Records,
) -> int:
    """As `_process`, for a GNSS epoch of `count` signals. Its last observation gets the verdict on them all."""
    progress = state.progress[0]
    last = epoch[len(epoch) - 1]
    verdict = outcomes[len(epoch) - 1]
    member = system.channels[last.channel].member
    if count == 0:
        evaluate(state.paths[member], progress.end_ns - progress.node_ns, last.time_ns - progress.node_ns, target)
        verdict.accepted = True
        return DONE
    signals = epoch[:count].view(SIGNAL)
    design, equations = work.design, work.equations
    observe_epoch(
        system,
        tables,
        signals,
        progress.node_ns,
        progress.end_ns,
        state.reference,
        state.paths,
        target,
        design,
        equations,
    )
    uncertainty_m2 = _uncertainty_m2(state, member)
    for equation in equations[:count]:  # underweighting, as in `_innovation`
        equation.variance *= sensor_factor(system, equation.noise, last.time_ns)
        equation.variance += equation.added_variance + (uncertainty_m2 / TYPICAL_RANGE_M) ** 2 / 2
    estimate = Estimate(state.reference, state.offset, state.root)
    update_with_epoch(
        system, estimate, signals, design, equations, work.vectors, work.triangularising, outcomes, verdict
    )
    for observation in epoch[: len(epoch) * verdict.accepted]:
        state.monitors[observation.channel].accepted_ns = last.time_ns
        state.monitors[observation.channel].resolution_m = verdict.resolution_m
    return _monitored(progress, state.monitors[last.channel], verdict, 3, uncertainty_m2)


@kernel
def _monitored(progress: Record, monitor: Record, outcome: Record, size: int, uncertainty_m2: float) -> int:
    """Count an outcome, and give its innovation to the monitor. Returns a status."""
    progress.rejections = 0 if outcome.accepted else progress.rejections + 1
    monitor.rejections = 0 if outcome.accepted else monitor.rejections + 1
    progress.relinearisation_holdoff -= 1
    if update_monitor(monitor, outcome.residual, outcome.sigma, size, progress.rejections):
        return ALARM
    if not outcome.accepted:
        return REJECTED
    if uncertainty_m2 > progress.relinearisation_m**2 and progress.relinearisation_holdoff < 0:
        return NONLINEAR
    return DONE


@kernel
def _innovation(
    system: System,
    state: FilterState,
    work: Workspace,
    observation: Record,
    residuals: Floats,
    uncertainty_m2: float,
    variances: Floats,
    outcome: Record,
) -> None:
    """Put e = y - H x and the roots of W's diagonal in `outcome`, R in `variances`, and S H' in `work.projected`.

    R = k s² + (c u)² / 2, for a stated sigma s and its variance factor k. The second term is underweighting: the
    variance of the second-order term of h, with curvature c, over a mean square position error u. It keeps a poor
    first guess from being over-corrected.
    """
    channel = system.channels[observation.channel]
    outcome.miss_m = 0.0
    outcome.resolution_m = inf
    for k in range(channel.size):
        factor = sensor_factor(system, channel.noises[k], observation.time_ns)
        second_order = work.predicted[0].curvature_per_m2[k] * uncertainty_m2
        variances[k] = observation.sigma[k] ** 2 * factor + second_order**2 / 2
        outcome.sigma[k] = sqrt(variances[k] + project(state.root, work.design[k], work.projected[k]))
        outcome.residual[k] = residuals[k] - inner(work.design[k], state.offset)
        gradient_per_m = work.predicted[0].gradient_per_m[k]
        outcome.miss_m = max(outcome.miss_m, abs(outcome.residual[k]) / gradient_per_m)
        outcome.resolution_m = min(outcome.resolution_m, outcome.sigma[k] / gradient_per_m)


@kernel
def _measurement_update(state: FilterState, work: Workspace, residuals: Floats, variances: Floats, size: int) -> float:
    """x <- x + K (y - H x) and P <- (I - K H) P, one scalar component at a time (Carlson 1973). Returns ln det W."""
    gain = work.vectors[0]
    determinant = 1.0
    for k in range(size):
        if k > 0:  # the first component's S H' still stands
            project(state.root, work.design[k], work.projected[k])
        innovation = residuals[k] - inner(work.design[k], state.offset)
        determinant *= measurement_update(state.root, work.projected[k], variances[k], gain, work.triangularising)
        add_multiple(state.offset, innovation, gain)
    return log(determinant)


@kernel
def _to_fix_frame(axes: Axes, outcome: Record) -> None:
    """Residuals are published in the fix's own frame."""
    store(outcome.residual, along(axes, load(outcome.residual)))
    r, t, n = load(outcome.sigma)
    for k in range(3):
        outcome.sigma[k] = norm((r * axes[0][k], t * axes[1][k], n * axes[2][k]))


@kernel
def _uncertainty_m2(state: FilterState, member: int) -> float:
    """The mean square distance between a member and its reference: |x|² + trace P, over the position."""
    total = 0.0
    if member != ABSENT:
        for column in range(6 * member, 6 * member + 3):
            total += _mean_square(state, column)
    return total


@kernel
def _mean_square(state: FilterState, column: int) -> float:
    total: float = state.offset[column] ** 2
    for j in range(column, len(state.root)):
        total += state.root[j, column] ** 2
    return total


@kernel
def _estimate(system: System, state: FilterState, member: int, evaluated: Floats, outcome: Record) -> None:
    """A member's state X*(t) + Φ x and covariance (S Φ')' (S Φ') + C, for Φ = Φ(t, node) and consider covariance C.

    An error d along the track follows the orbit, and so falls d² / 2r below the tangent. C has the mean square of that.
    """
    own = system.own_columns[member]
    partials = scratch(OWN_COLUMNS, LANES)  # Φ', padded
    mapped_row = scratch(1, LANES)[0]
    covariance = scratch(6, LANES)
    for axis in range(6):
        outcome.state[axis] = evaluated[axis, VALUE]
        for k in range(OWN_COLUMNS):
            if own[k] != ABSENT:
                partials[k, axis] = evaluated[axis, PATH_QUANTITY[k]]
                outcome.state[axis] += partials[k, axis] * state.offset[own[k]]
    for j in range(own[0], len(state.root)):
        mapped = everywhere(0.0)  # row j of S Φ'
        for k in range(OWN_COLUMNS):
            if own[k] != ABSENT:
                mapped = multiply_add(state.root[j, own[k]], read(partials[k], 0), mapped)
        write(mapped_row, 0, mapped)
        for a in range(6):
            write(covariance[a], 0, multiply_add(mapped_row[a], mapped, read(covariance[a], 0)))
    axes = rtn_axes(load(outcome.state), load(outcome.state[3:]))
    along_track_m2 = 0.0
    for a in range(3):
        along_track_m2 += axes[1][a] * dot(load(covariance[a]), axes[1])
    curvature_m2 = 3 * (along_track_m2 / (2 * norm(load(outcome.state)))) ** 2
    for k in range(3):
        added_m2 = system.consider_m2[member, k] + (curvature_m2 if k == 0 else 0.0)
        for a in range(3):
            for b in range(3):
                covariance[a, b] += added_m2 * axes[k][a] * axes[k][b]
    for a in range(6):
        for b in range(a + 1):
            outcome.covariance[a * (a + 1) // 2 + b] = covariance[a, b]
