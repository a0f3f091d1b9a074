"""The truth's thrust, drag and radiation pressure, against closed forms and scipy's integrator."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from streamod.dynamics.descent import heights_m
from streamod.dynamics.forces import oblate_gravity, perturbations, spacecraft_record
from streamod.dynamics.gravity import field_table, harmonics
from streamod.dynamics.step import NO_OFFSETS, QUANTITIES
from streamod.earth.constants import ASTRONOMICAL_UNIT_M, EARTH_J2, EARTH_RADIUS_M, SOLAR_PRESSURE_PA
from streamod.earth.constants import EARTH_MU_M3_S2 as MU
from streamod.earth.frames import rtn_matrices
from streamod.simulation.drag import drag_factors
from streamod.simulation.files import write_files
from streamod.simulation.perturbations import draw_force_errors
from streamod.simulation.radiation import TumblingSheet, plate
from streamod.simulation.scenario import Flips, Perturbations, Satellite, Tumbling
from tests.physics import directions, geometry, tables_at
from tests.simulation.missions import FIXES, seconds, simulated

CALM = {"drag_sigma": 0, "radiation_sigma": 0, "density_sigma": 0, "push_m_s2": 0}
G0 = 9.80665
GEO = {"perigee_km": 35786}


def flown(duration_s, **satellite):
    return simulated(FIXES | {"every_s": 60}, satellites={"SAT": satellite}, duration_s=duration_s, nature=CALM)


def states(simulation, times_s):
    return simulation.truth("SAT", [simulation.time(float(each)) for each in times_s])


def spans_s(simulation):
    return np.array([[simulation.elapsed_s(burn.start), simulation.elapsed_s(burn.end)] for burn in simulation.burns])


def by_scipy(simulation, from_s, until_s, extra, area_m2_kg=0.0, cd=lambda _: 2.2, cr=1.3, **options):
    """From the truth's state, under the natural forces and `extra(time_s, state)`."""

    def rates(time_s, state):
        time_ns = simulation.start_ns + round(1e9 * time_s)
        position, velocity, pole = tuple(state[:3]), tuple(state[3:]), geometry(time_ns).pole
        forces, spare = spacecraft_record(area_m2_kg, cd=cd(time_s), cr=cr), np.zeros((3, QUANTITIES))
        where = (time_ns, position, velocity, pole, np.zeros((3, 3)), spare)
        field_m_s2 = harmonics(field_table(), 70, MU, tuple(np.array(geometry(time_ns).itrf) @ position))
        natural = perturbations(forces, field_m_s2, tables_at(time_ns), NO_OFFSETS.by_quantity(), *where)
        return [*velocity, *(np.add(natural, oblate_gravity(MU, EARTH_J2, position, pole)) + extra(time_s, state))]

    first = states(simulation, [from_s])[0]
    return solve_ivp(rates, (from_s, until_s), first, "DOP853", **{"rtol": 1e-11, "atol": 1e-6} | options)


def miss_m(simulation, solution):
    return np.linalg.norm(solution.y[:3, -1] - states(simulation, solution.t[-1:])[0, :3])


@pytest.mark.parametrize("pointing", ["inertial", "velocity", "rtn"])
def test_a_big_burn_follows_the_rocket_equation(pointing):
    burn = {"start_s": 100, "duration_s": 3600, "delta_v_rtn": [0, 800, 600], "isp_s": 320, "pointing": pointing}
    orbit = {"perigee_km": 300, "apogee_km": 35786, "true_anomaly_deg": 170, "inclination_deg": 20}
    simulation = flown(3700, **orbit, area_m2=0, burns=[burn])
    flow_per_s = (1 - np.exp(-1000 / (320 * G0))) / 3600  # as a fraction of the first mass

    def thrust(time_s, state):
        _, transverse, normal = rtn_matrices(states(simulation, [100])[0] if pointing == "inertial" else state)
        forward = state[3:] / np.linalg.norm(state[3:]) if pointing == "velocity" else transverse
        return 320 * G0 * flow_per_s / (1 - flow_per_s * (time_s - 100)) * (0.8 * forward + 0.6 * normal)

    assert miss_m(simulation, by_scipy(simulation, 100, 3700, thrust)) < 0.01
    if pointing == "rtn":
        assert simulation.burns[0].delta_v_rtn == pytest.approx([0, 800, 600], abs=1e-6)


@pytest.mark.slow
def test_a_lasting_thrust_spirals_out_as_the_circular_speed_falls_by_its_delta_v():
    thrust = {"force_n": 0.5, "isp_s": 1000, "pointing": "velocity"}
    simulation = flown(86400, perigee_km=10_000, area_m2=0, thrusts=[thrust])
    delta_v_m_s = 1000 * G0 * np.log(500 / (500 - 0.5 * 86400 / (1000 * G0)))
    ends = states(simulation, [0, 86400])
    speeds_m_s = np.sqrt(2 * MU / np.linalg.norm(ends[:, :3], axis=1) - np.sum(ends[:, 3:] ** 2, axis=1))
    assert speeds_m_s[0] - speeds_m_s[1] == pytest.approx(delta_v_m_s, rel=1e-3)
    assert [np.linalg.norm(burn.delta_v_rtn) for burn in simulation.burns] == pytest.approx([delta_v_m_s], rel=1e-4)


def test_a_thrust_in_sunlight_starts_and_stops_at_the_shadow_and_skips_as_told():
    simulation = flown(24000, perigee_km=600, thrusts=[{"force_n": 0.05, "when": "sunlight", "skip": [3]}])
    spans = spans_s(simulation)
    edges_s = spans[(spans > 1) & (spans < 23999)]
    sunward = np.array(geometry(simulation.start_ns + 12000 * 10**9).sun_m) / ASTRONOMICAL_UNIT_M
    off_axis_m = np.linalg.norm(np.cross(states(simulation, edges_s)[:, :3], sunward), axis=1) / np.linalg.norm(sunward)
    assert off_axis_m == pytest.approx(EARTH_RADIUS_M, abs=15e3)  # a cylinder, and the Sun moves
    assert np.all(states(simulation, spans[1:-1].mean(axis=1))[:, :3] @ sunward > 0)
    assert np.round(np.diff(spans[:, 1])[:2] / 5800).tolist() == [1, 2]


def test_without_a_shadow_a_thrust_in_sunlight_is_one_firing():
    simulation = flown(
        30000, perigee_km=1500, inclination_deg=100, node_deg=337, thrusts=[{"force_n": 0.05, "when": "sunlight"}]
    )
    assert spans_s(simulation) == pytest.approx(np.array([[0, 30000]]))


@pytest.mark.parametrize(("apsis", "anomaly_deg"), [("apogee", 180), ("perigee", 360)])
def test_a_thrust_about_an_apsis_is_centred_on_it(apsis, anomaly_deg):
    thrust = {"force_n": 0.01, "when": apsis, "duration_s": 1200}
    simulation = flown(110_000, perigee_km=1000, apogee_km=30_000, area_m2=0, thrusts=[thrust])
    period_s = 2 * np.pi * np.sqrt((EARTH_RADIUS_M + 15_500e3) ** 3 / MU)
    assert spans_s(simulation).mean(axis=1) / period_s == pytest.approx(anomaly_deg / 360 + np.arange(3), abs=0.02)
    assert np.diff(spans_s(simulation)) == pytest.approx(1200)


def test_a_thrust_by_the_clock_fires_at_the_same_hour_with_its_scatter():
    thrust = {"force_n": 0.1, "when": "clock", "start_s": 3600, "duration_s": 100, "skip": [2], "level_sigma": 0.02}
    simulation = flown(4 * 86400, **GEO, thrusts=[thrust])
    assert spans_s(simulation)[:, 0] == pytest.approx(3600 + 86400 * np.array([0, 2, 3]))
    along_m_s = [burn.delta_v_rtn[1] for burn in simulation.burns]
    assert along_m_s == pytest.approx([0.02] * 3, rel=0.08) and np.ptp(along_m_s) > 1e-5


def test_the_density_ramps():
    simulation = flown(3000, perigee_km=300, density_ramp=[[500, 1], [2500, 5]])
    ramp = lambda time_s: 2.2 * np.interp(time_s, [500, 2500], [1, 5])  # noqa: E731
    assert miss_m(simulation, by_scipy(simulation, 0, 3000, lambda *_: 0, 4 / 500, ramp, rtol=1e-10)) < 1
    assert np.linalg.norm(states(simulation, [3000]) - states(flown(3000, perigee_km=300), [3000])) > 30


def test_flips_alternate_and_multiply_a_storm():
    satellite = Satellite(perigee_km=400, flips=Flips(drag_factor=4, every_s=1000), storms=((0, 2),))
    starts_s, factors = drag_factors(satellite, 1e5, np.random.default_rng(0))
    assert set(factors[::2]) == {2} and set(factors[1::2]) == {8}
    assert stats.kstest(np.diff(starts_s), "uniform", (500, 1000)).pvalue > 0.01


def test_a_decay_ends_the_truth_and_the_measurements(tmp_path):
    simulation = flown(20_000, perigee_km=135, inclination_deg=50)
    reentry_s = (simulation.reentries_ns["SAT"] - simulation.start_ns) * 1e-9

    def reenters(_, state):
        return heights_m(state[:3]) - 80e3

    reenters.terminal = True
    solution = by_scipy(simulation, 0, 20_000, lambda *_: 0, 4 / 500, events=reenters, rtol=1e-8)
    assert reentry_s == pytest.approx(solution.t[-1], abs=3)
    assert reentry_s - 60 < seconds(simulation).max() <= reentry_s
    last = np.loadtxt(write_files(simulation, tmp_path, 10)[2], delimiter=",", skiprows=1, usecols=(1, 2, 3))[-1]
    assert heights_m(last) == pytest.approx(80e3, abs=50)


def test_plates_that_make_up_a_sphere_feel_its_force():
    normals = directions(200_000, 0)
    sunward = np.tile([1.0, 0, 0], (len(normals), 1))
    # Each plate stands for two opposite patches, so 2 pi r² of them make a sphere of cross-section pi r².
    assert 2 * plate(sunward, normals, 0.3, 0.45).mean(axis=0) == pytest.approx([-(1 + 4 / 9 * 0.45), 0, 0], abs=0.01)


def towards_sun(simulation, time_s, state):
    """The direction, and the pressure."""
    sun_m = np.array(geometry(simulation.start_ns + round(1e9 * time_s)).sun_m) - state[:3]
    return sun_m / np.linalg.norm(sun_m), SOLAR_PRESSURE_PA * ASTRONOMICAL_UNIT_M**2 / (sun_m @ sun_m)


def test_a_sheet_that_tumbles_faster_than_the_steps():
    tumbling = {"period_s": 700, "precession_s": 9000, "specular": 1, "diffuse": 0}
    simulation = flown(6000, **GEO, mass_kg=1, tumbling=tumbling)
    sheet = TumblingSheet(Tumbling(**tumbling), 4, np.random.default_rng([0, 3, 0]).spawn(3)[1])

    def mirror(time_s, state):
        sunward, pressure_pa = towards_sun(simulation, time_s, state)
        normal = sheet.normals(np.array([time_s]))[0]
        return -2 * pressure_pa * 8 * (sunward @ normal) * abs(sunward @ normal) * normal

    assert miss_m(simulation, by_scipy(simulation, 0, 6000, mirror, max_step=60)) < 0.3
    assert miss_m(simulation, by_scipy(simulation, 0, 6000, lambda *_: 0)) > 30


def test_a_box_with_wings():
    box_wing = {"wings_m2": 20, "x_face_m2": 3, "z_face_m2": 6, "y_bias_fraction": 0}
    simulation = flown(20_000, **GEO, box_wing=box_wing)

    def pressure(time_s, state):
        sunward, pressure_pa = towards_sun(simulation, time_s, state)
        up = state[:3] / np.linalg.norm(state[:3])
        z_part = (sunward @ up) * up  # each lit normal, times its cosine
        total = 20 * (1.2 + 0.1 / 3) * sunward
        for area_m2, part in ((6, z_part), (3, sunward - z_part)):
            total += area_m2 * (0.8 * np.linalg.norm(part) * sunward + (0.4 * np.linalg.norm(part) + 0.2) * part)
        return -pressure_pa * total / 500

    assert miss_m(simulation, by_scipy(simulation, 0, 20_000, pressure)) < 0.01


def test_the_density_errors_have_their_sigma_and_are_neither_gaussian_nor_markov():
    nature, satellite = Perturbations(drag_sigma=0), Satellite(perigee_km=400)
    draws = [draw_force_errors(nature, satellite, 86400, np.random.default_rng(seed)) for seed in range(200)]
    logs = np.log([each.drag_factors for each in draws])
    assert logs.std() == pytest.approx(0.2, rel=0.1) and abs(logs.mean()) < 0.02
    assert stats.skew(logs.ravel()) > 0.2
    half_orbit, whole_orbit = (np.mean(logs[:, lag:] * logs[:, :-lag]) for lag in (12, 24))
    assert whole_orbit > half_orbit
