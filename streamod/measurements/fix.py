"""Navigation fixes: a receiver's own position, or its position and velocity, in a stated frame."""

from typing import Any

from streamod.earth.constants import EARTH_RADIUS_M
from streamod.earth.environment import Geometry
from streamod.earth.frames import frame_axes
from streamod.measurements.kind import MAX_DISTANCE_M, MAX_SPEED_M_S, Bound, Component, Kind
from streamod.measurements.motion import Motion
from streamod.numerics.jit import Record, kernel
from streamod.numerics.vectors import cross, onto, store, subtract

POSITION = 0
STATE = 1


def _is_aloft(value: Any) -> Any:
    squared_m2 = value[0] * value[0] + value[1] * value[1] + value[2] * value[2]
    return (squared_m2 > (0.98 * EARTH_RADIUS_M) ** 2) & (squared_m2 < MAX_DISTANCE_M**2)


_ALOFT = Bound(_is_aloft, lambda _: "the position is not a finite place above the Earth; it is in metres")
_ORBITAL_SPEED = Bound(
    lambda value: value[3] * value[3] + value[4] * value[4] + value[5] * value[5] < MAX_SPEED_M_S**2,
    lambda _: "the velocity is not that of a satellite; it is in metres per second",
)
_POSITION = tuple(Component(axis, "m", default_sigma=5.0) for axis in "xyz")
_VELOCITY = tuple(Component(f"v{axis}", "m/s", default_sigma=0.05) for axis in "xyz")

KINDS = (
    Kind(
        name="position",
        code=POSITION,
        components=_POSITION,
        bounds=(_ALOFT,),
        sigma_as_distance_m=lambda sigma_m, _: sigma_m,
        options=("frame",),
    ),
    Kind(
        name="state",
        code=STATE,
        components=_POSITION + _VELOCITY,
        bounds=(_ALOFT, _ORBITAL_SPEED),
        sigma_as_distance_m=lambda sigma_m, _: sigma_m,
        options=("frame",),
    ),
)


@kernel
def predict_fix(observation: Record, geometry: Geometry, target: Motion, out: Record) -> None:
    """The GCRF state (r, v) in a frame with the rotation matrix U and the angular velocity ω.

        r' = U r
        v' = U (v - ω x r)

    Source: Montenbruck and Gill (2000), on reference systems.
    """
    axes, spin_rad_s = frame_axes(geometry, observation.frame)
    store(out.value, onto(axes, target.position_m))
    store(out.value[3:], onto(axes, subtract(target.velocity_m_s, cross(spin_rad_s, target.position_m))))
    for k in range(3):
        store(out.by_target[k], axes[k])
        store(out.by_target[3 + k], cross(spin_rad_s, axes[k]))
        store(out.by_target[3 + k, 3:], axes[k])
