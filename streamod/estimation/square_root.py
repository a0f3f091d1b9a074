"""The two steps of a square-root Kalman filter. A covariance is kept as a lower triangle R, with P = R'R."""

from math import sqrt

import numpy as np

from streamod.kernels import Floats, kernel, scratch
from streamod.measurements.records import MAX_COMPONENTS

# The chi-square that one good measurement in 10,000 exceeds, by its number of components.
GATE = (0.0, 15.137, 18.421, 21.108, 23.513, 25.745, 27.856)


def triangular_root(factor: Floats) -> Floats:
    """The lower triangle R with R'R = factor'factor."""
    padded = np.vstack([factor, np.zeros((max(factor.shape[1] - len(factor), 0), factor.shape[1]))])
    return np.ascontiguousarray(np.flip(np.linalg.qr(padded[:, ::-1], mode="r")))


@kernel
def project(root: Floats, row: Floats, out: Floats) -> float:
    """Set `out` to R times `row`, and return its squared length: the variance of `row` times the state."""
    total = 0.0
    for j in range(len(root)):
        term = 0.0
        for i in range(j + 1):
            term += root[j, i] * row[i]
        out[j] = term
        total += term * term
    return total


@kernel
def absorb(root: Floats, projected: Floats, variance: float, gain: Floats) -> float:
    """Update R for one scalar (Carlson 1973) whose row `project` has seen. Sets the gain; returns its variance."""
    for j in range(len(root)):
        gain[j] = 0.0
        if projected[j] == 0:
            continue
        grown = variance + projected[j] ** 2
        scale = 1 / sqrt(variance * grown)
        keep, mix = variance * scale, projected[j] * scale
        for i in range(j + 1):
            old = root[j, i]
            root[j, i] = keep * old - mix * gain[i]
            gain[i] += projected[j] * old
        variance = grown
    for j in range(len(root)):
        gain[j] /= variance
    return variance


@kernel
def chi_square(projected: Floats, variances: Floats, innovations: Floats, size: int) -> float:
    """Of several components of one measurement together, from their projected rows."""
    lower, whitened, total = scratch(MAX_COMPONENTS, MAX_COMPONENTS), scratch(1, MAX_COMPONENTS)[0], 0.0
    for a in range(size):
        rest = innovations[a]
        for b in range(a + 1):
            entry = variances[a] if a == b else 0.0
            for i in range(projected.shape[1]):
                entry += projected[a, i] * projected[b, i]
            for k in range(b):
                entry -= lower[a, k] * lower[b, k]
            if a == b:
                lower[a, a] = sqrt(max(entry, variances[a]))
            else:
                lower[a, b] = entry / lower[b, b]
                rest -= lower[a, b] * whitened[b]
        whitened[a] = rest / lower[a, a]
        total += whitened[a] ** 2
    return total


@kernel
def carry(vector: Floats, transition: Floats, decay: Floats, work: Floats) -> None:
    """Apply a step to a state: the orbit's rows are `transition`, and each parameter fades by its `decay`."""
    orbit_size, dynamic_size = transition.shape
    for a in range(orbit_size):
        total = 0.0
        for b in range(dynamic_size):
            total += transition[a, b] * vector[b]
        work[a] = total
    for a in range(orbit_size):
        vector[a] = work[a]
    for b in range(orbit_size, len(vector)):
        vector[b] *= decay[b]


@kernel
def spread(root: Floats, transition: Floats, decay: Floats, variance: Floats, shocks: Floats, work: Floats) -> None:
    """Carry R over a step and add its noise. `work` has a row for each column, wide enough for all the noise."""
    size, orbit_size = len(root), len(transition)
    for j in range(size):
        carry(root[j], transition, decay, work[0])
    # The orbit's rows are no longer triangular: fold them back in along with the noise.
    width = orbit_size + len(shocks)
    for j in range(size):
        width += variance[j] > 0
    at = orbit_size + len(shocks)
    for i in range(size):
        for k in range(width):
            work[i, k] = 0.0
        for k in range(orbit_size):
            work[i, k], root[k, i] = root[k, i], 0.0
        for k in range(len(shocks)):
            work[i, orbit_size + k] = shocks[k, i]
        if variance[i] > 0:
            work[i, at] = sqrt(variance[i])
            at += 1
    for j in range(size - 1, -1, -1):
        _reflect(root[j], work, j, width)


@kernel
def _reflect(row: Floats, work: Floats, j: int, width: int) -> None:
    """A Householder reflection that moves all of `work[j]` into `row[j]`."""
    pivot, squared = work[j], 0.0
    for k in range(width):
        squared += pivot[k] ** 2
    if squared == 0:
        return
    length = sqrt(squared + row[j] ** 2) * (-1.0 if row[j] > 0 else 1.0)
    head = row[j] - length
    scale = 1 / (length * head)
    for i in range(j):
        other, overlap = work[i], head * row[i]
        for k in range(width):
            overlap += pivot[k] * other[k]
        overlap *= scale
        row[i] += overlap * head
        for k in range(width):
            other[k] += overlap * pivot[k]
    row[j] = length
