import casadi as ca
import numpy as np
import pytest
from scipy import integrate, stats

import kalman
from kalman.families import LogNormal
from kalman.gross import WithGrossErrors

CHANCE = 0.05
# Each family, SciPy's version of it, and the distribution function of its gross errors.
FAMILIES = {
    "normal": (kalman.Normal(40.0, 3.0), stats.norm(40, 3), stats.t(2, 40, 50).cdf),
    "lognormal": (LogNormal(40.0, 0.2), stats.lognorm(0.2, scale=40), stats.lomax(2, scale=80).cdf),
    "poisson": (kalman.Poisson(40.0), stats.poisson(40), lambda y: stats.lomax(2, scale=80).cdf(y + 1)),
    "negbin": (
        kalman.NegativeBinomial(40.0, 20.0),
        stats.nbinom(20, 1 / 3),
        lambda y: stats.lomax(2, scale=80).cdf(y + 1),
    ),
    "binomial": (kalman.Binomial(0.2, 200.0), stats.binom(200, 0.2), stats.randint(0, 201).cdf),
}
VALUES = (1, 25, 40, 62, 90, 199)


def numeric(function):
    eta, y = ca.SX.sym("eta"), ca.SX.sym("y")
    compiled = ca.Function("f", [eta, y], [ca.vertcat(*function(eta, y))])
    return lambda *values: np.array(compiled(*values)).ravel()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mixture_has_scipys_density_and_its_own_slope(name):
    family, sound, gross_cdf = FAMILIES[name]
    mixture, eta = WithGrossErrors(family, CHANCE), float(family.predictor())
    found = numeric(
        lambda e, y: [mixture.log_density(e, y), mixture.gross_chance(e, y), *mixture.slopes(e, y)]
    )
    for y in VALUES:
        below, above = (1, 0) if family.counts else (1e-4, 1e-4)
        gross = CHANCE * (gross_cdf(y + above) - gross_cdf(y - below)) / (above + below)
        total = gross + (1 - CHANCE) * (sound.pmf(y) if family.counts else sound.pdf(y))
        slope = (found(eta + 1e-6, y)[0] - found(eta - 1e-6, y)[0]) / 2e-6
        np.testing.assert_allclose(found(eta, y)[:3], [np.log(total), gross / total, slope], 1e-5, 1e-6)
        assert found(eta, y)[3] > 0


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_that_density(name):
    family, sound, gross_cdf = FAMILIES[name]
    mixture = WithGrossErrors(family, CHANCE)
    draws = mixture.draw(np.random.default_rng(0), *(np.full(200_000, float(a)) for a in mixture.arguments()))
    for y in VALUES:
        share = (1 - CHANCE) * sound.cdf(y) + CHANCE * gross_cdf(y)
        assert (draws <= y).mean() == pytest.approx(
            share, abs=4 * np.sqrt(share * (1 - share) / len(draws)) + 1e-9
        )


@pytest.mark.parametrize("name", ["negbin", "lognormal"])
@pytest.mark.parametrize("y", [40, 55, 85, 4000])
def test_an_update_is_near_the_exact_posterior_mean(name, y):
    mixture, a, s = WithGrossErrors(FAMILIES[name][0], CHANCE), np.log(40), 0.01
    density = numeric(lambda eta, y: [mixture.log_density(eta, y)])
    grid = a + np.linspace(-1, 1, 801)
    weights = stats.norm(a, s**0.5).pdf(grid) * np.exp([density(eta, y)[0] for eta in grid])
    log_density, e, r = numeric(lambda eta, y: mixture.assimilate(eta, s, y))(a, y)
    assert log_density == pytest.approx(np.log(integrate.trapezoid(weights, grid)), abs=0.03)
    assert a + s * e / (s + r) == pytest.approx(np.average(grid, weights=weights), abs=0.25 * s**0.5)


def test_the_filters_share_the_mixture():
    def model(chance):
        return kalman.StateSpaceModel(
            ["level"],
            lambda x, theta, v, u: [x.level + 0.05 * v[0]],
            lambda x, theta, u: [WithGrossErrors(kalman.Poisson(ca.exp(x.level)), chance)],
            noises=1,
            initial=lambda theta: [np.log(100)],
        )

    y = np.array([100, 104, 93, 1000, 99, np.nan, 108.0])
    filtered, exact = kalman.filter(model(0.01), y), kalman.particle_filter(model(0.01), y, particles=40_000)
    assert filtered.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
    np.testing.assert_allclose(filtered.mean, exact.particles.mean(axis=1), atol=0.01)
    assert (
        abs(filtered.mean[3, 0] - np.log(100)) < 0.05
        and kalman.filter(model(0.0), y[:4] / 2 + 50).mean[3, 0] > 5
    )
