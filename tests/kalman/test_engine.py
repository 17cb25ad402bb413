import io
import os
import shutil
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import kalman
from kalman.engine import cache, native, progress
from kalman.engine.graph import column, function, symbol
from kalman.engine.scan import NO_CARRY, Scan, pointwise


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
        compiled.clear()
        monkeypatch.setattr(native, "_loaded", {})
        assert pointwise(symbol(0), [x], [x * len(fault)])(NO_CARRY, NO_CARRY, np.ones((1, 1, 1)))[
            1
        ].item() == len(fault)
        for path in folder.glob("*.o") if fault == "damaged" else []:
            path.write_bytes(path.read_bytes()[:-9])
    assert bool(compiled) == (fault != "none")


def test_the_cache_drops_what_has_gone_unused_and_nothing_of_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESSIR_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "LARGEST_BYTES", 3500)
    monkeypatch.setattr(cache, "_until_next_look", 0)
    (tmp_path / "step_notes.o").write_bytes(bytes(9000))
    names = [f"step_{k:032x}" for k in range(4)]
    for age, name in enumerate(names[:3]):
        cache.write(name, {"a": bytes(600), "b": b"\n" * 400})
        os.utime(tmp_path / f"{name}.o", (age, age))
    assert cache.read(names[0]) == {"a": bytes(600), "b": b"\n" * 400}
    cache.write(names[3], {"a": bytes(1000)})
    assert {path.stem for path in tmp_path.iterdir()} == {"step_notes", names[0], names[2], names[3]}


@pytest.mark.parametrize("file", ["native.py", "graph.py", "elementary.py"])
def test_an_edit_to_the_engine_changes_the_cache_key(file, tmp_path, monkeypatch):
    copy = shutil.copytree(Path(native.__file__).parent, tmp_path / "engine")
    monkeypatch.setattr(native, "__file__", str(copy / "native.py"))
    before = native._toolchain.__wrapped__()
    (copy / file).write_bytes((copy / file).read_bytes() + b"#")
    assert native._toolchain.__wrapped__() != before


@pytest.mark.parametrize(
    ("terminal", "quiet", "shown"), [(True, 0, True), (True, 1e9, False), (False, 0, False)]
)
def test_only_a_long_wait_at_a_terminal_shows_progress(terminal, quiet, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    assert list(progress.shown("ab")) == ["a", "b"]
    assert ("Compiling" in screen.getvalue()) == shown


_UNARY = "tan asin acos atan sinh cosh asinh atanh floor ceil"


@pytest.mark.parametrize("name", [*_UNARY.split(), "acosh", "atan2", "hypot", "fmod", "copysign"])
def test_each_scalar_function_and_its_slope_are_casadis(name):
    x = ca.SX.sym("x", 2)
    value = getattr(ca, name)(
        *([x[0]] if name in _UNARY.split() else [x[0] + 2] if name == "acosh" else [x[0], x[1]])
    )
    results = ca.vertcat(value, ca.gradient(value, x))
    points = np.random.default_rng(0).uniform(-0.95, 0.95, (9, 2))
    ours = Scan(ca.SX(0, 1), ca.SX(0, 1), [x], ca.SX(0, 1), [ca.densify(results)])(
        np.empty((1, 0)), np.empty((1, 0)), points[:, None]
    )[1]
    np.testing.assert_allclose(
        ours[:, 0], np.array(ca.Function("f", [x], [results]).map(9)(points.T)).T, rtol=1e-12
    )


@pytest.mark.parametrize("name", ["erf", "erfinv"])
def test_any_other_function_is_refused_by_name(name):
    model = kalman.StateSpaceModel(
        ["x"], lambda x, *_: [getattr(ca, name)(x.x)], lambda x, *_: [kalman.Normal(x.x, 1)]
    )
    with pytest.raises(kalman.InputError, match=f"`{name}`"):
        kalman.filter(model, [0.1, 0.2], mean=[0], cov=[[1]])
