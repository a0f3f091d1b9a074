"""The Earth's attitude, the Sun and the Moon: computed by ERFA on a coarse grid, interpolated in kernels."""

from functools import lru_cache
from itertools import count
from math import cos, sin
from typing import TYPE_CHECKING, NamedTuple

import erfa
import numpy as np

from streamod.earth.atmosphere import log_density_table
from streamod.earth.constants import ASTRONOMICAL_UNIT_M, EARTH_SPIN_RAD_S
from streamod.earth.time import DAY_NS, EPOCH_JD, TT_MINUS_TAI_S
from streamod.numerics.jit import Floats, kernel, scratch
from streamod.numerics.vectors import Axes, Vector, add_scaled, cross, load, scaled

if TYPE_CHECKING:  # so that a change to the tables' readers compiles no kernel again
    from streamod.earth.orientation import OrientationTable
    from streamod.earth.space_weather import SpaceWeather

SAMPLE_NS = 3 * 3600 * 10**9
_DAY_FRACTIONS = np.arange(-1, DAY_NS // SAMPLE_NS + 2) * SAMPLE_NS / DAY_NS

# A sample is seven vectors: the three axes of the celestial intermediate frame, and then these.
_ANGLES, _POLE_OFFSET, _SUN, _MOON = range(3, 7)
_VECTORS = 7
_SERIALS = count()


class EnvironmentTables(NamedTuple):
    """Tables for a run of whole TAI days. Each day stands alone, so a result never depends on the run's extent."""

    first_day: int
    samples: Floats  # [day, sample, vector, 3]
    log_density: Floats  # [day or eighth of a day, solar hour, latitude, level]; see `density_index`


class Geometry(NamedTuple):
    """One instant's geometry, in GCRF."""

    itrf: Axes
    pole: Vector
    teme_x: Vector
    sun_m: Vector
    moon_m: Vector


class Environment:
    """Makes and remembers the tables for whatever days are asked for."""

    def __init__(self, orientation: "OrientationTable", weather: "SpaceWeather") -> None:
        self.serial = next(_SERIALS)  # unlike its id, it is never another's
        self._orientation = orientation
        self._weather = weather
        self._day = lru_cache(maxsize=96)(self._compute_day)
        self._days = lru_cache(maxsize=8)(self._join_days)

    def tables(self, start_ns: int, end_ns: int) -> EnvironmentTables:
        """Tables that cover both instants. A step never crosses midnight, so they cover their steps too."""
        return self._days(int(min(start_ns, end_ns)) // DAY_NS, int(max(start_ns, end_ns)) // DAY_NS)

    def _join_days(self, first: int, last: int) -> EnvironmentTables:
        samples, densities = zip(*map(self._day, range(first, last + 1)), strict=True)
        per_day = max(map(len, densities))
        log_density = [day[k * len(day) // per_day] for day in densities for k in range(per_day)]
        return EnvironmentTables(first, np.array(samples), np.array(log_density))

    def _compute_day(self, day: int) -> tuple[Floats, list[Floats]]:
        pole_x, pole_y, ut1_minus_tai_s, offset_x, offset_y = self._orientation.around(day, _DAY_FRACTIONS).T
        tt = EPOCH_JD + day, _DAY_FRACTIONS + TT_MINUS_TAI_S / 86400
        ut1 = EPOCH_JD + day, _DAY_FRACTIONS + ut1_minus_tai_s / 86400
        x, y, s = erfa.xys06a(*tt)
        rotation = erfa.era00(*ut1)
        samples = np.zeros((len(_DAY_FRACTIONS), _VECTORS, 3))
        samples[:, :3] = erfa.c2ixys(x + offset_x, y + offset_y, s)
        samples[:, _ANGLES, 0] = np.unwrap(rotation + erfa.sp00(*tt) - EARTH_SPIN_RAD_S * 86400 * _DAY_FRACTIONS)
        samples[:, _ANGLES, 1] = erfa.anpm(rotation - erfa.gmst82(*ut1))
        samples[:, _POLE_OFFSET, 0] = pole_x
        samples[:, _POLE_OFFSET, 1] = pole_y
        samples[:, _SUN] = -ASTRONOMICAL_UNIT_M * erfa.epv00(*tt)[0]["p"]
        samples[:, _MOON] = ASTRONOMICAL_UNIT_M * erfa.moon98(*tt)["p"]
        indices = self._weather.indices(day)
        densities = {each: log_density_table(day, each) for each in set(indices)}
        return samples, [densities[each] for each in indices]


@kernel
def day_index(tables: EnvironmentTables, time_ns: int) -> int:
    return min(max(time_ns // DAY_NS - tables.first_day, 0), len(tables.samples) - 1)


@kernel
def density_index(tables: EnvironmentTables, time_ns: int) -> int:
    """Which density table is in force: a day has one, or with three-hourly ap eight."""
    per_day = len(tables.log_density) // len(tables.samples)
    day = day_index(tables, time_ns)
    of_day_ns = time_ns - (tables.first_day + day) * DAY_NS
    part = min(max(of_day_ns * per_day // DAY_NS, 0), per_day - 1)
    return day * per_day + part


@kernel
def geometry_at(tables: EnvironmentTables, time_ns: int) -> Geometry:
    day = day_index(tables, time_ns)
    of_day_ns = time_ns - (tables.first_day + day) * DAY_NS
    first = min(max(of_day_ns // SAMPLE_NS, 0), tables.samples.shape[1] - 4)
    u = of_day_ns / SAMPLE_NS - first
    lagrange = (
        -u * (u - 1) * (u - 2) / 6,
        (u + 1) * (u - 1) * (u - 2) / 2,
        -(u + 1) * u * (u - 2) / 2,
        (u + 1) * u * (u - 1) / 6,
    )
    now = scratch(_VECTORS, 3)
    for k in range(4):
        for vector in range(_VECTORS):
            for axis in range(3):
                now[vector, axis] += lagrange[k] * tables.samples[day, first + k, vector, axis]
    origin, east, pole = load(now[0]), load(now[1]), load(now[2])
    x, y = _turned(origin, east, now[_ANGLES, 0] + EARTH_SPIN_RAD_S * of_day_ns * 1e-9)
    teme_x, _ = _turned(origin, east, now[_ANGLES, 1])
    # Polar motion is two microradians: what first order leaves out is below 0.1 mm on the ground.
    pole_x, pole_y = now[_POLE_OFFSET, 0], now[_POLE_OFFSET, 1]
    z = add_scaled(add_scaled(pole, -pole_x, x), pole_y, y)
    itrf = add_scaled(x, pole_x, pole), add_scaled(y, -pole_y, pole), z
    return Geometry(itrf, pole, teme_x, load(now[_SUN]), load(now[_MOON]))


@kernel
def spun(geometry: Geometry, elapsed_s: float) -> Geometry:
    """The same geometry a light time or a clock's error later."""
    x, y, z = geometry.itrf
    pole = geometry.pole
    angle_rad = EARTH_SPIN_RAD_S * elapsed_s
    itrf = _rotated(x, pole, angle_rad), _rotated(y, pole, angle_rad), _rotated(z, pole, angle_rad)
    return Geometry(itrf, pole, geometry.teme_x, geometry.sun_m, geometry.moon_m)


@kernel
def _rotated(v: Vector, axis: Vector, angle_rad: float) -> Vector:
    """Rodrigues's formula: v + sin θ (k x v) + (1 - cos θ) k x (k x v)."""
    across = cross(axis, v)
    return add_scaled(add_scaled(v, sin(angle_rad), across), 1 - cos(angle_rad), cross(axis, across))


@kernel
def _turned(x: Vector, y: Vector, angle_rad: float) -> tuple[Vector, Vector]:
    c, s = cos(angle_rad), sin(angle_rad)
    return add_scaled(scaled(c, x), s, y), add_scaled(scaled(c, y), -s, x)
