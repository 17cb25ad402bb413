"""What must hold for any input. The examples are the same on every run."""

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayessir
import kalman
from bayessir import storage
from tests.support import SIR, SIR_PRIOR, SIR_VALUES, sir_series

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**31)
populations = st.floats(np.log(50), np.log(1e9)).map(lambda power: round(np.exp(power)))

# All three compartments are states, so their conserved total makes every covariance singular.
CONSERVED = bayessir.Model(
    {"S": lambda m: m.N - m.i0, "I": "i0", "R": 0.0},
    [
        bayessir.Flow("S", "I", "beta", contact=lambda m: m.I / m.N, noise="normal", sd=0.03),
        bayessir.Flow("I", "R", 0.1, noise="normal", sd=0.01),
    ],
    [bayessir.Stream("prevalence", "I", likelihood="normal")],
    {"N": 100, "i0": 1, "beta": 0.4, "sd_prevalence": 1},
)


def conserved_case(population, seed, sd=0.01):
    model = CONSERVED.with_parameters(N=population, i0=population / 50, sd=sd * population)
    y = bayessir.simulate(model, 60, seed=seed)["observed"].values[0]
    cov = (population / 100) ** 2 * np.outer([1, -1, 0], [1, -1, 0])
    return lambda method: method(model.state_space, y, model.parameters, cov=cov, inputs=np.zeros((61, 2)))


@quick
@given(
    populations,
    st.sampled_from([bayessir.sir, bayessir.seir, bayessir.sird]),
    st.sampled_from(["normal", "lognormal", "binomial", "poisson"]),
    st.floats(0, 3),
    seeds,
)
def test_compartments_stay_valid(population, build, noise, beta, seed):
    levels = {"noise_beta": 0.3, "noise_gamma": 0.3} if noise.endswith("normal") else {}
    states = bayessir.simulate(
        build(population, noise=noise, beta=beta, gamma=0.3, i0=5, **levels), 40, 3, seed=seed
    )["states"]
    assert states.min() >= -1e-6 * population
    assert_allclose(states.sum("state"), population, rtol=1e-9)


@quick
@given(populations, st.sampled_from([1e-6, 1e-2]), seeds)
def test_covariances_stay_positive_semi_definite_and_keep_the_total(population, sd, seed):
    for found in map(conserved_case(population, seed, sd), (kalman.filter, kalman.smooth)):
        size = np.einsum("tii->t", found.cov)
        assert np.array_equal(found.cov, found.cov.mT)
        assert (np.linalg.eigvalsh(found.cov)[:, 0] >= -1e-10 * size).all()
        assert_allclose(found.mean.sum(axis=1), population, rtol=1e-9)


@quick
@given(populations, seeds)
def test_a_change_of_units_changes_no_answer(population, seed):
    small, other = (conserved_case(size, seed)(kalman.smooth) for size in (100, population))
    assert_allclose(other.mean / population, small.mean / 100, atol=1e-9)
    assert_allclose(other.cov / population**2, small.cov / 100**2, atol=1e-12)


@quick
@given(seeds, st.integers(1, 38))
def test_a_missing_value_is_a_skipped_update(seed, day):
    _, y = sir_series(40, seed)
    y[day] = np.nan
    found = kalman.filter(SIR, y, SIR_VALUES, **SIR_PRIOR)
    (s, i), (beta, gamma, q_s, q_i, *_) = found.mean[day - 1], SIR_VALUES.values()
    F, G = (
        np.array([[1 - beta * i, -beta * s], [beta * i, 1 + beta * s - gamma]]),
        np.array([[-q_s * s * i, 0], [q_s * s * i, -q_i * i]]),
    )
    assert_allclose(found.mean[day], [s - beta * s * i, i + beta * s * i - gamma * i])
    assert_allclose(found.cov[day], F @ found.cov[day - 1] @ F.T + G @ G.T, rtol=1e-8)


@quick
@given(populations, seeds)
def test_smoothing_never_adds_variance(population, seed):
    filtered, smoothed = (
        found.cov for found in map(conserved_case(population, seed), (kalman.filter, kalman.smooth))
    )
    assert (np.linalg.eigvalsh(filtered - smoothed)[:, 0] >= -1e-9 * np.einsum("tii->t", filtered)).all()


@settings(quick, max_examples=3)
@given(seeds, st.integers(0, 9))
def test_stored_results_read_back_whole(tmp_path_factory, seed, forecast):
    fit, path = (
        bayessir.fit(*bayessir.example(), seed=seed, forecast=forecast),
        tmp_path_factory.mktemp("fit") / "fit.nc",
    )
    storage.save(fit, path)
    back = storage.load_tree(path)
    xr.testing.assert_equal(back, fit)
    assert back.attrs == fit.attrs


def test_a_replaced_file_is_read_anew_while_the_old_one_is_open(tmp_path):
    opened = []
    for value in (1, 2):
        storage.save(xr.Dataset({"x": ("k", [value])}, attrs=storage.provenance(0, {})), tmp_path / "a.nc")
        opened.append(storage.open_tree(tmp_path / "a.nc"))
    assert [tree["x"].item() for tree in opened] == [1, 2]
