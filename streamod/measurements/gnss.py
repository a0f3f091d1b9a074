"""Raw GNSS at a receiver on board: pseudoranges and carrier phases.

An epoch is a run of observations with one time tag: a code for each satellite, then the phases, then a record of the
epoch itself. That last one gives no equation. It holds the epoch's point fix, and takes its estimate and its verdict.
"""

from math import cos, log, sin, sqrt

import numpy as np

from streamod.earth.constants import EARTH_MU_M3_S2, EARTH_SPIN_RAD_S, LIGHT_SPEED_M_S
from streamod.measurements.kind import Component, Kind
from streamod.measurements.records import OBSERVATION
from streamod.numerics.jit import kernel
from streamod.numerics.vectors import Vector, norm, scaled, subtract

CODE, PHASE, EPOCH = 9, 10, 11

MAX_SATELLITES = 32  # in one epoch
MAX_EPOCH_ROWS = 2 * MAX_SATELLITES
GALILEO = 100  # is added to a Galileo satellite's number
NO_SLOT = -1
TYPICAL_RANGE_M = 2e7
# A receiver's integrator steps are no longer than this, and a slot rests for as long between two arcs.
LONGEST_STEP_NS = 64 * 10**9

_FIELDS = {
    "time_ns": ("i8", 0),
    "channel": ("i4", 8),
    "frame": ("i2", 12),
    "value_m": ("f8", 48),  # less the transmitter's clock and group delay
    "sigma_m": ("f8", 96),
    "satellite": ("u1", 124),
    "transmitter_m": ("3f8", 56),  # its antenna at emission, in the ITRF of that instant
    "x_axis": ("3f4", 80),  # of the transmitter's body, likewise
    "ionosphere": ("f4", 92),  # the multiple that the value holds of the delay on L1 at solar maximum
    "geometry_free_m": ("f8", 104),  # of a phase: the first carrier less the second; zero if it has one
    "error_m": ("f4", 112),  # of a code: the sigma of its slow error. Of a phase: its walk, in a root second.
    "wavelength_m": ("f4", 116),  # what a turn of wind-up adds
    "issue": ("u4", 120),  # it changes with the signals and the ephemeris that are used
    "lost_lock": ("?", 125),
    # These follow from the epochs before; see `streamod.gnss.arcs`.
    "slot": ("i1", 32),  # which of the channel's columns holds the arc's bias
    "starts_arc": ("?", 33),
    "ambiguity_m": ("f8", 16),  # a priori: phase less code at the arc's start
    "wind_up_m": ("f4", 24),  # since then
    "arc_error_m": ("f4", 28),  # `error_m` at the start
    "spacing_s": ("f4", 36),  # since the epoch before
}
SIGNAL = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [form for form, _ in _FIELDS.values()],
        "offsets": [offset for _, offset in _FIELDS.values()],
        "itemsize": OBSERVATION.itemsize,
    },
    align=True,
)
"""A code or a phase: a view of an `OBSERVATION`, in the room that it has no other use for. This is a stored format."""


def _kind(name: str, code: int, label: str, sigma_m: float, slow_errors: float) -> Kind:
    """With its slow errors, a signal is worth `slow_errors` times its noise as a position."""
    return Kind(
        name=name,
        code=code,
        components=(Component(label, "m", default_sigma=sigma_m),),
        bounds=(),
        sigma_as_distance_m=lambda sigma_m, _: slow_errors * sigma_m,
        is_gnss=True,
    )


KINDS = (
    _kind("gnss_code", CODE, "code", 0.4, 1.0),
    _kind("gnss_phase", PHASE, "phase", 0.003, 5.0),
    _kind("gnss", EPOCH, "fix", 10.0, 1.0),
)
GNSS_TYPES = tuple(kind.name for kind in KINDS)
EPOCH_TYPE = GNSS_TYPES[-1]  # the one that a user sends


def satellite_number(name: str) -> int:
    return int(name[1:]) + GALILEO * (name[0] == "E")


def satellite_name(number: int) -> str:
    return f"{'GE'[number // GALILEO]}{number % GALILEO:02}"


@kernel
def signal_path(transmitter_m: Vector, receiver_m: Vector) -> tuple[float, Vector]:
    """The range from a transmitter s at emission to a receiver r at reception, and the direction from r towards s.

    Each is in the ITRF of its own instant, and the Earth turns by ω τ in between. The last term is the Shapiro delay.

        d = R₃(ω τ) s - r,     τ = |d| / c
        range = |d| + (2 μ / c²) ln((|s| + |r| + |d|) / (|s| + |r| - |d|))

    Source: Hauschild (2017), on the basic observation equations.
    """
    x, y, z = transmitter_m
    line_m = subtract(transmitter_m, receiver_m)
    for _ in range(2):
        angle_rad = EARTH_SPIN_RAD_S * norm(line_m) / LIGHT_SPEED_M_S
        c, s = cos(angle_rad), sin(angle_rad)
        line_m = subtract((c * x + s * y, c * y - s * x, z), receiver_m)
    distance_m = norm(line_m)
    radii_m = norm(transmitter_m) + norm(receiver_m)
    shapiro_m = 2 * EARTH_MU_M3_S2 / LIGHT_SPEED_M_S**2 * log((radii_m + distance_m) / max(radii_m - distance_m, 1.0))
    return distance_m + shapiro_m, scaled(1 / distance_m, line_m)


@kernel
def ionosphere_mapping(sin_elevation: float) -> float:
    """The slant delay over the vertical one, for a receiver in orbit (Lear 1987). Below the horizon it is as at it."""
    sine = max(sin_elevation, 0.0)
    return 2.037 / (sine + sqrt(sine**2 + 0.076))
