"""The Earth's gravity field, EGM2008, in the form of Pines (1973), which has no singularity at the poles."""

from functools import cache
from importlib.resources import files
from math import sqrt

import numpy as np

from streamod.numerics.jit import Floats, kernel, scratch
from streamod.numerics.simd import LANES, everywhere, multiply_add, read, write
from streamod.numerics.vectors import Vector, add_scaled, dot, load, norm, scaled, store

MAX_DEGREE = 120
FIELD_RADIUS_M = 6_378_136.3

_FROM_PREVIOUS, _FROM_SECOND, _COSINE, _SINE, _SLOPE_COSINE, _SLOPE_SINE, _RADIAL_COSINE, _RADIAL_SINE = range(8)


def egm2008() -> Floats:
    """[cosine or sine, n, m], fully normalised."""
    with (files(__package__) / "data" / "egm2008.npz").open("rb") as file, np.load(file) as egm:
        return np.array([egm["cosine"], egm["sine"]])


@cache
def field_table() -> Floats:
    """[m, n, term]: the recursion for the derived Legendre functions A, and what they multiply.

    The slope of A[n, m] is a multiple of A[n, m + 1], so the slope's coefficients are filed under the next order.
    A[m, m] is a constant, which stands in the place of its recursion's first factor.
    """
    coefficients = egm2008()
    coefficients[:, :2] = 0
    terms = np.zeros((8, MAX_DEGREE + 2, MAX_DEGREE + 1))
    degrees = np.arange(MAX_DEGREE + 1)
    n, m = np.tril_indices(MAX_DEGREE + 1, -1)
    terms[0, degrees, degrees] = np.sqrt(np.cumprod(np.concatenate([[1.0, 3.0], 1 + 0.5 / degrees[2:]])))
    terms[0, n, m] = np.sqrt((4 * n**2 - 1) / (n**2 - m**2))
    terms[1, n, m] = np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m**2) / (abs(2 * n - 3) * (n**2 - m**2)))
    terms[2:4, :-1] = coefficients
    terms[4:6, n, m + 1] = coefficients[:, n, m] * np.sqrt((n - m) * (n + m + 1) / np.where(m == 0, 2, 1))
    terms[6:8, :-1] = coefficients * (degrees[:, None] + 1)
    return terms.T.copy()


@kernel
def harmonics(table: Floats, degree: int, mu: float, position_itrf_m: Vector) -> Vector:
    """The acceleration from degrees 2 to `degree`, in ITRF axes."""
    vectors = scratch(1, 3)
    store(vectors[0], position_itrf_m)
    harmonics_at(table, degree, mu, vectors)
    return load(vectors[0])


@kernel
def harmonics_at(table: Floats, degree: int, mu: float, vectors: Floats) -> None:
    """As `harmonics`, for up to `LANES` positions at once, in place. Reading the table takes as long as using it."""
    scaled_up = scratch(4, LANES)  # R r / |r|², and (R / |r|)²
    for lane in range(len(vectors)):
        position_m = load(vectors[lane])
        store(scaled_up[:, lane], scaled(FIELD_RADIUS_M / dot(position_m, position_m), position_m))
        scaled_up[3, lane] = FIELD_RADIUS_M**2 / dot(position_m, position_m)
    sums = scratch(4, LANES)
    _sum_terms(table, degree, scaled_up, sums)
    for lane in range(len(vectors)):
        radius_m = norm(load(vectors[lane]))
        up = scaled(1 / radius_m, load(vectors[lane]))
        sideways = scaled(FIELD_RADIUS_M / radius_m, load(sums[:, lane]))
        store(vectors[lane], scaled(mu / radius_m**2, add_scaled(sideways, -sums[3, lane] - dot(up, sideways), up)))


@kernel
def _sum_terms(table: Floats, degree: int, scaled_up: Floats, sums: Floats) -> None:
    """Pines's four sums, along x, y and z and inwards. With u the sine of the latitude, the table has a and b of

        A[n, m] = a[n, m] u A[n - 1, m] - b[n, m] A[n - 2, m]

    Here each `value` is (R/r)^(n - m) A[n, m], and the rest of (R/r)^n goes with (R (x + iy) / r²)^m.
    """
    s, t, u, ratio_squared = read(scaled_up[0], 0), read(scaled_up[1], 0), read(scaled_up[2], 0), read(scaled_up[3], 0)
    x = y = z = inward = imaginary = last_real = last_imaginary = everywhere(0.0)  # `last` is of the order before
    real = everywhere(1.0)
    for m in range(degree + 1):
        cosine = sine = slope_cosine = slope_sine = radial_cosine = radial_sine = previous = everywhere(0.0)
        value = everywhere(table[m, m, _FROM_PREVIOUS])
        for n in range(m, degree + 1):
            terms, following = table[np.uint64(m), np.uint64(n)], table[np.uint64(m), np.uint64(n + 1)]
            cosine = multiply_add(value, terms[_COSINE], cosine)
            sine = multiply_add(value, terms[_SINE], sine)
            slope_cosine = multiply_add(value, terms[_SLOPE_COSINE], slope_cosine)
            slope_sine = multiply_add(value, terms[_SLOPE_SINE], slope_sine)
            radial_cosine = multiply_add(value, terms[_RADIAL_COSINE], radial_cosine)
            radial_sine = multiply_add(value, terms[_RADIAL_SINE], radial_sine)
            from_second = ratio_squared * -following[_FROM_SECOND] * previous
            previous, value = value, multiply_add(u * following[_FROM_PREVIOUS], value, from_second)
        x = x + (cosine * last_real + sine * last_imaginary) * m
        y = y + (sine * last_real - cosine * last_imaginary) * m
        z = z + slope_cosine * last_real + slope_sine * last_imaginary
        inward = inward + radial_cosine * real + radial_sine * imaginary
        last_real, last_imaginary = real, imaginary
        real, imaginary = s * real - t * imaginary, s * imaginary + t * real
    for k, lanes in enumerate((x, y, z, inward)):
        write(sums[k], 0, lanes)


@kernel
def degree_needed(mu: float, radius_m: float, negligible_m_s2: float) -> int:
    """The degree beyond which Kaula's rule puts the field's whole remainder below `negligible_m_s2`."""
    ratio = min(FIELD_RADIUS_M / radius_m, 0.999)
    size_m_s2 = 2e-5 * mu / radius_m**2 * ratio**9 / sqrt(1 - ratio**2)
    for n in range(8, MAX_DEGREE):  # low degrees cost little, and resonate with 12- and 24-hour orbits
        if size_m_s2 < negligible_m_s2 * sqrt(n + 1):
            return n
        size_m_s2 *= ratio
    return MAX_DEGREE
