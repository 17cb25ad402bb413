"""`cori` and `epifilter`, against EpiEstim, a brute-force posterior and steady growth."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessir
from bayessir.fitting import problem_of
from bayessir.methods import METHODS
from bayessir.methods.renewal import epifilter
from bayessir.methods.renewal.infectiousness import generation_weights
from kalman.errors import InputError
from tests.in_r import in_r

CASES = np.array([3, 1, 4, 6, 0, 9, 12, 8, 15, 22, 19, 31, 28, 40, 37, 45, 33, 30, 34, 21, 0, 17, 12, 9.0])


def model(generation_time=(4.5, 2.2), delay=(0, 0), **options):
    return bayessir.sir(1e9, observe="incidence", generation_time=generation_time, delay=delay, **options)


def estimate(method, model, data, **options):
    problem = problem_of(model, data).with_options(options)
    return METHODS[method].load()(problem).to_dataset(problem).sel(replicate=0, state="R_t", state_2="R_t")


@pytest.mark.parametrize(("mean", "sd"), [(4.5, 2.2), (12, 3)])
def test_cori_is_epiestim(mean, sd):
    printed = in_r(
        f"config <- make_config(list(mean_si = {mean}, std_si = {sd})); "
        f"write.csv(estimate_R(c{tuple(CASES.tolist())}, 'parametric_si', config = config)$R)"
    )
    theirs = pd.read_csv(io.StringIO(printed)).dropna()
    ours = estimate("cori", model((mean, sd)), CASES, shift=0).sel(time=theirs["t_end"].values - 1)
    assert len(theirs) > 10
    np.testing.assert_allclose(ours["state_mean"], theirs["Mean(R)"], rtol=1e-9)
    np.testing.assert_allclose(ours["state_cov"] ** 0.5, theirs["Std(R)"], rtol=1e-9)
    for chance in (0.025, 0.05, 0.25, 0.75, 0.95, 0.975):
        found = ours["state_quantiles"].sel(quantile=chance)
        np.testing.assert_allclose(found, theirs[f"Quantile.{chance}(R)"], rtol=1e-9)


def test_the_weights_share_a_shifted_gamma_between_whole_days():
    lengths = 1 + stats.gamma((3.5 / 2.2) ** 2, scale=2.2**2 / 3.5).ppf((np.arange(10**5) + 0.5) / 10**5)
    shares = np.maximum(1 - np.abs(lengths - np.arange(20)[:, None]), 0).mean(axis=1)
    np.testing.assert_allclose(generation_weights(4.5, 2.2, 20), shares, atol=1e-5)


def test_epifilter_is_the_posterior_summed_over_every_path(monkeypatch):
    grid = np.linspace(0.3, 3, 12)
    monkeypatch.setattr(epifilter, "GRID", grid)
    monkeypatch.setattr(epifilter, "_transition", epifilter._transition.__wrapped__)
    cases = np.array([4.0, 7, 5, 14, 9])
    # A generation of exactly 1.2 days is shared between days 1 and 2.
    infectiousness = 0.8 * np.append(0, cases[:-1]) + 0.2 * np.append([0, 0], cases[:-2])
    paths = np.stack(np.meshgrid(*[grid] * 5, indexing="ij"), axis=-1)
    steps = stats.norm.pdf(paths[..., 1:], paths[..., :-1], 0.4 * paths[..., :-1] ** 0.5)
    steps /= stats.norm.pdf(grid[:, None], grid, 0.4 * grid**0.5).sum(axis=0)[
        grid.searchsorted(paths[..., :-1])
    ]
    joint = steps.prod(axis=-1) * stats.poisson.pmf(cases[1:], paths[..., 1:] * infectiousness[1:]).prod(
        axis=-1
    )
    marginals = (
        np.array([np.moveaxis(joint, t, 0).reshape(12, -1).sum(axis=1) for t in range(5)]) / joint.sum()
    )
    np.testing.assert_allclose(epifilter.smoothed(cases, infectiousness, 0.4), marginals, atol=1e-12)
    found = estimate("epifilter", model((1.2, 0)), cases, eta=0.4)
    np.testing.assert_allclose(found["state_mean"], marginals @ grid, rtol=1e-6)


@pytest.mark.parametrize("method", ["cori", "epifilter"])
def test_a_step_is_dated_by_infection_through_delay_and_gaps(method):
    weights, infections = generation_weights(4.5, 2.2, 40)[:0:-1], [1000.0] * 39
    for day in range(90):
        infections.append((1.3 if day < 50 else 0.8) * weights @ infections[-39:])
    cases = np.rint(infections[39 - 6 : -6])
    cases[35] = np.nan
    found = estimate(method, model(delay=(6, 0)), cases)["state_mean"]
    np.testing.assert_allclose(found.sel(time=slice(22, 45)), 1.3, atol=0.02)
    np.testing.assert_allclose(found.sel(time=slice(54, 80)), 0.8, atol=0.02)
    assert found.sel(time=48) > 1.05 > found.sel(time=50)


def test_imported_cases_infect_but_were_not_infected_here():
    table = pd.DataFrame({"day": range(60), "cases": 1000, "abroad": 400})
    data = bayessir.read(table, observe={"incidence": "cases"}, time="day", imported="abroad")
    assert estimate("cori", model(), data)["state_mean"][-1] == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("method", ["cori", "epifilter"])
def test_what_they_cannot_use_is_refused_or_fails(method):
    with pytest.raises(InputError, match="needs the generation time"):
        estimate(method, bayessir.sir(1e6, observe="incidence"), CASES)
    with pytest.raises(InputError, match="needs new counts"):
        estimate(method, bayessir.sir(1e6, generation_time=(5, 2)), CASES)
    assert METHODS[method].load()(problem_of(model(), CASES[:4])).status == ["too-few-observations"]
    spike = estimate(method, model(), np.where(np.arange(24) == 15, 1e7, 100 * (CASES + 1)))
    assert spike["status"] == "ok"
