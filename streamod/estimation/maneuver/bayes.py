"""How strongly whitened data favour an effect whose size is not known in advance.

A score is minus twice the log of a hypothesis's posterior odds against nothing having happened: below zero, it wins.
"""

from math import exp, log, log1p
from typing import NamedTuple

import numpy as np

from streamod.numerics.jit import Floats, kernel


class Regression(NamedTuple):
    """Batched over any leading axes of the normal equations."""

    scores: Floats
    coefficients: Floats
    covariances: Floats
    scales: Floats  # the likeliest of the prior's


def regress(gram: Floats, moment: Floats, scales: Floats, shape: Floats, misfit: float = 1.0) -> Regression:
    """Bayesian linear regression z = A c + e, from `gram` = A'A and `moment` = A'z (Bishop 2006).

    The coefficients have independent zero-mean priors with sigmas s D, where D is `shape` and s is one of `scales`,
    each as likely as the next. `misfit` is the variance m of e. With D A'A D / m = V diag(λ) V' and g = V' D A'z / m:

        score(s) = Σ ln(1 + λ s²) - g² / (λ + 1 / s²)
        C = D V diag(1 / (λ + 1 / s²)) V' D          c = C A'z / m

    The score is marginalised over the scales; c and its covariance C are those of the likeliest.
    """
    values, vectors = np.linalg.eigh(gram * (shape[:, None] * shape / misfit))
    size = len(shape)
    found = Regression(
        np.empty(gram.shape[:-2]), np.empty(gram.shape[:-1]), np.empty(gram.shape), np.empty(gram.shape[:-2])
    )
    _regress(
        values.reshape(-1, size),
        np.ascontiguousarray(vectors * shape[:, None]).reshape(-1, size, size),
        np.ascontiguousarray(moment / misfit).reshape(-1, size),
        np.array(scales, float),
        found.scores.reshape(-1),
        found.coefficients.reshape(-1, size),
        found.covariances.reshape(-1, size, size),
        found.scales.reshape(-1),
        np.empty(size + len(scales)),
    )
    return found._replace(scores=found.scores[()], scales=found.scales[()])


@kernel
def _regress(
    values: Floats,
    vectors: Floats,
    moments: Floats,
    scales: Floats,
    scores: Floats,
    coefficients: Floats,
    covariances: Floats,
    likeliest: Floats,
    work: Floats,
) -> None:
    """`regress` for each of a batch, from λ, D V and A'z / m."""
    size = values.shape[1]
    projections, by_scale = work[:size], work[size:]
    for n in range(len(values)):
        for j in range(size):
            values[n, j] = max(values[n, j], 1e-15 * values[n, size - 1])  # below that they are rounding
            projections[j] = 0.0
            for i in range(size):
                projections[j] += vectors[n, i, j] * moments[n, i]
        best = 0
        for k, scale in enumerate(scales):
            by_scale[k] = 0.0
            for j in range(size):
                by_scale[k] += log1p(values[n, j] * scale**2) - projections[j] ** 2 / (values[n, j] + 1 / scale**2)
            best = k if by_scale[k] < by_scale[best] else best
        odds = 0.0
        for score in by_scale:
            odds += exp((by_scale[best] - score) / 2)
        scores[n] = by_scale[best] - 2 * log(odds / len(scales))
        likeliest[n] = scales[best]
        for i in range(size):
            coefficients[n, i] = 0.0
            for other in range(size):
                covariances[n, i, other] = 0.0
            for j in range(size):
                weighted = vectors[n, i, j] / (values[n, j] + 1 / scales[best] ** 2)
                coefficients[n, i] += weighted * projections[j]
                for other in range(size):
                    covariances[n, i, other] += weighted * vectors[n, other, j]


def pooled(scores: Floats) -> Floats:
    """The score of any one of the hypotheses along the last axis being true: -2 ln Σ exp(-score / 2)."""
    lowest = scores.min(axis=-1)
    return np.asarray(lowest - 2 * np.log(np.exp((lowest[..., None] - scores) / 2).sum(axis=-1)))
