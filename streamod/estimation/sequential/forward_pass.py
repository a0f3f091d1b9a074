"""The square-root Kalman filter over a linearised arc (see `model.arc`), and what can be had from its gains.

Each row is a scalar observation, with design row H, residual y, noise variance R, innovation e, innovation variance
W and gain K.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from streamod.estimation.model.arc import LinearModel, ProcessNoise
from streamod.estimation.model.epoch import CLOCK_SIGMA_M
from streamod.estimation.model.state import ABSENT
from streamod.numerics.jit import Flags, Floats, Integers, kernel
from streamod.numerics.simd import LANES, add_multiple, assign, combine, inner, multiply_add, read, write
from streamod.numerics.square_root import (
    measurement_update,
    pack,
    project,
    renew,
    time_update_mean,
    time_update_root,
    time_update_workspace,
    unpack,
)

_DIFFUSE = 1e-6  # of R / W: below this, the prior was too wide for `disturbances` to subtract


class ForwardPass(NamedTuple):
    """Means are offsets from the model's references: before and after each node's rows."""

    noise: ProcessNoise
    variances: Floats  # of each row's noise
    used: Flags
    gains: Floats  # for a row that is not used, the gain that it would have had
    innovations: Floats
    innovation_variances: Floats
    predicted_means: Floats
    filtered_means: Floats
    roots: Floats  # lower triangles, by rows; a step without rows has one, and any other has two
    first_roots: Integers  # step k has its predicted root at first_roots[k], and its filtered one just before k + 1's

    def predicted_root(self, step: int) -> Floats:
        return self._unpacked(self.first_roots[:-1][step])

    def filtered_root(self, step: int) -> Floats:
        return self._unpacked(self.first_roots[1:][step] - 1)

    def _unpacked(self, place: int) -> Floats:
        root = np.zeros((self.gains.shape[1],) * 2)
        unpack(self.roots[place], root)
        return root

    def deviance(self, rows: int | None = None) -> float:
        """Σ e² / W + ln W over the rows in use, or the first so many: -2 ln(likelihood), less a constant."""
        terms = self.innovations**2 / self.innovation_variances + np.log(self.innovation_variances)
        return float(terms[:rows][self.used[:rows]].sum())


class Disturbances(NamedTuple):
    """The scores and information of an error in each row, and of a jump at each step's end (de Jong 1989)."""

    row_scores: Floats
    row_information: Floats
    jump_scores: Floats
    jump_information: Floats  # the diagonal
    velocity_information: Floats  # [step, member, 3, 3]


def forward_pass(
    model: LinearModel, noise: ProcessNoise, mean: Floats, root: Floats, variances: Floats, used: Flags
) -> ForwardPass:
    """Filter from an a priori state at the first node (Tapley, Schutz and Born 2004):

        at each step    x <- Φ x + d,   P <- Φ P Φ' + Q
        at each row     e = y - H x,   W = H P H' + R,   K = P H' / W
        if it is used   x <- x + K e,   P <- (I - K H) P

    d is the step's defect: the reference propagated over the step, less the reference at the next node. At the first
    row of a GNSS epoch its clock is forgotten, which is a step with Φ = 0 for that one column.
    """
    steps, size = model.steps.references.shape
    rows = len(variances)
    first_roots = np.concatenate([[0], np.cumsum(1 + (np.diff(model.steps.first_rows) > 0))])
    out = ForwardPass(
        noise,
        variances,
        used,
        np.empty((rows, size)),
        np.empty(rows),
        np.empty(rows),
        np.empty((steps, size)),
        np.empty((steps, size)),
        np.empty((first_roots[-1], size * (size + 1) // 2)),
        first_roots,
    )
    work = time_update_workspace(size, model.steps.transitions.shape[2], np.diff(noise.first_factors).max())
    _forward_pass(model, mean - model.steps.references[0], root.copy(), out, work)
    return out


def whiten(model: LinearModel, forward: ForwardPass, columns: Floats) -> Floats:
    """The standardised innovations that each of `columns` [row, any] would cause; zero in the rows not used.

    For a column a, this is the same filter from x = 0 with the gains already found (Willsky and Jones 1976):

        at each step   x <- Φ x
        at each row    e = a - H x,   x <- x + K e,   and the result is e / √W

    Least squares on these is generalised least squares with everything that the filter estimates projected out.
    """
    columns = np.array(columns, float, order="C")
    means = np.zeros((model.steps.references.shape[1] + model.steps.arrivals.shape[1], columns.shape[1]))
    _whiten(model, forward, columns, means)
    return columns


def disturbances(model: LinearModel, forward: ForwardPass) -> Disturbances:
    """The disturbance smoother (de Jong 1989). Backwards from an adjoint λ = 0 with information N = 0:

        at each step   λ <- Φ'λ,   N <- Φ'N Φ
        at each row    u = e / W - K'λ,   D = 1 / W + K'N K
                       λ <- λ + H'u,   N <- (I - K H)' N (I - K H) + H'H / W

    A row's score is u and its information D: u / D is its residual from a fit to all the other rows, with variance
    1 / D. Likewise λ and N are the score and information of a jump in the state.

    A row that is not used leaves λ and N as they are. Its residual from the other rows is W (e / W - K'λ), with
    variance W - W² K'N K; it is given the u and D for which those are u / D and 1 / D.
    """
    steps, size = forward.filtered_means.shape
    rows = len(forward.used)
    out = Disturbances(
        np.empty(rows),
        np.empty(rows),
        np.empty((steps, size)),
        np.empty((steps, size)),
        np.empty((steps, model.steps.paths.shape[1], 3, 3)),
    )
    _disturbances(model, forward, out, np.zeros((size + 1, size)), np.empty((2 + model.steps.arrivals.shape[1], size)))
    return out


@kernel
def _forward_pass(model: LinearModel, offset: Floats, root: Floats, out: ForwardPass, work: Floats) -> None:
    steps = model.steps
    rows = model.rows
    noise = out.noise
    size = len(offset)
    projected = work[2]
    for k in range(len(steps.references)):
        if k > 0:
            transition = steps.transitions[k - 1]
            decay = noise.decays[k - 1]
            noise_factors = noise.noise_factors[noise.first_factors[k - 1] : noise.first_factors[k]]
            time_update_mean(offset, transition, decay, work[0])
            time_update_root(root, transition, decay, noise.variances[k - 1], noise_factors, work)
            for j in range(size):
                propagated = steps.arrivals[k - 1, j] if j < len(transition) else decay[j] * steps.references[k - 1, j]
                offset[j] += propagated - steps.references[k, j]
        assign(out.predicted_means[k], 1.0, offset)
        pack(root, out.roots[out.first_roots[k]])
        for row in range(steps.first_rows[k], steps.first_rows[k + 1]):
            design = rows.design[row]
            gain = out.gains[row]
            clock = rows.clocks[row]
            if clock != ABSENT:
                offset[clock] = -steps.references[k, clock]
                renew(root, clock, CLOCK_SIGMA_M**2, work)
            innovation = rows.residuals[row] - inner(design, offset)
            innovation_variance = out.variances[row] + project(root, design, projected)
            out.innovations[row] = innovation
            out.innovation_variances[row] = innovation_variance
            if out.used[row]:
                measurement_update(root, projected, out.variances[row], gain, work)
                add_multiple(offset, innovation, gain)
            else:
                combine(gain, projected, root)
                assign(gain, 1 / innovation_variance, gain)
        assign(out.filtered_means[k], 1.0, offset)
        if steps.first_rows[k + 1] > steps.first_rows[k]:
            pack(root, out.roots[out.first_roots[k] + 1])


@kernel
def _whiten(model: LinearModel, forward: ForwardPass, columns: Floats, work: Floats) -> None:
    steps = model.steps
    size = model.rows.design.shape[1]
    count = columns.shape[1]
    means = work[:size]  # x [state, column]
    moved = work[size:]  # the orbits' rows of Φ x
    started = False  # the columns are often zero for a long while
    for k in range(len(steps.references)):
        for row in range(steps.first_rows[k], steps.first_rows[k + 1]):
            line = columns[row]
            clock = model.rows.clocks[row]
            if clock != ABSENT:
                assign(means[clock], 0.0, line[:0])
            if not forward.used[row]:
                assign(line, 0.0, line[:0])
                continue
            started = started or inner(line, line) > 0
            for at in range(0, count if started else 0, LANES):
                innovations = read(line, at)
                for j in range(size):
                    innovations = multiply_add(-model.rows.design[row, j], read(means[j], at), innovations)
                for j in range(size):
                    write(means[j], at, multiply_add(forward.gains[row, j], innovations, read(means[j], at)))
                write(line, at, innovations * (1 / sqrt(forward.innovation_variances[row])))
        if started:
            for a in range(len(moved)):
                combine(moved[a], steps.transitions[k, a], means)
            for j in range(size):
                if j < len(moved):
                    assign(means[j], 1.0, moved[j])
                elif forward.noise.decays[k, j] != 1:
                    assign(means[j], forward.noise.decays[k, j], means[j])


@kernel
def transposed_time_update(vector: Floats, transition: Floats, decay: Floats, work: Floats) -> None:
    """v <- Φ'v, for Φ as in `time_update_mean`."""
    combine(work, vector[: len(transition)], transition)
    for j in range(len(transition)):
        vector[j] = 0.0
    for at in range(0, len(vector), LANES):
        write(vector, at, multiply_add(read(vector, at), read(decay, at), read(work, at)))


@kernel
def _disturbances(model: LinearModel, forward: ForwardPass, out: Disturbances, adjoint: Floats, work: Floats) -> None:
    steps = model.steps
    size = adjoint.shape[1]
    information = adjoint[:size]
    score = adjoint[size]
    for k in range(len(steps.references) - 1, -1, -1):
        for j in range(size):
            out.jump_scores[k, j] = score[j]
            out.jump_information[k, j] = information[j, j]
        for member in range(out.velocity_information.shape[1]):
            for a in range(3):
                for b in range(3):
                    out.velocity_information[k, member, a, b] = information[6 * member + 3 + a, 6 * member + 3 + b]
        _adjoint_time_update(adjoint, steps.transitions[k], forward.noise.decays[k], work)
        for row in range(steps.first_rows[k + 1] - 1, steps.first_rows[k] - 1, -1):
            design = model.rows.design[row]
            gain = forward.gains[row]
            weight = 1 / forward.innovation_variances[row]
            weighted = work[0]
            combine(weighted, gain, information)  # N K
            later_information = inner(gain, weighted)  # K'N K
            row_score = forward.innovations[row] * weight - inner(gain, score)
            if forward.used[row]:
                out.row_scores[row] = row_score
                out.row_information[row] = weight + max(later_information, 0.0)
                add_multiple(score, row_score, design)
                # N <- N - v H - (v H)', with v = N K - D H' / 2
                add_multiple(weighted, -0.5 * (weight + later_information), design)
                _subtract_symmetric(information, weighted, design)
            else:
                variance = max((weight - later_information) / weight**2, forward.variances[row])
                if weight * forward.variances[row] < _DIFFUSE:  # the subtraction has lost every digit
                    variance = 2 * forward.variances[row]
                out.row_scores[row] = row_score / (weight * variance)
                out.row_information[row] = 1 / variance
            clock = model.rows.clocks[row]
            if clock != ABSENT:
                assign(information[clock], 0.0, score[:0])
                for j in range(size + 1):
                    adjoint[j, clock] = 0.0


@kernel
def _adjoint_time_update(adjoint: Floats, transition: Floats, decay: Floats, work: Floats) -> None:
    """λ <- Φ'λ and N <- Φ'N Φ. `adjoint` is N, with λ as a further row."""
    orbit_size, dynamic_size = transition.shape
    size = adjoint.shape[1]
    for j in range(size + 1):
        transposed_time_update(adjoint[j], transition, decay, work[1])
    orbit_rows = work[2:]
    for a in range(orbit_size):
        assign(orbit_rows[a], 1.0, adjoint[a])
    for j in range(size):
        assign(adjoint[j], 0.0 if j < orbit_size else decay[j], adjoint[j])
        if j < dynamic_size:
            for a in range(orbit_size):
                add_multiple(adjoint[j], transition[a, j], orbit_rows[a])


@kernel
def _subtract_symmetric(matrix: Floats, a: Floats, b: Floats) -> None:
    """M <- M - b a' - a b'"""
    for at in range(0, len(matrix), LANES):
        a_part = read(a, at)
        b_part = read(b, at)
        for j in range(len(matrix)):
            half_done = multiply_add(-b[j], a_part, read(matrix[j], at))
            write(matrix[j], at, multiply_add(-a[j], b_part, half_done))
