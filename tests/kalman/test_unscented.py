import casadi as ca
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import kalman
from kalman import size
from kalman.batch import prepare
from kalman.monte_carlo import ensemble
from tests.support import LINEAR

MEAN, COV = np.array([0.8, -0.3]), np.array([[0.2, 0.05], [0.05, 0.1]])


def swing(x, maths):
    return [x[0] + 0.3 * x[1], x[1] - 0.3 * maths.sin(x[0])]


def seen(x, maths):
    return [maths.sin(x[0]), x[0] * x[1]]


def pendulum():
    return kalman.StateSpaceModel(
        ["angle", "speed"],
        lambda x, theta, v, u: [value + 0.1 * noise for value, noise in zip(swing(x, ca), v, strict=True)],
        lambda x, theta, u: [kalman.Normal(value, 0.2) for value in seen(x, ca)],
        noises=2,
    )


def linear_series():
    y = np.random.default_rng(0).normal(size=(12, 2))
    y[4], y[7, 0] = np.nan, np.nan
    return y


@pytest.mark.parametrize("run", [kalman.filter, kalman.smooth])
def test_on_a_linear_model_it_is_the_kalman_filter(run):
    found, exact = run(LINEAR, linear_series(), kind=kalman.Unscented()), run(LINEAR, linear_series())
    for name in ("mean", "cov", "innovations", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), atol=1e-10)


@pytest.mark.parametrize(
    ("points", "looped"), [((0.5, 2, 0), False), ((1, 2, 1), False), ((0.5, 2, 0), True)]
)
def test_filter_and_smoother_match_filterpy(points, looped, monkeypatch):
    if looped:
        monkeypatch.setattr(size, "LARGEST_WRITTEN_OUT", 0)
    y, sigma = np.random.default_rng(1).normal(size=(15, 2)) / 2, MerweScaledSigmaPoints(2, *points)
    theirs = UnscentedKalmanFilter(
        2, 2, 1, lambda x: np.array(seen(x, np)), lambda x, dt: np.array(swing(x, np)), sigma
    )
    theirs.x, theirs.P, theirs.Q, theirs.R = MEAN, COV, 0.01 * np.eye(2), 0.04 * np.eye(2)
    means, covs, total = [], [], 0
    for row in y:
        # Fresh points, so that the update sees the process noise.
        theirs.sigmas_f = sigma.sigma_points(theirs.x, theirs.P)
        theirs.update(row)
        means, covs, total = [*means, theirs.x], [*covs, theirs.P], total + theirs.log_likelihood
        theirs.predict()
    model, given = pendulum(), {"mean": MEAN, "cov": COV, "kind": kalman.Unscented(*points)}
    assert size.is_large(model) == looped
    smoothed = theirs.rts_smoother(np.array(means), np.array(covs))[:2]
    for run, (mean, cov) in ((kalman.filter, (means, covs)), (kalman.smooth, smoothed)):
        ours = run(model, y, **given)
        np.testing.assert_allclose(ours.mean, mean, atol=1e-9)
        np.testing.assert_allclose(ours.cov, cov, atol=1e-9)
        assert ours.log_likelihood == pytest.approx(total)


def test_bad_points_and_kinds_are_refused():
    for points in ({"alpha": 0}, {"alpha": 2}, {"kappa": -1}, {"beta": "2"}, {"beta": np.inf}):
        with pytest.raises(kalman.InputError, match="alpha"):
            kalman.Unscented(**points)
    with pytest.raises(kalman.InputError, match="Unscented"):
        kalman.filter(LINEAR, linear_series(), kind="ukf")


def test_a_large_ensemble_is_the_kalman_filter_and_smoother():
    y, rng, n = linear_series(), np.random.default_rng(2), len(LINEAR.states)
    prior, limits = {"mean": np.zeros(n), "cov": np.eye(n)}, (-np.inf, np.inf)
    found = ensemble.adjustment_filter(
        LINEAR, prepare(LINEAR, y, None, None), rng.standard_normal((40_000, n)), limits, 1, rng
    )
    both = {kalman.filter: found.filtered, kalman.smooth: ensemble.smoothed(found, limits).swapaxes(0, 1)}
    for run, members in both.items():
        exact = run(LINEAR, y, **prior)
        np.testing.assert_allclose(members.mean(axis=1), exact.mean, atol=0.04)
        np.testing.assert_allclose([np.cov(day.T) for day in members], exact.cov, atol=0.01, rtol=0.03)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, rel=0.01)
