"""Noise levels from the data: restricted maximum likelihood, with the defaults as weak priors.

Each variance is rescaled by what the smoother attributes to its source over what it expected to: the variance
components of Förstner (1979), which serve process noise and sensors alike.
"""

import numpy as np

from streamod.estimation.linear import LinearModel
from streamod.estimation.sweep import Disturbances, Sweep
from streamod.estimation.system import System
from streamod.kernels import Floats, Records

# How many degrees of freedom a default is worth. A stated sigma is better founded than a guess at unknown forces.
PROCESS_PRIOR_WEIGHT, SENSOR_PRIOR_WEIGHT = 0.5, 5.0
MEDIAN_CHI_SQUARE = 0.455
LEAST_ROWS = 8


def retuned(system: System, model: LinearModel, run: Sweep, found: Disturbances) -> Records:
    """The system's noises after one round."""
    noises = system.noises.copy()
    signals = np.einsum("kj,kj->j", run.noise.variances, found.jump_scores**2)
    freedoms = np.einsum("kj,kj->j", run.noise.variances, found.jump_information)
    white_fixes = set(system.channels["noises"][system.channels["fix_error_column"] >= 0, :3].ravel())
    for index in np.flatnonzero(noises["tune_variance"]):
        noise, columns, rows = noises[index], system.column_noises == index, model.rows.noises == index
        if columns.any():
            _rescale(noise, signals[columns].sum(), freedoms[columns].sum(), PROCESS_PRIOR_WEIGHT)
        elif rows.any():
            scores, information, used = found.row_scores[rows], found.row_information[rows], run.used[rows]
            standardised, variances = scores / np.sqrt(information), run.variances[rows][used]
            if (excess := _hidden_excess(standardised, 1 - used.mean())) > 2:
                noise["variance"] *= excess
                continue
            _rescale(noise, variances @ scores[used] ** 2, variances @ information[used], SENSOR_PRIOR_WEIGHT)
            if index not in white_fixes and noise["variance"] < noise["default_variance"]:
                # A stated sigma may allow for slow errors, so go below it only as far as the residuals are white.
                noise["variance"] = min(noise["variance"] * _redness(standardised[used]), noise["default_variance"])
    return noises


def prior_deviance(noises: Records) -> float:
    """What the priors on the correlation times charge: a factor of e is one sigma."""
    tuned = noises[noises["tune_tau"]]
    return float(np.sum(np.log(tuned["tau_s"] / tuned["default_tau_s"]) ** 2))


def _rescale(noise: Records, signal: float, freedom: float, prior_weight: float) -> None:
    noise["evidence"] = max(freedom, 0.0) + prior_weight
    noise["variance"] = (noise["variance"] * signal + noise["default_variance"] * prior_weight) / noise["evidence"]


def _hidden_excess(standardised: Floats, rejected_share: float) -> float:
    """The variance of scatter that the gate is cutting off. Noise is as rough as it is large; a burn is smooth."""
    if len(standardised) < LEAST_ROWS or rejected_share < 0.1:
        return 1.0
    size, roughness = np.median(standardised**2), np.median(np.diff(standardised, 2) ** 2) / 6
    return float(min(size, roughness) / MEDIAN_CHI_SQUARE) if roughness > size / 4 else 1.0


def _redness(standardised: Floats) -> float:
    """The long-run variance over the plain one, from as much of the first autocorrelation as is significant."""
    if len(standardised) < LEAST_ROWS or not standardised.any():
        return 1.0
    correlation = standardised[1:] @ standardised[:-1] / (standardised @ standardised)
    significant = max(correlation - 2 / np.sqrt(len(standardised)), 0.0)
    return float((1 + significant) / (1 - significant))
