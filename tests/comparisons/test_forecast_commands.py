"""`forecast`, and `fit` and `backtest` by location."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessir
from comparisons.scoring import forecasts

DATES = pd.date_range("2024-01-06", periods=12, freq="7D")
FLAGS = ["counts.csv", "--observe", "hospital=n", "--time", "date", "--by", "location", "--out", "out"]


@pytest.fixture
def counts(command):
    """Three locations, whose first reports are a fifth short. The last week ends on 2024-03-23."""
    rng, rows = np.random.default_rng(0), []
    for name, growth in (("01", 0.85), ("02", 1.25), ("<b>", 1.0)):
        for week, date in enumerate(DATES):
            final = rng.poisson(900 * growth**week)
            rows += [(name, date, rng.binomial(final, 0.8), date + pd.Timedelta(days=4))]
            rows += [(name, date, final, date + pd.Timedelta(days=11))] * (week < 11)
    table = pd.DataFrame(rows, columns=["location", "date", "n", "known"])
    table.to_csv("versions.csv", index=False)
    table.drop_duplicates(["location", "date"]).to_csv("counts.csv", index=False)
    return table


def read(path):
    return pd.read_csv(path, dtype={"location": str}, keep_default_na=False)


def test_bad_locations_are_named_and_the_rest_are_sorted_by_growth(command, counts):
    with Path("counts.csv").open("a") as file:
        file.write("word,2024-03-23,many,\nlone,2024-03-23,4,\nold,2023-01-07,4,\nold,2023-01-14,4,\n")
        file.write("soon,2024-07-06,4,\nsoon,2024-07-13,4,\nnobody,2024-03-16,4,\nnobody,2024-03-23,4,\n")
    names = ["1", "2", "<b>", "word", "lone", "old", "soon"]
    pd.DataFrame({"location": names, "population": 10**7}).to_csv("sizes.csv", index=False)
    status, _, errors = command("forecast", *FLAGS, "--populations", "sizes.csv")
    assert status == 0, errors
    assert all(f"No forecast for {name!r}" in errors for name in [*names[3:], "nobody"])
    table, page = read("out/forecast.csv"), Path("out/report.html").read_text()
    assert table.groupby("location").size().to_dict() == dict.fromkeys(["01", "02", "<b>"], 4 * 23)
    assert set(read("out/summary.csv").query("status == 'failed'")["location"]) == {*names[3:], "nobody"}
    assert page.index("<b>02</b>") < page.index("<b>&lt;b&gt;</b>") < page.index("<b>01</b>")
    opening, rest = page.split("<h2>", 1)
    assert "is growing in" in opening and "more warnings" in opening
    assert opening.count("No forecast") == 3 and rest.count("<li>No forecast") == 2
    Path("out/forecast.csv").unlink()
    assert command("report", "out", "--markdown", "pages")[0] == 0
    assert read("out/forecast.csv").equals(table)


def test_unsettled_weeks_get_rows_of_their_own(command, counts):
    assert command("forecast", "versions.csv", *FLAGS[1:], "--reported", "known", "--settled", "14")[0] == 0
    medians = read("out/forecast.csv").query("location == '<b>' and output_type_id == 0.5")
    assert list(medians["horizon"]) == [-7, 0, 7, 14, 21, 28]
    np.testing.assert_allclose(medians["value"][:3], 900, rtol=0.12)


def test_the_log_normal_baseline_and_log_wis_match_their_definitions():
    totals = np.expm1([1.0, 1.2, 1.0, 1.2])
    quantiles = forecasts.log_baseline(totals, 4)
    np.testing.assert_allclose(np.log1p(quantiles), stats.norm(1.2, 0.4).ppf(forecasts.HUB_QUANTILES))
    head = {"stream": "a", "origin": 0, "horizon": 1, "observed": 5.0, "status": "ok", "seconds": 0.0}
    head |= {f"q{level:g}": value for level, value in zip(forecasts.HUB_QUANTILES, quantiles, strict=True)}
    metrics = forecasts.table(pd.DataFrame([head | {"method": name} for name in forecasts.BASELINES]))
    errors = np.log1p(quantiles) - np.log(6)
    pinball = 2 * (((errors > 0) - forecasts.HUB_QUANTILES) * errors).mean()
    np.testing.assert_allclose(metrics.query("metric == 'log_wis'")["value"], pinball)


def test_a_backtest_uses_the_data_as_they_stood(command, counts, undrawn):
    flags = ["--reported", "known", "--settled", "11", "--forecast", "7", "--workers", "1"]
    status, output, errors = command("backtest", "versions.csv", *FLAGS[1:], *flags)
    assert status == 0, errors
    assert "relative log WIS" in output and max(map(len, output.splitlines())) <= 100
    from bayessir.common import storage

    table = storage.load_tree(Path("out/backtest.nc")).to_dataset().to_dataframe().set_index("origin")
    rows = table.query("location == '01' and method == 'baseline'")
    first, final = (counts.query("location == '01'").groupby("date")["n"].agg(k) for k in ("first", "last"))
    np.testing.assert_allclose(rows["q0.5"], first[rows.index])
    assert list(rows["observed"]) == list(final.shift(-1)[rows.index])
    metrics = pd.read_csv("out/metrics.csv").query("method == 'forecast' and target == 'forecast_week_1'")
    assert metrics.query("metric == 'log_wis_over_log_baseline'")["value"].item() < 0.8


def test_a_backtest_does_not_score_weeks_that_are_still_being_reported(command, counts, undrawn):
    from bayessir.common import storage

    flags = ["--forecast", "7", "--workers", "1", "--from", "2024-02-03", "--report-delay", "3,2"]
    status, _, errors = command("backtest", *FLAGS, *flags)
    assert (status, "does not test the nowcast" in errors) == (0, True), errors
    origins = storage.load_tree(Path("out/backtest.nc"))["origin"].values
    assert origins.max() + np.timedelta64(7, "D") < DATES[-1]


def test_fit_by_location_gives_each_its_own_fit(command, counts, undrawn):
    Path("sizes.csv").write_text("location,population\n01,9000000\n02,50\n<b>,9000000\n")
    flags = ["--populations", "sizes.csv", "--methods", "kalman-ml", "--transmission", "varying"]
    status, _, errors = command("fit", *FLAGS, *flags, "--forecast", "7", "--workers", "1")
    assert status == 0, errors
    assert "No fit for '02'" in errors
    assert (
        set(read("out/summary.csv")["location"]) == set(read("out/forecast.csv")["location"]) == {"01", "<b>"}
    )
    assert len(list(Path("out/locations").glob("*/report.html"))) == 2
    assert command("report", "out", "--markdown", "pages")[0] == 0
    links = re.findall(r"\]\((locations/.*?)\)", Path("pages/README.md").read_text())
    assert [(Path("pages") / link).exists() for link in links] == [True, True]
    assert command("fit", *FLAGS, *flags, "--workers", "1", "--overwrite")[0] == 0
    assert not list(Path("out").rglob("forecast.csv"))


def test_the_index_of_locations_passes_on_each_fits_warnings(command, undrawn):
    model = bayessir.sir(1e5, observe="incidence", noise="none", beta=0.5, gamma=0.2, i0=20, dispersion=0.01)
    wave = bayessir.simulate(model, 69)["observed"].values.ravel()
    waves = {"once": wave, "twice": np.tile(wave[::2], 2)}
    table = pd.DataFrame(waves).rename_axis("day").melt(ignore_index=False, var_name="place")
    table.to_csv("waves.csv")
    flags = ["--observe", "incidence=value", "--by", "place", "--population", "100000", "--workers", "1"]
    status, output, errors = command("fit", "waves.csv", *flags, "--methods", "kalman-ml", "--out", "out")
    assert status == 0, errors
    assert [line.split()[0] for line in output.splitlines() if "does not fit" in line] == ["twice"]


@pytest.mark.slow
def test_workers_give_the_same_forecast(command, counts):
    found = []
    for flags in ([], ["--workers", "2"]):
        status, _, errors = command("forecast", *FLAGS, "--overwrite", *flags)
        assert status == 0, errors
        found.append(Path("out/forecast.csv").read_text())
    assert len(set(found)) == 1
