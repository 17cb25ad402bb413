import io

import numpy as np
import pandas as pd
import pytest

import bayessir
from kalman import InputError


def read(text, observe="incidence", **options):
    table = pd.read_csv(io.StringIO(text), sep=";", dtype=str, keep_default_na=False)
    return bayessir.read(table, observe, **options)


def column(name, times, values=(4, 9, 6, 3)):
    return f"{name};cases\n" + "".join(f"{t};{v}\n" for t, v in zip(times, values, strict=False))


def spans(series):
    return {str(t)[:10]: int(p) for t, p in zip(series["time"].values, series["period"][:, 0], strict=True)}


MONTHS = {"2023-11-30": 30, "2023-12-31": 31, "2024-01-31": 31, "2024-02-29": 29}
MONTHLY = [
    ("year;month", "2023;11|2023;12|2024;1|2024;2"),
    ("Monat;Jahr", "November;2023|Dezember;2023|Jänner;2024|Februar;2024"),
    ("año;mes", "2023;nov|;dic|2024;ene|;feb"),
    ("date", "2023-11|2023-12|2024-01|2024-02"),
    ("when", "Nov 2023|Dec 2023|Jan 2024|Feb 2024"),
    ("when", "Nov-23|Dec-23|Jan-24|Feb-24"),
    ("mois", "nov. 2023|déc. 2023|janv. 2024|févr. 2024"),
    ("period", "2023M11|2023M12|2024M01|2024M02"),
    ("period", "202311|202312|202401|202402"),
    ("date", "11/2023|12/2023|1/2024|2/2024"),
    ("date", "11.2023|12.2023|01.2024|02.2024"),
    ("date", "2023-11-01|2023-12-01|2024-01-01|2024-02-01"),
    ("date", "01/11/2023|01/12/2023|01/01/2024|01/02/2024"),
    ("date", "2023-11-15|2023-12-15|2024-01-15|2024-02-15"),
    ("date", "2023-11-30|2023-12-31|2024-01-31|2024-02-29"),
    ("time", "2023.833|2023.917|2024|2024.083"),
]


@pytest.mark.parametrize(("name", "times"), MONTHLY)
def test_a_month_is_dated_by_its_last_day_and_has_its_true_length(name, times):
    series = read(column(name, times.split("|")))
    assert spans(series) == MONTHS
    assert series["observed"].values.ravel().tolist() == [4, 9, 6, 3]


def test_months_as_periods_columns_totals_and_cases():
    index = pd.period_range("2023-11", periods=4, freq="M")
    assert spans(bayessir.read(pd.Series([4, 9, 6, 3], index), "incidence")) == MONTHS
    assert spans(read("place;Nov 2023;Dec 2023;Jan 2024;Feb 2024\nA;4;9;6;3\n")) == MONTHS
    assert spans(read(column("m;y", ["11;2023", "12;2023", "1;2024", "2;2024"]), time="m,y")) == MONTHS
    totals = read(column("month", index, [4, 13, 19, 22]), cumulative=True)
    assert spans(totals) == MONTHS | {"2023-11-30": 1}
    assert totals["observed"].values[1:, 0].tolist() == [9, 6, 3]
    cases = read("id;onset\na;2023-11\nb;2023-11\nc;2024-02\n", line_list=True)
    assert spans(cases) == MONTHS
    assert cases["observed"].values.ravel().tolist() == [2, 0, 0, 1]


def test_a_row_a_year_and_a_column_a_month():
    names = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    rows = [["Year", *names, "Total"], [2023, *range(1, 13), 78], [2024, *range(13, 25), 222]]
    series = read("\n".join(";".join(map(str, row)) for row in rows), first="2023-11", last="2024-02")
    assert spans(series) == MONTHS
    assert series["observed"].values.ravel().tolist() == [11, 12, 13, 14]


def test_an_absent_month_is_missing_unless_summed():
    text = column("month", ["2024-01", "2024-02", "2024-04"])
    assert spans(read(text))["2024-04-30"] == 30
    assert spans(read(text, gaps="summed"))["2024-04-30"] == 61


def test_the_first_of_a_month_stands_for_levels_totals_and_those_who_say_so():
    text = column("date", ["2024-01-01", "2024-02-01", "2024-03-01"], [1, 5, 9])
    assert 'dated="end"' in read(text).attrs["decisions"]
    assert spans(read(text, dated="end")) == {"2024-01-01": 31, "2024-02-01": 31, "2024-03-01": 29}
    assert list(spans(read(text, "prevalence"))) == ["2024-01-01", "2024-02-01", "2024-03-01"]
    assert spans(read(text, cumulative=True))["2024-03-01"] == 29
    assert spans(read(text, cumulative=True, dated="start"))["2024-03-31"] == 31


@pytest.mark.parametrize(
    ("name", "times", "expected"),
    [
        ("biweek", [1, 2, 4], {"14": 14, "28": 14, "56": 14}),
        ("Fortnight no.", [2, 3], {"28": 14, "42": 14}),
        ("month", [1, 2, 3], {"31": 31, "59": 28, "90": 31}),
        ("month", ["Jan", "Feb", "Mar"], {"31": 31, "59": 28, "90": 31}),
        ("date", ["2024-01-20", "2024-02-20"], {"2024-01-20": 31, "2024-02-20": 31}),
        ("t;year;se", ["1;2020;1", "2;2020;1"], {"1": 1, "2": 1}),
        ("semana", [1, 2], {"7": 7, "14": 7}),
        (
            "year;biweek",
            ["1950;25", "1950;26", "1951;1"],
            {"1950-12-16": 14, "1950-12-31": 15, "1951-01-14": 14},
        ),
        ("period_start", ["2024-01-01", "2024-01-15"], {"2024-01-14": 14, "2024-01-28": 14}),
        ("SE", [202452, 202501], {"2024-12-28": 7, "2025-01-04": 7}),
        ("period", [202412, 202413, 202414], {"2024-03-24": 7, "2024-03-31": 7, "2024-04-07": 7}),
        ("Meldejahr;Meldewoche", ["2020;53", "2021;1"], {"2021-01-03": 7, "2021-01-10": 7}),
        ("Woche", ["KW 53/2020", "KW 1/2021"], {"2021-01-03": 7, "2021-01-10": 7}),
        ("from;to", ["2024-01-01;2024-01-07", "2024-01-08;2024-01-14"], {"2024-01-07": 7, "2024-01-14": 7}),
        ("week", ["2024-01-01/2024-01-07", "2024-01-15/2024-01-21"], {"2024-01-07": 7, "2024-01-21": 7}),
    ],
)
def test_numbered_and_named_periods(name, times, expected):
    assert spans(read(column(name, times))) == expected


STARTS = ["2024-03-04", "2024-03-11", "2024-03-25"]
ENDS = {"2024-03-10": 7, "2024-03-17": 7, "2024-03-31": 7}


@pytest.mark.parametrize(
    "name",
    [
        "data_iniSE",
        "Wochenbeginn",
        "semaine_debut",
        "inicio_semana",
        "week_start",
        "WeekCommencing",
        "w/c",
        "Week of",
        "start_date",
        "Début de semaine",
        "inizio settimana",
        "veckostart",
        "początek tygodnia",
        "viikon alku",
        "начало недели",
        "Kalenderwoche_von",
    ],
)
def test_weeks_dated_by_their_start(name):
    assert spans(read(column(name, STARTS))) == ENDS
    assert list(spans(read(column(name, STARTS), dated="end"))) == STARTS


def test_an_unsettled_edge_is_named_as_assumed():
    series = read(column("date", STARTS))
    assert list(spans(series)) == STARTS
    assert 'assumed to be the end; if it is the start, say dated="start"' in series.attrs["decisions"]
    assert spans(read(column("date", STARTS), dated="start")) == ENDS
    assert spans(read(column("day", [0, 3, 7, 12]), dated="start")) == {"2": 3, "6": 4, "11": 5, "15": 4}
    assert "assumed" not in read(column("week_ending", STARTS)).attrs["decisions"]


def test_a_date_of_onset_is_no_start_of_a_week():
    days = ["2024-03-04", "2024-03-05", "2024-03-06"]
    assert list(spans(read(column("Erkrankungsbeginn", days)))) == days
    cases = read("id;fecha_inicio\na;2024-03-04\nb;2024-03-11\n", line_list=True)
    assert list(spans(cases))[::7] == ["2024-03-04", "2024-03-11"]


@pytest.mark.parametrize(
    "dates",
    [
        "31. März 2021|1. Okt. 2021",
        "mercredi 31 mars 2021|1er octobre 2021",
        "31 de marzo de 2021|1 de octubre de 2021",
        "31-mar-21|01-ott-21",
        "31 de março de 2021|1 out 2021",
        "31 mrt 2021|1 oktober 2021 14:30",
        "31 marca 2021 r.|1 października 2021",
        "31. ožujka 2021.|1. listopada 2021.",
        "31. maaliskuuta 2021|1. lokakuuta 2021",
        "2021. március 31.|2021. okt. 1.",
        "31 марта 2021 г.|1 окт. 2021",
        "31 Μαρτίου 2021|1 ΟΚΤ 2021",
    ],
)
def test_month_names(dates):
    assert list(spans(read(column("x", dates.split("|")), "prevalence"))) == ["2021-03-31", "2021-10-01"]


@pytest.mark.parametrize(
    ("name", "times", "message"),
    [
        ("year;weekofyear", ["2004;52", "2005;53", "2005;1"], "week 53 of 2005, which stands before week 1"),
        ("year;week", ["2021;51", "2022;52", "2022;1"], "week 52 of 2022, which stands before week 1"),
        ("year;week", ["2019;52", "2019;1", "2020;2"], "week 1 of 2019, which stands after week 52"),
        ("week", ["2022-W52", "2022-W53"], "2022, and that year has no such week"),
        ("period", [202401, 202402], 'a week or a month.*weeks="iso"'),
        ("date", ["Jan-23", "Jan-24", "Jan-25"], "cannot read the time"),
        ("date", ["1 listopada 2021", "2 listopada 2021"], "in one language"),
        ("month", [1, 2, 10**12], "cannot read the time"),
        ("month", [11, 12, 1], "New Year"),
    ],
)
def test_doubtful_periods_are_refused(name, times, message):
    with pytest.raises(InputError, match=message):
        read(column(name, times))


@pytest.mark.parametrize("first", [0, 500_000])
def test_too_many_days_are_refused_from_a_sample(first):
    table = pd.DataFrame({"day": first + np.arange(60_000), "cases": 1})
    with pytest.raises(InputError, match=r"for (over|about) .* the limit is 7,500 days"):
        bayessir.read(table, "incidence")
