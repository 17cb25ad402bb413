import casadi as ca
import numpy as np
import pytest

import kalman
from kalman.engine import machine, native, pieces, scan
from kalman.engine.graph import column, symbol
from kalman.engine.scan import NO_CARRY, Scan, pointwise

EDGES = [0.0, np.inf, -np.inf, np.nan, -1.0, -2.0, 1.0, 5e-324, 1e-310, 1e308, 709.7, 709.9, -745.0, -746.0]


def compile_apart(monkeypatch, reason):
    """Code from a patched engine must not be cached under the real one's key."""
    key = native._toolchain() + reason
    monkeypatch.setattr(native, "_toolchain", lambda: key)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_our_own_functions_are_good_to_the_last_places(name, fused, monkeypatch):
    if not fused:
        monkeypatch.setattr(machine.Machine, "fused", False)
        compile_apart(monkeypatch, "unfused")
    rng, x = np.random.default_rng(0), symbol(1)
    sizes = 10 ** np.concatenate([rng.uniform(-320, 308, 5000), rng.uniform(-3, 3, 20_000)])
    points = np.concatenate([sizes, -sizes, 1 + rng.normal(size=5000) * 1e-3, EDGES])
    found = pointwise(symbol(0), [x], [getattr(ca, name)(x)])(NO_CARRY, NO_CARRY, points[None, :, None])[
        1
    ].ravel()
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(points.astype(np.longdouble)).astype(float)
    finite = np.isfinite(exact)
    np.testing.assert_array_equal(found[~finite], exact[~finite])
    np.testing.assert_array_max_ulp(found[finite], exact[finite], 2)


def tangled(reverse):
    """Has every phase: a constant, a swap, a recursion, a running total, and outputs of each."""
    carry, fixed, row = symbol(5), symbol(2), symbol(3)
    a, b, total, still, old = ca.vertsplit(carry)
    drive = ca.log1p(row[0] ** 2) * ca.exp(fixed[0]) + ca.sin(row[1])
    following = [ca.tanh(b * fixed[1] + drive), a, total + ca.exp(a) * row[2], still, a * still]
    outputs = [carry, column([drive, ca.log(b**2 + 1) ** 1.5 + old, ca.expm1(fixed[1]), 3, row[2]])]
    return Scan(carry, fixed, [row], column(following), outputs, reverse)


def arrays(count=11, length=77):
    rng = np.random.default_rng(1)
    return rng.normal(size=(count, 5)), rng.normal(size=(count, 2)), rng.normal(size=(count, length, 3))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_is_its_step_repeated(reverse):
    run, (carry, fixed, rows) = tangled(reverse), arrays()
    final, *outputs = run(carry, fixed, rows)
    state = carry[9]
    for k in range(77)[:: -1 if reverse else 1]:
        state, *written = (value.full().ravel() for value in run.step(state, fixed[9], rows[9, k]))
        np.testing.assert_allclose(
            np.concatenate([o[9, k] for o in outputs]), np.concatenate(written), atol=1e-11
        )
    np.testing.assert_allclose(final[9], state, atol=1e-11)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("width", ["1", "2", "4", "8"])
def test_the_bits_are_the_same_at_any_width_and_effort_and_in_any_lane(width, reverse, monkeypatch):
    expected = tangled(reverse)(*arrays())
    monkeypatch.setenv("BAYESSIR_LANES", width)
    monkeypatch.setattr(scan, "_ALWAYS_OPTIMISED", 0)
    monkeypatch.setattr(pieces, "LONGEST_PIECE", 4)
    compile_apart(monkeypatch, "in short pieces")
    quick, lone = tangled(reverse), tangled(reverse)
    lone._batched = lambda _: lone.native
    for run in (quick, lone):
        for chosen in (slice(None), slice(3, 4), slice(2, 9)):
            for found, whole in zip(run(*(array[chosen] for array in arrays())), expected, strict=True):
                np.testing.assert_array_equal(found, whole[chosen])


def test_a_scan_is_optimised_once_enough_is_asked_of_it(monkeypatch):
    monkeypatch.setattr(scan, "_ALWAYS_OPTIMISED", 0)
    monkeypatch.setattr(scan, "_STEPS_TO_REPAY", 1000)
    run = tangled(False)
    for efforts in ([False], [False, True]):
        run(*arrays())
        assert [layout.optimised for layout in run._code] == efforts


def test_a_width_that_no_processor_has_is_refused(monkeypatch):
    monkeypatch.setenv("BAYESSIR_LANES", "3")
    with pytest.raises(kalman.InputError, match="BAYESSIR_LANES is '3'"):
        tangled(False)(*arrays())
