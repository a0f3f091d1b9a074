"""What is known of a spline besides the measurements: that it obeys the forces, or merely that it is smooth.

Song et al. (2014, eq. 21) equate acceleration and force at instants. A cubic's acceleration is off there by h²/12 of
the fourth derivative, which displaces a low orbit by tens of metres. Here their means are equated instead, weighted by
a triangle over the two spans around each knot: the spline that interpolates the true orbit satisfies that. So at
each knot, with f the force per unit mass, G = ∂f/∂r and δr the correction to the spline,

    mean(δr'' - G δr) = mean(f - r'').

A soft constraint (their eq. 24) weighs these rows by a sigma. A hard one (eq. 23) is the limit of a tiny sigma.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics.forces import add_gravity_gradient, gravity_degree, oblate_gravity, oblateness, perturbations
from streamod.dynamics.gravity import field_table, harmonics
from streamod.dynamics.parameters import QUANTITIES, VALUE
from streamod.earth.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from streamod.earth.environment import EnvironmentTables, geometry_at
from streamod.estimation.spline.basis import ORDER, Knots, design
from streamod.numerics.banded import BAND, BandRows
from streamod.numerics.jit import Floats, Integers, Record, kernel, scratch
from streamod.numerics.vectors import add, load, norm, onto, store

HARD_M_S2 = 1e-13  # so far below what any measurement resolves that the solution is that of Lagrange's multipliers
AVERAGING_S = 60.0
FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])

# Gauss-Legendre quadrature over one span, of the two sides of the triangle.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PLACES = (_NODES + 1) / 2
_FALLING = _WEIGHTS / 2 * (1 - _PLACES)
_RISING = _WEIGHTS / 2 * _PLACES
_LOWEST_M = EARTH_RADIUS_M + 1e5  # only a poor first guess is lower, and there the perturbations would make it diverge


class Forces(NamedTuple):
    """The spline obeys a `SPACECRAFT`'s forces during some intervals."""

    spacecraft: Record
    intervals_ns: Integers  # [interval, start and end]
    sigma_m_s2: float  # of their error's mean over `AVERAGING_S`

    def rows(self, tables: EnvironmentTables, knots: Knots, coefficients_m: Floats) -> BandRows:
        times_ns = knots.times_ns((np.arange(knots.spans)[:, None] + _PLACES).ravel())
        at = design(tables, knots, times_ns)
        motions = at.motions(coefficients_m)
        forces_m_s2 = np.zeros((len(times_ns), 3))
        gradients = np.zeros((len(times_ns), 3, 3))
        _accelerations(self.spacecraft, field_table(), tables, times_ns, motions, forces_m_s2, gradients)
        # The paper holds the force fixed in each iteration. Its gradient matters on all but short arcs.
        partials = (at.matrices[:, 6:] - gradients @ at.matrices[:, :3]).reshape(knots.spans, -1, 3, 3 * ORDER)
        defects_m_s2 = (forces_m_s2 - motions[:, 6:]).reshape(knots.spans, -1, 3)

        # A knot's row starts at the first coefficient of the span before it. The first knot has no such span.
        band = np.zeros((knots.spans + 1, 3, BAND))
        from_span_after = np.tensordot(_FALLING, partials, (0, 1))
        band[0, :, :-3] = from_span_after[0]
        band[1:-1, :, 3:] = from_span_after[1:]
        band[1:, :, :-3] += np.tensordot(_RISING, partials, (0, 1))
        residuals = np.zeros((knots.spans + 1, 3))
        residuals[:-1] += _FALLING @ defects_m_s2
        residuals[1:] += _RISING @ defects_m_s2

        held = knots.within(self.intervals_ns)
        first = np.repeat(np.maximum(held - 1, 0), 3)
        weight = sqrt(knots.spacing_s / AVERAGING_S) / self.sigma_m_s2
        border = np.zeros((len(first), 0))
        return BandRows(first, weight * band[held].reshape(-1, BAND), border, weight * residuals[held].ravel())


class Smoothness(NamedTuple):
    """The jerk is a random walk, so the coefficients' fourth differences are white noise (Eilers and Marx 1996)."""

    walk_m_s3_root_s: float

    def sigma_m(self, knots: Knots) -> float:
        """Of the coefficients' fourth difference, which is the jerk's jump at a knot times the spacing cubed."""
        return self.walk_m_s3_root_s * sqrt(knots.spacing_s**7)

    def rows(self, tables: EnvironmentTables, knots: Knots, coefficients_m: Floats) -> BandRows:
        first = np.repeat(np.arange(knots.spans - 1), 3)
        sigma_m = self.sigma_m(knots)
        band = np.tile(np.kron(FOURTH_DIFFERENCE, np.eye(3)) / sigma_m, (knots.spans - 1, 1))
        return BandRows(first, band, np.zeros((len(first), 0)), -np.diff(coefficients_m, 4, axis=0).ravel() / sigma_m)


def orbit_spacing_s(radius_m: float, error_m: float) -> float:
    """The knot spacing h at which a spline follows a free orbit to `error_m`: h⁴/384 of its fourth derivative."""
    return float((384 * error_m * radius_m**5 / EARTH_MU_M3_S2**2) ** 0.25)


@kernel
def _accelerations(
    spacecraft: Record,
    field: Floats,
    tables: EnvironmentTables,
    times_ns: Integers,
    motions: Floats,
    out: Floats,
    gradients: Floats,
) -> None:
    """f and G at each time, with the force parameters at their nominal values."""
    mu = spacecraft.mu_m3_s2
    j2 = oblateness(spacecraft)
    offsets = scratch(1, VALUE)[0]
    partials = scratch(3, QUANTITIES)
    for i, time_ns in enumerate(times_ns):
        position_m = load(motions[i])
        velocity_m_s = load(motions[i, 3:])
        geometry = geometry_at(tables, time_ns)
        pole = geometry.pole
        total_m_s2 = oblate_gravity(mu, j2, position_m, pole)
        if norm(position_m) > _LOWEST_M:
            degree = gravity_degree(spacecraft, norm(position_m))
            perturbing_m_s2 = perturbations(
                spacecraft,
                harmonics(field, degree, mu, onto(geometry.itrf, position_m)),
                tables,
                offsets,
                time_ns,
                position_m,
                velocity_m_s,
                pole,
                gradients[i],
                partials,
            )
            total_m_s2 = add(total_m_s2, perturbing_m_s2)
        else:
            add_gravity_gradient(gradients[i], mu, j2, position_m, pole)
        store(out[i], total_m_s2)
