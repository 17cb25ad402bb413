import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from kalman.batch import prepare
from kalman.gaussian import iterated, likelihood
from tests.support import SIR, SIR_VALUES, differences, sir_path, sir_series

DAYS = 40
Y = sir_series(DAYS)[1]
Y[7] = np.nan
BATCH = prepare(SIR, Y, SIR_VALUES, None)


def residuals(v):
    return np.concatenate([v, np.nan_to_num(Y - sir_path(v.reshape(-1, 2))[:, 1]) / SIR_VALUES["sd"]])


def test_the_gradient_matches_finite_differences():
    _, gradient = likelihood.log_likelihood_and_gradient(SIR, BATCH)
    expected = differences(
        lambda theta: likelihood.log_likelihood(SIR, BATCH.at(theta[None]))[0], BATCH.theta[0], 1e-7
    )
    assert_allclose(gradient[0], expected, rtol=1e-5)


def test_the_iterated_smoother_is_a_dense_least_squares_solve():
    dense = optimize.least_squares(
        residuals, np.zeros(2 * DAYS), "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    mode = iterated.find_mode(SIR, BATCH, tolerance=1e-13)
    assert mode.converged.all()
    assert_allclose(mode.v.ravel(), dense.x, atol=1e-5)
    slopes = differences(lambda v: sir_path(v.reshape(-1, 2)), dense.x)
    expected = slopes @ np.linalg.inv(dense.jac.T @ dense.jac) @ slopes.mT
    _, cov = iterated.derived_moments(SIR, BATCH, mode, [0], np.zeros((1, 1, 1)))
    assert_allclose(cov[0], expected, rtol=1e-3, atol=1e-12)


def test_bands_with_parameter_uncertainty_match_joint_draws():
    rng, mode = np.random.default_rng(0), iterated.find_mode(SIR, BATCH)
    _, cov = iterated.derived_moments(SIR, BATCH, mode, [0], np.full((1, 1, 1), 0.02))
    theta = np.tile(BATCH.theta, (4000, 1))
    theta[:, 0] += 0.02 * rng.standard_normal(4000)
    draws = iterated.draw_states(SIR, BATCH.at(theta), rng)
    assert_allclose(draws.std(axis=0)[1:, 1], np.sqrt(cov[0, 1:, 1, 1]), rtol=0.08)
