"""Reference frames. Everything inside streamod is in GCRF."""

import erfa
import numpy as np

from streamod.earth.constants import EARTH_SPIN_RAD_S
from streamod.earth.environment import EnvironmentTables, Geometry, geometry_at
from streamod.numerics.jit import Floats, kernel
from streamod.numerics.vectors import IDENTITY, ZERO, Axes, Vector, cross, load, rtn_axes, scaled, store

FRAMES = ("GCRF", "EME2000", "ITRF", "TEME")
GCRF, EME2000, ITRF, TEME = range(4)

_FRAME_BIAS = tuple(tuple(row) for row in erfa.bp00(erfa.DJ00, 0.0)[0].tolist())


@kernel
def frame_axes(geometry: Geometry, frame: int) -> tuple[Axes, Vector]:
    """A frame's axes and its angular velocity in rad/s, both in GCRF. TEME's slow turning is ignored, as SGP4 does."""
    if frame == ITRF:
        return geometry.itrf, scaled(EARTH_SPIN_RAD_S, geometry.pole)
    if frame == TEME:
        return (geometry.teme_x, cross(geometry.pole, geometry.teme_x), geometry.pole), ZERO
    return (_FRAME_BIAS if frame == EME2000 else IDENTITY), ZERO  # type: ignore[return-value]


def from_gcrf(tables: EnvironmentTables, time_ns: int, frame: int) -> Floats:
    """The 6 x 6 matrix that takes a position and velocity from GCRF to `frame`."""
    axes, spin = map(np.array, frame_axes(geometry_at(tables, time_ns), frame))
    return np.block([[axes, np.zeros((3, 3))], [np.cross(spin, axes), axes]])


def to_gcrf(tables: EnvironmentTables, time_ns: int, frame: int, state: Floats) -> Floats:
    return np.asarray(np.linalg.solve(from_gcrf(tables, time_ns, frame), state), float)


def rtn_matrices(states: Floats) -> Floats:
    """For states [..., 6], the matrices whose rows are the radial, transverse and normal axes."""
    rows = np.array(states[..., :6], float, order="C").reshape(-1, 6)
    matrices = np.empty((len(rows), 3, 3))
    _fill_rtn_matrices(rows, matrices)
    return matrices.reshape(*states.shape[:-1], 3, 3)


@kernel
def _fill_rtn_matrices(states: Floats, matrices: Floats) -> None:
    for k, state in enumerate(states):
        for axis, direction in enumerate(rtn_axes(load(state), load(state[3:]))):
            store(matrices[k, axis], direction)
