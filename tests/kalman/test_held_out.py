import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalman import size
from kalman.batch import prepare
from kalman.gaussian import held_out, passes
from tests.support import LINEAR, SD, F, G, H, dense_conditioning


@pytest.mark.parametrize("looped", [False, True])
def test_held_out_densities_are_those_of_dense_conditioning(looped, monkeypatch):
    if looped:
        monkeypatch.setattr(size, "LARGEST_WRITTEN_OUT", 0)
        monkeypatch.setattr("kalman.engine.loops.products.FEWEST", 7)
    monkeypatch.setattr(held_out, "_HISTORY_NUMBERS", 1)
    model, rng = dataclasses.replace(LINEAR), np.random.default_rng(0)
    y, mean, cov = rng.normal(size=(18, 7, 2)), rng.normal(size=3), np.diag([2.0, 0, 0.5])
    y[:, 2], y[:, 4, 0], y[:, 5, 1] = np.nan, np.nan, np.nan
    batch = prepare(model, y, None, None)
    found = held_out.log_densities(model, batch, passes.starting_carry(model, batch, mean, cov))

    def joint(values):
        return dense_conditioning(F, G @ G.T, H, np.diag(SD**2), mean, cov, values)[2]

    for index in np.ndindex(7, 2):
        others = y[-1].copy()
        others[index] = np.nan
        assert_allclose(found.given_others[-1][index], joint(y[-1]) - joint(others), atol=1e-9)
    assert_allclose(found.given_earlier[-1].cumsum(), [joint(y[-1, : k + 1]) for k in range(7)], atol=1e-9)
