"""The Earth's gravity field, EGM2008, in the form of Pines (1973), which has no singularity at the poles."""

from functools import cache
from importlib.resources import files
from math import sqrt

import numpy as np

from streamod.kernels import Floats, kernel, scratch
from streamod.vectors import Vector, add_scaled, dot, norm, scaled

MAX_DEGREE = 120
FIELD_RADIUS_M = 6_378_136.3

_COSINE, _SINE, _FROM_PREVIOUS, _FROM_SECOND, _SLOPE = range(5)
_LANES = 8
_ORDERS, _PADDED_ORDERS = MAX_DEGREE + _LANES, MAX_DEGREE + 2 * _LANES


@cache
def field_table() -> Floats:
    """[n, term, m]: the coefficients, and the factors of the recursion for the derived Legendre functions."""
    with (files(__package__) / "data" / "egm2008.npz").open("rb") as file, np.load(file) as egm:
        cosine, sine = egm["cosine"], egm["sine"]
    table = np.zeros((MAX_DEGREE + 1, 5, _ORDERS))
    table[2:, _COSINE, : MAX_DEGREE + 1], table[2:, _SINE, : MAX_DEGREE + 1] = cosine[2:], sine[2:]
    n, m = np.tril_indices(MAX_DEGREE + 1, -1)
    table[n, _FROM_PREVIOUS, m] = np.sqrt((4 * n**2 - 1) / (n**2 - m**2))
    table[n, _FROM_SECOND, m] = np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m**2) / (abs(2 * n - 3) * (n**2 - m**2)))
    table[n, _SLOPE, m] = np.sqrt((n - m) * (n + m + 1) / np.where(m == 0, 2, 1))
    return table


@kernel
def harmonics(table: Floats, degree: int, mu: float, position_itrf_m: Vector) -> Vector:
    """The acceleration from degrees 2 to `degree`, in ITRF axes."""
    radius_m = norm(position_itrf_m)
    up = scaled(1 / radius_m, position_itrf_m)
    shrink = FIELD_RADIUS_M / radius_m
    # Rows of (R/r)^n A[n, m], three at a time; and, for each order, the sums over degree, which vectorise.
    legendre, sums = scratch(3, _PADDED_ORDERS), scratch(6, _ORDERS)
    legendre[0, 0] = 1.0
    for n in range(1, degree + 1):
        row, previous, second, terms = legendre[n % 3], legendre[(n + 2) % 3], legendre[(n + 1) % 3], table[n]
        orders = (n // _LANES + 1) * _LANES  # whole vector registers; the padding is zero
        for m in range(orders):
            row[m] = shrink * (
                terms[_FROM_PREVIOUS, m] * up[2] * previous[m] - terms[_FROM_SECOND, m] * shrink * second[m]
            )
        row[n] = shrink * previous[n - 1] * sqrt(3.0 if n == 1 else 1 + 0.5 / n)
        for m in range(orders):
            value, slope = row[m], terms[_SLOPE, m] * row[m + 1]
            cosine, sine = terms[_COSINE, m], terms[_SINE, m]
            sums[0, m] += value * cosine
            sums[1, m] += value * sine
            sums[2, m] += (n + 1) * value * cosine
            sums[3, m] += (n + 1) * value * sine
            sums[4, m] += slope * cosine
            sums[5, m] += slope * sine
    x, y, z, inward = 0.0, 0.0, 0.0, 0.0
    real, imaginary, last_real, last_imaginary = 1.0, 0.0, 0.0, 0.0  # (x + iy)^m / r^m, and the power before
    for m in range(degree + 1):
        x += m * (sums[0, m] * last_real + sums[1, m] * last_imaginary)
        y += m * (sums[1, m] * last_real - sums[0, m] * last_imaginary)
        inward += sums[2, m] * real + sums[3, m] * imaginary
        z += sums[4, m] * real + sums[5, m] * imaginary
        last_real, last_imaginary = real, imaginary
        real, imaginary = up[0] * real - up[1] * imaginary, up[0] * imaginary + up[1] * real
    return scaled(mu / radius_m**2, add_scaled((x, y, z), -inward - dot(up, (x, y, z)), up))


@kernel
def degree_needed(mu: float, radius_m: float, negligible_m_s2: float) -> int:
    """The degree beyond which Kaula's rule puts the field's whole remainder below `negligible_m_s2`."""
    shrink = min(FIELD_RADIUS_M / radius_m, 0.999)
    size_m_s2 = 2e-5 * mu / radius_m**2 * shrink**9 / sqrt(1 - shrink**2)
    for n in range(8, MAX_DEGREE):  # low degrees cost little, and resonate with 12- and 24-hour orbits
        if size_m_s2 < negligible_m_s2 * sqrt(n + 1):
            return n
        size_m_s2 *= shrink
    return MAX_DEGREE
