import numpy as np
import pandas as pd
import pytest

import bayessir
from examples import indonesia, swedish_counties, swedish_deaths

JHU = {"cumulative": True, "last": "2020-06-23"}
# File, what is observed, options; then rows, and the total, or the peak with its day.
READINGS = [
    ("sweden_national_2020.csv", {"incidence": "cases"}, {"last": "2020-07-31"}, 179, 76_944),
    ("sweden_national_2020.csv", {"icu": "icu_admissions"}, {"last": "2020-07-31"}, 179, 2521),
    ("sweden_national_2020.csv", "deaths", {"last": "2020-07-31"}, 179, 5721),
    (
        "sweden_cases_by_region_2020.csv",
        {"incidence": "Totalt antal fall"},
        {"last": "2020-07-31"},
        179,
        76_944,
    ),
    ("fhm_covid19_2020-05-17.xlsx", "deaths", {"sheet": "Antal avlidna per dag"}, 68, 3664),
    ("indonesia_2020_cumulative.csv", {"incidence": "confirmed"}, JHU, 154, 47_896),
    ("indonesia_2020_cumulative.csv", "recovered", JHU, 154, (19_241, "2020-06-23")),
    ("jhu_confirmed_global.csv", "incidence", JHU | {"where": {"Country/Region": "Indonesia"}}, 154, 47_896),
    (
        "jhu_confirmed_global.csv",
        "incidence",
        JHU | {"where": {"Country/Region": "Australia"}, "sum_rows": True},
        154,
        7521,
    ),
    (
        "italy_dpc_andamento_nazionale.csv",
        {"prevalence": "totale_positivi"},
        {"last": "2020-06-30"},
        128,
        (108_257, "2020-04-19"),
    ),
    (
        "spf_donnees_hospitalieres_2020-09-07.csv",
        {"hospital": "hosp"},
        {"where": {"dep": 75, "sexe": 0}},
        174,
        (3281, "2020-04-14"),
    ),
    (
        "cdc_ilinet_national.csv",
        {"incidence": "ILITOTAL"},
        {"first": "2021-01-02", "last": "2021-01-09"},
        2,
        22_423 + 22_711,
    ),
    ("hagelloch_1861_linelist.csv", {"incidence": "date_of_prodrome"}, {"line_list": True}, 87, 188),
]


@pytest.mark.parametrize(("name", "observe", "options", "rows", "expected"), READINGS)
def test_real_files_read_as_published(shared, name, observe, options, rows, expected):
    series = bayessir.read(shared / "data" / name, observe, **options)["observed"].to_pandas().iloc[:, 0]
    assert len(series) == rows
    assert (
        (series.max(), str(series.idxmax())[:10]) if isinstance(expected, tuple) else series.sum()
    ) == expected


def check_table_one(path):
    found = swedish_deaths.fit_table(path)
    assert [found["beta"], found["gamma"]] == pytest.approx([0.2256, 0.0237], rel=0.05)


def check_counties(path):
    table = swedish_counties.initialize(path)
    assert len(table) == 27
    assert (
        (table["q2.5"] >= 0) & (table["q2.5"] <= table["estimate"]) & (table["estimate"] < table["q97.5"])
    ).all()


def test_the_examples_on_real_counts(shared):
    check_table_one(shared / "data/sweden_national_2020.csv")
    check_counties(shared / "data/sweden_cases_by_region_2020.csv")
    assert indonesia.worst_late_error(indonesia.track(shared / "data/indonesia_2020_cumulative.csv")) < 0.05


def test_the_examples_on_simulated_counts(tmp_path):
    def saved(**columns):
        table = pd.DataFrame(columns).round()
        table.assign(date=pd.date_range("2020-02-04", periods=len(table))).to_csv(
            tmp_path / "counts.csv", index=False
        )
        return tmp_path / "counts.csv"

    def states(model, days):
        return bayessir.simulate(model, days)["states"].isel(replicate=0).to_pandas()

    wave = states(
        bayessir.sir(1e7, noise="none", integrator="euler", beta=0.2256, gamma=0.0237, i0=109_000), 160
    )
    check_table_one(saved(deaths=1.4583e-5 * wave["I"]))
    cases = np.diff(states(bayessir.sources.initialization(model_sd=0), 38)["Ic"])
    check_counties(saved(**dict.fromkeys(swedish_counties.COUNTIES, cases)))
    growth = states(bayessir.sources.rate_tracking(), 60)
    assert (
        indonesia.worst_late_error(
            indonesia.track(saved(confirmed=growth["I"] + growth["R"], recovered=growth["R"], deaths=0))
        )
        < 0.05
    )
