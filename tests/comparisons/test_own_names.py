import pytest

import bayessir
import comparisons
from bayessir.methods.registry import METHODS, RESERVED
from kalman.errors import InputError

MODEL = bayessir.sources.sensors(population=1e4, beta="LogNormal(-1.2, 0.1)", gamma=0.1, i0=50, sd=50)


def guess(model, data):
    return {"beta": (0.25, 0.01)}


def test_a_function_may_take_any_name_that_was_once_free():
    for name in METHODS.keys() - RESERVED:
        assert comparisons.Setting("matched", MODEL, {name: guess}).methods[name] is guess
    with pytest.raises(InputError, match="built-in"):
        comparisons.Setting("matched", MODEL, {"nuts": guess})


def test_it_shadows_the_method_in_its_own_setting_alone(tmp_path):
    own = comparisons.Setting("matched", MODEL, {"ukf": guess, "pmmh": guess})
    study = comparisons.Study("names", MODEL, [own, comparisons.Setting("ours", MODEL, ["ukf"])], days=20)
    results = comparisons.run(study, replicates=3, workers=1)
    assert (results.pair("matched", "ukf")[1]["parameter_mean"] == 0.25).all()
    assert (results.pair("ours", "ukf")[1]["parameter_mean"].sel(parameter="beta") != 0.25).all()
    assert results.exact_method("matched") is None
