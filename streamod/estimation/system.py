"""What is being estimated, in the form that kernels read.

The state vector is the members' positions and velocities (six columns each), then their force parameters (six each),
then everything else. Every parameter is a departure from its nominal value, so its prior mean is zero.
"""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics.step import BY_CD, BY_CR, BY_MU, BY_PUSH
from streamod.kernels import Floats, Integers, Records, kernel
from streamod.measurements.records import MAX_COMPONENTS

ABSENT = -1
# A member's own columns, in order: its orbit, and then these.
CD, CR, DENSITY, PUSH, MU, OWN_COLUMNS = 6, 7, 8, 9, 12, 13
PATH_QUANTITY = (0, 1, 2, 3, 4, 5, BY_CD, BY_CR, BY_CD, BY_PUSH, BY_PUSH + 1, BY_PUSH + 2, BY_MU)

NOISE = np.dtype(
    [
        ("variance", "f8"),  # of a Gauss-Markov process; per second for a random walk; a factor for a sensor
        ("tau_s", "f8"),  # infinite for a random walk
        ("default_variance", "f8"),
        ("default_tau_s", "f8"),
        ("prior_weight", "f8"),  # how many degrees of freedom the default variance is worth; infinite: it is not tuned
        ("evidence", "f8"),  # the degrees of freedom behind a tuned variance
    ],
    align=True,
)
"""One source of randomness, which any number of columns or measurement components may share."""

MAX_WAVES = 4
CHANNEL = np.dtype(
    [
        ("kind", "i8"),
        ("size", "i8"),
        ("member", "i8"),
        ("observer_member", "i8"),
        ("sites", "i8", 2),  # the observer's and the second observer's
        ("site_columns", "i8", 2),
        ("bias", "f8", MAX_COMPONENTS),
        ("bias_columns", "i8", MAX_COMPONENTS),
        ("fix_error_column", "i8"),  # the correlated part of a fix's error, in RTN
        ("wobble_column", "i8"),  # the slow pointing errors of a sensor in orbit, by component
        ("noises", "i8", MAX_COMPONENTS),
        ("wave_count", "i8"),
        ("waves_rad_s", "f8", MAX_WAVES),
        ("wave_origins_ns", "i8", MAX_WAVES),
        ("wave_columns", "i8", MAX_WAVES),  # a cosine's and a sine's amplitude for each component
    ],
    align=True,
)
"""One sensor watching one member."""

PASS = np.dtype([("channel", "i8"), ("start_ns", "i8"), ("column", "i8")], align=True)
"""From this time until its next pass, a channel's offset, drift and tags' lateness are in three columns."""

KICK = np.dtype([("member", "i8"), ("time_ns", "i8"), ("sigmas", "f8", MU), ("channel", "i8")], align=True)
"""One direction in which a member's own columns, or else a channel's biases, become uncertain at an instant."""

WANDER = np.dtype([("member", "i8"), ("start_ns", "i8"), ("end_ns", "i8"), ("roots_rtn", "f8", (3, 3))], align=True)
"""A span of thrust. The member's push holds the thrust's error, walks along these rows per root second, then ends."""


SPELL_NS = 300 * 10**9
SPELL = np.dtype([("block", "i8"), ("noise", "i8"), ("factor", "f8")], align=True)
"""A noise's variance is raised by this factor for one block of time, counted in `SPELL_NS` from the epoch."""


class System(NamedTuple):
    bodies: Records
    own_columns: Integers  # [member, OWN_COLUMNS]
    column_noises: Integers
    noises: Records
    channels: Records
    passes: Records  # in time order
    sites: Records
    thrust: Records
    kicks: Records
    wanders: Records
    spells: Records
    unseen_m2: Floats  # [member, RTN]: variance that the filter cannot know of, added to what it reports
    field: Floats

    @property
    def size(self) -> int:
        return len(self.column_noises)

    @property
    def orbit_size(self) -> int:
        return 6 * len(self.bodies)

    @property
    def dynamic_size(self) -> int:
        """How many leading columns the orbits depend on."""
        return int(self.own_columns.max()) + 1

    @property
    def most_shocks(self) -> int:
        """The most noise directions that one step can have, beside the columns' own."""
        return len(self.kicks) + 3 * len(self.wanders)


@kernel
def step_noise(system: System, start_ns: int, end_ns: int, decay: Floats, variance: Floats, shocks: Floats) -> int:
    """How the parameters fade over a step and what noise enters at its end. Returns how many `shocks` it filled."""
    step_s = (end_ns - start_ns) * 1e-9
    for column, index in enumerate(system.column_noises):
        decay[column], variance[column] = 1.0, 0.0
        if index != ABSENT:
            noise = system.noises[index]
            if noise.tau_s == inf:
                variance[column] = noise.variance * step_s
            else:
                decay[column] = exp(-step_s / noise.tau_s)
                variance[column] = noise.variance * (1 - decay[column] ** 2)
    for spell in system.spells:
        if spell.block == end_ns // SPELL_NS:
            for column, index in enumerate(system.column_noises):
                if index == spell.noise:
                    variance[column] *= spell.factor
    count = 0
    for wander in system.wanders:
        if start_ns < wander.end_ns and end_ns > wander.start_ns:
            push, over = system.own_columns[wander.member, PUSH], end_ns >= wander.end_ns
            for k in range(3):
                decay[push + k] = 0.0 if over else 1.0
                if over:
                    variance[push + k] = system.noises[system.column_noises[push + k]].variance
                else:
                    _clear(shocks[count])
                    for axis in range(3):
                        shocks[count, push + axis] = wander.roots_rtn[k, axis] * sqrt(step_s)
                    count += 1
    for kick in system.kicks:
        if start_ns < kick.time_ns <= end_ns:
            _clear(shocks[count])
            if kick.member != ABSENT:
                for k in range(MU):
                    shocks[count, system.own_columns[kick.member, k]] = kick.sigmas[k]
            else:
                channel = system.channels[kick.channel]
                for k in range(channel.size):
                    shocks[count, channel.bias_columns[k]] = kick.sigmas[k]
            count += 1
    return count


@kernel
def sensor_factor(system: System, noise: int, time_ns: int) -> float:
    """What a stated variance is multiplied by."""
    factor: float = system.noises[noise].variance
    for k in range(len(system.spells) - 1, -1, -1):
        spell = system.spells[k]
        if spell.block < time_ns // SPELL_NS:
            break
        if spell.block == time_ns // SPELL_NS and spell.noise == noise:
            factor *= spell.factor
    return factor


@kernel
def _clear(row: Floats) -> None:
    for k in range(len(row)):
        row[k] = 0.0
