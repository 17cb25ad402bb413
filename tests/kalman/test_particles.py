import numpy as np
import pytest
from scipy import stats

import bayessir
import kalman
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
