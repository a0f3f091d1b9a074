"""The square-root filter run over a linear model, and what can be had from its gains."""

from typing import NamedTuple

import numpy as np

from streamod.estimation.linear import LinearModel, ProcessNoise
from streamod.estimation.square_root import absorb, carry, project, spread
from streamod.kernels import Flags, Floats, kernel

_DIFFUSE = 1e-6  # a row's noise as a share of its innovation's variance


class Sweep(NamedTuple):
    """Means are offsets from the model's references: before and after each node's rows."""

    noise: ProcessNoise
    variances: Floats  # of each row's noise
    used: Flags
    gains: Floats  # for a row that is not used, the gain that it would have had
    innovations: Floats
    innovation_variances: Floats
    predicted_means: Floats
    filtered_means: Floats
    predicted_roots: Floats
    filtered_roots: Floats

    def deviance(self, rows: int | None = None) -> float:
        """Minus twice the log-likelihood of the rows in use, or of the first so many, less a constant."""
        terms = self.innovations**2 / self.innovation_variances + np.log(self.innovation_variances)
        return float(terms[:rows][self.used[:rows]].sum())


class Disturbances(NamedTuple):
    """The scores and information of an error in each row, and of a jump at each step's end (de Jong 1989)."""

    row_scores: Floats
    row_information: Floats
    jump_scores: Floats
    jump_information: Floats  # the diagonal
    velocity_information: Floats  # [step, member, 3, 3]


def sweep(model: LinearModel, noise: ProcessNoise, mean: Floats, root: Floats, variances: Floats, used: Flags) -> Sweep:
    """Filter from a prior at the first node."""
    (steps, size), rows = model.steps.references.shape, len(variances)
    out = Sweep(
        noise,
        variances,
        used,
        np.empty((rows, size)),
        np.empty(rows),
        np.empty(rows),
        np.empty((steps, size)),
        np.empty((steps, size)),
        np.empty((steps, size, size)),
        np.empty((steps, size, size)),
    )
    width = model.steps.arrivals.shape[1] + size + np.diff(noise.first_shocks).max()
    _sweep(model, mean - model.steps.references[0], root.copy(), out, np.empty((size, width)))
    return out


def whiten(model: LinearModel, run: Sweep, columns: Floats) -> Floats:
    """The standardised innovations that each of `columns` [row, any] would cause; zero in the rows not used.

    Least squares on these is generalised least squares with everything that the filter estimates projected out.
    """
    columns = np.array(columns, float, order="C")
    means = np.zeros((model.steps.references.shape[1] + model.steps.arrivals.shape[1], columns.shape[1]))
    _whiten(model, run, columns, means)
    return columns


def disturbances(model: LinearModel, run: Sweep) -> Disturbances:
    (steps, size), rows = run.filtered_means.shape, len(run.used)
    out = Disturbances(
        np.empty(rows),
        np.empty(rows),
        np.empty((steps, size)),
        np.empty((steps, size)),
        np.empty((steps, model.steps.paths.shape[1], 3, 3)),
    )
    _disturbances(model, run, out, np.zeros((size + 1, size)), np.empty((2, size)))
    return out


@kernel
def _keep(source: Floats, mean: Floats, root: Floats, kept_root: Floats) -> None:
    for j in range(len(source)):
        mean[j] = source[j]
        for i in range(len(source)):
            kept_root[j, i] = root[j, i]


@kernel
def _sweep(model: LinearModel, offset: Floats, root: Floats, out: Sweep, work: Floats) -> None:
    steps, rows, noise, size = model.steps, model.rows, out.noise, len(offset)
    for k in range(len(steps.references)):
        if k > 0:
            transition, decay = steps.transitions[k - 1], noise.decays[k - 1]
            shocks = noise.shocks[noise.first_shocks[k - 1] : noise.first_shocks[k]]
            carry(offset, transition, decay, work[0])
            spread(root, transition, decay, noise.variances[k - 1], shocks, work)
            for j in range(size):
                carried = steps.arrivals[k - 1, j] if j < len(transition) else decay[j] * steps.references[k - 1, j]
                offset[j] += carried - steps.references[k, j]
        _keep(offset, out.predicted_means[k], root, out.predicted_roots[k])
        for row in range(steps.first_rows[k], steps.first_rows[k + 1]):
            design, gain, projected = rows.design[row], out.gains[row], work[0]
            innovation = rows.residuals[row]
            for j in range(size):
                innovation -= design[j] * offset[j]
            total = out.variances[row] + project(root, design, projected)
            out.innovations[row], out.innovation_variances[row] = innovation, total
            if out.used[row]:
                absorb(root, projected, out.variances[row], gain)
                for j in range(size):
                    offset[j] += gain[j] * innovation
            else:
                for j in range(size):
                    gain[j] = 0.0
                    for i in range(j + 1):
                        gain[i] += root[j, i] * projected[j] / total
        _keep(offset, out.filtered_means[k], root, out.filtered_roots[k])


@kernel
def _whiten(model: LinearModel, run: Sweep, columns: Floats, work: Floats) -> None:
    steps, size, count = model.steps, model.rows.design.shape[1], columns.shape[1]
    means, moved = work[:size], work[size:]
    started = False  # the columns are often zero for a long while
    for k in range(len(steps.references)):
        for row in range(steps.first_rows[k], steps.first_rows[k + 1]):
            line = columns[row]
            for c in range(count):
                if not run.used[row]:
                    line[c] = 0.0
                started |= line[c] != 0
            if not (started and run.used[row]):
                continue
            for j in range(size):
                _add_multiple(line, -model.rows.design[row, j], means[j])
            for j in range(size):
                _add_multiple(means[j], run.gains[row, j], line)
            _scale(line, run.innovation_variances[row] ** -0.5)
        if started:
            for a in range(len(moved)):
                _scale(moved[a], 0.0)
                for b in range(steps.transitions.shape[2]):
                    _add_multiple(moved[a], steps.transitions[k, a, b], means[b])
            for j in range(size):
                _scale(means[j], 0.0 if j < len(moved) else run.noise.decays[k, j])
                if j < len(moved):
                    _add_multiple(means[j], 1.0, moved[j])


@kernel
def _add_multiple(total: Floats, factor: float, term: Floats) -> None:
    if factor != 0:
        for k in range(len(total)):
            total[k] += factor * term[k]


@kernel
def _scale(vector: Floats, factor: float) -> None:
    for k in range(len(vector)):
        vector[k] *= factor


@kernel
def carry_back(vector: Floats, transition: Floats, decay: Floats, work: Floats) -> None:
    """Apply the transpose of a step."""
    for j in range(len(vector)):
        work[j] = 0.0 if j < len(transition) else decay[j] * vector[j]
    for a in range(len(transition)):
        for b in range(transition.shape[1]):
            work[b] += transition[a, b] * vector[a]
    for j in range(len(vector)):
        vector[j] = work[j]


@kernel
def _disturbances(model: LinearModel, run: Sweep, out: Disturbances, adjoint: Floats, work: Floats) -> None:
    steps, size = model.steps, adjoint.shape[1]
    information, score, weighted = adjoint[:size], adjoint[size], work[0]
    for k in range(len(steps.references) - 1, -1, -1):
        for j in range(size):
            out.jump_scores[k, j], out.jump_information[k, j] = score[j], information[j, j]
        for member in range(out.velocity_information.shape[1]):
            for a in range(3):
                for b in range(3):
                    out.velocity_information[k, member, a, b] = information[6 * member + 3 + a, 6 * member + 3 + b]
        for j in range(size + 1):
            carry_back(adjoint[j], steps.transitions[k], run.noise.decays[k], work[1])
        for j in range(size):
            for i in range(j):
                information[j, i], information[i, j] = information[i, j], information[j, i]
        for j in range(size):
            carry_back(information[j], steps.transitions[k], run.noise.decays[k], work[1])
        for row in range(steps.first_rows[k + 1] - 1, steps.first_rows[k] - 1, -1):
            design, gain, weight = model.rows.design[row], run.gains[row], 1 / run.innovation_variances[row]
            explained, later = 0.0, 0.0
            for j in range(size):
                total = 0.0
                for i in range(size):
                    total += information[j, i] * gain[i]
                weighted[j] = total
                explained += gain[j] * score[j]
                later += gain[j] * total
            row_score = run.innovations[row] * weight - explained
            if not run.used[row]:  # put as if it were used, so that score / information is its smoothed residual
                variance = max((weight - later) / weight**2, run.variances[row])
                if weight * run.variances[row] < _DIFFUSE:  # the subtraction has lost every digit
                    variance = 2 * run.variances[row]
                out.row_scores[row], out.row_information[row] = row_score / (weight * variance), 1 / variance
                continue
            out.row_scores[row], out.row_information[row] = row_score, weight + max(later, 0.0)
            for j in range(size):
                score[j] += design[j] * row_score
                weighted[j] -= 0.5 * (weight + later) * design[j]
            for j in range(size):
                for i in range(size):
                    information[j, i] -= design[j] * weighted[i] + weighted[j] * design[i]
