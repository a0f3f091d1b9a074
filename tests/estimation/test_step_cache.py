"""The cache of steps must change no bit, whatever else has passed through it."""

import numpy as np
import pytest

from streamod import Engine
from streamod.dynamics.thrust import constant_thrust
from streamod.earth.environment import Environment
from streamod.estimation.iterated import linearised
from streamod.estimation.model import arc
from streamod.estimation.model.step_cache import NO_STEP_CACHE, step_cache
from tests.engine.missions import fixes, satellite, simulate


@pytest.fixture(scope="module")
def simulation():
    return simulate(satellite(), fixes(), 0.2)


@pytest.fixture(scope="module")
def window(simulation):
    engine = Engine(simulation.config)
    engine.feed(simulation.measurements)
    return engine._tracks["SAT"].tracker.window


def paths(window, system=None, environment=None, trajectory=None):
    problem = window.problem(window.saved_states[0])
    problem = problem._replace(environment=environment or problem.environment)
    return linearised(problem, system or window.system, trajectory or window.reference_trajectory).model.steps.paths


def steps_stored(window):
    with step_cache(window.layout.context.environment, window.system.spacecraft) as cache:
        return int(cache.stored[0])


def test_a_step_is_not_taken_twice(window):
    first, stored = paths(window), steps_stored(window)
    assert np.array_equal(paths(window), first)
    assert steps_stored(window) == stored >= len(first)


@pytest.mark.parametrize("change", ["spacecraft", "thrust", "environment", "parameter", "velocity"])
def test_a_step_under_other_forces_is_not_mistaken_for_it(window, change, monkeypatch):
    spacecraft, (nodes_ns, states) = window.system.spacecraft.copy(), window.reference_trajectory
    spacecraft["cd"] *= 2
    thrust = constant_thrust(0, nodes_ns[0], nodes_ns[-1], np.array([0.0, 1e-3, 0.0]))
    nudged = states + 1e-6 * (np.arange(states.shape[1]) == {"parameter": 6}.get(change, 5))
    own = window.layout.context.environment
    stormy = Environment(own._orientation, own._weather)
    monkeypatch.setattr(
        stormy, "tables", lambda *span: (t := own.tables(*span))._replace(log_density=t.log_density + 1)
    )
    changed = {
        "spacecraft": {"system": window.system._replace(spacecraft=spacecraft)},
        "thrust": {"system": window.system.extended(thrust=thrust)},
        "environment": {"environment": stormy},
    }.get(change, {"trajectory": arc.ReferenceTrajectory(nodes_ns, nudged)})
    unchanged, cached = paths(window), paths(window, **changed)
    with step_cache(own, spacecraft), step_cache(own, spacecraft) as second:  # as if another thread had it
        assert second is NO_STEP_CACHE
        assert np.array_equal(paths(window, **changed), cached)
    assert not np.array_equal(cached, unchanged)
