import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayessir
from kalman import size

MODEL, COUNTS = bayessir.example()


def in_loops(monkeypatch):
    """The same model afresh, since a model remembers how it was compiled."""
    monkeypatch.setattr(size, "LARGEST_WRITTEN_OUT", 0)
    monkeypatch.setattr("kalman.engine.loops.products.FEWEST", 7)
    return bayessir.example()[0]


@pytest.mark.parametrize("build", ["reguided", "marginal"])
def test_a_samplers_density_and_gradient_are_the_same_in_loops(build, monkeypatch):
    def answers(model):
        built, rng = bayessir.to_pymc(model, COUNTS, build=build), np.random.default_rng(0)
        point = {name: rng.normal(size=value.shape) for name, value in built.initial_point().items()}
        return [make(mode="FAST_COMPILE")(point) for make in (built.compile_logp, built.compile_dlogp)]

    for written_out, looped in zip(answers(MODEL), answers(in_loops(monkeypatch)), strict=True):
        assert_allclose(looped, written_out, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["kalman-ml", "augmented"])
def test_a_fit_is_the_same_in_loops(method, monkeypatch):
    written_out = bayessir.fit(MODEL, COUNTS, method)["posterior"]
    looped = bayessir.fit(in_loops(monkeypatch), COUNTS, method)["posterior"]
    for name in ("beta", "I"):
        assert_allclose(looped[name].mean("draw"), written_out[name].mean("draw"), rtol=1e-2)
