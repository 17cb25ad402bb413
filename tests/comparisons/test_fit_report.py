"""What a fit's report says first."""

import re

import numpy as np
import pandas as pd
import pytest

import bayessir
from bayessir import storage
from bayessir.assessment.growth import growth
from comparisons.reporting.fit import outlook, plots, tables, terminal


@pytest.mark.parametrize(
    ("kind", "options"), [(bayessir.sir, {}), (bayessir.seir, {"sigma": 0.3}), (bayessir.sird, {"mu": 0.05})]
)
@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_the_growth_rate_is_that_of_the_infectious(kind, options, integrator):
    known = {"beta": 0.5, "gamma": 0.2, "i0": 100, "dispersion": 0.01, **options}
    model = kind(1e11, noise="none", integrator=integrator, **known)
    truth = bayessir.simulate(model, 30)
    infectious = truth["states"].sel(state="I").values[0]
    found = growth(bayessir.fit(model, truth, "eks"))["growth_rate"].values[0, 0, -1]
    assert found == pytest.approx(np.log(infectious[-1] / infectious[-2]), rel=1e-3)


def test_a_report_starts_with_growth_and_what_comes_next(command, tmp_path, undrawn):
    days, rng = pd.date_range("2024-01-01", periods=56), np.random.default_rng(0)
    expected = 100 * 2 ** (np.arange(63) / 14) * np.tile([1, 1, 1, 1, 1, 1, 0.5], 9)
    pd.DataFrame({"date": days, "cases": rng.poisson(expected[:56])}).to_csv("cases.csv", index=False)
    flags = ["--observe", "incidence", "--population", 1e8, "--transmission", "varying", "--forecast", 7]
    status, output, _ = command("fit", "cases.csv", *flags, "--methods", "kalman-ml", "--out", "fit")
    assert status == 0 and max(map(len, output.splitlines())) <= 100 and "monday" not in output
    text = " ".join(output.split())
    assert "On 2024-02-25 the outbreak is growing" in text.partition("Median and")[0]
    assert float(re.search(r"double every (\S+) days", text)[1]) == pytest.approx(14, rel=0.25)
    total = re.search(r"([\d,]+) \([^)]*\) over the next 7 days", text)[1]
    assert float(total.replace(",", "")) == pytest.approx(expected[56:].sum(), rel=0.1)
    rates = pd.read_csv("fit/trajectories.csv").set_index(["quantity", "time"])
    assert rates["median"]["growth_rate", "2024-02-01"] == pytest.approx(np.log(2) / 14, rel=0.15)
    assert rates["forecast"]["R_t"].sum() == 7 and len(rates.loc["S"]) == 63
    fit = storage.load_tree(tmp_path / "fit/kalman-ml.nc")
    factors = np.median(plots.weekday_factors(fit)["incidence"], axis=1)
    assert factors[6] / factors[:6].mean() == pytest.approx(0.5, rel=0.1)
    assert "prior sensitivity" in (tmp_path / "fit/report.html").read_text()
    fit.attrs["status"] = "diverged"
    assert outlook.outlook(fit) == [] and tables.trajectories({"kalman-ml": fit}).empty


def test_many_methods_fit_a_terminal_and_each_has_its_states():
    model, counts = bayessir.example()
    fits = {
        m: bayessir.fit(model, counts, m) for m in ("kalman-ml", "augmented", "iterative-wls", "ekf", "eks")
    }
    text = terminal.summary(fits)
    assert max(map(len, text.splitlines())) <= 100 and "the outbreak is shrinking" in text
    assert all(re.search(f"^parameter .*{method}", text, re.MULTILINE) for method in fits)
    states = tables.trajectories(fits).query("quantity == 'I'")
    assert states.groupby("method").size().to_dict() == dict.fromkeys(fits, 15)
    assert (np.diff(states[["q2.5", "q25", "median", "q75", "q97.5"]]) >= 0).all()
