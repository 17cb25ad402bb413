import dataclasses

import numpy as np
import pandas as pd
import pytest

import bayessir
from bayessir.reading.series.interface import as_series
from kalman import InputError

ABSENT = "absent"


def regions(**counts):
    rows = [(day, name, n) for name, own in counts.items() for day, n in enumerate(own) if n != ABSENT]
    return pd.DataFrame(rows, columns=["day", "region", "cases"])


def observed(series, name="observed"):
    return series[name].fillna(-1).values[:, 0].tolist()


def test_a_region_that_is_always_blank_is_named_and_left_out():
    series = bayessir.read(regions(a=[30, 40], b=[30, 40], c=[None, None]), "incidence", sum_rows=True)
    assert observed(series) == [60, 80]
    assert "always blank and left out of the sum: region c" in series.attrs["warnings"]


@pytest.mark.parametrize("before", [ABSENT, None])
@pytest.mark.parametrize("coded", [False, True])
def test_a_region_counts_as_zero_until_it_starts(before, coded):
    table = regions(a=[10, 25, 45, 70], b=[before, before, 2, 5]).assign(
        note=lambda t: t["day"].map("abcd".__getitem__)
    )
    table = table.replace({"a": "101", "b": "102"}) if coded else table
    totals = bayessir.read(table, "incidence", sum_rows=True, cumulative=True)
    assert observed(totals) == [-1, 15, 22, 28]
    assert f"region {102 if coded else 'b'} (2 on day 2)" in totals.attrs["warnings"]
    assert observed(bayessir.read(table, "incidence", sum_rows=True)) == [10, 25, 47, 75]


def test_a_lost_report_leaves_the_sum_missing():
    series = bayessir.read(regions(a=[1, 2, 3, 4], b=[None, 500, ABSENT, 600]), "incidence", sum_rows=True)
    assert observed(series) == [-1, 502, -1, 604]
    assert "day 0, day 2. The first lacks region b" in series.attrs["warnings"]


def test_regions_under_columns_of_dates():
    table = pd.DataFrame(
        [["a", 5, 6, 7], ["b", None, 1, 2], ["c", None, None, None]],
        columns=["place", "2024-01-01", "2024-01-02", "2024-01-03"],
    )
    series = bayessir.read(table, "incidence", sum_rows=True)
    assert observed(series) == [5, 7, 9]
    assert "always blank" in series.attrs["warnings"]


def test_beds_are_levels():
    table = pd.DataFrame({"day": [7, 14, 21], "n": [5, 0, 9]})
    series = bayessir.read(table, "icu-beds")
    assert (observed(series), observed(series, "period")) == ([5, 0, 9], [1, 1, 1])
    assert "observe icu-beds" in bayessir.read(table, "icu").attrs["decisions"]
    with pytest.raises(InputError, match="no running total"):
        bayessir.read(table, "hospital-beds", cumulative=True)


def test_a_proxy_may_be_a_rate_and_is_missing_where_it_is_not_positive():
    table = pd.DataFrame(
        {"day": range(6), "rate per 100k": ["1.250%", "2.125 %", "<LOD", "0", "-1", "< 0.5"]}
    )
    series = bayessir.read(table, "proxy")
    assert observed(series) == [1.25, 2.125, -1, -1, -1, 0.5] and series["limit"].values.ravel()[-1] == 0.5
    assert "day 2, day 3, day 4." in series.attrs["warnings"]
    assert bayessir.read(table[:2], "proxy").attrs["warnings"] == ""
    with pytest.raises(InputError, match="proxy"):
        bayessir.read(table[:2], {"incidence": "rate per 100k"})


SILENT = [500.0] * 10 + [0, 1000] + [500] * 10


def test_zeros_are_judged_for_new_counts_alone():
    assert observed(bayessir.read(pd.Series(SILENT), "incidence"), "period")[11] == 2
    assert observed(bayessir.read(pd.Series(SILENT), "incidence", zeros="real")) == SILENT
    assert observed(bayessir.read(pd.Series(SILENT), "prevalence")) == SILENT
    cases = pd.DataFrame({"day": np.repeat(range(22), np.array(SILENT, int))})
    assert observed(bayessir.read(cases, "incidence", line_list=True)) == SILENT
    assert observed(bayessir.read(cases, "incidence", line_list=True, zeros="unreported"))[10] == -1


@pytest.mark.parametrize("form", [np.array, pd.Series])
def test_a_model_says_which_streams_are_new_counts(form):
    def named(kind, name):
        model = bayessir.sir(10**6, observe=kind)
        return dataclasses.replace(model, streams=[dataclasses.replace(model.streams[0], name=name)])

    with pytest.warns(UserWarning, match="unreported"):
        assert observed(as_series(form(SILENT), named("incidence", "antibody")), "period")[11] == 2
    assert observed(as_series(form(SILENT), named("prevalence", "ill"))) == SILENT


def test_shuffled_weeks_are_no_mistyped_year():
    order = np.r_[0:10, 20:30, 10:20, 40:50, 31:40, 50:82, 30, 82:100]
    table = pd.DataFrame({"date": pd.date_range("2021-01-02", periods=100, freq="7D"), "cases": range(100)})
    assert observed(bayessir.read(table.iloc[order], "incidence")) == list(range(100))
