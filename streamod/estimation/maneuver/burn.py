"""A burn: its thrust as a B-spline in RTN, how well that is known, and how it enters the filter.

The fitted thrust a(t) = Σ cᵢ Bᵢ(t) enters the dynamics as a known force. Its error is carried by the empirical
acceleration, which during the burn is a random walk (dynamic model compensation: Tapley, Schutz and Born 2004).
Errors of timing enter as impulsive process noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial, sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics.parameters import DAY_S, UNSHARED_COLUMNS
from streamod.dynamics.thrust import NO_THRUST, THRUST, constant_thrust, step_limit
from streamod.earth.time import NEVER, SECOND_NS
from streamod.estimation.maneuver.profiles import Law
from streamod.estimation.model.state import EMPIRICAL_AXES, IMPULSE_NOISE, THRUST_NOISE, System
from streamod.numerics.jit import Floats, Records
from streamod.numerics.splines import local_bases

# The filter is given a burn's fitted shape and re-estimates its size and times from the same observations. So that they
# are not counted twice, it starts from errors this many times wider than the fit's.
INFLATION = 5.0
# A burn still under way is expected to last as long again, to change its thrust by all of it over that time, and
# to turn by this fraction of it.
MIN_REMAINING_S = 60.0
TURNING_FRACTION = 0.3
# Thrust that has gone on for an orbit, or for six hours, is electric, and as steady as a power supply and an attitude.
LASTING_PERIODS, LASTING_S, LASTING_DRIFT_FRACTION_PER_ROOT_DAY = 1.0, 6 * 3600.0, 0.02
WANDER_FRACTION = 1e-3  # no engine keeps better to a law: its force and its pointing wander by a part in a thousand
LINEAR_M, LONGEST_STEP_S = 1000.0, 1000.0
RECENT_FRACTION = 0.25  # of a burn under way, in which a change may have begun unnoticed


class Events(NamedTuple):
    thrust: Records
    impulses: Records
    thrust_noises: Records


@dataclass(frozen=True, eq=False)
class Burn:
    member: int
    start_ns: int
    end_ns: int  # of a burn still under way: the last observation
    under_way: bool
    degree: int
    knots: Floats  # as fractions of the burn
    coefficients_m_s2: Floats  # [spline, RTN]
    coefficient_sigma_m_s2: float
    edges_m_s2: Floats  # the thrust at ignition and at cut-off, in GCRF
    delta_v_sigma_m_s: Floats
    prior_sigma_m_s: Floats | float  # what was allowed for each axis of the delta-v before the fit
    middle_sigma_s: float
    log_duration_sigma: float
    timing_root: Floats  # rows: how the state at the end would differ had the burn come at another likely time
    resolution_m: float  # the observations' precision
    penalty: float  # minus twice the log of its times' prior probability
    edge_sigma_s: float | None = None  # of its ignition and its cut-off before the fit, if it was expected
    law: Law | None = None  # that its coefficients follow
    is_lasting: bool = False  # it is under way, and taken to go on steadily until a cut-off is found

    @property
    def middle_ns(self) -> int:
        return (self.start_ns + self.end_ns) // 2

    @property
    def duration_s(self) -> float:
        return (self.end_ns - self.start_ns) * 1e-9

    @property
    def delta_v_m_s(self) -> Floats:
        return np.asarray(self.duration_s * spline_means(self.knots, self.degree) @ self.coefficients_m_s2)

    @cached_property
    def events(self) -> Events:
        thrust = np.concatenate([self._fitted_thrust(), self.step_limits], dtype=THRUST)
        # Corrections to a shaped profile may change from knot to knot by about what the fit left uncertain.
        walk_m_s2 = self.coefficient_sigma_m_s2 * sqrt(len(self.coefficients_m_s2) - 1)
        if self.law:
            walk_m_s2 = max(self.coefficient_sigma_m_s2, WANDER_FRACTION * np.linalg.norm(self.coefficients_m_s2[0]))
        root = np.eye(3) * walk_m_s2 / sqrt(self.duration_s)
        if self.is_lasting:
            return self._lasting_events(thrust, root)
        cut_off_ns = self.end_ns + round(self._remaining_s * 1e9) if self.under_way else self.end_ns
        thrust_noises = np.array([(self.member, self.start_ns, cut_off_ns, root)], THRUST_NOISE)
        if self.under_way:
            further_thrust, further_noise = self._extrapolation(cut_off_ns)
            thrust = np.concatenate([thrust, further_thrust], dtype=THRUST)
            thrust_noises = np.concatenate([thrust_noises, further_noise], dtype=THRUST_NOISE)
        return Events(thrust, self._impulses(cut_off_ns), thrust_noises)

    @property
    def step_limits(self) -> Records:
        """Within a step, the thrust must move the spacecraft no further than observations are linear, about a km."""
        size_m_s2 = float(np.linalg.norm(self.coefficients_m_s2, axis=1).max())
        if size_m_s2 * min(self.duration_s, LONGEST_STEP_S) ** 2 / 2 < LINEAR_M:
            return NO_THRUST
        return step_limit(self.start_ns, self.end_ns, SECOND_NS << int(np.log2(max(sqrt(LINEAR_M / size_m_s2), 1))))

    @property
    def _remaining_s(self) -> float:
        """How much longer it is expected to last, if it is under way."""
        return max(self.duration_s, MIN_REMAINING_S)

    def _fitted_thrust(self) -> Records:
        """The spline as a polynomial between each pair of knots."""
        knots_s = self.knots * self.duration_s
        breaks_ns = np.unique(self.start_ns + np.round(knots_s * 1e9).astype(np.int64))
        starts_s = np.asarray((breaks_ns[:-1] - self.start_ns + 1) * 1e-9)
        pieces = np.zeros(len(starts_s), THRUST)
        pieces["member"], pieces["start_ns"], pieces["end_ns"] = self.member, breaks_ns[:-1], breaks_ns[1:]
        for k in range(self.degree + 1):
            splines, bases = local_bases(knots_s, self.degree, starts_s, k)
            pieces["powers_rtn"][:, k] = np.einsum("ps,psa->pa", bases, self.coefficients_m_s2[splines]) / factorial(k)
        return pieces

    def _extrapolation(self, cut_off_ns: int) -> tuple[Records, Records]:
        """The last thrust a held until `cut_off_ns`, and its noise from a little before the last observation.

        Over the remaining time T it walks by |a| along itself and by f |a| across: G = |a| (f I + (1 - f) u u') / √T.
        """
        last_m_s2 = self.coefficients_m_s2[-1]
        size_m_s2 = max(float(np.linalg.norm(last_m_s2)), self.coefficient_sigma_m_s2)
        direction = last_m_s2 / size_m_s2
        fractions = TURNING_FRACTION * np.eye(3) + (1 - TURNING_FRACTION) * np.outer(direction, direction)
        root = size_m_s2 / sqrt(self._remaining_s) * fractions
        # Noise enters at the nodes, so steps must be shorter than the time t in which it shows: |a|² t⁵ / T = sigma².
        visible_s = (self.resolution_m**2 * self._remaining_s / size_m_s2**2) ** 0.2
        step_ns = SECOND_NS << int(np.log2(max(visible_s / 2, self._remaining_s / 256, 1)))
        recent_ns = self.end_ns - round(RECENT_FRACTION * (self.end_ns - self.start_ns))
        held = constant_thrust(self.member, self.end_ns, cut_off_ns, last_m_s2)
        thrust = np.concatenate([held, step_limit(recent_ns, cut_off_ns, step_ns)], dtype=THRUST)
        return thrust, np.array([(self.member, recent_ns, cut_off_ns, root)], THRUST_NOISE)

    def _lasting_events(self, thrust: Records, fitted_root: Floats) -> Events:
        """The last thrust is held for ever, and drifts slowly."""
        last_m_s2 = self.coefficients_m_s2[-1]
        held = constant_thrust(self.member, self.end_ns, NEVER, last_m_s2)
        drift_root = np.eye(3) * LASTING_DRIFT_FRACTION_PER_ROOT_DAY * np.linalg.norm(last_m_s2) / sqrt(DAY_S)
        spans = [
            (self.member, self.start_ns, self.end_ns, fitted_root),
            (self.member, self.start_ns, NEVER, drift_root),
        ]
        impulses = self._impulses(NEVER)
        return Events(
            np.concatenate([thrust, held], dtype=THRUST),
            impulses[impulses["time_ns"] != NEVER],
            np.array(spans, THRUST_NOISE),
        )

    def _impulses(self, cut_off_ns: int) -> Records:
        """The errors of the thrust's size, of the burn's time, and of its ignition and its cut-off."""
        ignition_sigma_s = self.edge_sigma_s or min(INFLATION * self.middle_sigma_s, self.duration_s / 2)
        cut_off_sigma_s = (cut_off_ns - self.end_ns) * 1e-9 if self.under_way else ignition_sigma_s
        velocity = slice(3, 6)
        parts = [
            self._impulse(self.start_ns, EMPIRICAL_AXES, np.eye(3) * self.prior_sigma_m_s / self.duration_s),
            self._impulse(self.end_ns, slice(0, 6), self.timing_root),
            self._impulse(self.start_ns, velocity, ignition_sigma_s * self.edges_m_s2[:1]),
            self._impulse(cut_off_ns, velocity, cut_off_sigma_s * self.edges_m_s2[1:]),
        ]
        return np.concatenate(parts, dtype=IMPULSE_NOISE)

    def _impulse(self, time_ns: int, columns: slice, root: Floats) -> Records:
        """Process noise root' root in some of the member's own columns."""
        sigmas = np.zeros((len(root), UNSHARED_COLUMNS))
        sigmas[:, columns] = root
        return np.array([(self.member, time_ns, row) for row in sigmas], IMPULSE_NOISE)


def lasting_s(period_s: float) -> float:
    """For how long a burn must have been under way to count as lasting."""
    return min(LASTING_PERIODS * period_s, LASTING_S)


def spline_means(knots: Floats, degree: int) -> Floats:
    """The mean of each B-spline over knots t that run from 0 to 1: (t[i + p + 1] - t[i]) / (p + 1), for degree p."""
    return (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)


def with_burns(system: System, burns: Sequence[Burn], impulses: Sequence[Records] = ()) -> System:
    """Where spans of thrust noise overlap, the last decides whether the thrust's error carries on: the longest."""
    events = [burn.events for burn in burns]
    spans = np.concatenate([system.thrust_noises, *(each.thrust_noises for each in events)], dtype=THRUST_NOISE)
    return system._replace(
        thrust=np.concatenate([system.thrust, *(each.thrust for each in events)], dtype=THRUST),
        impulses=np.concatenate([system.impulses, *impulses, *(each.impulses for each in events)], dtype=IMPULSE_NOISE),
        thrust_noises=spans[np.argsort(spans["end_ns"], kind="stable")],
    )
