import casadi as ca
import numpy as np
import pytest

import kalman
from kalman.engine import native
from kalman.engine.graph import column, function, symbol
from kalman.engine.scan import NO_CARRY, pointwise


def test_every_operation_matches_casadi():
    x = symbol(2)
    a, b = x[0], x[1]
    values = column(
        [
            a + b,
            a * b,
            a / b,
            -a,
            2 * a,
            a**2,
            1 / a,
            b**a,
            b**2.5,
            ca.sqrt(b),
            ca.exp(a),
            ca.log(b),
            ca.log1p(b),
            ca.expm1(a),
        ]
    )
    values = column(
        [
            values,
            ca.sin(a),
            ca.cos(a),
            ca.tanh(a),
            ca.fabs(a),
            ca.sign(a),
            ca.fmin(a, b),
            ca.fmax(a, b),
            a < b,
            a <= b,
            a == b,
            a != b,
        ]
    )
    values = column([values, ca.logic_and(a < 0, b > 1), ca.logic_or(a < 0, b > 1), ca.if_else(a < 0, a, b)])
    points = np.array([[-0.7, 1.3], [0.4, 0.4], [2.0, 0.5]])
    found = pointwise(symbol(0), [x], [values])(NO_CARRY, NO_CARRY, points[None])[1][0]
    np.testing.assert_allclose(
        found, [function([x], [values])(point).full().ravel() for point in points], rtol=1e-14
    )


@pytest.mark.parametrize("fault", ["none", "damaged", "unwritable"])
def test_the_cache_only_ever_costs_time(fault, tmp_path, monkeypatch):
    folder, compiled, compile_step = tmp_path / "cache", [], native._compile
    if fault == "unwritable":
        folder.write_text("a file, not a folder")
    monkeypatch.setenv("BAYESSIR_CACHE", str(folder))
    monkeypatch.setattr(native, "_compile", lambda *step: compiled.append(1) or compile_step(*step))
    x = symbol(1)
    for _ in range(2):
        monkeypatch.setattr(native, "_loaded", {})
        assert pointwise(symbol(0), [x], [x * len(fault)])(NO_CARRY, NO_CARRY, np.ones((1, 1, 1)))[
            1
        ].item() == len(fault)
        for path in folder.glob("*.o") if fault == "damaged" else []:
            path.write_bytes(path.read_bytes()[:-9])
    assert len(compiled) == (1 if fault == "none" else 2)


def test_a_function_that_cannot_be_compiled_is_named():
    model = kalman.StateSpaceModel(["x"], lambda x, *_: [ca.atan(x.x)], lambda x, *_: [kalman.Normal(x.x, 1)])
    with pytest.raises(kalman.InputError, match="cannot be compiled"):
        kalman.filter(model, [1.0], mean=[0])
