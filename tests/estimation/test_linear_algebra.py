"""The forward pass, the smoother and their by-products, against filterpy and against dense least squares."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, rts_smoother

from streamod import Engine
from streamod.estimation.editing import chi_square
from streamod.estimation.iterated import linearised
from streamod.estimation.sequential.forward_pass import whiten
from streamod.estimation.sequential.smoother import smoothed_covariances
from streamod.numerics.square_root import (
    measurement_update,
    project,
    time_update_root,
    time_update_workspace,
    triangular_root,
)
from tests.engine.missions import burn, fixes, satellite, simulate


@pytest.fixture(scope="module")
def solution():
    simulation = simulate(
        satellite(burn(600.0, 100.0, (0.1, 0.5, 0.0)), first_guess_sigma_m=30.0), fixes(every_s=25.0), 0.4
    )
    engine = Engine(simulation.config)
    engine.feed(simulation.measurements)
    window = engine._tracks["SAT"].tracker.window
    apriori = window.saved_states[0]
    used = window.problem(apriori).used
    used[[7, 30]] = False
    assert len(window.system.impulses)
    return linearised(window.problem(apriori), window.system, window.reference_trajectory, used)


def dense_steps(solution):
    """Each step's transition, noise and offset, scaled so that the prior's sigmas are one."""
    steps, noise, scale = (
        solution.model.steps,
        solution.forward.noise,
        np.linalg.norm(solution.problem.prior.root, axis=0),
    )
    for k in range(len(steps.references) - 1):
        transition = np.diag(noise.decays[k])
        transition[:6, : steps.transitions.shape[2]] = steps.transitions[k]
        noise_factors = noise.noise_factors[noise.first_factors[k] : noise.first_factors[k + 1]]
        drift = np.append(steps.arrivals[k], (noise.decays[k] * steps.references[k])[6:]) - steps.references[k + 1]
        added = np.diag(noise.variances[k]) + noise_factors.T @ noise_factors
        yield transition * scale / scale[:, None], added / np.outer(scale, scale), drift / scale


def test_filter_and_smoother_agree_with_filterpy(solution):
    model, run, prior = solution.model, solution.forward, solution.problem.prior
    scale, steps = np.linalg.norm(prior.root, axis=0), list(dense_steps(solution))
    oracle = KalmanFilter(len(scale), 1)
    oracle.x, oracle.P = (
        (prior.mean - model.steps.references[0]) / scale,
        prior.root.T @ prior.root / np.outer(scale, scale),
    )
    means, covariances, drifted = [], [], [np.zeros(len(scale))]
    for k in range(len(model.steps.references)):
        if k:
            transition, added, drift = steps[k - 1]
            oracle.predict(u=drift, B=np.eye(len(scale)), F=transition, Q=added)
            drifted.append(transition @ drifted[-1] + drift)
        for row in range(*model.steps.first_rows[k : k + 2]):
            if run.used[row]:
                oracle.update(model.rows.residuals[row], R=run.variances[row], H=(model.rows.design[row] * scale)[None])
        means.append(oracle.x.copy())
        covariances.append(oracle.P.copy())
    assert run.filtered_means / scale == pytest.approx(np.array(means), abs=1e-5)
    roots = np.array([run.filtered_root(k) for k in range(len(means))])
    ours = roots.mT @ roots / np.outer(scale, scale)
    assert ours == pytest.approx(np.array(covariances), rel=1e-4, abs=1e-7)

    transitions, noises, _ = zip(*steps, steps[-1], strict=True)
    smooth, smooth_covariances, *_ = rts_smoother(np.array(means) - drifted, np.array(covariances), transitions, noises)
    sigmas = np.sqrt(np.einsum("kii->ki", smooth_covariances))
    assert np.abs((solution.offsets / scale - smooth - drifted) / sigmas).max() < 1e-2
    assert np.sqrt(np.einsum("kii->ki", smoothed_covariances(model, run))) / scale == pytest.approx(sigmas, rel=1e-2)


def dense_covariance(solution):
    """Of all the rows together."""
    model, root = solution.model, solution.problem.prior.root
    scale = np.linalg.norm(root, axis=0)
    factor, factors = root.T / scale[:, None], []
    for k, (transition, added, _) in enumerate(
        [(np.eye(len(scale)), np.zeros((len(scale),) * 2), 0), *dense_steps(solution)]
    ):
        values, vectors = np.linalg.eigh(added)
        factor = np.hstack([transition @ factor, vectors * np.sqrt(np.maximum(values, 0))])
        factors += list(model.rows.design[slice(*model.steps.first_rows[k : k + 2])] * scale @ factor)
    padded = np.array([np.pad(row, (0, factor.shape[1] - len(row))) for row in factors])
    return padded @ padded.T + np.diag(solution.forward.variances)


def test_whitening_is_generalised_least_squares(solution):
    used, columns = solution.forward.used, np.random.default_rng(0).normal(size=(len(solution.forward.used), 3))
    whitened = whiten(solution.model, solution.forward, columns)
    expected = columns[used].T @ np.linalg.solve(dense_covariance(solution)[np.ix_(used, used)], columns[used])
    assert whitened.T @ whitened == pytest.approx(expected, rel=1e-4)


def test_disturbances_give_each_rows_variance_from_all_the_others(solution):
    used, covariance = solution.forward.used, dense_covariance(solution)
    inverse, information = np.linalg.inv(covariance[np.ix_(used, used)]), solution.disturbances.row_information
    assert information[used] == pytest.approx(np.diag(inverse), rel=1e-4)
    across = covariance[np.ix_(~used, used)]
    assert 1 / information[~used] == pytest.approx(
        np.diag(covariance)[~used] - np.diag(across @ inverse @ across.T), rel=1e-3
    )


@pytest.mark.parametrize("seed", range(20))
def test_square_root_steps_match_the_covariance_form(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(8, 30))
    root = triangular_root(random.normal(size=(size, size)))
    covariance, transition, decay = root.T @ root, random.normal(size=(6, 8)), random.random(size).round(1)
    variance, noise_factors = random.random(size).round(1), random.normal(size=(seed % 3, size))
    dense = np.diag(decay)
    dense[:6] = np.pad(transition, ((0, 0), (0, size - 8)))
    time_update_root(
        root, transition, decay, variance, noise_factors, time_update_workspace(size, 8, len(noise_factors))
    )
    covariance = dense @ covariance @ dense.T + np.diag(variance) + noise_factors.T @ noise_factors
    assert not np.triu(root, 1).any()
    assert root.T @ root == pytest.approx(covariance, abs=1e-9)

    rows, projected, innovations = random.normal(size=(3, size)), np.zeros((3, size)), random.normal(size=3)
    for row, out in zip(rows, projected, strict=True):
        project(root, row, out)
    total = rows @ covariance @ rows.T + 0.5 * np.eye(3)
    assert chi_square(projected, np.full(3, 0.5), innovations, 3) == pytest.approx(
        innovations @ np.linalg.solve(total, innovations)
    )
    gain = np.empty(size)
    assert measurement_update(root, projected[0], 0.5, gain, np.empty((2, size))) == pytest.approx(total[0, 0])
    assert gain == pytest.approx(covariance @ rows[0] / total[0, 0])
    assert root.T @ root == pytest.approx(covariance - total[0, 0] * np.outer(gain, gain), abs=1e-9)
