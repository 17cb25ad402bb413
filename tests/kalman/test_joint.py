import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalman
from kalman.batch import prepare
from kalman.bounds import noise_information
from tests.support import LINEAR, SIR, SIR_PRIOR, SIR_VALUES, differences, sir_path, sir_series

RATES = ["beta", "gamma"]
WILD = SIR_VALUES | {"beta": 0.5, "gamma": 0.05}


def textbook_wls(path, eta):
    information, score = np.zeros((2, 2)), np.zeros(2)
    for (s, i), change in zip(path[:-1], np.diff(path, axis=0), strict=True):
        regressors = np.array([[-s * i, 0], [s * i, -i]])
        cov = regressors @ np.diag([0.04, 0.012]) ** 2 @ regressors.T
        weight = np.eye(2) if eta is None else np.linalg.inv(cov + eta * np.eye(2))
        information, score = (
            information + regressors.T @ weight @ regressors,
            score + regressors.T @ weight @ change,
        )
    return np.linalg.solve(information, score), np.linalg.inv(information)


@pytest.mark.parametrize("eta", [None, 0.0, 1e-6])
def test_wls_is_equations_14_and_15(eta):
    path, _ = sir_series(80)
    found, (mean, cov) = kalman.wls(SIR, path, WILD, RATES, eta=eta), textbook_wls(path, eta)
    assert_allclose(found.mean, mean, rtol=1e-8)
    if eta is not None:
        assert_allclose(found.cov, cov, rtol=1e-7, atol=1e-16)


def test_iterative_wls_ends_at_its_fixed_point():
    _, y = sir_series(200)
    found = kalman.iterative_wls(SIR, y, WILD, RATES, eta=1e-6, **SIR_PRIOR)
    assert found.status == "ok"
    assert_allclose(found.mean, textbook_wls(found.states.mean, 1e-6)[0], rtol=1e-4)
    assert (
        kalman.iterative_wls(SIR, y, WILD, RATES, eta=1e-6, iterations=2, **SIR_PRIOR).status
        == "not-converged"
    )


def test_no_infected_leaves_the_rates_unidentifiable():
    assert kalman.wls(SIR, np.tile([1.0, 0.0], (9, 1)), WILD, RATES, eta=1e-6).status == "unidentifiable"


def test_augmenting_a_linear_model_is_bayesian_regression():
    model = kalman.StateSpaceModel(
        ["x"], lambda x, theta, v, u: [x.x + theta.slope], lambda x, *_: [kalman.Normal(x.x, 2)], ["slope"]
    )
    y, design = (
        np.random.default_rng(0).normal(np.arange(12), 2),
        np.vander(np.arange(12.0), 2, increasing=True),
    )
    cov = np.linalg.inv(design.T @ design / 4 + np.diag([1 / 9, 1 / 0.25]))
    found = kalman.augmented(model, y, {"slope": 0}, ["slope"], mean=[0], cov=[[9]], sd=[0.5])
    assert_allclose([found.mean[0], found.cov[0, 0]], [(cov @ design.T @ y / 4)[1], cov[1, 1]])


def test_the_reference_case(shared):
    reference = json.loads((shared / "reference/prevalence_case.json").read_text())
    y = np.loadtxt(shared / "reference/prevalence_case.csv", delimiter=",", skiprows=1)[:, 1] / 1e7
    smoothed = kalman.smooth(SIR, y, SIR_VALUES, **SIR_PRIOR)
    assert_allclose(smoothed.log_likelihood, reference["known_parameters"]["log_likelihood"], rtol=1e-6)
    for day, expected in reference["known_parameters"]["smoothed"].items():
        assert_allclose(smoothed.mean[int(day)], expected["mean"], rtol=1e-6)
        assert_allclose(smoothed.cov[int(day)], expected["cov"], rtol=1e-6)
    for name, found in (
        ("iterative_wls", kalman.iterative_wls(SIR, y, WILD, RATES, eta=1e-6, **SIR_PRIOR)),
        ("augmented", kalman.augmented(SIR, y, WILD, RATES, sd=[0.23, 0.029], **SIR_PRIOR)),
    ):
        assert_allclose(found.mean, reference[name]["beta_gamma"], rtol=1e-6)
        assert_allclose(found.cov, reference[name]["cov"], rtol=1e-6)


def test_the_bound_of_a_linear_model_is_the_filter_covariance():
    bound = kalman.crlb(LINEAR, np.zeros((10, 3)), cov=np.eye(3))
    assert_allclose(bound.cov, kalman.filter(LINEAR, np.zeros((10, 2)), cov=np.eye(3)).cov, atol=1e-12)


def test_the_bound_is_recursion_19():
    path, _ = sir_series(100)
    bound = kalman.crlb(SIR, path, SIR_VALUES, RATES, cov=SIR_PRIOR["cov"], sd=[0.23, 0.029])
    P, (beta, gamma, q_s, q_i, sd, _) = np.diag([0.02, 0.02, 0.23, 0.029]) ** 2, SIR_VALUES.values()
    for k, (s, i) in enumerate(path):
        P = P - np.outer(P[1], P[1]) / (P[1, 1] + sd**2)
        assert_allclose(bound.cov[k], P, rtol=1e-6, atol=1e-18)
        J = np.eye(4)
        J[:2] = [[1 - beta * i, -beta * s, -s * i, 0], [beta * i, 1 + beta * s - gamma, s * i, -i]]
        noise = np.array([[-q_s * s * i, 0], [q_s * s * i, -q_i * i], [0, 0], [0, 0]])
        P = J @ P @ J.T + noise @ noise.T
    assert bound.identifiable.all()


def test_rates_are_not_identifiable_without_an_outbreak():
    bound = kalman.crlb(
        SIR, np.tile([1.0, 0.0], (30, 1)), SIR_VALUES, RATES, cov=SIR_PRIOR["cov"], sd=[0.2, 0.03]
    )
    assert not bound.identifiable[2:].any()


def test_noise_information_matches_finite_differences():
    v = np.random.default_rng(0).standard_normal((12, 2))
    slopes = differences(
        lambda p: sir_path(p[2:].reshape(12, 2), beta=p[0], i0=p[1])[:, 1],
        np.array([0.2256, 0.0109, *v.ravel()]),
    )
    found = noise_information(SIR, prepare(SIR, np.zeros(12), SIR_VALUES, None), v[None], [0, 5])
    assert_allclose(found[0], slopes.T @ slopes / SIR_VALUES["sd"] ** 2, rtol=1e-5, atol=1e-9)
