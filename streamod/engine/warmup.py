"""Compiles or loads every kernel, so that a live service never stops to do it in mid-pass."""

import numpy as np

from streamod.dynamics.forces import body
from streamod.dynamics.propagator import propagate
from streamod.engine.config import Config
from streamod.engine.engine import Engine
from streamod.engine.messages import Estimate, Measurement
from streamod.engine.prediction import passes
from streamod.engine.world import World


def warm_up() -> None:
    """Track a few minutes of a made-up orbit, from a cold start through a burn."""
    world = World(Config())
    times_ns = world.clock.parse("2020-01-01T12:00:00Z") + 10**10 * np.arange(24)
    state = np.array([8e6, 0.0, 0.0, 0.0, 5e3, 5e3])
    positions_m = (
        propagate(world.almanac, body(), int(times_ns[0]), state, int(times_ns[-1])).sample(times_ns).states[:, :3]
    )
    positions_m[-4:, 0] += 100.0 * np.arange(1, 5)
    engine = Engine(world.config, ephemeris_step_s=60.0)
    times = world.clock.format_all(times_ns.tolist())
    engine.feed(
        Measurement("warm-up", t, "position", p, frame="GCRF") for t, p in zip(times, positions_m.tolist(), strict=True)
    )
    engine.finish()


def warm_up_prediction() -> None:
    """Predict a made-up pass, as `predict`, the live page and a TLE's fit do."""
    world = World(Config.from_dict({"stations": {"pole": {"position_m": [0.0, 0.0, 6.357e6]}}}))
    overhead = Estimate("warm-up", "2020-01-01T12:00:00Z", "GCRF", [0, 0, 8e6], [7e3, 0, 0], [0.0] * 21, "tracking")
    passes(world, overhead, "pole", 600.0)
