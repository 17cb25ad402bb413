import numpy as np
import pytest
from scipy import stats

import bayessir
import kalman
from kalman.engine.scan import NO_CARRY
from kalman.monte_carlo.binomials import draw_binomials, rejection
from tests.support import LINEAR


def test_a_linear_model_gives_the_kalman_answer():
    y = np.random.default_rng(0).normal(size=(10, 2)) / 2
    y[4] = np.nan
    found, exact = kalman.particle_filter(LINEAR, y, particles=50_000), kalman.filter(LINEAR, y)
    assert found.status == "ok"
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    np.testing.assert_allclose(found.particles.mean(axis=1), exact.mean, atol=0.03)
    assert found.effective[4] == pytest.approx(50_000)


def test_a_chain_of_whole_people_gives_the_exact_forward_algorithm():
    model = bayessir.Model(
        {"I": 12},
        [bayessir.Flow("I", None, 0.3, noise="binomial")],
        [bayessir.Stream("seen", "I", likelihood="poisson")],
        {},
    )
    y, sizes = np.array([10, 9, 4, 5, 1, 0]), np.arange(13)
    belief, total = 1.0 * (sizes == 12), 0
    for count in y:
        belief = belief * stats.poisson.pmf(count, (sizes + np.hypot(sizes, 0.1)) / 2)
        total, belief = (
            total + np.log(belief.sum()),
            belief / belief.sum() @ stats.binom.pmf(sizes, sizes[:, None], 0.7),
        )
    found = kalman.particle_filter(model.state_space, y, particles=50_000, inputs=np.zeros((6, 2)))
    assert found.log_likelihood == pytest.approx(total, abs=0.03)


def test_an_impossible_observation_is_degenerate():
    assert kalman.particle_filter(LINEAR, [[1, 0], [90, 0]], particles=200).status == "degenerate"


@pytest.mark.parametrize(("trials", "chance"), [(20, 0.5), (101, 0.1), (400, 0.97), (10**10, 0.3)])
def test_binomials_have_the_exact_distribution(trials, chance):
    drawn, law = np.full(200_000, -1.0), stats.binom(trials, chance)
    laws = np.tile([trials, chance], (len(drawn), 1))
    draw_binomials(rejection().native.address, laws, drawn, np.random.default_rng(0))
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.5, 3.5, 40))))
    edges = edges[edges < trials]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(drawn)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, drawn)), expected).pvalue > 1e-3


@pytest.mark.parametrize(("trials", "chance"), [(20, 0.5), (10**5, 1e-4), (300, 0.2)])
def test_an_attempt_is_kept_in_proportion_to_its_probability(trials, chance):
    """On a grid of both uniforms, which is far sharper than random draws."""
    u = (np.arange(400_000) + 0.5) / 400_000
    rows = np.column_stack(
        [np.tile([trials, chance], (len(u), 1)), u, np.arange(len(u)) * 0.6180339887498949 % 1]
    )
    found = rejection()(NO_CARRY, NO_CARRY, rows[None])[1].ravel()
    shares = np.bincount(found[found >= 0].astype(int)) / (found >= 0).sum()
    np.testing.assert_allclose(shares, stats.binom.pmf(np.arange(len(shares)), trials, chance), atol=3e-5)
