import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from kalman.posterior import importance, newton
from kalman.posterior.resampling import resampled

SHAPES = np.array([2.5, 6.0])


class NormalGamma:
    """x is normal with a precision that is Gamma(shape, 1). Points are (x, log precision)."""

    def value(self, points, rows):
        return self.value_and_gradient(points, rows)[0]

    def value_and_gradient(self, points, rows):
        x, log = points.T
        precision, power = np.exp(np.minimum(log, 200)), SHAPES[rows] + 0.5
        cost = precision * (1 + x**2 / 2)
        return cost - power * log, np.column_stack([precision * x, cost - power])


def values(points, rows):
    return (
        NormalGamma().value(np.concatenate(points), np.repeat(rows, points.shape[1])).reshape(len(rows), -1)
    )


def test_refining_finds_the_moments_that_laplace_misses():
    mode = newton.minimise(NormalGamma(), np.ones((2, 2)))
    found = importance.refined(values, mode)
    sd = np.sqrt(np.column_stack([1 / (SHAPES - 1), special.polygamma(1, SHAPES)]))
    mean = np.column_stack([0 * SHAPES, special.digamma(SHAPES)])
    assert_allclose((found.point - mean) / sd, 0, atol=0.1)
    assert_allclose(np.linalg.norm(found.root, axis=2), sd, rtol=0.1)
    assert np.linalg.norm(mode.root[0, 0]) < 0.75 * sd[0, 0]


def test_a_failed_fit_is_left_as_it_is():
    mode = newton.minimise(NormalGamma(), np.ones((2, 2)))._replace(status=np.array(["diverged", "ok"]))
    assert (importance.refined(values, mode).point == mode.point).all(axis=1).tolist() == [True, False]


def test_resampling_gives_each_weight_its_share_to_within_one():
    weights = np.array([[0.5, 0.0, 0.25, 0.25], [0.13, 0.37, 0.49, 0.01]])
    with np.errstate(divide="ignore"):
        runs = [resampled(np.log(weights), np.random.default_rng(seed), 20) for seed in range(400)]
    copies = np.array([[np.bincount(row, minlength=4) for row in run] for run in runs])
    assert np.abs(copies - 20 * weights).max() < 1
    np.testing.assert_allclose(copies.mean(axis=0), 20 * weights, atol=0.08)
