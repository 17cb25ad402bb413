"""Small models, and textbook answers to hold the compiled ones against."""

import functools

import numpy as np
from scipy import linalg, stats

import bayessir
import kalman

F = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.0, 1.0]])
G = np.array([[0.5, 0.0], [0.3, 0.2], [0.0, 0.0]])  # the last state is a constant, so Q is singular
H = np.array([[1.0, 0.0, 0.0], [0.5, 1.0, -1.0]])
SD = np.array([0.4, 0.7])


def _times(matrix, values):
    return [sum(float(a) * b for a, b in zip(row, values, strict=True)) for row in matrix]


LINEAR = kalman.StateSpaceModel(
    states=["a", "b", "c"],
    transition=lambda x, theta, v, u: _times(np.hstack([F, G]), [*x, *v]),
    observation=lambda x, theta, u: [
        kalman.Normal(m, sd) for m, sd in zip(_times(H, list(x)), SD, strict=True)
    ],
    noises=2,
    initial=lambda theta: [1.0, -1.0, 0.5],
)


def _sir(x, theta, v, u):
    infected, recovered = (theta.beta + theta.q_s * v[0]) * x.s * x.i, (theta.gamma + theta.q_i * v[1]) * x.i
    return [x.s - infected, x.i + infected - recovered]


SIR = kalman.StateSpaceModel(
    states=["s", "i"],
    transition=_sir,
    observation=lambda x, theta, u: [kalman.Normal(x.i, theta.sd)],
    parameters=["beta", "gamma", "q_s", "q_i", "sd", "i0"],
    noises=2,
    initial=lambda theta: [1 - theta.i0, theta.i0],
)
SIR_VALUES = {"beta": 0.2256, "gamma": 0.0237, "q_s": 0.04, "q_i": 0.012, "sd": 0.027524, "i0": 0.0109}
SIR_PRIOR = {"mean": [1, 0], "cov": 0.02**2 * np.eye(2)}


def sir_path(v, beta=0.2256, gamma=0.0237, q_s=0.04, q_i=0.012, i0=0.0109, **_):
    path = [np.array([1 - i0, i0])]
    for a, b in v[:-1]:
        s, i = path[-1]
        infected = (beta + q_s * a) * s * i
        path.append(np.array([s - infected, i + infected - (gamma + q_i * b) * i]))
    return np.array(path)


def sir_series(days, seed=0):
    rng = np.random.default_rng(seed)
    path = sir_path(rng.standard_normal((days, 2)) / 2)
    return path, path[:, 1] + SIR_VALUES["sd"] * rng.standard_normal(days)


def dense_conditioning(F, Q, H, R, mean, cov, y):
    """Means and covariances of every state given all of y, and log p(y), from one big Gaussian."""
    times, n = len(y), len(mean)
    powers = [np.linalg.matrix_power(F, k) for k in range(times)]
    spread = np.block(
        [[powers[k - j] if j <= k else np.zeros((n, n)) for j in range(times)] for k in range(times)]
    )
    prior_mean = spread[:, :n] @ mean
    prior_cov = spread @ linalg.block_diag(cov, *[Q] * (times - 1)) @ spread.T
    seen = ~np.isnan(y.ravel())
    design, noise = np.kron(np.eye(times), H)[seen], np.kron(np.eye(times), R)[np.ix_(seen, seen)]
    total = design @ prior_cov @ design.T + noise
    gain = np.linalg.solve(total, design @ prior_cov).T
    means = prior_mean + gain @ (y.ravel()[seen] - design @ prior_mean)
    covs = (prior_cov - gain @ design @ prior_cov).reshape(times, n, times, n)
    return (
        means.reshape(times, n),
        np.einsum("kikj->kij", covs),
        stats.multivariate_normal(design @ prior_mean, total).logpdf(y.ravel()[seen]),
    )


def differences(function, point, step=1e-6):
    """The Jacobian by central differences."""
    moves = step * np.eye(len(point))
    return np.stack(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves], axis=-1
    )


@functools.cache
def inflow():
    """A linear Gaussian model, a series with a gap, and the two parameters' posterior by a dense solve."""
    model = bayessir.Model(
        {"I": "first"},
        [bayessir.Flow(None, "I", "arrivals", pool=1), bayessir.Flow("I", None, 0.2)],
        [bayessir.Stream("seen", "I", likelihood="normal")],
        {"arrivals": "Normal(5, 2)", "first": "Normal(50, 10)", "sd_seen": 3},
        integrator="euler",
        disturbances={"I": 1},
        ranges=dict.fromkeys(["arrivals", "first"], (-np.inf, np.inf)),
    )
    y = np.array([58, 49, 50, np.nan, 44, 37, 40, 33, 36, 30, 33, 31])
    lags = np.subtract.outer(days := np.flatnonzero(~np.isnan(y)), np.arange(1, len(y)))
    carried = 0.8**lags * (lags >= 0)
    design = np.column_stack([carried.sum(axis=1), 0.8**days])
    weighted = design.T @ np.linalg.inv(carried @ carried.T + 9 * np.eye(len(days)))
    cov = np.linalg.inv(weighted @ design + np.diag([1 / 4, 1 / 100]))
    return model, y, cov @ (weighted @ y[days] + [5 / 4, 50 / 100]), cov
