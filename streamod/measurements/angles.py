"""Angles: azimuth and elevation, right ascension and declination, and bearings in a spacecraft's own orbital axes."""

from math import atan2, hypot, pi

from streamod.earth.environment import Geometry
from streamod.earth.frames import frame_axes
from streamod.measurements.kind import Bound, Component, Kind, LinkScale
from streamod.measurements.light_time import Observer, set_partials, solve_leg
from streamod.measurements.motion import Motion
from streamod.measurements.station import horizon_axes
from streamod.measurements.troposphere import refraction_rad
from streamod.numerics.jit import Record, kernel
from streamod.numerics.vectors import (
    ZERO,
    Axes,
    Vector,
    add_scaled,
    along,
    cross,
    dot,
    load,
    norm,
    onto,
    rtn_axes,
    scaled,
    store,
)

AZEL = 4
RADEC = 5
BEARING = 6

_ELEVATION_STEP_RAD = 1e-6  # of the finite difference for the refraction's slope


_DIRECTION = Bound(
    lambda value_deg: (abs(value_deg[0]) <= 720) & (abs(value_deg[1]) <= 91),  # noise can carry one past the zenith
    lambda _: "the angles are not a direction; they are in degrees, the second within ±90",
)


def _as_distance_m(sigma_rad: float, link: LinkScale) -> float:
    return sigma_rad * link.range_m


def _components(longitude: str, latitude: str, default_sigma_deg: float) -> tuple[Component, Component]:
    return Component(longitude, "deg", default_sigma_deg), Component(latitude, "deg", default_sigma_deg)


KINDS = (
    Kind(
        name="azel",
        code=AZEL,
        components=_components("azimuth", "elevation", default_sigma_deg=0.05),
        bounds=(_DIRECTION,),
        sigma_as_distance_m=_as_distance_m,
        to_si=pi / 180,
        by_station=True,
        is_angle=True,
        gives_direction=True,
        is_refracted=True,
    ),
    Kind(
        name="radec",
        code=RADEC,
        components=_components("right ascension", "declination", default_sigma_deg=0.001),
        bounds=(_DIRECTION,),
        sigma_as_distance_m=_as_distance_m,
        to_si=pi / 180,
        options=("frame",),
        by_station=True,
        by_object=True,
        is_angle=True,
        gives_direction=True,
        is_optical=True,
    ),
    Kind(
        name="bearing",
        code=BEARING,
        components=_components("bearing azimuth", "bearing elevation", default_sigma_deg=0.002),
        bounds=(_DIRECTION,),
        sigma_as_distance_m=_as_distance_m,
        to_si=pi / 180,
        by_object=True,
        is_angle=True,
        is_optical=True,
    ),
)


@kernel
def predict_azel(observation: Record, geometry: Geometry, target: Motion, observer: Observer, out: Record) -> None:
    """The angles of `_angles` in the axes north, east and up, with the elevation E raised by the refraction R.

        E' = E + R(E)
        ∂E'/∂x = (1 + dR/dE) ∂E/∂x

    Near the horizon dR/dE is some hundredths. Source: Montenbruck and Gill (2000), on tropospheric refraction.
    """
    _angles(horizon_axes(observer.site, geometry), target, observer, out)
    weather_factor = 1 + observation.air_excess
    rise_rad = weather_factor * refraction_rad(observer.site, out.value[1])
    rise_below_rad = weather_factor * refraction_rad(observer.site, out.value[1] - _ELEVATION_STEP_RAD)
    slope = 1 + (rise_rad - rise_below_rad) / _ELEVATION_STEP_RAD
    out.value[1] += rise_rad
    for j in range(6):
        out.by_target[1, j] *= slope
        out.by_observer[1, j] *= slope


@kernel
def predict_radec(observation: Record, geometry: Geometry, target: Motion, observer: Observer, out: Record) -> None:
    """The angles of `_angles` in the observation's frame. They are astrometric: no aberration, no refraction."""
    _angles(frame_axes(geometry, observation.frame)[0], target, observer, out)


@kernel
def predict_bearing(target: Motion, observer: Observer, out: Record) -> None:
    """The angles of `_angles` in the observer's axes T, N and R, which turn when its state (r, v) changes.

    Turning the axes by δθ changes an angle h of the line d by δθ · (∂h/∂d x d), and in R, T and N:

        δθ_R = (δv_N - δr_N v_R / r) / v_T
        δθ_T = -δr_N / r
        δθ_N = δr_T / r
    """
    position_m = observer.motion.position_m
    velocity_m_s = observer.motion.velocity_m_s
    axes = rtn_axes(position_m, velocity_m_s)
    radial, transverse, normal = axes
    line_m = _angles((transverse, normal, radial), target, observer, out)
    radial_m_s, transverse_m_s, _ = onto(axes, velocity_m_s)
    for k in range(2):
        by_yaw, by_roll, by_pitch = onto(axes, cross(load(out.by_target[k]), line_m))  # about R, T and N
        turning = add_scaled(scaled(by_pitch, transverse), -by_roll - by_yaw * radial_m_s / transverse_m_s, normal)
        store(out.by_observer[k], add_scaled(load(out.by_observer[k]), 1 / norm(position_m), turning))
        store(out.by_observer[k, 3:], scaled(by_yaw / transverse_m_s, normal))


@kernel
def _angles(axes: Axes, target: Motion, observer: Observer, out: Record) -> Vector:
    """The longitude λ and latitude φ of the line of sight d = r(t - τ) - R(t), which is returned.

    With d = (x, y, z) in `axes`, and s² = x² + y²:

        λ = atan2(y, x),    ∂λ/∂d = (-y, x, 0) / s²
        φ = atan2(z, s),    ∂φ/∂d = (-x z / s, -y z / s, s) / |d|²

    Source: Montenbruck and Gill (2000), on angle measurements and their partials.
    """
    line_m, light_s = solve_leg(target, 0.0, observer.motion.position_m)
    x, y, z = onto(axes, line_m)
    out.value[0] = atan2(y, x) % (2 * pi)
    out.value[1] = atan2(z, hypot(x, y))
    # At the pole the longitude is undefined: its curvature, not a division by zero, takes away its weight.
    s = max(hypot(x, y), 1e-9 * norm(line_m))
    out.curvature_per_m2[0] = 1 / s**2
    out.curvature_per_m2[1] = 1 / (s * norm(line_m))
    longitude_gradient = along(axes, scaled(1 / s**2, (-y, x, 0.0)))
    latitude_gradient = along(axes, scaled(1 / dot(line_m, line_m), (-x * z / s, -y * z / s, s)))
    set_partials(out, 0, longitude_gradient, ZERO, light_s)
    set_partials(out, 1, latitude_gradient, ZERO, light_s)
    return line_m
