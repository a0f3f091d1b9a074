"""Known thrust: polynomial pieces in the satellite's moving RTN axes."""

import numpy as np

from streamod.numerics.jit import Floats, Records, kernel
from streamod.numerics.vectors import ZERO, Vector, add_scaled, load, norm

THRUST = np.dtype(
    [
        ("member", "i8"),  # which satellite of those propagated together
        ("start_ns", "i8"),
        ("end_ns", "i8"),
        ("powers_rtn", "f8", (4, 3)),  # m/s² times powers of the seconds from the start, lowest first
        ("step_ns", "i8"),  # the longest step allowed meanwhile; 0 for any
    ],
    align=True,
)
NO_THRUST = np.zeros(0, THRUST)


def constant_thrust(member: int, start_ns: int, end_ns: int, thrust_rtn_m_s2: Floats) -> Records:
    piece = np.array([(member, start_ns, end_ns, 0.0, 0)], THRUST)
    piece["powers_rtn"][0, 0] = thrust_rtn_m_s2
    return piece


def step_limit(start_ns: int, end_ns: int, step_ns: int) -> Records:
    """A piece with no thrust, which keeps the integrator's steps this short in a span."""
    return np.array([(0, start_ns, end_ns, 0.0, step_ns)], THRUST)


def forced_node(time_ns: int) -> Records:
    """A piece with no thrust, which makes a step end at this time."""
    return step_limit(time_ns, time_ns, 0)


@kernel
def thrust_rtn(pieces: Records, member: int, time_ns: int) -> Vector:
    total = ZERO
    for piece in pieces:
        if piece.member == member and piece.start_ns <= time_ns < piece.end_ns:
            elapsed_s = (time_ns - piece.start_ns) * 1e-9
            power = 1.0
            for k in range(4):
                total = add_scaled(total, power, load(piece.powers_rtn[k]))
                power *= elapsed_s
    return total


@kernel
def is_coasting(pieces: Records, member: int, start_ns: int, end_ns: int) -> bool:
    """Whether a member has no thrust at any time between these."""
    for piece in pieces:
        if piece.member == member and piece.start_ns < end_ns and start_ns < piece.end_ns:
            for k in range(4):
                if norm(load(piece.powers_rtn[k])) != 0:
                    return False
    return True


@kernel
def clip_step(pieces: Records, start_ns: int, end_ns: int) -> int:
    """Where a step must end so that the thrust is smooth within it."""
    for piece in pieces:
        if start_ns < piece.start_ns:
            end_ns = min(end_ns, piece.start_ns)
        elif start_ns < piece.end_ns:
            end_ns = min(end_ns, piece.end_ns)
            if piece.step_ns:
                end_ns = min(end_ns, (start_ns // piece.step_ns + 1) * piece.step_ns)
    return end_ns
