"""An engine of constant force, held still in RTN, in inertial space or against the velocity, while the mass falls.

At the fraction s of a burn of duration T, which uses the fraction f of the mass, the acceleration in RTN is

    a(s) = U(s) c f / (T (1 - f s) ln(1 / (1 - f)))

c is the delta-v along the engine's direction at the middle of the burn. U turns that direction as it is held, and if
it is steered, also at steady rates in pitch and yaw. By the rocket equation f = 1 - exp(-|c| / w), for the exhaust
velocity w. A cubic B-spline in RTN is passed through a(s), so the rest of the code sees a burn like any other, whose
coefficients are M c.
"""

from math import exp, hypot, log

import numpy as np

from streamod.earth.frames import rtn_matrices
from streamod.estimation.maneuver.priors import EXHAUST_VELOCITY_M_S
from streamod.estimation.maneuver.profiles import LAW_DEGREE, LAW_KNOTS, Law, Pointing, Shape
from streamod.estimation.maneuver.sensitivity import Sensitivity
from streamod.numerics.jit import Floats
from streamod.numerics.splines import least_squares_spline

_MAX_MASS_FRACTION = 0.9
_PLACES = np.convolve(LAW_KNOTS[1:-1], np.ones(LAW_DEGREE) / LAW_DEGREE, "valid").clip(0, 1)  # Greville's
_INTERPOLATING = least_squares_spline(LAW_KNOTS, LAW_DEGREE, _PLACES, np.eye(len(_PLACES)))  # coefficients by values


def law_shape(like: Shape, pointing: Pointing, is_steered: bool, delta_v_m_s: Floats) -> Shape:
    """With the times of another shape, and the mass that a typical engine would use for this delta-v."""
    fraction = 1 - exp(-float(np.linalg.norm(delta_v_m_s)) / EXHAUST_VELOCITY_M_S)
    timing = np.append(like.timing[:2], np.zeros(3 if is_steered else 1))
    return Shape(timing, like.under_way, degree=LAW_DEGREE, law=Law(pointing, is_steered, fraction))


def spline_map(sensitivity: Sensitivity, shape: Shape) -> Floats:
    """M [spline, RTN, coefficient]. Without a law each B-spline has coefficients of its own."""
    count = len(shape.knots) - shape.degree - 1
    if shape.law is None:
        return np.eye(3 * count).reshape(count, 3, -1)
    states = sensitivity.states_at(shape.start_s + shape.duration_s * np.append(_PLACES, 0.5))
    held_axes = _held_axes(states, shape.law.pointing)
    turns = held_axes[:-1] @ held_axes[-1].T
    if shape.law.is_steered:
        pitch_rad, yaw_rad = shape.timing[3:]
        turns = turns @ _steering(pitch_rad, yaw_rad)
    fraction = min(max(shape.law.mass_fraction * exp(shape.timing[2]), 1e-9), _MAX_MASS_FRACTION)
    levels = fraction / (1 - fraction * _PLACES) / -log(1 - fraction)
    return np.asarray(_INTERPOLATING @ (levels[:, None] * turns.reshape(-1, 9))).reshape(-1, 3, 3)


def _steering(pitch_rad: float, yaw_rad: float) -> Floats:
    """[place, 3, 3], by Rodrigues's formula for a turn θ about the axis k: I + sin θ [k x] + (1 - cos θ) [k x]²."""
    whole_rad = max(hypot(pitch_rad, yaw_rad), 1e-300)
    across = np.array([[0.0, -pitch_rad, 0.0], [pitch_rad, 0.0, -yaw_rad], [0.0, yaw_rad, 0.0]]) / whole_rad
    angles_rad = whole_rad * (_PLACES - 0.5)[:, None, None]
    return np.asarray(np.eye(3) + np.sin(angles_rad) * across + (1 - np.cos(angles_rad)) * (across @ across))


def _held_axes(states: Floats, pointing: Pointing) -> Floats:
    """[time, RTN, axis]: the axes in which the engine's direction is constant."""
    rtn = rtn_matrices(states)
    if pointing == "rtn":
        return np.broadcast_to(np.eye(3), rtn.shape)
    if pointing == "inertial":
        return rtn
    along = states[:, 3:] / np.linalg.norm(states[:, 3:], axis=1, keepdims=True)
    return np.asarray(rtn @ np.stack([np.cross(along, rtn[:, 2]), along, rtn[:, 2]], axis=2))
