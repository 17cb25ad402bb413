"""The methods in common use, on new counts with a gap, a sum, a gross error and a walking rate."""

import functools

import numpy as np
import pytest

import bayessir

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayessir.FitWarning")]
KNOWN = {"gamma": 0.2, "fraction": 0.3, "dispersion": 0.02, "delay": 3, "i0": 100}
MODEL = bayessir.sir(100_000, observe="incidence", transmission="varying", **KNOWN)


@functools.cache
def messy():
    truth = bayessir.sir(100_000, observe="incidence", beta=0.35, **KNOWN)
    data = bayessir.simulate(truth, 30).isel(replicate=0)[["observed", "period", "tested"]].copy(deep=True)
    y = data["observed"].values[:, 0]
    y[14], data["period"].values[14] = y[12:15].sum(), 3
    y[[5, 12, 13]], y[22] = np.nan, 12 * y[22]
    return data, bayessir.fit(MODEL, data, forecast=5)


@pytest.mark.parametrize("method", ["ukf", "enkf", "if2", "pmmh"])
def test_each_agrees_with_the_iterated_smoother(method):
    data, reference = messy()
    fit = bayessir.fit(MODEL, data, method, forecast=5)
    assert fit.attrs["status"] == "ok"
    assert np.flatnonzero(fit["estimate"]["gross_error_probability"] > 0.5).tolist() == [22]
    for group, name in (("posterior", "R_t"), ("predictions", "incidence")):
        ours, theirs = (np.concatenate(each[group][name].values) for each in (fit, reference))
        gap = (np.median(ours, axis=0) - np.median(theirs, axis=0)) / theirs.std(axis=0)
        assert np.abs(gap).mean() < 0.5
