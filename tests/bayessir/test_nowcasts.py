"""Data as they stood, the delays learnt from them, and nowcasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayessir
from bayessir.data.nowcasting import Revisions, final_counts
from bayessir.reading.series.interface import parse
from kalman import InputError

DELAYS = np.array([0.3, 0.3, 0.2, 0.2])


def versions(counts, rng, now=None):
    """A row for each version of each day's count, whose cases come in with the chances DELAYS."""
    so_far = rng.multinomial(np.asarray(counts, int), DELAYS).cumsum(axis=1)
    rows = [(day, day + age, value) for day, own in enumerate(so_far) for age, value in enumerate(own)]
    table = pd.DataFrame(rows, columns=["day", "known", "cases"])
    return table[table["known"] <= (len(so_far) - 1 if now is None else now)]


def read(table, **options):
    return bayessir.read(table, {"incidence": "cases"}, time="day", reported="known", **options)


def test_the_latest_row_stands_as_of_any_day():
    rows = [(0, 1, 10), (0, 3, 8), (1, 2, 20), (2, 3, 5), (1, 3, 25)]
    table = pd.DataFrame(rows, columns=["day", "known", "cases"])
    assert read(table)["observed"].values.ravel().tolist() == [8, 25, 5]
    assert read(table, as_of=2)["observed"].values.ravel().tolist() == [10, 20]
    with pytest.raises(InputError, match="Nothing was known before day 1"):
        read(table, as_of=0)
    with pytest.raises(InputError, match="`reported`"):
        bayessir.read(table, {"incidence": "cases"}, time="day", settled=7)


@pytest.mark.parametrize("form", ["counts", "totals", "cases"])
def test_delays_are_learnt_from_each_form_of_table(form):
    table = versions(np.full(60, 150), np.random.default_rng(0))
    if form == "totals":
        grid = table.pivot(index="known", columns="day", values="cases").ffill().cumsum(axis=1)
        series = read(grid.stack().dropna().rename("cases").reset_index(), cumulative=True, settled=6)
    elif form == "cases":
        new = table.groupby("day")["cases"].diff().fillna(table["cases"])
        cases = table.loc[table.index.repeat(new), ["day", "known"]].reset_index(drop=True)
        series = bayessir.read(cases, "incidence", time="day", reported="known", line_list=True, settled=6)
    else:
        series = read(table, settled=6)
    learnt, shares = Revisions.of(series, "incidence"), np.array([1, 1, 1, 0.8, 0.6, 0.3])
    assert_allclose(learnt.share, shares, atol=0.02)
    assert_allclose(learnt.scatter + 150 * learnt.spread, shares * (1 - shares), rtol=0.5, atol=1e-6)


def test_history_that_appears_at_once_teaches_no_delay():
    table = versions(np.full(80, 150), np.random.default_rng(1))
    late = table.assign(known=table["known"].clip(60)).drop_duplicates(["day", "known"], keep="last")
    assert_allclose(Revisions.of(read(late), "incidence").share[-3:], [0.8, 0.6, 0.3], atol=0.04)
    assert "taken as final" in read(late, as_of=60).attrs["warnings"]


def test_counts_that_are_revised_down_are_nowcast_down():
    rows = [(day, day + age, value) for day in range(30) for age, value in enumerate([120, 100])]
    series = read(pd.DataFrame(rows, columns=["day", "known", "cases"]), as_of=29, settled=1)
    moments = np.full((2, 50, 1), 100.0)
    learnt, rng = Revisions.of(series, "incidence"), np.random.default_rng(0)
    assert_allclose(final_counts(learnt, np.array([120.0]), *moments, np.zeros(1), rng), 100, atol=0.5)


def test_a_nowcast_is_exact_for_cases_reported_independently():
    p, mean, size, reported = 0.4, 12.0, 5.0, 9
    law = Revisions(*np.array([[0, p, p * (1 - p), 0, 0, 0, 0, 1]]).T, np.zeros((1, 1)))
    moments = np.full((40_000, 1), mean), np.full((40_000, 1), mean + mean**2 / size)
    draws = final_counts(law, np.array([reported]), *moments, np.zeros(1), np.random.default_rng(0))
    finals = np.arange(200)
    exact = stats.nbinom.pmf(finals, size, size / (size + mean)) * stats.binom.pmf(reported, finals, p)
    assert np.abs((draws <= finals).mean(axis=0) - exact.cumsum() / exact.sum()).max() < 0.01


def test_incomplete_days_leave_r_where_it_was():
    model = bayessir.sir(1e8, observe="incidence", transmission="varying")
    true = model.with_parameters(beta=0.22, gamma=0.2, i0=2e4, fraction=0.3, drift=0.01, dispersion=0.003)
    counts = bayessir.simulate(true, 49)["observed"].values.ravel()
    fit = bayessir.fit(model, read(versions(counts, np.random.default_rng(0)), settled=3))
    last = [float(each.posterior["R_t"][..., -1].median()) for each in (fit, bayessir.fit(model, counts))]
    assert abs(last[0] - last[1]) < 0.04
    assert_allclose(fit.predictions["incidence"].median(("chain", "draw")), counts[-3:], rtol=0.1)


def test_one_locations_bad_cell_is_named_and_stops_no_other():
    table = pd.DataFrame({"place": list("aaabbb"), "day": [0, 1, 2] * 2, "cases": [1, 2, 3, 4, "five", 6]})
    found = parse(table, {"incidence": "cases"}, by="place").locations()
    assert found.series["a"]["observed"].values.ravel().tolist() == [1, 2, 3]
    assert list(found.failed) == ["b"]
    assert "'five' is not a count" in found.failed["b"]


def test_a_location_in_a_line_list_has_zeros_up_to_the_last_case_anywhere():
    table = pd.DataFrame({"place": list("aaabb"), "day": [0, 0, 1, 1, 3]})
    found = parse(table, "incidence", by="place", time="day", line_list=True).locations()
    assert found.series["a"]["observed"].values.ravel().tolist() == [2, 1, 0, 0]


def test_rows_out_of_order_are_no_wrong_year():
    weeks = pd.Series(np.arange(160) % 9, pd.date_range("2022-02-05", periods=160, freq="7D"), name="n")
    read_back = bayessir.read(pd.concat([weeks[100:], weeks[:100]]), "incidence", zeros="real")
    assert read_back["observed"].values.ravel().tolist() == weeks.tolist()


def test_one_large_correction_does_not_make_versions_pass_for_increments():
    weeks = pd.date_range("2024-01-06", periods=12, freq="7D")
    rows = [
        (place, week, week + pd.Timedelta(days=age), count)
        for place in "AB"
        for week in weeks
        for age, count in ((2, 1000), (9, 990))
    ]
    rows.append(("A", weeks[3], weeks[-1], -40_000))
    table = pd.DataFrame(rows, columns=["place", "date", "known", "cases"])
    with pytest.warns(bayessir.FitWarning, match="negative"):
        found = bayessir.forecast(table, {"incidence": "cases"}, by="place", time="date", reported="known")
    assert (found["status"] == "ok").all()
    assert found["quantiles"].sel(quantile=0.5).isel(time=-1).values == pytest.approx(990, rel=0.05)
