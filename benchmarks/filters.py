"""The filter and smoother against filterpy and dynamax: 500 series of 200 days, in float64.

dynamax takes no state-dependent noise, so every side has a constant Q.
"""

from typing import Any

import jax
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter, extended_kalman_smoother
from filterpy.kalman import ExtendedKalmanFilter

import bayessir
import kalman
from benchmarks.timing import Timed, show, timed
from comparisons.studies.prevalence.design import TRUE

N, BETA, GAMMA, PROCESS_SD, SD = 1e7, 0.2256, 0.0237, 1e4, 275_240.0
MEAN = np.array([N, 0])
COV = (0.02 * N) ** 2 * np.eye(2)
Q = PROCESS_SD**2 * np.eye(2)
R = np.array([[SD**2]])


def step(s: Any, i: Any) -> list[Any]:
    infected = BETA / N * s * i
    return [s - infected, i + infected - GAMMA * i]


MODEL = kalman.StateSpaceModel(
    ["S", "I"],
    lambda x, theta, v, u: [value + PROCESS_SD * noise for value, noise in zip(step(*x), v, strict=True)],
    lambda x, theta, u: [kalman.Normal(x.I, SD)],
    noises=2,
)


def with_filterpy(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means = np.empty((*y.shape[:2], 2))
    covs = np.empty((*y.shape[:2], 2, 2))
    H = np.array([[0.0, 1.0]])
    for row, series in enumerate(y):
        peer = ExtendedKalmanFilter(2, 1)
        peer.x, peer.P, peer.Q, peer.R = MEAN.copy(), COV.copy(), Q, R
        for k, value in enumerate(series):
            peer.update(value, lambda x: H, lambda x: x[1:])
            means[row, k], covs[row, k], (s, i) = peer.x, peer.P, peer.x
            peer.F = np.array([[1 - BETA / N * i, -BETA / N * s], [BETA / N * i, 1 + BETA / N * s - GAMMA]])
            peer.predict()
            peer.x = np.array(step(s, i))
    return means, covs


def with_dynamax(y: np.ndarray, smoothing: bool) -> Timed:
    jax.config.update("jax_enable_x64", True)
    array = jax.numpy.array
    parameters = ParamsNLGSSM(
        array(MEAN), array(COV), lambda x: array(step(*x)), array(Q), lambda x: x[1:], array(R)
    )

    def one(series: Any) -> Any:
        if smoothing:
            found = extended_kalman_smoother(parameters, series)
            return found.smoothed_means, found.smoothed_covariances
        found = extended_kalman_filter(
            parameters, series, output_fields=["filtered_means", "filtered_covariances"]
        )
        return found.filtered_means, found.filtered_covariances

    batch, data = jax.jit(jax.vmap(one)), array(y)
    return timed(lambda: jax.block_until_ready(batch(data)))


def compare(work: str, ours: Timed, theirs: Timed) -> None:
    sd = np.sqrt(np.einsum("btii->bti", ours.result.cov))
    assert np.abs((theirs.result[0] - ours.result.mean) / sd).max() < 1e-6, "the means differ"
    assert np.abs((theirs.result[1] - ours.result.cov) / sd[..., None] / sd[..., None, :]).max() < 1e-6, (
        "the covariances differ"
    )
    times = (
        f"warm {1e3 * ours.warm:.2f} ms against {1e3 * theirs.warm:,.1f} ms; cold {ours.cold:.2f} s against "
        f"{theirs.cold:.2f} s"
    )
    show(work, f"{theirs.warm / ours.warm:,.1f}x  ({times})")


def main() -> None:
    y = bayessir.simulate(bayessir.sources.sensors(**TRUE), 199, 500)["observed"].values
    filtered, smoothed = (
        timed(lambda run=run: run(MODEL, y, mean=MEAN, cov=COV), 41) for run in (kalman.filter, kalman.smooth)
    )
    compare("EKF against filterpy", filtered, timed(lambda: with_filterpy(y), 1))
    compare("EKF against dynamax", filtered, with_dynamax(y, False))
    compare("EKS against dynamax", smoothed, with_dynamax(y, True))
