"""The two updates of a square-root Kalman filter. A covariance is kept as a lower triangle S, with P = S'S."""

from math import sqrt

import numpy as np

from streamod.numerics.jit import Floats, kernel
from streamod.numerics.simd import LANES, assign, combine, everywhere, inner, multiply_add, read, write


def triangular_root(factor: Floats) -> Floats:
    """The lower triangle S with S'S = factor'factor."""
    padded = np.vstack([factor, np.zeros((max(factor.shape[1] - len(factor), 0), factor.shape[1]))])
    return np.ascontiguousarray(np.flip(np.linalg.qr(padded[:, ::-1], mode="r")))


@kernel
def packed_row(j: int) -> slice:
    """Where row j is, as far as the diagonal, in a triangle that is packed by rows."""
    return slice(j * (j + 1) // 2, (j + 1) * (j + 2) // 2)


@kernel
def pack(root: Floats, packed: Floats) -> None:
    for j in range(len(root)):
        assign(packed[packed_row(j)], 1.0, root[j])


@kernel
def unpack(packed: Floats, root: Floats) -> None:
    for j in range(len(root)):
        assign(root[j], 1.0, packed[packed_row(j)])


@kernel
def project(root: Floats, row: Floats, out: Floats) -> float:
    """Set `out` to f = S H', for one row H, and return f'f = H P H'."""
    squared = 0.0
    for j in range(len(root)):
        out[j] = inner(root[j, : j + 1], row)
        squared += out[j] ** 2
    return squared


@kernel
def measurement_update(root: Floats, projected: Floats, variance: float, gain: Floats, work: Floats) -> float:
    """P <- (I - K H) P for one scalar with variance R, given f = S H' from `project` (Carlson 1973).

    From a(0) = R and b(0) = 0, for each row S(j) in turn, j = 1 to n:

        a(j) = a(j-1) + f(j)²
        b(j) = b(j-1) + f(j) S(j)
        S(j) <- (a(j-1) S(j) - f(j) b(j-1)) / sqrt(a(j-1) a(j))

    a(n) is the innovation's variance W = H P H' + R, which is returned. `gain` is set to K = b(n) / W, with which the
    caller updates the state: x <- x + K (y - H x).
    """
    row_weights = work[0]
    sum_weights = work[1]
    for j in range(len(root)):  # `variance` is a(j-1)
        next_variance = variance + projected[j] ** 2  # a(j)
        scale = 1 / sqrt(variance * next_variance)
        row_weights[j] = variance * scale
        sum_weights[j] = -projected[j] * scale
        variance = next_variance
    for at in range(0, len(root), LANES):  # the columns are independent, so several go at once
        sums = everywhere(0.0)  # b
        for j in range(at, len(root)):
            if projected[j] != 0:
                old = read(root[j], at)
                write(root[j], at, multiply_add(sum_weights[j], sums, old * row_weights[j]))
                sums = multiply_add(projected[j], old, sums)
        write(gain, at, sums * (1 / variance))
    return variance


@kernel
def time_update_mean(vector: Floats, transition: Floats, decay: Floats, work: Floats) -> None:
    """x <- Φ x. The orbits' rows of Φ are `transition`; the rest of it is diagonal, and is `decay`."""
    for a in range(len(transition)):
        work[a] = inner(transition[a], vector)
    for j in range(len(vector)):
        vector[j] = work[j] if j < len(transition) else decay[j] * vector[j]


def time_update_workspace(size: int, dynamic_size: int, noise_factors: int) -> Floats:
    return np.zeros((size + dynamic_size + noise_factors + 6, size))


@kernel
def time_update_root(
    root: Floats, transition: Floats, decay: Floats, variance: Floats, noise_factors: Floats, work: Floats
) -> None:
    """P <- Φ P Φ' + diag(q) + G G', by Householder triangularisation (Bierman 1977):

        [S; 0] <- T [S Φ'; diag(√q); G'],   with T orthogonal

    Φ is as in `time_update_mean`, q is `variance` and G' is `noise_factors`. `work` is a `time_update_workspace`.
    """
    size = len(root)
    orbit_size, dynamic_size = transition.shape
    diagonal = work[0]
    orbit_part = work[1]
    columns = work[2 : 2 + dynamic_size]
    # S <- S Φ'
    for j in range(size):
        diagonal[j] = 0.0 if j < orbit_size else decay[j]
    for b in range(dynamic_size):
        for a in range(orbit_size):
            columns[b, a] = transition[a, b]
    for j in range(size):
        row = root[j]
        combine(orbit_part[:orbit_size], row[: min(j + 1, dynamic_size)], columns)
        for at in range(0, max(j + 1, orbit_size), LANES):
            write(row, at, multiply_add(read(row, at), read(diagonal, at), read(orbit_part[:orbit_size], at)))
    # Triangularise from the last column back, taking in the noise, and the orbits' rows, which Φ has filled.
    count = len(noise_factors)
    for k in range(count):
        assign(work[k], 1.0, noise_factors[k])
    for j in range(size - 1, -1, -1):
        if j == orbit_size - 1:
            for k in range(orbit_size):
                assign(work[count + k], 1.0, root[k])
                assign(root[k], 0.0, root[k, :0])
            count += orbit_size
        if variance[j] > 0:
            assign(work[count], 0.0, variance[:0])
            work[count, j] = sqrt(variance[j])
            count += 1
        _reflect(root[j], work[:count], j)


@kernel
def renew(root: Floats, column: int, variance: float, work: Floats) -> None:
    """Forget one element of the state: it becomes independent of the rest, with this variance.

    Its column of S is cleared. What its row held of the others is reflected into the rows above.
    """
    for j in range(column, len(root)):
        root[j, column] = 0.0
    assign(work[0], 1.0, root[column])
    assign(root[column], 0.0, root[column, :0])
    root[column, column] = sqrt(variance)
    for j in range(column - 1, -1, -1):
        _reflect(root[j], work[:1], j)


@kernel
def _reflect(row: Floats, others: Floats, j: int) -> None:
    """A Householder reflection that moves column j of `others` into `row[j]`; beyond j, they are left as they were."""
    squared = 0.0
    for k in range(len(others)):
        squared += others[k, j] ** 2
    if squared == 0:
        return
    length = sqrt(squared + row[j] ** 2) * (-1.0 if row[j] > 0 else 1.0)
    pivot = row[j] - length
    scale = 1 / (length * pivot)
    for at in range(0, j, LANES):
        overlap = read(row[:j], at) * pivot
        for k in range(len(others)):
            overlap = multiply_add(others[k, j], read(others[k, :j], at), overlap)
        overlap = overlap * scale
        write(row[:j], at, multiply_add(overlap, pivot, read(row[:j], at)))
        for k in range(len(others)):
            write(others[k, :j], at, multiply_add(overlap, others[k, j], read(others[k, :j], at)))
    row[j] = length
