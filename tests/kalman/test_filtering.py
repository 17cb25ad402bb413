import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kalman
from tests.support import LINEAR, SD, SIR, SIR_PRIOR, SIR_VALUES, F, G, H, dense_conditioning, sir_series

MEAN, COV = np.array([1.0, 0.0, 2.0]), np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 1.5]])


def gappy(times=15):
    y = np.random.default_rng(1).normal(size=(times, 2))
    y[3], y[6, 0], y[-1, 1] = np.nan, np.nan, np.nan
    return y


@pytest.mark.parametrize("cov", [COV, np.outer(MEAN, MEAN), np.zeros((3, 3))])
def test_smoother_is_dense_conditioning(cov):
    found = kalman.smooth(LINEAR, gappy(), mean=MEAN, cov=cov)
    expected = dense_conditioning(F, G @ G.T, H, np.diag(SD**2), MEAN, cov, gappy())
    for ours, theirs in zip((found.mean, found.cov, found.log_likelihood), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


def test_filter_matches_statsmodels():
    peer = KalmanSmoother(
        2, 3, 2, design=H, obs_cov=np.diag(SD**2), transition=F, selection=G, state_cov=np.eye(2)
    )
    peer.bind(gappy())
    peer.initialize_known(MEAN, COV)
    theirs, ours = peer.filter(), kalman.filter(LINEAR, gappy(), mean=MEAN, cov=COV)
    assert_allclose(ours.mean, theirs.filtered_state.T, atol=1e-10)
    assert_allclose(ours.cov, theirs.filtered_state_cov.transpose(2, 0, 1), atol=1e-10)
    assert_allclose(ours.log_likelihood, theirs.llf)


def test_extended_filter_matches_filterpy():
    _, y = sir_series(120)
    ours, peer = kalman.filter(SIR, y, SIR_VALUES, **SIR_PRIOR), ExtendedKalmanFilter(2, 1)
    beta, gamma, q_s, q_i, sd, _ = SIR_VALUES.values()
    peer.x, peer.P, peer.R = np.array([1.0, 0.0]), SIR_PRIOR["cov"].copy(), np.array([[sd**2]])
    for k, value in enumerate(y):
        peer.update(np.array([value]), lambda x: np.array([[0.0, 1.0]]), lambda x: x[1:])
        assert_allclose(ours.mean[k], peer.x, rtol=1e-9)
        assert_allclose(ours.cov[k], peer.P, rtol=1e-8, atol=1e-20)
        assert_allclose(
            [ours.innovations[k, 0], ours.innovation_variances[k, 0]], [peer.y[0], peer.S[0, 0]], rtol=1e-8
        )
        s, i = peer.x
        noise = np.array([[-q_s * s * i, 0], [q_s * s * i, -q_i * i]])
        peer.F, peer.Q = (
            np.array([[1 - beta * i, -beta * s], [beta * i, 1 + beta * s - gamma]]),
            noise @ noise.T,
        )
        peer.predict()
        peer.x = np.array([s - beta * s * i, i + beta * s * i - gamma * i])


def test_a_threaded_batch_equals_its_single_series():
    y = np.stack([sir_series(200, seed)[1] for seed in range(3)] * 60)[..., None]
    batch = kalman.smooth(SIR, y, SIR_VALUES, **SIR_PRIOR)
    for row in (0, 91, 179):
        assert np.array_equal(batch.cov[row], kalman.smooth(SIR, y[row], SIR_VALUES, **SIR_PRIOR).cov)


@pytest.mark.parametrize(
    ("family", "density"),
    [
        (lambda rate: kalman.Poisson(rate), lambda rate: stats.poisson.pmf(30, rate)),
        (lambda rate: kalman.NegativeBinomial(rate, 8), lambda rate: stats.nbinom.pmf(30, 8, 8 / (8 + rate))),
        (
            lambda rate: kalman.Binomial(rate / (rate + 50), 80),
            lambda rate: stats.binom.pmf(30, 80, rate / (rate + 50)),
        ),
    ],
)
def test_a_count_update_is_close_to_quadrature(family, density):
    import casadi

    model = kalman.StateSpaceModel(
        ["log_rate"], lambda x, *_: [x[0]], lambda x, *_: [family(casadi.exp(x[0]))]
    )
    found, grid = kalman.filter(model, [30], mean=[3.0], cov=[[0.09]]), np.linspace(0, 6, 4001)
    weights = stats.norm.pdf(grid, 3, 0.3) * density(np.exp(grid))
    mass = integrate.trapezoid(weights, grid)
    assert found.log_likelihood == pytest.approx(np.log(mass), abs=0.01)
    assert found.mean[0, 0] == pytest.approx(integrate.trapezoid(weights * grid, grid) / mass, abs=0.015)


def test_divergence_has_a_status():
    assert kalman.filter(SIR, np.full(60, np.nan), SIR_VALUES | {"beta": 1e3}).status == "diverged"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": []}, "at least one time"),
        ({"observations": [np.inf]}, "infinity"),
        ({"observations": ["many"]}, "numbers only"),
        ({"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        ({"parameters": {"beta": 1}}, "No value for gamma"),
        ({"cov": [[1, 2], [2, 1]]}, "no covariance"),
        ({"mean": [1, 2, 3]}, "shape"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(kalman.InputError, match=message):
        kalman.smooth(SIR, **{"observations": [0.1, 0.2], "parameters": SIR_VALUES} | changes)
