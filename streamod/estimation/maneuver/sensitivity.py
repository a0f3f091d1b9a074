"""The signature of thrust in a span's innovations (Willsky and Jones 1976).

By variation of constants, an acceleration u(τ) in RTN acts as a change of the first node's state, so that an
observation at time t changes by

    δy(t) = H Φ(t, t0) δx0(t)          δx0(t) = ∫ Φ(τ, t0)⁻¹ [0; E(τ)] u(τ) dτ,   from t0 to t

where E turns RTN into GCRF. `whitened` passes δy through the filter, which removes what its state could take up.
"""

from functools import cached_property

import numpy as np

from streamod.earth.frames import rtn_matrices
from streamod.earth.time import NEVER
from streamod.estimation.iterated import Solution
from streamod.numerics.jit import Floats, kernel, scratch
from streamod.numerics.splines import cubic_pieces

_GAUSS_FRACTIONS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


class Sensitivity:
    """Times are seconds from the span's first node. `data` are the whitened innovations, zero where not `used`."""

    def __init__(self, solution: Solution, member: int) -> None:
        self._solution = solution
        self.member = member
        model = solution.model
        forward = solution.forward
        self.origin_ns = int(model.steps.nodes_ns[0])
        self.times_s = self.seconds(solution.problem.observations["time_ns"])[model.rows.observations]
        self.data = solution.standardised_innovations
        self.used = forward.used

        self._trajectory = model.steps.trajectory(member)
        nodes_ns = model.steps.nodes_ns
        transitions = self._trajectory.transitions(nodes_ns)[:, :, :6]
        steps = np.repeat(np.arange(len(nodes_ns) - 1), np.diff(model.steps.first_rows))
        self._by_state = np.einsum("ri,rij->rj", model.rows.design[:, 6 * member : 6 * member + 6], transitions[steps])
        self._grid_ns = np.unique(np.concatenate([nodes_ns, nodes_ns[0] + np.ptp(nodes_ns) // 3 * np.arange(3)]))

    def seconds(self, times_ns: np.ndarray | int) -> Floats:
        return np.asarray((times_ns - self.origin_ns) * 1e-9)

    def instant_ns(self, time_s: float) -> int:
        return self.origin_ns + round(time_s * 1e3) * 1_000_000

    def transition(self, time_s: float) -> Floats:
        """Φ(t, t0), for a time in the span."""
        time_ns = min(self.instant_ns(time_s), self._grid_ns[-1])
        return self._trajectory.transitions(np.array([time_ns]))[0, :, :6]

    def state_at(self, time_ns: int) -> Floats:
        """Of the reference."""
        return np.asarray(self._trajectory.sample(np.array([min(time_ns, self._grid_ns[-1])])).states[0])

    def states_at(self, times_s: Floats) -> Floats:
        times_ns = self.origin_ns + np.round(times_s * 1e9).astype(np.int64)
        return np.asarray(self._trajectory.sample(times_ns.clip(self._grid_ns[0], self._grid_ns[-1])).states)

    def rtn_axes(self, time_s: float) -> Floats:
        return np.asarray(rtn_matrices(self.state_at(self.instant_ns(time_s))[None])[0])

    def state_partials(self, time_s: float) -> Floats:
        """∂y/∂x(t) [row, 6]: each row by the member's state at a time, with no noise between."""
        return np.asarray(self._by_state @ np.linalg.inv(self.transition(time_s)))

    @cached_property
    def _per_impulse(self) -> tuple[Floats, Floats]:
        """Times, and cubics between them that interpolate Φ(τ, t0)⁻¹ [0; E(τ)]."""
        grid_ns = self._grid_ns[np.diff(self._grid_ns, append=NEVER) > 10**8]  # a sliver of a step would make it ring
        axes = rtn_matrices(self._trajectory.sample(grid_ns).states)
        inverses = np.linalg.inv(self._trajectory.transitions(grid_ns)[:, :, :6])
        grid_s = self.seconds(grid_ns)
        return grid_s, cubic_pieces(grid_s, (inverses[:, :, 3:] @ axes.mT).reshape(-1, 18)).reshape(4, -1, 6, 3)

    def signatures(self, knots_s: Floats, degree: int) -> tuple[Floats, Floats]:
        """For 1 m/s² times each B-spline along each axis: δy [row, spline, 3], and the whole δx0 [spline, 6, 3]."""
        count = len(knots_s) - degree - 1
        rows = np.zeros((len(self.times_s), count, 3))
        effects = np.zeros((count, 6, 3))
        _signatures(self.times_s, self._by_state, *self._per_impulse, knots_s, degree, rows, effects)
        return rows, effects

    def whitened(self, columns: Floats) -> Floats:
        return self._solution.whitened(columns)


@kernel
def _signatures(
    times_s: Floats,
    by_state: Floats,
    grid_s: Floats,
    cubics: Floats,
    knots_s: Floats,
    degree: int,
    rows: Floats,
    effects: Floats,
) -> None:
    """Integrate δx0 into `effects` by two-point Gauss quadrature, and at each row's time take its δy."""
    now_s = knots_s[0]
    last_s = knots_s[-1]
    span = degree
    cell = 0
    for row in range(len(times_s) + 1):
        until_s = min(times_s[row], last_s) if row < len(times_s) else last_s
        while now_s < until_s:
            while knots_s[span + 1] <= now_s:
                span += 1
            while cell < len(grid_s) - 2 and grid_s[cell + 1] <= now_s:
                cell += 1
            next_s = min(until_s, knots_s[span + 1], now_s + (knots_s[span + 1] - knots_s[span]) / (1 + 2 * degree))
            if cell < len(grid_s) - 2:
                next_s = min(next_s, grid_s[cell + 1])
            next_s = max(next_s, now_s + 1e-9)
            for fraction in _GAUSS_FRACTIONS:
                time_s = now_s + fraction * (next_s - now_s)
                _add_impulse(
                    cubics, cell, time_s - grid_s[cell], knots_s, span, degree, time_s, next_s - now_s, effects
                )
            now_s = next_s
        if row < len(times_s) and times_s[row] > knots_s[0]:
            for spline in range(span + 1):
                for axis in range(3):
                    total = 0.0
                    for k in range(6):
                        total += by_state[row, k] * effects[spline, k, axis]
                    rows[row, spline, axis] = total


@kernel
def _add_impulse(
    cubics: Floats,
    cell: int,
    into_s: float,
    knots_s: Floats,
    span: int,
    degree: int,
    time_s: float,
    length_s: float,
    effects: Floats,
) -> None:
    """One of the two Gauss points of an interval, shared among the B-splines by de Boor's recursion."""
    basis = scratch(1, 4)[0]
    basis[0] = length_s / 2
    for order in range(1, degree + 1):
        carried = 0.0
        for k in range(order):
            left_s = time_s - knots_s[span + k + 1 - order]
            right_s = knots_s[span + k + 1] - time_s
            ratio = basis[k] / (left_s + right_s)
            basis[k] = carried + right_s * ratio
            carried = left_s * ratio
        basis[order] = carried
    for k in range(6):
        for axis in range(3):
            value = 0.0
            for power in range(4):
                value = value * into_s + cubics[power, cell, k, axis]
            for j in range(degree + 1):
                effects[span - degree + j, k, axis] += basis[j] * value
