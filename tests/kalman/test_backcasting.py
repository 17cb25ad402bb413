import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import bayessir
import kalman
from kalman.batch import prepare
from kalman.least_squares.backcasting import Window
from kalman.outputs import Linearisation
from tests.support import LINEAR, SIR, SIR_VALUES, F, H

START = {"I_start": 200, "A_start": 200, "E_start": 1000, "phi_start": 500, "model_sd": 0}
MODEL = bayessir.sources.initialization(**START, sd_cases=3)
SPACE, VALUES = MODEL.state_space, MODEL.parameters


def test_omega_is_the_covariance_of_simulated_errors():
    day, inputs = 3, np.zeros((9, 2))
    truth = bayessir.simulate(MODEL, 8, 6000, seed=1)
    x, y = truth["states"].sel(state=list(SPACE.states)).values, truth["observed"].values[..., 0]
    window = Window(SPACE, prepare(SPACE, y[0], VALUES, inputs), day, 0, 0.0)
    root, errors = window.noise_root(x.mean(axis=0)), y - x[:, day] @ window.regressors.T
    scale = np.outer(*[np.linalg.norm(root, axis=1)] * 2)
    assert_allclose(np.cov(errors.T) / scale, root @ root.T / scale, atol=0.07)


@pytest.mark.parametrize("method", ["ols", "nnls", "nls"])
def test_a_noise_free_series_gives_its_state_back(method):
    path = np.array([np.linalg.matrix_power(F, k) @ [3.0, 2.0, 4.0] for k in range(9)])
    found = kalman.backcast(LINEAR, path @ H.T, day=4, method=method)
    assert found.status == "ok"
    assert_allclose(found.mean, path[4], rtol=1e-8)


def test_nls_from_the_first_day_is_the_smoother_with_a_flat_prior():
    y = np.array(
        [H @ np.linalg.matrix_power(F, k) @ [9.0, 8.0, 7.0] for k in range(9)]
    ) + np.random.default_rng(0).normal(size=(9, 2))
    found, smoothed = kalman.backcast(LINEAR, y, day=0), kalman.smooth(LINEAR, y, cov=1e8 * np.eye(3))
    assert_allclose(found.mean, smoothed.mean[0], rtol=1e-5)
    assert_allclose(found.cov, smoothed.cov[0], rtol=1e-4)


def test_the_safeguards():
    y = bayessir.simulate(MODEL, 42, seed=2)["observed"].values[0]
    options = {"day": 30, "inputs": np.zeros((43, 2))}
    assert kalman.backcast(SPACE, y, VALUES, first=19, **options).truncated == 0
    assert kalman.backcast(SPACE, y, VALUES, first=19, truncate=0.2, **options).truncated == 1
    whole = kalman.backcast(SPACE, y, VALUES, method="nnls", **options)
    assert whole.truncated == 1
    assert (whole.mean >= 0).all()
    y[22:] = np.nan
    assert kalman.backcast(SPACE, y, VALUES, first=19, **options).status == "too-few-observations"


def test_an_unobservable_model_names_its_states():
    assert kalman.observability(SPACE, VALUES).observable
    twins = VALUES | {"F1": 0}
    assert kalman.observability(SPACE, twins).confounded == ("I", "A")
    assert (
        kalman.backcast(SPACE, np.arange(20.0), twins, day=5, inputs=np.zeros((20, 2))).status
        == "unobservable"
    )


def test_a_nonlinear_model_is_refused():
    with pytest.raises(kalman.InputError, match="linear"):
        kalman.backcast(SIR, np.zeros(9), SIR_VALUES, day=3)


@pytest.mark.parametrize("truncate", [0.0, 0.2])
def test_the_covariance_is_that_of_simulated_errors_though_phi_has_a_condition_of_1e11(truncate):
    truth = bayessir.simulate(MODEL, 42, 400, seed=3)
    options = {"day": 30, "first": 19, "truncate": truncate, "inputs": np.zeros((43, 2))}
    found = kalman.backcast(SPACE, truth["observed"].values, VALUES, method="ols", **options)
    errors = found.mean - truth["states"].sel(time=30, state=list(SPACE.states)).values
    whitened = np.linalg.solve(np.linalg.cholesky(found.cov), errors[..., None])[..., 0]
    assert_allclose(whitened.T @ whitened / len(errors), np.eye(5), atol=0.25)


def test_the_exact_step_is_the_matrix_exponential():
    def transition(step):
        space = bayessir.sources.initialization(step=step).state_space
        theta = prepare(space, np.zeros(2), VALUES, np.zeros((2, 2))).theta
        return Linearisation(space, np.ones((1, 1, 5)), theta, np.zeros((1, 1, 2))).F[0, 0]

    people = np.array([name != "phi" for name in SPACE.states])  # the pressure moves once a day
    generator = (transition("euler") - np.eye(5)) * people[:, None]
    assert_allclose(transition("exact")[people], linalg.expm(generator)[people], atol=1e-12)
    assert_allclose(transition("exact")[~people], transition("euler")[~people])
