"""Accelerations on a spacecraft, in GCRF and m/s² (Montenbruck and Gill 2000). `perturbations` is their sum."""

from math import acos, asin, pi, sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics.gravity import degree_needed
from streamod.dynamics.parameters import BY_CD, BY_CR, BY_CYCLE, BY_EMPIRICAL, BY_MU, RADIATION_CYCLE_RATIO
from streamod.earth.atmosphere import density
from streamod.earth.constants import (
    ASTRONOMICAL_UNIT_M,
    EARTH_J2,
    EARTH_MU_M3_S2,
    EARTH_RADIUS_M,
    EARTH_SPIN_RAD_S,
    LIGHT_SPEED_M_S,
    MOON_MU_M3_S2,
    SOLAR_PRESSURE_PA,
    SUN_MU_M3_S2,
    SUN_RADIUS_M,
)
from streamod.earth.environment import EnvironmentTables, Geometry, density_index, geometry_at
from streamod.numerics.jit import Floats, Record, kernel
from streamod.numerics.vectors import (
    ZERO,
    Vector,
    add,
    add_scaled,
    along,
    cross,
    dot,
    norm,
    rtn_axes,
    scaled,
    subtract,
    unit,
)

LOVE_K2 = 0.30
LOVE_K3 = 0.093
K1_AMPLITUDE = 470.9e-12  # in C21 and S21 (IERS Conventions 2010, table 6.5a)
EARTH_ALBEDO = 0.3  # the global mean; the rest is re-emitted as infrared, evenly
_RINGS, _RING_WEIGHTS = np.polynomial.legendre.leggauss(3)

SPACECRAFT = np.dtype(
    [
        ("mu_m3_s2", "f8"),
        ("drag_area_m2_kg", "f8"),  # zero turns a force off
        ("radiation_area_m2_kg", "f8"),
        ("cd", "f8"),
        ("cr", "f8"),
        ("degree", "i8"),  # -1: as `negligible_m_s2` requires
        ("negligible_m_s2", "f8"),
        ("step_ns", "i8"),  # 0: as the orbit requires
        ("sun", "?"),
        ("moon", "?"),
        ("solid_tides", "?"),
        ("relativity", "?"),
        ("earth_radiation", "?"),
    ],
    align=True,
)
"""What the forces need to know of one satellite."""


def spacecraft_record(area_m2_kg: float = 0.0, **fields: float) -> Record:
    """A `SPACECRAFT` with every force on, but for what `fields` say."""
    record = np.array([(EARTH_MU_M3_S2, area_m2_kg, area_m2_kg, 2.2, 1.3, -1, 1e-8, 0, *[True] * 5)], SPACECRAFT)
    for name, value in fields.items():
        record[name] = value
    return record[0]


class Drag(NamedTuple):
    per_cd_m_s2: Vector
    growth_per_m: float  # of its logarithm, with height


@kernel
def perturbations(
    satellite: Record,
    field_itrf_m_s2: Vector,
    tables: EnvironmentTables,
    offsets: Floats,
    time_ns: int,
    position_m: Vector,
    velocity_m_s: Vector,
    pole: Vector,
    gradient: Floats,
    partials: Floats,
) -> Vector:
    """Every modelled force but `oblate_gravity` about `pole`, the empirical acceleration and thrust.

    Those three are left to the caller, who may iterate on them, and who gives the field's `harmonics`. `offsets`
    [quantity] are the force parameters' departures from nominal. The whole acceleration's partials by position are
    added to `gradient` [3, 3], and those by the force parameters are put in `partials` [3, quantity].
    """
    mu = satellite.mu_m3_s2 + offsets[BY_MU]
    axes = rtn_axes(position_m, velocity_m_s)
    cosine, sine = _true_longitude(axes[0], axes[2])
    mean_cd = satellite.cd + offsets[BY_CD]
    cycle = 1 + offsets[BY_CYCLE] * cosine + offsets[BY_CYCLE + 1] * sine
    cd = mean_cd * cycle
    cr = satellite.cr + offsets[BY_CR]
    j2 = oblateness(satellite)
    geometry = geometry_at(tables, time_ns)
    log_density = tables.log_density[density_index(tables, time_ns)]
    by_cd, growth_per_m = drag(satellite.drag_area_m2_kg, log_density, geometry, position_m, velocity_m_s)
    by_cr = radiation_per_cr(satellite, geometry, position_m)

    total = finer_gravity(satellite, field_itrf_m_s2, geometry, position_m, velocity_m_s)
    # `finer_gravity` uses the pole of the instant, which may not be the caller's.
    total = add(total, oblate_gravity(mu, j2, position_m, geometry.pole))
    total = subtract(total, oblate_gravity(mu, j2, position_m, pole))
    total = add_scaled(total, cd, by_cd)
    total = add_scaled(total, cr, by_cr)
    by_cycle = scaled(mean_cd, by_cd)
    if norm(by_cd) == 0:  # above the atmosphere
        by_cycle = scaled(RADIATION_CYCLE_RATIO * satellite.cr * norm(by_cr), ecom_b_axis(geometry.sun_m, position_m))
        total = add_scaled(total, cycle - 1, by_cycle)

    add_gravity_gradient(gradient, mu, j2, position_m, pole)
    if satellite.moon:
        add_gravity_gradient(gradient, MOON_MU_M3_S2, 0.0, subtract(position_m, geometry.moon_m), pole)
    cd_gradient_per_m = scaled(cd * growth_per_m, unit(position_m))
    by_mu = oblate_gravity(1.0, j2, position_m, pole)
    for axis in range(3):
        partials[axis, BY_CD] = by_cd[axis] * cycle
        partials[axis, BY_CYCLE] = by_cycle[axis] * cosine
        partials[axis, BY_CYCLE + 1] = by_cycle[axis] * sine
        partials[axis, BY_CR] = by_cr[axis]
        partials[axis, BY_MU] = by_mu[axis]
        for k in range(3):
            partials[axis, BY_EMPIRICAL + k] = axes[k][axis]
            gradient[axis, k] += by_cd[axis] * cd_gradient_per_m[k]
    return total


@kernel
def _true_longitude(up: Vector, normal: Vector) -> tuple[float, float]:
    """Its cosine and sine: the position in the equinoctial axes of the orbit's plane (Broucke and Cefola 1972)."""
    tilt = up[2] / max(1 + normal[2], 1e-9)
    return up[0] - normal[0] * tilt, up[1] - normal[1] * tilt


@kernel
def gravity_degree(satellite: Record, radius_m: float) -> int:
    """The configured degree of the field, or else what this radius needs."""
    if satellite.degree >= 0:
        return satellite.degree  # type: ignore[no-any-return]
    return degree_needed(satellite.mu_m3_s2, radius_m, satellite.negligible_m_s2)


@kernel
def oblate_gravity(mu: float, j2: float, position_m: Vector, pole: Vector) -> Vector:
    """The point mass and J2: all but a hundred-thousandth of the force, and cheap."""
    squared_m2 = dot(position_m, position_m)
    z_m = dot(position_m, pole)
    central = -mu / (squared_m2 * sqrt(squared_m2))
    j2_term = 1.5 * j2 * EARTH_RADIUS_M**2 / squared_m2
    inward = scaled(central * (1 + j2_term * (1 - 5 * z_m**2 / squared_m2)), position_m)
    return add_scaled(inward, 2 * central * j2_term * z_m, pole)


@kernel
def oblateness(satellite: Record) -> float:
    return 0.0 if 0 <= satellite.degree < 2 else EARTH_J2


@kernel
def finer_gravity(
    satellite: Record, field_itrf_m_s2: Vector, geometry: Geometry, position_m: Vector, velocity_m_s: Vector
) -> Vector:
    """All of gravity that `oblate_gravity` leaves out: the rest of the field, Sun, Moon, tides and relativity."""
    mu = satellite.mu_m3_s2
    total = along(geometry.itrf, field_itrf_m_s2)
    total = add(total, oblate_gravity(mu, 0.0, position_m, geometry.pole))
    total = subtract(total, oblate_gravity(mu, oblateness(satellite), position_m, geometry.pole))
    if satellite.sun:
        total = add(total, third_body(SUN_MU_M3_S2, geometry.sun_m, position_m))
    if satellite.moon:
        total = add(total, third_body(MOON_MU_M3_S2, geometry.moon_m, position_m))
    if satellite.solid_tides:
        total = add(total, solid_tide(SUN_MU_M3_S2, geometry.sun_m, position_m))
        total = add(total, solid_tide(MOON_MU_M3_S2, geometry.moon_m, position_m))
        total = add(total, k1_tide(geometry, position_m))
    if satellite.relativity:
        total = add(total, schwarzschild(mu, position_m, velocity_m_s))
    return total


@kernel
def third_body(mu: float, body_m: Vector, position_m: Vector) -> Vector:
    """μ ((s - r) / |s - r|³ - s / |s|³), for a body at s."""
    towards_m = subtract(body_m, position_m)
    return add_scaled(scaled(mu / norm(towards_m) ** 3, towards_m), -mu / norm(body_m) ** 3, body_m)


@kernel
def solid_tide(mu: float, body_m: Vector, position_m: Vector) -> Vector:
    """The attraction of the bulge that a body raises on an elastic Earth, to degree 3; the field is tide-free."""
    up = unit(position_m)
    towards = unit(body_m)
    c = dot(up, towards)
    distance_m = norm(body_m)
    radius_m = norm(position_m)
    second = mu * EARTH_RADIUS_M**5 / (distance_m**3 * radius_m**4)
    third = LOVE_K3 * second * EARTH_RADIUS_M**2 / (distance_m * radius_m)
    outward = LOVE_K2 * second * (1.5 - 7.5 * c**2) + third * (7.5 * c - 17.5 * c**3)
    return add_scaled(scaled(outward, up), LOVE_K2 * second * 3 * c + third * (7.5 * c**2 - 1.5), towards)


@kernel
def k1_tide(geometry: Geometry, position_m: Vector) -> Vector:
    """What `solid_tide` overstates of the K1 tide, for which the fluid core lowers k2. It stands still in space."""
    up = unit(position_m)
    solstice = cross(geometry.pole, geometry.teme_x)
    y = dot(up, solstice)
    z = dot(up, geometry.pole)
    size = -sqrt(15.0) * K1_AMPLITUDE * EARTH_MU_M3_S2 * EARTH_RADIUS_M**2 / dot(position_m, position_m) ** 2
    return scaled(size, add_scaled(add_scaled(scaled(z, solstice), y, geometry.pole), -5 * y * z, up))


@kernel
def schwarzschild(mu: float, position_m: Vector, velocity_m_s: Vector) -> Vector:
    """μ / (c² |r|³) ((4 μ / |r| - v · v) r + 4 (r · v) v)"""
    radius_m = norm(position_m)
    outward = scaled(4 * mu / radius_m - dot(velocity_m_s, velocity_m_s), position_m)
    total = add_scaled(outward, 4 * dot(position_m, velocity_m_s), velocity_m_s)
    return scaled(mu / (LIGHT_SPEED_M_S**2 * radius_m**3), total)


@kernel
def drag(area_m2_kg: float, log_density: Floats, geometry: Geometry, position_m: Vector, velocity_m_s: Vector) -> Drag:
    """-½ density (A / m) |w| w per unit of Cd, where w is the velocity in an atmosphere that turns with the Earth."""
    density_kg_m3, growth_per_m = density(log_density, position_m, geometry.sun_m, geometry.pole)
    airspeed_m_s = add_scaled(velocity_m_s, -EARTH_SPIN_RAD_S, cross(geometry.pole, position_m))
    return Drag(scaled(-0.5 * density_kg_m3 * area_m2_kg * norm(airspeed_m_s), airspeed_m_s), growth_per_m)


@kernel
def radiation_per_cr(satellite: Record, geometry: Geometry, position_m: Vector) -> Vector:
    """Radiation pressure on a sphere, per unit of Cr: the Sun's, and the Earth's albedo and infrared."""
    if satellite.radiation_area_m2_kg == 0:
        return ZERO
    away_m = subtract(position_m, geometry.sun_m)
    pressure_pa = SOLAR_PRESSURE_PA * ASTRONOMICAL_UNIT_M**2 / dot(away_m, away_m)
    flux = scaled(sunlit_fraction(geometry.sun_m, position_m), unit(away_m))
    if satellite.earth_radiation:
        flux = add(flux, earth_radiation_flux(geometry.sun_m, position_m))
    return scaled(satellite.radiation_area_m2_kg * pressure_pa, flux)


@kernel
def ecom_b_axis(sun_m: Vector, position_m: Vector) -> Vector:
    """At right angles to the Sun, and to the wings' axis of a satellite in yaw steering (Beutler et al. 1994)."""
    sunward = unit(subtract(sun_m, position_m))
    across = cross(sunward, cross(sunward, unit(position_m)))
    return scaled(1 / max(norm(across), 1e-6), across)


@kernel
def earth_radiation_flux(sun_m: Vector, position_m: Vector) -> Vector:
    """The flux of albedo and infrared from a uniform, matt Earth, as a fraction of the solar flux.

    The disc in view is summed over rings about the nadir, by Gauss's rule; each ring's sunlit part has a closed form.
    """
    up = unit(position_m)
    disc = min(EARTH_RADIUS_M**2 / dot(position_m, position_m), 1.0)
    sun_up = dot(unit(sun_m), up)
    sunward = add_scaled(unit(sun_m), -sun_up, up)
    outward = (1 - EARTH_ALBEDO) / 4
    sideways = 0.0
    for k in range(len(_RINGS)):
        inside = (1 + _RINGS[k]) / 2  # the fraction of the disc within the ring
        sin_nadir = sqrt(inside * disc)
        cos_nadir = sqrt(1 - inside * disc)
        sin_central = sqrt(inside) * cos_nadir - sqrt(1 - inside) * sin_nadir
        # Round the ring, the Sun's height has the sine `mean + swing * cos(azimuth)`.
        mean = sun_up * sqrt(1 - sin_central**2)
        swing = max(norm(sunward), 1e-12) * sin_central
        cos_dusk = min(max(-mean / swing, -1.0), 1.0)
        dusk = acos(cos_dusk)
        sin_dusk = sqrt(1 - cos_dusk**2)
        weight = EARTH_ALBEDO * _RING_WEIGHTS[k] / (2 * pi)
        outward += weight * (mean * dusk + swing * sin_dusk)
        sideways += weight * (mean * sin_dusk + swing * (dusk + sin_dusk * cos_dusk) / 2) * sin_nadir / cos_nadir
    return scaled(disc, add_scaled(scaled(outward, up), -sideways / max(norm(sunward), 1e-12), sunward))


@kernel
def sunlit_fraction(sun_m: Vector, position_m: Vector) -> float:
    """How much of the Sun's disc the Earth leaves in view (Montenbruck and Gill 2000)."""
    towards_m = subtract(sun_m, position_m)
    sun = asin(SUN_RADIUS_M / norm(towards_m))
    earth = asin(min(EARTH_RADIUS_M / norm(position_m), 1.0))
    apart = acos(min(max(-dot(unit(position_m), unit(towards_m)), -1.0), 1.0))
    if apart >= sun + earth:
        return 1.0
    if apart <= abs(earth - sun):
        return max(1 - (earth / sun) ** 2, 0.0)
    x = (apart**2 + sun**2 - earth**2) / (2 * apart)
    lens = sun**2 * acos(min(max(x / sun, -1.0), 1.0)) + earth**2 * acos(min((apart - x) / earth, 1.0))
    return 1 - (lens - apart * sqrt(max(sun**2 - x**2, 0.0))) / (pi * sun**2)


@kernel
def add_gravity_gradient(gradient: Floats, mu: float, j2: float, position_m: Vector, pole: Vector) -> None:
    """Add the derivative of `oblate_gravity` by position."""
    radius_m = norm(position_m)
    up = unit(position_m)
    central = mu / radius_m**3
    s = dot(up, pole)
    j2_term = 1.5 * j2 * (EARTH_RADIUS_M / radius_m) ** 2
    for i in range(3):
        gradient[i, i] -= central * (1 + j2_term * (1 - 5 * s**2))
        for j in range(3):
            mixed = 10 * s * (up[i] * pole[j] + pole[i] * up[j]) - 2 * pole[i] * pole[j]
            gradient[i, j] += central * (up[i] * up[j] * (3 + j2_term * (5 - 35 * s**2)) + j2_term * mixed)
