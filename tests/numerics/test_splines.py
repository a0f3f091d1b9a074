"""Against scipy's."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline, make_lsq_spline

from streamod.numerics.splines import cubic_pieces, least_squares_spline, local_bases


def knots_of(degree):
    """With one where the spline may jump."""
    return np.array([0.0] * (degree + 1) + [0.7] + [2.0] * (degree + 1) + [2.5] + [4.0] * (degree + 1))


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("derivative", range(4))
def test_bases_and_their_derivatives(degree, derivative):
    knots, places = knots_of(degree), np.array([0.0, 0.3, 0.7, 1.99, 2.0, 3.1, 4.0])
    coefficients = np.random.default_rng(degree).normal(size=len(knots) - degree - 1)
    splines, bases = local_bases(knots, degree, places, derivative)
    expected = BSpline(knots, coefficients, degree)(places, derivative) if derivative <= degree else 0 * places
    assert np.sum(bases * coefficients[splines], axis=1) == pytest.approx(expected, abs=1e-12)


def test_a_least_squares_spline_keeps_the_micrometres_of_an_orbit():
    places = np.linspace(0.0, 4.0, 60)
    values = 7e6 + np.random.default_rng(1).normal(size=(60, 3))
    expected = make_lsq_spline(places, values, knots_of(3)).c
    assert least_squares_spline(knots_of(3), 3, places, values) == pytest.approx(expected, rel=0, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 40])
def test_cubic_pieces(count):
    random = np.random.default_rng(count)
    places, values = np.cumsum(10 ** random.uniform(-1, 2, count)), random.normal(size=(count, 2))
    assert cubic_pieces(places, values) == pytest.approx(CubicSpline(places, values).c, rel=1e-7, abs=1e-11)
