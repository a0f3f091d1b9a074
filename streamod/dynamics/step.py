"""One step of the orbit and its variational equations, by six-point Gauss-Legendre collocation (order 12).

The implicit stages are iterated on the point mass, J2 and thrust alone. Everything else is so small and so smooth in
position that one evaluation at each stage is enough, which makes a step cost six evaluations of the full field.

A step's result is a `path`: polynomials in the fraction of the step, [power, axis, quantity]. The quantities are the
position itself and its derivatives by the starting state and by the force parameters (see `parameters`).
"""

from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics import parameters
from streamod.dynamics.forces import gravity_degree, oblate_gravity, oblateness, perturbations
from streamod.dynamics.gravity import harmonics_at
from streamod.dynamics.parameters import BY_EMPIRICAL, BY_MU
from streamod.dynamics.thrust import thrust_rtn
from streamod.earth.atmosphere import height_m
from streamod.earth.environment import EnvironmentTables, geometry_at
from streamod.earth.time import DAY_NS, SECOND_NS
from streamod.numerics.jit import Floats, Record, Records, kernel, scratch
from streamod.numerics.simd import LANES, Lanes, everywhere, multiply_add, read, write
from streamod.numerics.vectors import (
    Vector,
    add,
    add_scaled,
    along,
    load,
    norm,
    onto,
    rtn_axes,
    scaled,
    store,
)

STAGES = 6
POWERS = 8
VALUE = parameters.VALUE
QUANTITIES = parameters.QUANTITIES
PATH_SHAPE = (POWERS, 3, QUANTITIES)

LOWEST_HEIGHT_M = 60e3  # below this an orbit has ended
LONGEST_STEP_S = 1024
STEP_ANGLE_RAD = 0.11

_FRACTIONS = (np.polynomial.legendre.leggauss(STAGES)[0] + 1) / 2
_ORDERS = np.arange(2, POWERS)
# From the stages' accelerations to the position's powers 2 to 7, and to the stages' positions and velocities.
_TO_POWERS = np.linalg.inv(np.vander(_FRACTIONS, increasing=True)) / (_ORDERS * (_ORDERS - 1))[:, None]
_TO_POSITIONS = _FRACTIONS[:, None] ** _ORDERS @ _TO_POWERS
_TO_VELOCITIES = _ORDERS * _FRACTIONS[:, None] ** (_ORDERS - 1) @ _TO_POWERS
_STAGE_ROWS = 3 * STAGES


class Offsets(NamedTuple):
    """Constant departures from the nominal forces, by name, for a caller of `propagate`."""

    cd: float = 0.0
    cr: float = 0.0
    empirical_rtn_m_s2: Vector = (0.0, 0.0, 0.0)
    mu_m3_s2: float = 0.0
    cycle: tuple[float, float] = (0.0, 0.0)

    def by_quantity(self) -> Floats:
        offsets = np.zeros(VALUE)
        offsets[parameters.BY_CD] = self.cd
        offsets[parameters.BY_CR] = self.cr
        offsets[parameters.BY_CYCLE : parameters.BY_CYCLE + 2] = self.cycle
        offsets[BY_EMPIRICAL : BY_EMPIRICAL + 3] = self.empirical_rtn_m_s2
        offsets[BY_MU] = self.mu_m3_s2
        return offsets


NO_OFFSETS = Offsets()


@kernel
def step_end_ns(satellite: Record, start_ns: int, position_m: Vector, velocity_m_s: Vector) -> int:
    """Steps are powers of two in seconds, counted from midnight, so that nearby orbits share their steps."""
    step_ns = satellite.step_ns
    if step_ns == 0:
        radius_m = norm(position_m)
        rate_rad_s = max(sqrt(satellite.mu_m3_s2 / radius_m), norm(velocity_m_s)) / radius_m
        step_ns = LONGEST_STEP_S * SECOND_NS
        # The stages must also follow the field's shortest waves.
        angle_rad = min(STEP_ANGLE_RAD, 1.5 * STAGES / max(gravity_degree(satellite, radius_m), 1))
        while step_ns > SECOND_NS and rate_rad_s * step_ns * 1e-9 > angle_rad:
            step_ns //= 2
    of_day_ns = start_ns % DAY_NS
    return start_ns - of_day_ns + min((of_day_ns // step_ns + 1) * step_ns, DAY_NS)


@kernel
def take_step(
    satellite: Record,
    member: int,
    field: Floats,
    tables: EnvironmentTables,
    thrust: Records,
    offsets: Floats,
    start_ns: int,
    end_ns: int,
    state: Floats,
    path: Floats,
) -> bool:
    """Fill `path` from `state` at `start_ns`, forwards or backwards. False if the orbit meets the ground.

    `offsets` [quantity] are the force parameters' departures from nominal.
    """
    step_s = (end_ns - start_ns) * 1e-9
    mu = satellite.mu_m3_s2 + offsets[BY_MU]
    j2 = oblateness(satellite)
    pole = geometry_at(tables, start_ns).pole
    if not height_m(load(state), pole) > LOWEST_HEIGHT_M:  # from deep inside, the stages could be flung clear
        return False
    applied_rtn = scratch(STAGES, 3)  # the empirical acceleration and thrust
    perturbing = scratch(STAGES, 3)
    accelerations = scratch(STAGES, 3)
    for i in range(STAGES):
        time_ns = start_ns + round(_FRACTIONS[i] * (end_ns - start_ns))
        store(applied_rtn[i], add(load(offsets[BY_EMPIRICAL:]), thrust_rtn(thrust, member, time_ns)))
    _iterate_stages(state, step_s, mu, j2, pole, applied_rtn, perturbing, accelerations)

    gradients = scratch(_STAGE_ROWS, 3)
    partials = scratch(_STAGE_ROWS, QUANTITIES)
    lowest_m = min(norm(load(state)), norm(_stage(state, step_s, accelerations, STAGES - 1)[0]))
    harmonic = scratch(STAGES, 3)  # each stage's position in ITRF, and then the field's acceleration there
    for i in range(STAGES):
        time_ns = start_ns + round(_FRACTIONS[i] * (end_ns - start_ns))
        position_m = _stage(state, step_s, accelerations, i)[0]
        if not height_m(position_m, pole) > LOWEST_HEIGHT_M:
            return False
        store(harmonic[i], onto(geometry_at(tables, time_ns).itrf, position_m))
    harmonics_at(field, gravity_degree(satellite, lowest_m), satellite.mu_m3_s2, harmonic)
    for i in range(STAGES):
        time_ns = start_ns + round(_FRACTIONS[i] * (end_ns - start_ns))
        position_m, velocity_m_s = _stage(state, step_s, accelerations, i)
        gradient = gradients[3 * i : 3 * i + 3]
        partial = partials[3 * i : 3 * i + 3]
        total_m_s2 = perturbations(
            satellite, load(harmonic[i]), tables, offsets, time_ns, position_m, velocity_m_s, pole, gradient, partial
        )
        store(perturbing[i], total_m_s2)
    _iterate_stages(state, step_s, mu, j2, pole, applied_rtn, perturbing, accelerations)
    _fill_path(state, step_s, accelerations, gradients, partials, path)
    return isfinite(path[POWERS - 1, 0, VALUE] + path[POWERS - 1, 0, 0])


@kernel
def _stage(state: Floats, step_s: float, accelerations: Floats, i: int) -> tuple[Vector, Vector]:
    velocity_m_s = load(state[3:])
    position_m = add_scaled(load(state), _FRACTIONS[i] * step_s, velocity_m_s)
    for j in range(STAGES):
        position_m = add_scaled(position_m, _TO_POSITIONS[i, j] * step_s**2, load(accelerations[j]))
        velocity_m_s = add_scaled(velocity_m_s, _TO_VELOCITIES[i, j] * step_s, load(accelerations[j]))
    return position_m, velocity_m_s


@kernel
def _iterate_stages(
    state: Floats,
    step_s: float,
    mu: float,
    j2: float,
    pole: Vector,
    applied_rtn: Floats,
    perturbing: Floats,
    accelerations: Floats,
) -> None:
    """Iterate the stages with the `perturbing` accelerations held fixed. Each round gains about three digits."""
    for _ in range(4):
        for i in range(STAGES):
            position_m, velocity_m_s = _stage(state, step_s, accelerations, i)
            applied = along(rtn_axes(position_m, velocity_m_s), load(applied_rtn[i]))
            store(accelerations[i], add(oblate_gravity(mu, j2, position_m, pole), add(applied, load(perturbing[i]))))


@kernel
def _fill_path(
    state: Floats, step_s: float, accelerations: Floats, gradients: Floats, partials: Floats, path: Floats
) -> None:
    """Solve the variational equations Y'' = (da/dr) Y + da/dp at the stages, and fit the polynomials."""
    unforced = scratch(_STAGE_ROWS, QUANTITIES)  # Y(0) + t Y'(0)
    for i in range(STAGES):
        for axis in range(3):
            unforced[3 * i + axis, axis] = 1.0
            unforced[3 * i + axis, 3 + axis] = _FRACTIONS[i] * step_s
    second = scratch(_STAGE_ROWS, QUANTITIES)  # Y''
    for _ in range(4):
        for i in range(STAGES):
            for at in range(0, QUANTITIES, LANES):
                x = _over_stages(_TO_POSITIONS[i], second, 0, at) * step_s**2 + read(unforced[3 * i], at)
                y = _over_stages(_TO_POSITIONS[i], second, 1, at) * step_s**2 + read(unforced[3 * i + 1], at)
                z = _over_stages(_TO_POSITIONS[i], second, 2, at) * step_s**2 + read(unforced[3 * i + 2], at)
                for row in range(3 * i, 3 * i + 3):
                    coupling = x * gradients[row, 0] + y * gradients[row, 1] + z * gradients[row, 2]
                    write(second[row], at, coupling + read(partials[row], at))
    for axis in range(3):
        for i in range(STAGES):
            second[3 * i + axis, VALUE] = accelerations[i, axis]
        for at in range(0, QUANTITIES, LANES):
            write(path[0, axis], at, everywhere(0.0))
            write(path[1, axis], at, everywhere(0.0))
            for power in range(2, POWERS):
                write(path[power, axis], at, _over_stages(_TO_POWERS[power - 2], second, axis, at) * step_s**2)
        path[0, axis, VALUE] = state[axis]
        path[1, axis, VALUE] = state[3 + axis] * step_s
        path[0, axis, axis] = 1.0
        path[1, axis, 3 + axis] = step_s


@kernel
def _over_stages(weights: Floats, by_stage: Floats, axis: int, at: int) -> Lanes:
    """A weighted sum, along one axis, of some of the quantities."""
    sums = everywhere(0.0)
    for j in range(STAGES):
        sums = multiply_add(weights[j], read(by_stage[3 * j + axis], at), sums)
    return sums


@kernel
def evaluate(path: Floats, step_ns: int, elapsed_ns: int, out: Floats) -> Vector:
    """Fill `out[6, QUANTITIES]` with the state and its derivatives part-way along a path; return the acceleration."""
    u = elapsed_ns / step_ns
    rate = 1e9 / step_ns
    for axis in range(3):
        for q in range(QUANTITIES):
            value = path[POWERS - 1, axis, q]
            slope = 0.0
            for k in range(2, POWERS + 1):
                slope = slope * u + value
                value = value * u + path[POWERS - k, axis, q]
            out[axis, q] = value
            out[3 + axis, q] = slope * rate
    curve = (0.0, 0.0, 0.0)
    for power in range(POWERS - 1, 1, -1):
        term = path[power, 0, VALUE], path[power, 1, VALUE], path[power, 2, VALUE]
        curve = add_scaled(scaled(u, curve), float(power * (power - 1)), term)
    return scaled(rate**2, curve)
