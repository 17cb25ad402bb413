import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from kalman.posterior import importance, newton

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
