"""The fixed-interval smoother of Rauch, Tung and Striebel (1965), on a forward pass's square roots.

With x̄, P̄ predicted, x̂, P̂ filtered and xˢ, Pˢ smoothed, backwards from the last node:

    C(k)  = P̂(k) Φ' P̄(k+1)⁻¹
    xˢ(k) = x̂(k) + C (xˢ(k+1) - x̄(k+1))
    Pˢ(k) = (I - C Φ) P̂(k) (I - C Φ)' + C Q C' + C Pˢ(k+1) C'

The last is the usual P̂ + C (Pˢ - P̄) C' as a sum of squares, which stays positive however wide the a priori was.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from streamod.dynamics.parameters import PATH_QUANTITY
from streamod.earth.frames import rtn_matrices
from streamod.estimation.model.arc import LinearModel
from streamod.estimation.model.state import ABSENT, System
from streamod.estimation.sequential.forward_pass import ForwardPass, transposed_time_update
from streamod.numerics.jit import Floats, Integers, kernel
from streamod.numerics.simd import LANES, add_multiple, assign, combine, inner, multiply_add, read, write
from streamod.numerics.square_root import packed_row, time_update_mean, unpack


class SmoothedOrbit(NamedTuple):
    states: Floats
    covariances: Floats


def smoothed_offsets(model: LinearModel, forward: ForwardPass) -> Floats:
    """xˢ [node, column], as offsets from the reference."""
    offsets = forward.filtered_means.copy()
    _smooth(model, forward, offsets, np.empty((2, offsets.shape[1])))
    return offsets


def smoothed_covariances(model: LinearModel, forward: ForwardPass) -> Floats:
    """Pˢ [node, column, column]."""
    count, size = forward.filtered_means.shape
    covariances = np.zeros((count, size, size))
    covariances[-1] = forward.filtered_root(-1).T @ forward.filtered_root(-1)
    rows = max(size, np.diff(forward.noise.first_factors).max())
    _smooth_covariances(model, forward, covariances, np.zeros((5, rows, size)))
    return covariances


def orbit_at(
    system: System,
    model: LinearModel,
    offsets: Floats,
    member: int,
    times_ns: Integers,
    covariances: Floats | None = None,
) -> SmoothedOrbit:
    """A member's state X*(t) + Φ xˢ at any times in the model's span, with Φ = Φ(t, node).

    If the nodes' covariances are given, also Φ Pˢ Φ' plus the consider covariance.
    """
    samples = model.steps.trajectory(member).sample(times_ns)
    present = system.own_columns[member] != ABSENT
    own = system.own_columns[member][present]
    partials = samples.partials[:, :, np.array(PATH_QUANTITY)[present]]
    states = samples.states + np.einsum("tij,tj->ti", partials, offsets[:, own][samples.steps])
    if covariances is None:
        return SmoothedOrbit(states, np.empty((0, 6, 6)))
    mapped = partials @ covariances[:, own[:, None], own][samples.steps] @ partials.mT
    axes = rtn_matrices(states)
    mapped[:, :3, :3] += axes.mT * system.consider_m2[member] @ axes
    return SmoothedOrbit(states, (mapped + mapped.mT) / 2)


@kernel
def _smooth(model: LinearModel, forward: ForwardPass, offsets: Floats, work: Floats) -> None:
    """Turn `offsets` from x̂ into xˢ. C is never formed: its three factors are applied in turn, from the right."""
    size = offsets.shape[1]
    correction = work[0]
    spare = work[1]
    for k in range(len(offsets) - 2, -1, -1):
        predicted = forward.roots[forward.first_roots[k + 1]]
        filtered = forward.roots[forward.first_roots[k + 1] - 1]
        for j in range(size):
            correction[j] = offsets[k + 1, j] - forward.predicted_means[k + 1, j]
        _divide_by_square(predicted, correction, spare)
        transposed_time_update(correction, model.steps.transitions[k], forward.noise.decays[k], spare)
        for j in range(size):  # times P̂ = Ŝ'Ŝ
            spare[j] = inner(filtered[packed_row(j)], correction)
        for at in range(0, size, LANES):
            sums = read(offsets[k], at)
            for j in range(at, size):
                sums = multiply_add(spare[j], read(filtered[packed_row(j)], at), sums)
            write(offsets[k], at, sums)


@kernel
def _divide_by_square(packed: Floats, vector: Floats, reciprocals: Floats) -> None:
    """v <- (S'S)⁻¹ v, by two triangular solves. Each element waits for the last, so lanes would only slow them."""
    size = len(vector)
    for j in range(size):
        reciprocals[j] = 1 / packed[j * (j + 3) // 2]
    for j in range(size - 1, -1, -1):
        remainder = vector[j]
        for i in range(size - 1, j, -1):
            remainder -= packed[np.uint64(i * (i + 1) // 2 + j)] * vector[np.uint64(i)]
        vector[j] = remainder * reciprocals[j]
    for j in range(size):
        remainder = vector[j]
        for i in range(j):
            remainder -= packed[np.uint64(j * (j + 1) // 2 + i)] * vector[np.uint64(i)]
        vector[j] = remainder * reciprocals[j]


@kernel
def _smooth_covariances(model: LinearModel, forward: ForwardPass, covariances: Floats, work: Floats) -> None:
    """Fill in Pˢ, backwards from the last node's. Q = diag(q) + G G', as in `ProcessNoise`."""
    noise = forward.noise
    size = covariances.shape[1]
    filtered, predicted, propagated, gain, root = (
        work[0, :size],
        work[1, :size],
        work[2, :size],
        work[3, :size],
        work[4],
    )
    for k in range(len(covariances) - 2, -1, -1):
        covariance = covariances[k]
        unpack(forward.roots[forward.first_roots[k + 1] - 1], filtered)
        unpack(forward.roots[forward.first_roots[k + 1]], predicted)
        for j in range(size):
            assign(propagated[j], 1.0, filtered[j])
            time_update_mean(propagated[j], model.steps.transitions[k], noise.decays[k], root[0])  # Ŝ Φ'
            assign(gain[j], 0.0, gain[j, :0])
        _add_product(gain, propagated, filtered)  # Φ P̂
        _divide_rows_by_square(predicted, gain)  # C'

        for j in range(size):  # Ŝ (I - C Φ)', with the other sign
            combine(root[j], propagated[j], gain)
            add_multiple(root[j], -1.0, filtered[j])
        _add_product(covariance, root[:size], root[:size])

        count = 0
        for j in range(size):  # diag(√q) C'
            if noise.variances[k, j] > 0:
                assign(root[count], sqrt(noise.variances[k, j]), gain[j])
                count += 1
        _add_product(covariance, root[:count], root[:count])

        factors = noise.noise_factors[noise.first_factors[k] : noise.first_factors[k + 1]]
        for j in range(len(factors)):  # G'C'
            combine(root[j], factors[j], gain)
        _add_product(covariance, root[: len(factors)], root[: len(factors)])

        for j in range(size):  # Pˢ(k+1) C'
            combine(root[j], covariances[k + 1, j], gain)
        _add_product(covariance, gain, root[:size])


@kernel
def _add_product(out: Floats, left: Floats, right: Floats) -> None:
    """M <- M + A'B"""
    for i in range(len(out)):
        for at in range(0, out.shape[1], LANES):
            sums = read(out[i], at)
            for k in range(len(left)):
                sums = multiply_add(left[k, i], read(right[k], at), sums)
            write(out[i], at, sums)


@kernel
def _divide_rows_by_square(root: Floats, matrix: Floats) -> None:
    """M <- (S'S)⁻¹ M, by two triangular solves."""
    size = len(root)
    for j in range(size - 1, -1, -1):
        for at in range(0, size, LANES):
            sums = read(matrix[j], at)
            for i in range(size - 1, j, -1):
                sums = multiply_add(-root[i, j], read(matrix[i], at), sums)
            write(matrix[j], at, sums * (1 / root[j, j]))
    for j in range(size):
        for at in range(0, size, LANES):
            sums = read(matrix[j], at)
            for i in range(j):
                sums = multiply_add(-root[j, i], read(matrix[i], at), sums)
            write(matrix[j], at, sums * (1 / root[j, j]))
