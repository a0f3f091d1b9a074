"""Where a dynamic fit starts: each object's orbit at the arc's first reading, from the config or from the readings."""

from typing import NamedTuple

import numpy as np

from streamod.earth.constants import EARTH_MU_M3_S2
from streamod.engine.acquisition import WORST_SIGMA_SHARE, acquire
from streamod.engine.log import Log
from streamod.engine.starts import Start, moved
from streamod.estimation.solver import Prior
from streamod.fitting.arc import Arc
from streamod.fitting.result import FitError

FIRST_READINGS = 12


class FirstGuess(NamedTuple):
    prior: Prior
    until_ns: int  # the fit should begin with the readings up to here


def configured(arc: Arc, name: str) -> FirstGuess | None:
    if (initial := arc.world.config.object(name).initial) is None:
        return None
    epoch_ns = int(arc.readings["time_ns"][0])
    prior = Start(arc.world, name, initial, f"objects.{name}.initial").prior(epoch_ns)
    return FirstGuess(prior if prior.node_ns == epoch_ns else moved(arc.world, name, prior, epoch_ns), epoch_ns)


def acquired(arc: Arc, name: str) -> FirstGuess | None:
    """From as few of the object's own fixes and sightings from the ground as will do."""
    own = [index for index, channel in enumerate(arc.channels) if channel.sensor.objects == (name,)]
    log, readings = Log(), arc.readings[np.isin(arc.readings["channel"], own)]
    readings["channel"] = np.searchsorted(own, readings["channel"])
    log.channels = [arc.channels[index] for index in own]
    log.append(readings)
    count = 0
    while count < len(readings):
        count = min(max(2 * count, FIRST_READINGS), len(readings))
        if (window := acquire(arc.world, log, name, 0, count)) is not None:
            found = Prior(int(window.guide.nodes_ns[0]), window.guide.states[0, :6], np.eye(6))
            prior = moved(arc.world, name, found, int(arc.readings["time_ns"][0]))
            # The readings are about to be used again, so the prior must claim next to nothing.
            radius_m = np.linalg.norm(prior.mean[:3])
            root = WORST_SIGMA_SHARE * np.diag(np.repeat([radius_m, np.sqrt(EARTH_MU_M3_S2 / radius_m)], 3))
            return FirstGuess(prior._replace(root=root), int(readings["time_ns"][count - 1]))
    return None


def first_guesses(arc: Arc, trust_config: bool) -> list[FirstGuess]:
    guesses, (first, second) = [], (configured, acquired) if trust_config else (acquired, configured)
    for name in arc.names:
        if (guess := first(arc, name) or second(arc, name)) is None:
            raise FitError(f"{name}: its fixes and its angles from stations give no orbit; set objects.{name}.initial")
        guesses.append(guess)
    return guesses
