"""Kepler's and Lambert's problems in universal variables (Bate, Mueller and White 1971), for first guesses."""

from math import asinh, copysign, cos, cosh, nan, pi, sin, sinh, sqrt

import numpy as np

from streamod.earth.constants import EARTH_MU_M3_S2
from streamod.numerics.jit import Floats, kernel
from streamod.numerics.vectors import Vector, add_scaled, dot, norm, scaled

_ROOT_MU = sqrt(EARTH_MU_M3_S2)


def size_and_perigee_m(state: Floats) -> tuple[float, float]:
    """The semi-major axis, infinite for an open orbit, and the perigee's radius."""
    r, v = state[:3], state[3:6]
    alpha = float(2 / np.sqrt(r @ r) - v @ v / EARTH_MU_M3_S2)
    momentum = r[[1, 2, 0]] * v[[2, 0, 1]] - r[[2, 0, 1]] * v[[1, 2, 0]]  # r x v; numpy's own takes ten times as long
    semi_latus_m = float(momentum @ momentum) / EARTH_MU_M3_S2
    perigee_m = semi_latus_m / (1 + sqrt(max(1 - semi_latus_m * alpha, 0.0)))
    return (1 / alpha if alpha > 0 else np.inf), perigee_m


def period_s(size_m: float) -> float:
    return 2 * pi * sqrt(size_m**3) / _ROOT_MU


@kernel
def _stumpff(z: float) -> tuple[float, float]:
    if abs(z) < 1e-3:
        return 1 / 2 - z / 24 + z * z / 720, 1 / 6 - z / 120 + z * z / 5040
    root = sqrt(abs(z))
    if z > 0:
        return (1 - cos(root)) / z, (root - sin(root)) / root**3
    return (1 - cosh(root)) / z, (sinh(root) - root) / root**3


@kernel
def _first_anomaly(start_m: float, alpha: float, elapsed_s: float) -> float:
    """The universal anomaly grows like the time, then its cube root, and at last as the conic's kind decides."""
    scaled_time = _ROOT_MU * abs(elapsed_s)
    x = min(scaled_time / start_m, (6 * scaled_time) ** (1 / 3))
    if alpha < 0:
        x = min(x, asinh(scaled_time * sqrt(-alpha) / start_m) / sqrt(-alpha))
    return copysign(max(x, scaled_time * alpha), elapsed_s)


@kernel
def kepler(position_m: Vector, velocity_m_s: Vector, elapsed_s: float) -> tuple[Vector, Vector]:
    """Solves for the universal anomaly x by Laguerre's iteration, which unlike Newton's does not overshoot at perigee.

    With alpha = 1 / a, z = alpha x², and Stumpff's functions C(z) and S(z):

        √μ t = x³ S + (r₀ · v₀ / √μ) x² C + r₀ x (1 - z S)
        r = f r₀ + g v₀,   f = 1 - x² C / r₀,   g = t - x³ S / √μ
    """
    start_m = norm(position_m)
    r_dot_v = dot(position_m, velocity_m_s) / _ROOT_MU  # over √μ
    alpha = 2 / start_m - dot(velocity_m_s, velocity_m_s) / EARTH_MU_M3_S2
    x = _first_anomaly(start_m, alpha, elapsed_s)
    radius_m = start_m
    c = 0.5
    s = 1 / 6
    for _ in range(50):
        z = alpha * x * x
        c, s = _stumpff(z)
        residual = x**3 * s + r_dot_v * x * x * c + start_m * x * (1 - z * s) - _ROOT_MU * elapsed_s
        radius_m = x * x * c + r_dot_v * x * (1 - z * s) + start_m * (1 - z * c)
        if abs(residual) < 1e-9 * radius_m:
            break
        radius_slope = r_dot_v * (1 - z * c) + (1 - alpha * start_m) * x * (1 - z * s)
        x -= 5 * residual / (radius_m + sqrt(abs(16 * radius_m**2 - 20 * residual * radius_slope)))
    f = 1 - x * x * c / start_m
    g = elapsed_s - x**3 * s / _ROOT_MU
    f_rate = _ROOT_MU * x * (alpha * x * x * s - 1) / (radius_m * start_m)
    g_rate = 1 - x * x * c / radius_m
    position = add_scaled(scaled(f, position_m), g, velocity_m_s)
    return position, add_scaled(scaled(f_rate, position_m), g_rate, velocity_m_s)


@kernel
def lambert(first_m: Vector, second_m: Vector, elapsed_s: float) -> Vector:
    """The velocity at `first_m` that reaches `second_m` the short way round; NaN if none does.

    By bisection on z, with A = √(r₁ r₂ + r₁ · r₂) from the radii and the dot product:

        y = r₁ + r₂ + A (z S - 1) / √C
        √μ t = (y / C)^(3/2) S + A √y
    """
    radii_m = norm(first_m) + norm(second_m)
    a = sqrt(norm(first_m) * norm(second_m) + dot(first_m, second_m))
    low = -4 * pi
    high = 4 * pi**2
    y = nan
    for _ in range(60):
        z = (low + high) / 2
        c, s = _stumpff(z)
        y = radii_m + a * (z * s - 1) / sqrt(c)
        if y < 0 or sqrt(y / c) ** 3 * s + a * sqrt(y) < _ROOT_MU * elapsed_s:
            low = z
        else:
            high = z
    if low == -4 * pi or not a * y > 0:
        return nan, nan, nan
    return scaled(_ROOT_MU / (a * sqrt(y)), add_scaled(second_m, y / norm(first_m) - 1, first_m))
