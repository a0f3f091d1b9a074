import numpy as np
import pytest

from bench.orekit_bridge import start_orekit
from streamod.dynamics.gravity import MAX_DEGREE, degree_needed, egm2008, field_table, harmonics
from streamod.earth.constants import EARTH_MU_M3_S2
from tests.physics import START_NS, directions, worst


def field_m_s2(degree, places_itrf_m):
    return np.array([harmonics(field_table(), degree, EARTH_MU_M3_S2, tuple(place_m)) for place_m in places_itrf_m])


def orekit_field_m_s2(degree, places_itrf_m):
    orekit = start_orekit()
    model, date = orekit.gravity_field(degree), orekit.date(START_NS)
    return np.array([model.gradient(date, orekit.vector(place_m), EARTH_MU_M3_S2) for place_m in places_itrf_m])


@pytest.mark.parametrize("degree", [2, 7, 8, 9, 40, 120])
def test_the_field_agrees_with_orekit(degree):
    places_m = directions(40, degree) * np.geomspace(6.45e6, 4.3e7, 40)[:, None]
    assert worst(field_m_s2(degree, places_m), orekit_field_m_s2(degree, places_m)) < 1e-15


@pytest.mark.parametrize("z_m", [-6.6e6, 6.6e6])
def test_the_poles_are_like_anywhere_else(z_m):
    # Orekit's formulas divide by zero there, so take the mean of a ring around the pole.
    ring_m = [(20.0, 0.0, z_m), (-20.0, 0.0, z_m), (0.0, 20.0, z_m), (0.0, -20.0, z_m)]
    assert worst(field_m_s2(MAX_DEGREE, [(0.0, 0.0, z_m)]), orekit_field_m_s2(MAX_DEGREE, ring_m).mean(axis=0)) < 1e-11


def test_the_coefficients_are_those_of_egm2008():
    """Orekit is given the same file, so it cannot vouch for them."""
    cosine, sine = egm2008()
    published = [-0.484165143790815e-3, 0.243938357328313e-5, -0.140027370385934e-5, 0.957161207093473e-6]
    np.testing.assert_allclose([cosine[2, 0], cosine[2, 2], sine[2, 2], cosine[3, 0]], published, rtol=1e-14)
    n = np.arange(3, MAX_DEGREE + 1)
    over_kaulas_rule = np.sqrt((cosine[n] ** 2 + sine[n] ** 2).sum(axis=1) / (2 * n + 1)) / (1e-5 / n**2)
    assert np.all((over_kaulas_rule > 0.4) & (over_kaulas_rule < 1.5))


@pytest.mark.parametrize("radius_m", [6.8e6, 7.2e6, 1.2e7])
@pytest.mark.parametrize("negligible_m_s2", [1e-6, 1e-8])
def test_the_chosen_degree_leaves_out_only_what_is_negligible(radius_m, negligible_m_s2):
    degree, places_m = degree_needed(EARTH_MU_M3_S2, radius_m, negligible_m_s2), radius_m * directions(200, 1)

    def left_out_m_s2(degree):
        return np.sqrt(3 * np.mean((field_m_s2(MAX_DEGREE, places_m) - field_m_s2(degree, places_m)) ** 2))

    assert left_out_m_s2(degree) < 1.5 * negligible_m_s2
    assert degree == 8 or left_out_m_s2(degree * 2 // 3) > negligible_m_s2
