"""The autocorrelation factor: by how much correlated residuals overstate their information.

The mean of n values of variance s² and autocorrelations cₖ has variance f s² / n, where

    f = 1 + 2 Σₖ cₖ.

White noise gives sample autocorrelations of sigma 1 / √n, so each is first reduced by twice that. The two estimates
differ in how many lags they can trust. The smoother's window is short, and its process noise takes up the slow part of
an error, so it has only the first. A fit of a whole arc leaves slow errors in its residuals, and sums them all.
"""

import numpy as np

from streamod.numerics.jit import Floats

MIN_ROWS = 8


def first_lag_factor(residuals: Floats) -> float:
    """f = (1 + c₁) / (1 - c₁), which is the sum for a first-order Gauss-Markov process, whose cₖ = c₁ᵏ."""
    if len(residuals) < MIN_ROWS or not residuals.any():
        return 1.0
    correlation = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
    significant = max(correlation - _chance_level(residuals), 0.0)
    return (1 + significant) / (1 - significant)


def summed_lags_factor(residuals: Floats) -> float:
    """f = 1 + 2 Σₖ cₖ, up to the first lag that is not significant."""
    if residuals[1:] @ residuals[:-1] <= _chance_level(residuals) * (residuals @ residuals):
        return 1.0
    padded_length = 2 * len(residuals)  # so that the circular correlation does not wrap
    power = np.abs(np.fft.rfft(residuals, padded_length)) ** 2
    products = np.fft.irfft(power, padded_length)[: len(residuals)]
    correlations = products[1:] / max(products[0], 1e-30) - _chance_level(residuals)
    significant = np.logical_and.accumulate(correlations > 0)
    return float(1 + 2 * correlations[significant].sum())


def _chance_level(residuals: Floats) -> float:
    return float(2 / np.sqrt(len(residuals)))
