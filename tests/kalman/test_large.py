import casadi as ca
import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalman
from kalman import size
from kalman.batch import prepare
from kalman.engine import algebra
from kalman.engine.graph import column, flat, function, symbol, unflat
from kalman.engine.loops import matrices, products
from kalman.engine.loops.chain_rule import derivatives
from kalman.engine.scan import NO_CARRY, pointwise
from kalman.gaussian import iterated, likelihood, passes
from tests.support import dense_conditioning, differences


def linear(n=21, q=13, m=10):
    """Its noise has too low a rank, two sensors are alike, and its states differ in scale by up to 1e12."""
    rng = np.random.default_rng(0)
    F, G, H = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, q)), rng.normal(size=(m, n))
    H[1] = H[0]
    units = 10 ** rng.uniform(-6, 6, n)
    model = kalman.StateSpaceModel(
        [f"x{k}" for k in range(n)],
        lambda x, theta, v, u: [units * (F @ (column(x) / units) + G @ column(v))],
        lambda x, theta, u: [kalman.Normal(mean, 0.5) for mean in ca.vertsplit(H @ (column(x) / units))],
        noises=q,
    )
    return model, units, (F, G @ G.T, H, 0.25 * np.eye(m))


@pytest.mark.parametrize("rank", [0, 4, 21])
def test_a_large_smoother_is_dense_conditioning(rank):
    model, units, system = linear()
    rng = np.random.default_rng(1)
    y, mean, root = rng.normal(size=(6, 10)), rng.normal(size=21), rng.normal(size=(21, rank))
    y[2], y[4, 3:9] = np.nan, np.nan
    scales = np.outer(units, units)
    found = kalman.smooth(model, y, mean=mean * units, cov=root @ root.T * scales)
    assert size.is_large(model)
    expected = dense_conditioning(*system, mean, root @ root.T, y)
    for ours, theirs in zip(
        (found.mean / units, found.cov / scales, found.log_likelihood), expected, strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-8)
    assert np.array_equal(found.cov, found.cov.mT)
    assert np.linalg.eigvalsh(found.cov / scales).min() > -1e-12


def towns():
    def transition(x, theta, v, u):
        ill = ca.exp(column(x))
        met = ill + theta.mixing * ca.sum1(ill)
        return [column(x) + theta.growth * ca.exp(theta.noise * column(v)) * met / (ill + met) - ill / 300]

    return kalman.StateSpaceModel(
        [f"log_ill{k}" for k in range(4)],
        transition,
        lambda x, theta, u: [kalman.NegativeBinomial(ca.exp(value), theta.phi) for value in x],
        ["growth", "mixing", "noise", "phi", "first"],
        noises=4,
        initial=lambda theta: [theta.first + k / 3 for k in range(4)],
    )


def test_loops_change_no_answer(monkeypatch):
    y = np.random.default_rng(2).poisson(20, (12, 4)).astype(float)
    y[5, 1] = np.nan
    theta = np.array([0.3, 0.1, 0.4, 20, 2]) * np.linspace(0.9, 1.1, 3)[:, None]
    monkeypatch.setattr("kalman.gaussian.update._STREAMS_IN_BLOCK", 3)
    monkeypatch.setattr(products, "FEWEST", 20)
    answers = []
    for largest in (np.inf, 0):
        monkeypatch.setattr(size, "LARGEST_WRITTEN_OUT", largest)
        model = towns()
        batch = prepare(model, y, theta, None)
        mode, filtered = iterated.find_mode(model, batch), kalman.filter(model, y, theta)
        start = passes.certain_start(passes.initial_state(model, theta[:1])[0])
        answers.append(
            [
                *likelihood.log_likelihood_and_gradient(model, batch),
                filtered.cov,
                filtered.innovations,
                *iterated.derived_moments(model, batch, mode, [0, 2], np.tile(np.eye(2) / 20, (3, 1, 1))),
                passes.draw_smoothed(model, batch.at(theta[:1]), start, 3, np.random.default_rng(0)),
            ]
        )
    for written_out, looped in zip(*answers, strict=True):
        assert_allclose(looped, written_out, rtol=1e-9, atol=1e-7)
    slope = differences(lambda point: likelihood.log_likelihood(model, batch.at(point[None]))[0], theta[1])
    assert_allclose(answers[1][1][1], slope, rtol=1e-6, atol=1e-6)
    assert np.array_equal(kalman.filter(model, y, theta[2]).cov, filtered.cov[2])


def agrees(x, ours, theirs, point):
    """Values and adjoints, against CasADi's own evaluation of the written-out form."""
    ours, theirs = (column(map(flat, results)) for results in (ours, theirs))
    weights = np.random.default_rng(0).normal(size=ours.numel())
    scan = pointwise(symbol(0), [x], [ours, ca.jtimes(ours, x, weights, True)])
    found = cloudpickle.loads(cloudpickle.dumps(scan))(NO_CARRY, NO_CARRY, point.reshape(1, 1, -1))[1:]
    expected = function([x], [theirs, ca.jtimes(theirs, x, weights, True)])(point.ravel())
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a.ravel(), b.full().ravel(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "work",
    [
        lambda maths, A: [maths.product(A.T, A, A[0, :].T), maths.product(A, A.T, plus=A[:, :9])],
        lambda maths, A: [maths.weighted_square(A.T, A[:, 0]), maths.sandwich(A.T, A[:, :9] + A[:, :9].T)],
        lambda maths, A: maths.orthogonalise(A[1:, :], A[0, :].T ** 2),
        lambda maths, A: maths.factorise(A @ A.T),
        lambda maths, A: [maths.invert_unit_lower(ca.tril(A[:, :9], False) + ca.SX.eye(9))],
    ],
    ids=["product", "symmetric", "orthogonalise", "factorise", "invert"],
)
def test_each_loop_and_its_adjoint(work):
    x = symbol(9 * 35)
    A = unflat(x, 9, 35)
    agrees(x, work(matrices, A), work(algebra, A), np.random.default_rng(3).normal(size=9 * 35))


def test_the_chain_rule_gives_the_jacobian_and_laplacian_of_every_operation():
    x = symbol(12)
    a, b, c = x[0] * x[11] + x[9] ** 2, ca.exp(x[1] - x[10]), x[2] / x[0]
    smooth = [a * a * b, b**a, b**2.5, ca.sqrt(b), ca.log(b) * c, ca.log1p(b), ca.expm1(c), 1 / a - a, 2 * -c]
    smooth += [ca.sin(a) * ca.cos(c), ca.tanh(c * b), ca.sumsqr(x) ** 2]
    kinked = [ca.fabs(a) * ca.sign(c), ca.fmin(a, b) * ca.fmax(b, c), ca.if_else(a < b, a * c, c**2)]
    values = column([*smooth, *kinked, x[3], x[3], 7, x[11]])
    laplacian = sum(ca.jacobian(ca.jacobian(values, x[k]), x[k]) for k in range(10)) / 2
    ours = derivatives(values, x[:11], curved=10)
    agrees(x, ours, [ca.jacobian(values, x[:11]), laplacian], np.random.default_rng(4).normal(size=12))


def test_a_branch_that_is_not_taken_does_not_spoil_the_chain_rule():
    x = symbol(2)
    jacobian, laplacian = derivatives(ca.if_else(x[0] > 0, ca.sqrt(x[0]), x[1] ** 2), x, curved=2)
    scan = pointwise(symbol(0), [x], [ca.horzcat(jacobian, laplacian)])
    found = scan(NO_CARRY, NO_CARRY, np.array([[[-1.0, 3.0], [4.0, 3.0]]]))[1][0]
    assert_allclose(found, [[0, 6, 1], [1 / 4, 0, -1 / 64]])


@pytest.mark.parametrize("largest", [np.inf, 0], ids=["written-out", "looped"])
@pytest.mark.parametrize("sd", [1e-3, 0.0])
def test_sharp_sensors_after_a_vague_prior(largest, sd, monkeypatch):
    """Subtracting covariances would leave nothing but rounding here."""
    monkeypatch.setattr(size, "LARGEST_WRITTEN_OUT", largest)
    model = kalman.StateSpaceModel(
        ["a", "b"],
        lambda x, *_: list(x),
        lambda x, *_: [
            kalman.Normal(x.a + x.b, sd),
            kalman.Normal(x.a + x.b, 1e-3),
            kalman.Normal(x.a, 1e-3),
        ],
    )
    found = kalman.filter(model, [[3.0, 3.002, 1.0]], mean=[0, 0], cov=1e12 * np.eye(2))
    assert_allclose(found.mean[0], [1, 2.001 if sd else 2], rtol=1e-9)
    assert_allclose(found.cov[0], 1e-6 * np.array([[1, -1], [-1, 1.5 if sd else 1]]), rtol=1e-6)
