import erfa
import numpy as np
import pytest

from streamod.earth.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from streamod.earth.frames import rtn_matrices
from streamod.simulation.scenario import Satellite
from streamod.simulation.visibility import magnitude
from tests.simulation.missions import EXACT, FIXES, POLE, SATELLITE, seconds, simulated, truth, values

OPEN_CAMERA = {"needs_sunlight": False, "limb_deg": 0, "sun_deg": 0}
PAIR = {"SAT": SATELLITE | {"node_deg": 70}, "EYE": {"perigee_km": 4000, "inclination_deg": 30, "node_deg": 200}}
SUN_M = -erfa.DAU * erfa.epv00(*erfa.dtf2d("TT", 2024, 12, 1, 6, 0, 0))[0]["p"]  # good to 0.3° for the run


def angles_deg(first, second):
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.sum(first * second, axis=-1) / lengths))


def seen_by_eye(**sensor):
    """The camera's positions and the target's."""
    sensor = {"type": "bearing", "observers": ["EYE"], "sigma": EXACT, "every_s": 20} | sensor
    simulation = simulated(sensor, satellites=PAIR, duration_s=43200)
    return truth(simulation, "EYE")[:, :3], truth(simulation)[:, :3]


def test_a_constellation_is_a_walker_pattern():
    walker = SATELLITE | {"planes": 3, "per_plane": 4, "phasing": 1}
    simulation = simulated(FIXES | {"objects": ["W"]}, satellites={}, constellations={"W": walker}, duration_s=10)
    assert len({each.object for each in simulation.measurements}) == 12
    state = simulation.truth("W-2-3", [simulation.time(0)])[0]
    normal = np.cross(state[:3], state[3:])
    assert np.degrees(np.arctan2(normal[0], -normal[1])) == pytest.approx(120)
    assert angles_deg(normal, [0, 0, 1]) == pytest.approx(85)
    assert angles_deg(state[:3], np.cross([0, 0, 1], normal)) == pytest.approx(360 - 210) and state[2] < 0


def test_the_elements_give_the_orbits_energy_and_momentum():
    eccentric = simulated(satellites={"SAT": SATELLITE | {"apogee_km": 9000, "true_anomaly_deg": 70}}, duration_s=10)
    (position_m, velocity_m_s), low_m, high_m = np.split(truth(eccentric)[0], 2), *(EARTH_RADIUS_M + np.r_[15e5, 9e6])
    energy = velocity_m_s @ velocity_m_s / 2 - EARTH_MU_M3_S2 / np.linalg.norm(position_m)
    assert energy == pytest.approx(-EARTH_MU_M3_S2 / (low_m + high_m))
    momentum = np.sqrt(2 * EARTH_MU_M3_S2 * low_m * high_m / (low_m + high_m))
    assert np.linalg.norm(np.cross(position_m, velocity_m_s)) == pytest.approx(momentum)


def test_a_throttled_burn_gives_its_delta_v():
    burn = {"start_s": 10, "duration_s": 8, "delta_v_rtn": [1, -2, 3], "throttle": [0, 3, 1]}
    pushed, free = (simulated(satellites={"SAT": SATELLITE | {"burns": b}}, duration_s=20) for b in ([burn], []))
    axes = rtn_matrices(free.truth("SAT", [free.time(14.3)]))[0]
    np.testing.assert_allclose(axes @ (truth(pushed) - truth(free))[-1, 3:], [1, -2, 3], atol=2e-3)


def test_natures_push_moves_the_truth_but_not_the_config():
    calm, rough = (simulated(nature={"push_m_s2": push, "radiation_sigma": 0}) for push in (0, 1e-5))
    assert calm.config == rough.config
    assert 3 < np.linalg.norm(truth(calm) - truth(rough), axis=1).max() < 3 * 1e-5 * 7200**2


def test_a_station_sees_down_to_its_lowest_elevation():
    pointing = {"type": "azel", "observers": ["Pole"], "sigma": EXACT, "every_s": 1}
    elevations_deg = values(simulated(pointing, stations={"Pole": POLE | {"lowest_elevation_deg": 25}}))[:, 1]
    assert 25 < elevations_deg.min() < 25.2


def test_a_telescope_works_only_by_night():
    telescope = {"type": "radec", "observers": ["Site"], "sigma": EXACT, "every_s": 300, "camera": OPEN_CAMERA}
    high = {"SAT": {"perigee_km": 35786, "true_anomaly_deg": 70}}
    site = {"Site": {"latitude_deg": 0, "longitude_deg": 0}}
    hours = seconds(simulated(telescope, satellites=high, stations=site, duration_s=86400)) / 3600
    # The Sun sets at 17:49 and rises at 05:49, and takes 52 minutes to sink by 12°.
    assert (hours[hours < 12].max(), hours[hours > 12].min()) == pytest.approx((4.95, 18.68), abs=0.1)


def test_a_crosslink_is_the_distance_while_the_earth_is_not_in_the_way():
    link = {"type": "range", "observers": ["EYE"], "sigma": EXACT, "every_s": 5, "farthest_km": 12500}
    simulation = simulated(link, satellites=PAIR, duration_s=21600)
    eye_m, target_m = truth(simulation, "EYE")[:, :3], truth(simulation)[:, :3]
    np.testing.assert_allclose(values(simulation), np.linalg.norm(eye_m - target_m, axis=1), atol=500)  # light time
    assert 12.45e6 < values(simulation).max() < 12.501e6
    eye_m, target_m = seen_by_eye(type="range", every_s=5)
    line_m = eye_m + np.linspace(0, 1, 400)[:, None, None] * (target_m - eye_m)
    assert 1e5 < np.linalg.norm(line_m, axis=2).min() - EARTH_RADIUS_M < 1.1e5


def test_a_camera_keeps_off_the_limb_and_the_sun():
    eye_m, target_m = seen_by_eye(camera=OPEN_CAMERA | {"limb_deg": 4})
    disc_deg = np.degrees(np.arcsin(EARTH_RADIUS_M / np.linalg.norm(eye_m, axis=1)))
    assert 4 < np.min(angles_deg(-eye_m, target_m - eye_m) - disc_deg) < 4.3
    eye_m, target_m = seen_by_eye(camera=OPEN_CAMERA | {"sun_deg": 80})
    assert angles_deg(target_m - eye_m, SUN_M).min() == pytest.approx(80, abs=1)


def test_a_camera_needs_its_target_lit_and_bright():
    def shadow_depth_m(target_m):
        behind_m = target_m[target_m @ SUN_M < 0]
        return EARTH_RADIUS_M - np.linalg.norm(np.cross(behind_m, SUN_M / np.linalg.norm(SUN_M)), axis=1).min()

    lit = OPEN_CAMERA | {"needs_sunlight": True, "most_phase_deg": 180, "faintest_magnitude": 99}
    assert shadow_depth_m(seen_by_eye(camera=lit)[1]) < 5e4 < 1e6 < shadow_depth_m(seen_by_eye(camera=OPEN_CAMERA)[1])
    eye_m, target_m = seen_by_eye(camera=lit | {"most_phase_deg": 70})
    assert angles_deg(eye_m - target_m, SUN_M).max() == pytest.approx(70, abs=1)
    eye_m, target_m = seen_by_eye(camera=lit | {"faintest_magnitude": 11})
    sight = np.linalg.norm(eye_m - target_m, axis=1), angles_deg(eye_m - target_m, SUN_M)
    assert magnitude(Satellite(1500), *sight).max() == pytest.approx(11, abs=0.05)


def test_a_white_sphere_sends_back_all_the_light_that_it_takes():
    phases_deg = np.linspace(0, 180, 2001)
    shares = 10 ** (-0.4 * (magnitude(Satellite(500, area_m2=3, albedo=1), np.ones(2001), phases_deg) + 26.74))
    phases_rad = np.radians(phases_deg)
    assert np.trapezoid(2 * np.pi * shares * np.sin(phases_rad), phases_rad) == pytest.approx(3, rel=1e-5)
