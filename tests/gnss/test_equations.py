"""An epoch's equations, and the filter and the smoother on them, against finite differences and plain least squares."""

from functools import cache

import numpy as np
import pytest

from streamod import Engine
from streamod.engine.dispatcher import tracks_of
from streamod.estimation.iterated import linearised
from streamod.estimation.model.arc import ReferenceTrajectory
from streamod.estimation.model.epoch import CLOCK_SIGMA_M
from streamod.estimation.model.state import ABSENT
from streamod.estimation.sequential import ekf
from streamod.estimation.sequential.driver import run_filter
from streamod.numerics.square_root import renew, triangular_root
from tests.engine.missions import configured
from tests.gnss.flights import flown


@cache
def solution():
    """Of four minutes, from the state after the first ten. Some arcs end and others begin."""
    simulation = flown(0.235, every_s=20.0, frequencies=1, systems="GE", slips_per_hour=8.0, flagged_share=1.0)
    engine = Engine(configured(simulation, objects={"SAT": {"antenna_sigma_m": 0.3}}))
    engine.feed(simulation.measurements)
    window = tracks_of(engine)[1][0].tracker.window
    return window.solve(window.saved_states[-1])


def test_renewing_a_column_leaves_the_covariance_of_the_others():
    factor = np.random.default_rng(0).normal(size=(20, 13))
    for column in (0, 5, 12):
        root, expected = triangular_root(factor), factor.T @ factor
        renew(root, column, 9.0, np.empty((1, 13)))
        expected[column] = expected[:, column] = 9.0 * np.eye(13)[column]
        np.testing.assert_allclose(root.T @ root, expected, atol=1e-12)
        assert not np.triu(root, 1).any()


def test_the_partials_are_the_finite_differences():
    """Within an epoch, since another pivot only moves its clock."""
    base = solution()
    steps, rows = base.model.steps, base.model.rows
    own = np.flatnonzero((base.row_times_ns == base.row_times_ns[-1]) & rows.design.any(axis=1))

    def residuals(column, change):
        states = steps.references.copy()
        states[-1, column] += change
        return linearised(
            base.problem, base.system, ReferenceTrajectory(steps.nodes_ns[:-1], states)
        ).model.rows.residuals

    for column in (*range(6), *range(base.system.dynamic_size, base.system.size)):
        change = 0.01 if column in (3, 4, 5) else 1.0
        found = (residuals(column, -change) - residuals(column, change))[own] / (2 * change)
        expected = rows.design[own, column]
        np.testing.assert_allclose(found - found[0], expected - expected[0], atol=2e-4 * max(1, np.ptp(expected)))


def as_one_regression(base):
    """Each node's and each row's state as a linear function of all the noises; and the rows' covariance."""
    steps, rows, noise = base.model.steps, base.model.rows, base.forward.noise
    size = base.system.size
    mean, factor = base.problem.prior.mean - steps.references[0], base.problem.prior.root.T
    width = size + len(rows.residuals) * 2 + size * len(steps.references)
    factor, free = np.pad(factor, ((0, 0), (0, width - size))), iter(range(size, width))
    predicted, design, nodes = [], [], []
    for k in range(len(steps.references)):
        for row in range(steps.first_rows[k], steps.first_rows[k + 1]):
            renewed = [(rows.clocks[row], CLOCK_SIGMA_M)] if rows.clocks[row] != ABSENT else []
            if (column := rows.new_arcs[row]) != ABSENT:
                process = base.system.noises[base.system.column_noises[column]]
                renewed.append((column, 1e5 if np.isinf(process["tau_s"]) else np.sqrt(process["variance"])))
            for column, sigma in renewed:
                mean[column], factor[column] = -steps.references[k, column], sigma * np.eye(width)[next(free)]
            predicted.append(rows.design[row] @ mean)
            design.append(rows.design[row] @ factor)
        nodes.append((mean.copy(), factor.copy()))
        if k + 1 < len(steps.references):
            transition = np.diag(noise.decays[k])
            transition[:6] = np.pad(steps.transitions[k], ((0, 0), (0, size - base.system.dynamic_size)))
            arrival = np.append(steps.arrivals[k], (noise.decays[k] * steps.references[k])[6:])
            mean, factor = transition @ mean + arrival - steps.references[k + 1], transition @ factor
            factor[np.arange(size), [next(free) for _ in range(size)]] = np.sqrt(noise.variances[k])
    return rows.residuals - predicted, np.array(design), nodes


def test_the_smoother_is_least_squares_with_a_clock_for_each_epoch_and_a_bias_for_each_arc():
    base = solution()
    assert np.sum(base.model.rows.new_arcs != ABSENT) > 2 and base.forward.used.all()
    residuals, design, nodes = as_one_regression(base)
    sigmas = np.sqrt(base.forward.variances)
    q, _ = np.linalg.qr(whole := np.vstack([design / sigmas[:, None], np.eye(design.shape[1])]))
    noises = np.linalg.lstsq(whole, np.append(residuals / sigmas, np.zeros(design.shape[1])), rcond=None)[0]
    np.testing.assert_allclose(base.offsets[:, :6], [(mean + factor @ noises)[:6] for mean, factor in nodes], atol=1e-6)
    # Each row against all the others, and a column with all that the filter estimates taken out.
    redundancies = 1 - np.sum(q[: len(sigmas)] ** 2, axis=1)
    np.testing.assert_allclose(base.disturbances.row_information * sigmas**2, redundancies, atol=1e-6)
    np.testing.assert_allclose(base.disturbances.row_scores * sigmas**2, residuals - design @ noises, atol=1e-6)
    column = np.random.default_rng(0).normal(size=len(sigmas))
    left = np.sum((column / sigmas) ** 2) - np.sum((q[: len(sigmas)].T @ (column / sigmas)) ** 2)
    assert np.sum(base.whitened(column) ** 2) == pytest.approx(left, rel=1e-6)


def test_the_live_filter_ends_where_the_forward_pass_does():
    base = solution()
    problem, system = base.problem, base.system
    state = ekf.FilterState.at(system, *problem.prior, problem.relinearisation_m)
    outcomes = np.zeros(len(problem.observations), ekf.OUTCOME)
    run = run_filter(
        system, problem.environment, state, ekf.Workspace.for_system(system), problem.observations, outcomes
    )
    assert run.done == len(outcomes) and outcomes["accepted"].all()
    _, mean, root = state.prior()
    np.testing.assert_allclose(mean[:6], base.reference_trajectory.states[-1, :6], rtol=0, atol=1e-3)
    expected = base.forward.filtered_root(-1)[:, :6]
    np.testing.assert_allclose(root[:, :6].T @ root[:, :6], expected.T @ expected, rtol=1e-3, atol=1e-9)
    assert outcomes["deviance"].sum() == pytest.approx(base.forward.deviance(), abs=0.1)
