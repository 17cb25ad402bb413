import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayessir
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model.priors import parse
from kalman import InputError
from tests.support import differences

PEERS = {
    "Normal(mu=1, sigma=2)": stats.norm(1, 2),
    "lognormal(-1, 0.5)": stats.lognorm(0.5, scale=np.exp(-1)),
    "HalfNormal(3)": stats.halfnorm(scale=3),
    "Exponential(lam=5)": stats.expon(scale=0.2),
    "Gamma(alpha=2, beta=4)": stats.gamma(2, scale=0.25),
    "Beta(2, 5)": stats.beta(2, 5),
    "Uniform(0.1, 0.9)": stats.uniform(0.1, 0.8),
    "Normal(1, 2, lower=0)": stats.truncnorm(-0.5, np.inf, 1, 2),
}


@pytest.mark.parametrize("text", PEERS)
def test_priors_match_scipy(text):
    prior, peer = parse(text, "x"), PEERS[text]
    points = peer.ppf([0.1, 0.5, 0.8])
    assert_allclose(prior.quantile([0.1, 0.5, 0.8]), points)
    assert np.ptp(prior.log_density(points) - peer.logpdf(points)) < 1e-12
    assert_allclose(prior.slope(points), np.diag(differences(peer.logpdf, points)), atol=1e-6)
    assert_allclose(prior.moments, [peer.mean(), peer.std()], rtol=1e-5)
    assert parse(prior.text(), "x").text() == prior.text()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "Normal(1)",
        "Normal(0, -1)",
        "Normal(1+1, 1)",
        "Cauchy(0, 1)",
        "inf",
    ],
)
def test_other_text_is_refused_and_never_evaluated(text):
    with pytest.raises(InputError):
        parse(text, "beta")


def test_the_unconstrained_scale_is_consistent():
    stream = bayessir.Stream("cases", "I", partial=True, weekday=True)
    space = ParameterSpace(
        bayessir.sir(100, observe=stream, gamma="Uniform(0.1, 0.5)", fraction="LogNormal(-1, 1, lower=0.05)")
    )
    rng = np.random.default_rng(0)
    point = rng.normal(size=len(space.names)) / 2
    assert_allclose(space.points(space.values(point)), point)
    assert_allclose(space.slopes(point), np.diag(differences(space.values, point)), rtol=1e-6)
    assert_allclose(
        space.log_prior(point[None])[1][0],
        differences(lambda p: space.log_prior(p[None])[0][0], point),
        atol=1e-6,
    )
    root = rng.normal(size=(len(point),) * 2) / 10
    draws = space.values(point + rng.standard_normal((200_000, len(point))) @ root.T)
    mean, cov = space.moments(point[None], root[None])
    scale = draws.std(axis=0)
    assert_allclose((mean[0] - draws.mean(axis=0)) / scale, 0, atol=0.01)
    assert_allclose(cov[0] / np.outer(scale, scale), np.corrcoef(draws.T), atol=0.02)
