import numpy as np
import pytest

from bench.orekit_bridge import start_orekit, state_of
from streamod.dynamics.two_body import kepler, lambert, period_s, size_and_perigee_m
from streamod.earth.constants import EARTH_MU_M3_S2
from tests.physics import ORBITS, START_NS, worst


def conic(eccentricity, anomaly_rad):
    """Orekit's orbit with a perigee 7,000 km from the centre."""
    orekit = start_orekit()
    elements = 7e6 / (1 - eccentricity), eccentricity, 1.0, 2.0, 3.0, anomaly_rad, orekit.orbits.PositionAngleType.TRUE
    return orekit.orbits.KeplerianOrbit(*elements, orekit.gcrf, orekit.date(START_NS), EARTH_MU_M3_S2)


@pytest.mark.parametrize("eccentricity", [0.0, 0.1, 0.73, 0.95, 0.999, 1.001, 1.5, 4.0])
def test_kepler_agrees_with_orekit(eccentricity):
    random, found, expected = np.random.default_rng(1), [], []
    for elapsed_s in [0.0, *random.choice([-1, 1], 100) * np.geomspace(0.01, 30 * 86400, 100)]:
        orbit = conic(eccentricity, random.uniform(-1, 1) * (3.0 if eccentricity < 1 else 1.7))
        state = state_of(orbit.getPVCoordinates())
        found.append(kepler(tuple(state[:3]), tuple(state[3:]), elapsed_s))
        expected.append(state_of(orbit.shiftedBy(float(elapsed_s)).getPVCoordinates()).reshape(2, 3))
    assert worst(found, expected, relative=True) < 1e-8


@pytest.mark.parametrize("eccentricity", [0.0, 0.1, 0.73, 0.95, 1.5])
def test_lambert_finds_the_orbit_through_two_of_its_points(eccentricity):
    found, expected = [], []
    for first_rad, second_rad in [(0.0, 0.01), (-1.0, 0.5), (0.3, 2.0), (-1.5, 1.5), (-2.0, -1.0)]:
        first, second = conic(eccentricity, first_rad), conic(eccentricity, second_rad)
        elapsed_s = (second.getMeanAnomaly() - first.getMeanAnomaly()) / first.getKeplerianMeanMotion()
        start, end = state_of(first.getPVCoordinates()), state_of(second.getPVCoordinates())
        found.append(lambert(tuple(start[:3]), tuple(end[:3]), elapsed_s))
        expected.append(start[3:])
    assert worst(found, expected, relative=True) < 1e-9


@pytest.mark.parametrize(
    ("second_m", "elapsed_s"), [((-8e6, 0.0, 0.0), 3000.0), ((0.0, 7e6, 0.0), 0.0), ((0.0, 7e6, 0.0), -60.0)]
)
def test_lambert_gives_nan_where_there_is_no_one_answer(second_m, elapsed_s):
    assert np.isnan(lambert((7e6, 0.0, 0.0), second_m, elapsed_s)).all()


@pytest.mark.parametrize("name", ORBITS)
def test_size_perigee_and_period_agree_with_orekit(name):
    orbit = start_orekit().orbit(START_NS, ORBITS[name])
    size_m, perigee_m = size_and_perigee_m(ORBITS[name])
    expected = orbit.getA(), orbit.getA() * (1 - orbit.getE()), orbit.getKeplerianPeriod()
    assert (size_m, perigee_m, period_s(size_m)) == pytest.approx(expected, rel=1e-7)


def test_an_open_orbit_has_no_size():
    assert size_and_perigee_m(state_of(conic(1.5, 1.0).getPVCoordinates())) == pytest.approx((np.inf, 7e6))
