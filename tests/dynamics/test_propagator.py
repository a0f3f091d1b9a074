import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bench.orekit_bridge import start_orekit, state_of
from streamod.dynamics import forces
from streamod.dynamics.forces import spacecraft_record
from streamod.dynamics.gravity import field_table, harmonics
from streamod.dynamics.propagator import PropagationError, propagate
from streamod.dynamics.step import Offsets
from streamod.dynamics.thrust import NO_THRUST, THRUST
from streamod.earth.constants import EARTH_J2, EARTH_MU_M3_S2
from streamod.earth.frames import rtn_matrices
from streamod.earth.time import DAY_NS
from tests.physics import ENVIRONMENT, ORBITS, START_NS, after, geometry, tables_at, worst

POINT_MASS = spacecraft_record(degree=0, sun=False, moon=False, solid_tides=False, relativity=False)


def propagated(satellite, state, elapsed_s, thrust=NO_THRUST):
    trajectory = propagate(ENVIRONMENT, satellite, START_NS, state, after(elapsed_s[-1]), thrust)
    return trajectory.sample(after(elapsed_s)).states


def propagated_by_orekit(models, state, elapsed_s):
    orekit = start_orekit()
    integrator = orekit.hipparchus.ode.nonstiff.DormandPrince853Integrator(1e-3, 120.0, 1e-8, 1e-15)
    propagator = orekit.propagation.numerical.NumericalPropagator(integrator)
    propagator.setOrbitType(orekit.orbits.OrbitType.CARTESIAN)
    propagator.setInitialState(orekit.propagation.SpacecraftState(orekit.orbit(START_NS, state)))
    for model in models:
        propagator.addForceModel(model)
    return np.array([state_of(propagator.propagate(orekit.date(t)).getPVCoordinates()) for t in after(elapsed_s)])


def propagated_by_scipy(acceleration, state, elapsed_s, max_step_s=np.inf):
    def rates(t, y):
        return np.concatenate([y[3:], acceleration(t, y)])

    span_s = (0, elapsed_s[-1])
    return solve_ivp(rates, span_s, state, "DOP853", elapsed_s, rtol=3e-14, atol=1e-9, max_step=max_step_s).y.T


def burn(start_s, end_s, powers_rtn):
    thrust = np.zeros(1, THRUST)
    thrust["start_ns"], thrust["end_ns"], thrust["powers_rtn"] = after(start_s), after(end_s), powers_rtn
    return thrust


@pytest.mark.parametrize(
    ("name", "degree", "days"), [("low", 70, 1), ("low", 20, -0.5), ("transfer", 30, 1), ("geostationary", 8, 3)]
)
def test_orbits_agree_with_orekit(name, degree, days):
    elapsed_s = np.linspace(0, days * 86400, 30)[1:]
    found = propagated(spacecraft_record(degree=degree, solid_tides=False, relativity=False), ORBITS[name], elapsed_s)
    expected = propagated_by_orekit(start_orekit().gravity_sun_and_moon(degree), ORBITS[name], elapsed_s)
    assert worst(found[:, :3], expected[:, :3]) < 0.1
    assert worst(found[:, 3:], expected[:, 3:]) < 1e-4


# Steps do not end at the shadow's edge, so radiation pressure costs more than all else.
@pytest.mark.parametrize(
    ("name", "hours", "max_step_s", "limit_m"),
    [("low", 3, 8, 0.02), ("transfer", 12, 8, 0.2), ("geostationary", 24, 60, 0.2)],
)
@pytest.mark.slow
def test_with_every_force_the_integrator_agrees_with_dop853(name, hours, max_step_s, limit_m):
    satellite, elapsed_s = spacecraft_record(0.02, degree=12), np.linspace(0, hours * 3600, 30)

    def acceleration(t, state):
        now, position_m, velocity_m_s = geometry(int(after(t))), tuple(state[:3]), tuple(state[3:])
        drag = forces.drag(0.02, tables_at(int(after(t))).log_density[0], now, position_m, velocity_m_s)
        field_m_s2 = harmonics(field_table(), 12, EARTH_MU_M3_S2, tuple(np.array(now.itrf) @ position_m))
        parts = [
            forces.oblate_gravity(EARTH_MU_M3_S2, EARTH_J2, position_m, now.pole),
            forces.finer_gravity(satellite, field_m_s2, now, position_m, velocity_m_s),
            drag.per_cd_m_s2,
            forces.radiation_per_cr(satellite, now, position_m),
        ]
        return np.dot([1, 1, satellite["cd"], satellite["cr"]], parts)

    expected = propagated_by_scipy(acceleration, ORBITS[name], elapsed_s, max_step_s)
    assert worst(propagated(satellite, ORBITS[name], elapsed_s)[:, :3], expected[:, :3]) < limit_m


@pytest.mark.parametrize("name", ORBITS)
def test_between_steps_the_path_follows_keplers_orbit(name):
    orekit, times_ns = start_orekit(), after(np.linspace(0, 86400, 200))
    samples = propagate(ENVIRONMENT, POINT_MASS, START_NS, ORBITS[name], times_ns[-1]).sample(times_ns)
    orbit = orekit.orbit(START_NS, ORBITS[name])
    expected = np.array([state_of(orbit.getPVCoordinates(orekit.date(t), orekit.gcrf)) for t in times_ns])
    pulls_m_s2 = -EARTH_MU_M3_S2 * expected[:, :3] / np.linalg.norm(expected[:, :3], axis=1, keepdims=True) ** 3
    assert worst(samples.states[:, :3], expected[:, :3]) < 1e-3
    assert worst(samples.states[:, 3:], expected[:, 3:]) < 1e-6
    assert worst(samples.accelerations_m_s2, pulls_m_s2) < 1e-7


@pytest.mark.parametrize("end_ns", [START_NS + DAY_NS, (START_NS // DAY_NS + 1) * DAY_NS], ids=["day", "midnight"])
def test_going_back_returns_to_the_start(end_ns):
    satellite, ends_ns = spacecraft_record(0.01, radiation_area_m2_kg=0), np.array([START_NS, end_ns])
    start, end = propagate(ENVIRONMENT, satellite, START_NS, ORBITS["low"], end_ns).sample(ends_ns).states
    back, _ = propagate(ENVIRONMENT, satellite, end_ns, end, START_NS).sample(ends_ns).states
    assert worst(back[:3], start[:3]) < 0.05


@pytest.mark.parametrize(("name", "size_m_s2"), [("low", 1e-2), ("geostationary", 0.3)])
def test_thrust_agrees_with_dop853(name, size_m_s2):
    powers_rtn = size_m_s2 * np.random.default_rng(1).normal(size=(4, 3)) / 900.0 ** np.arange(4)[:, None]
    start_s, end_s, last_s = 100.3, 1000.7, 6000.0

    def coasting(_, state):
        return -EARTH_MU_M3_S2 * state[:3] / np.linalg.norm(state[:3]) ** 3

    def burning(t, state):
        return coasting(t, state) + t ** np.arange(4) @ powers_rtn @ rtn_matrices(state)

    state = ORBITS[name]
    for acceleration, span_s in [(coasting, start_s), (burning, end_s - start_s), (coasting, last_s - end_s)]:
        [state] = propagated_by_scipy(acceleration, state, [span_s])
    [found] = propagated(POINT_MASS, ORBITS[name], [last_s], burn(start_s, end_s, powers_rtn))
    assert worst(found[:3], state[:3]) < 1e-3


def test_another_satellites_thrust_is_not_felt():
    thrust = burn(100, 200, np.eye(4, 3))
    thrust["member"] = 1
    assert (
        worst(propagated(POINT_MASS, ORBITS["low"], [900], thrust), propagated(POINT_MASS, ORBITS["low"], [900])) < 1e-6
    )


# The variational equations have the gradients of the point mass, J2, the Moon and the density, and no others.
@pytest.mark.parametrize(
    ("name", "hours", "degree"), [("low", 3, 40), ("low", -3, 40), ("transfer", 12, 8), ("geostationary", 24, 8)]
)
def test_the_stm_and_sensitivities_agree_with_finite_differences(name, hours, degree):
    satellite, times_ns = spacecraft_record(0.02, degree=degree), after(np.linspace(0, hours * 3600, 8))

    def orbit(change):
        offsets = Offsets(change[6], change[7], tuple(change[10:13]), change[13], tuple(change[8:10]))
        return propagate(ENVIRONMENT, satellite, START_NS, ORBITS[name] + change[:6], times_ns[-1], offsets=offsets)

    steps = np.array([1.0] * 3 + [1e-3] * 3 + [0.1, 0.5, 0.05, 0.05] + [1e-7] * 3 + [1e8])
    ahead, behind = (np.array([orbit(step).sample(times_ns).states.T for step in np.diag(s)]) for s in (steps, -steps))
    # A row for each parameter's effect on the positions, and another for that on the velocities.
    expected, found = (
        (ahead - behind).reshape(28, -1) / 2,
        (orbit(0 * steps).transitions(times_ns) * steps).T.reshape(28, -1),
    )
    felt = expected.any(axis=1)  # there is no drag in high orbits
    assert felt.sum() >= 22 and not found[~felt].any()
    assert worst(found[felt], expected[felt], relative=True) < 3e-3


@pytest.mark.parametrize("scales", [(1.0, 0.9), (1.0, 0.0), (0.0, 1.0), (1e-3, 1e-3), (np.nan, 1.0)])
def test_what_is_no_orbit_is_an_error(scales):
    with pytest.raises(PropagationError):
        propagated(spacecraft_record(0.01), ORBITS["low"] * np.repeat(scales, 3), [6000.0])
