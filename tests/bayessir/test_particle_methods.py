"""`pmmh` and `if2`, against the likelihood of a chain-binomial outbreak found by enumeration."""

import functools

import numpy as np
import pytest
from scipy import optimize, stats

import bayessir
from bayessir.fitting.interface import problem_of
from bayessir.methods import auto
from bayessir.methods.particles import if2
from bayessir.methods.particles.filter_check import Gap
from bayessir.methods.particles.particle_posterior import ParticlePosterior
from bayessir.methods.particles.surfaces import Region
from bayessir.methods.protocol import Estimate
from bayessir.methods.registry import Method
from bayessir.simulation import starting_state
from kalman.errors import InputError
from kalman.monte_carlo.particle_runs import Bootstrap
from kalman.monte_carlo.sampling import advance, sampler
from kalman.posterior.proposals import Mixture

SIZE, SEEDS = 12, 2
SEEN = np.array([2, 4, 3, 7, np.nan, 5, 6, 2, 3, 1, 0, 1, 0, 0])
MODEL = bayessir.sir(
    SIZE, noise="binomial", likelihood="poisson", i0=SEEDS, beta="LogNormal(-0.5, 0.5)",
    gamma="LogNormal(-1.5, 0.5)",
)  # fmt: skip
GRID = np.linspace(-2.4, 2.4, 41)
BETA, GAMMA = (values.ravel() for values in np.meshgrid(np.exp(-0.5 + GRID), np.exp(-1.5 + GRID)))


def enumerated(beta, gamma):
    """The likelihood, and the mean of I on the unseen day, by the forward algorithm over all (S, I)."""
    people = np.arange(SIZE + 1)
    # The second layer carries I on the unseen day along with each state's probability.
    belief = np.zeros((2, len(beta), SIZE + 1, SIZE + 1))
    belief[:, :, SIZE - SEEDS, SEEDS] = 1
    moves = {
        (s, i): (
            stats.binom.pmf(people[: s + 1], s, np.minimum(beta * i / SIZE, 1)[:, None]),
            stats.binom.pmf(people[: i + 1], i, np.maximum(1 - gamma, 0)[:, None]),
        )
        for s in people
        for i in people[: SIZE + 1 - s]
    }
    for count in SEEN:
        if np.isnan(count):
            belief[1] *= people
        else:
            belief *= stats.poisson.pmf(count, (people + np.hypot(people, 0.1)) / 2)
        following = np.zeros_like(belief)
        for (s, i), (infected, staying) in moves.items():
            stayed = belief[:, :, s, i, None] * staying
            for new in range(s + 1):
                following[:, :, s - new, new : new + i + 1] += stayed * infected[:, new, None]
        belief = following
    total, carried = belief.sum(axis=(2, 3))
    return total, carried / np.maximum(total, 1e-300)


@functools.cache
def exact_posterior():
    likelihood, unseen = enumerated(BETA, GAMMA)
    weights = likelihood * stats.norm.pdf(np.log(BETA), -0.5, 0.5) * stats.norm.pdf(np.log(GAMMA), -1.5, 0.5)
    return weights / weights.sum(), unseen


@pytest.mark.parametrize(("noise", "people"), [("binomial", 3), ("binomial", 300), ("poisson", 400)])
def test_quick_draws_follow_the_law(noise, people):
    flow = bayessir.Flow("I", None, 0.3, noise=noise)
    model = bayessir.Model({"I": people}, [flow], [bayessir.Stream("seen", "I", likelihood="poisson")], {})
    x = np.full((100_000, 1), float(people))
    following = np.empty_like(x)
    advance(sampler(model.state_space, quick=True), x, following, np.zeros(2), np.random.default_rng(0))
    law = stats.binom(people, 0.3) if noise == "binomial" else stats.poisson(0.3 * people)
    shares = np.bincount((x - following)[:, 0].astype(int)).cumsum() / len(x)
    np.testing.assert_allclose(shares, law.cdf(np.arange(len(shares))), atol=0.006)


def test_the_likelihood_is_unbiased_with_few_particles():
    problem = problem_of(MODEL.with_parameters(beta=0.8, gamma=0.3), SEEN)
    theta, bootstrap = (
        np.tile(problem.batch().theta, (4000, 1)),
        Bootstrap(problem.model.state_space, problem.batch(), 6),
    )
    runs = bootstrap.runs(theta, starting_state(problem.model, theta), np.random.default_rng(0))
    ratios = np.exp(runs.log_likelihood) / enumerated(np.array([0.8]), np.array([0.3]))[0]
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_pmmh_matches_the_enumerated_posterior():
    fit = bayessir.fit(MODEL, SEEN, "pmmh", draws=2500, forecast=3)
    weights, unseen = exact_posterior()
    assert (fit.attrs["status"], fit.attrs["draws"]) == ("ok", "mcmc")
    for name, values in (("beta", np.log(BETA)), ("gamma", np.log(GAMMA))):
        draws, mean = np.log(fit["posterior"][name].values), weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert draws.mean() == pytest.approx(mean, abs=0.07 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.05)
    infectious = fit["posterior"]["I"].values
    assert (infectious == np.rint(infectious)).all()
    assert infectious[..., 4].mean() == pytest.approx(weights @ unseen, abs=0.1)
    assert fit["predictions"]["prevalence"].shape == (4, 2500, 3)


@pytest.mark.slow
@pytest.mark.parametrize("priors", [True, False])
def test_if2_finds_the_enumerated_peak_and_its_curvature(priors):
    def cost(logs):
        penalty = priors * ((logs - [-0.5, -1.5]) ** 2).sum() / (2 * 0.5**2)
        return penalty - np.log(enumerated(*np.exp(logs)[:, None])[0][0])

    peak = optimize.minimize(cost, [-0.3, -1.3], tol=1e-2).x
    steps = 0.1 * np.eye(2)
    hessian = [
        [sum(i * j * cost(peak + i * a + j * b) for i in (-1, 1) for j in (-1, 1)) / 0.04 for a in steps]
        for b in steps
    ]
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    fit = bayessir.fit(MODEL, SEEN, "if2", priors=priors)
    low, median, high = np.log(
        fit["estimate"]["parameter_quantiles"].sel(quantile=[0.16, 0.5, 0.84])
    ).T.values
    assert fit.attrs["status"] == "ok"
    np.testing.assert_allclose((median - peak) / sd, 0, atol=0.3)
    np.testing.assert_allclose((high - low) / 2, sd, rtol=0.2)


def test_if2_says_when_it_has_not_arrived(monkeypatch):
    monkeypatch.setattr(if2, "_search", lambda posterior, shape, *_: shape.centre + shape.root @ [2, 2])
    with pytest.warns(bayessir.FitWarning, match="not-converged"):
        bayessir.fit(MODEL, SEEN, "if2")


@pytest.mark.parametrize(("depth", "ridge"), [(100, False), (0.4, True)])
def test_a_ridge_is_told_from_a_peak(depth, ridge):
    """Both surfaces have the same curvature at the top. Along x = y, each levels off at its depth."""
    rng = np.random.default_rng(0)

    def surface(points):
        x, y = points.T
        return rng.normal(0, 0.5, len(x)) - (x - y) ** 2 / 2 - depth * np.tanh(y**2 / 2 / depth)

    assert if2._on_a_ridge(surface, Region(np.zeros(2), np.array([[1.0, 1], [0, 1]])), 0, rng) == ridge


def test_the_profile_by_particles_is_the_enumerated_one():
    found = bayessir.profile(MODEL, SEEN, "gamma")
    betas = np.geomspace(0.2, 2.5, 40)

    def exact(gamma):
        return (
            np.log(enumerated(*(np.ravel(v) for v in np.meshgrid(betas, gamma)))[0])
            .reshape(-1, 40)
            .max(axis=1)
        )

    assert (found.attrs["method"], found.attrs["status"]) == ("particle", "ok")
    heights = exact(found["gamma"].values)
    near = heights > heights.max() - 2.5
    assert near.sum() > 5
    np.testing.assert_allclose(found["smoothed"][near], heights[near], atol=0.3)
    np.testing.assert_allclose(heights.max() - exact(found["interval"].values), 1.92, atol=0.4)


def test_pmmh_finds_the_posterior_though_the_kalman_one_is_far_off(monkeypatch):
    astray = Mixture.around(np.array([-3.0, 0.5]), 0.02 * np.eye(2))
    typical = astray.draw(100, np.random.default_rng(0))
    monkeypatch.setattr(ParticlePosterior, "_kalman_shape", lambda _: (astray, typical))
    fit = bayessir.fit(MODEL, SEEN, "pmmh", draws=500)
    assert fit.attrs["status"] == "ok"
    assert np.log(fit["posterior"]["beta"]).mean() == pytest.approx(
        exact_posterior()[0] @ np.log(BETA), abs=0.05
    )


def test_the_runs_do_not_depend_on_the_threads(monkeypatch):
    problem, found = problem_of(MODEL.with_parameters(beta=0.8, gamma=0.3), SEEN), []
    theta = np.tile(problem.batch().theta, (30, 1))
    for threads in (1, 3):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        bootstrap = Bootstrap(problem.model.state_space, problem.batch(), 1000)
        found.append(bootstrap.runs(theta, starting_state(problem.model, theta), np.random.default_rng(0)))
    np.testing.assert_equal(*found)


@pytest.mark.parametrize(
    ("sampled", "status", "used"), [("ok", "ok", "pmmh"), ("degenerate", "unconfirmed", "kalman-")]
)
def test_a_check_too_noisy_to_tell_is_no_pass(monkeypatch, sampled, status, used):
    monkeypatch.setattr(auto, "filter_gap", lambda *_: Gap(0, 0.8, guided=False))
    monkeypatch.setattr(Method, "load", lambda _: lambda _: Estimate(np.array([sampled])))
    chosen = auto.auto(problem_of(MODEL, SEEN))
    assert chosen.status[0] == status and chosen.method_used[0].startswith(used)
    assert "could not confirm" in chosen.choice


@pytest.mark.parametrize("method", ["pmmh", "if2"])
def test_too_few_particles_are_named(method):
    model = bayessir.sir(5000, noise="binomial", likelihood="poisson")
    data = bayessir.simulate(model.with_parameters(beta=0.4, gamma=0.1, i0=10), 60)
    with pytest.warns(bayessir.FitWarning, match="degenerate"):
        bayessir.fit(model, data, method, particles=2)


@pytest.mark.parametrize("method", ["pmmh", "if2"])
def test_bad_requests_are_refused(method):
    with pytest.raises(InputError, match="nothing to estimate"):
        bayessir.fit(MODEL.with_parameters(beta=0.5, gamma=0.2), SEEN, method)
    with pytest.raises(InputError, match="particles"):
        bayessir.fit(MODEL, SEEN, method, particles=1)
