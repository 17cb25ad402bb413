"""A hub's file is right, or is refused. The made-up hubs and their data are simulated."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from comparisons.hubs import rounds
from tests.hub_checker import faults

HUB = ["--by", "location", "--hub", "hub", "--team", "Us-one", "--out", "out"]
COUNTS = ["counts.csv", "--observe", "hospital=n", *HUB]
LONG = ["long.csv", "--observe", "hospital=observation", *HUB]
MADE = "2024-03-27"


def weekly(first, count):
    return [str(day.date()) for day in pd.date_range(first, periods=count, freq="7D")]


def optional(*values):
    return {"required": None, "optional": list(values)}


def about(name, units):
    kind = {"target_type": "continuous", "is_step_ahead": True, "time_unit": "week"}
    return {"target_id": name, "target_keys": {"target": name}, "target_units": units} | kind


def task(*targets, **ids):
    """In version 5 of the schema. Each target is a name and its units."""
    targets = targets or [("hosp", "count")]
    usual = {"origin_date": optional(*weekly("2024-03-09", 8)), "target": optional(*dict(targets))}
    usual |= {"horizon": optional(-1, 0, 1), "location": optional("01", "02", "03")}
    usual |= {"target_end_date": optional(*weekly("2024-03-02", 12))}
    levels = {"output_type_id": {"required": [0.001, 0.5, 0.999]}, "is_required": True}
    return {
        "task_ids": {name: own for name, own in (usual | ids).items() if own},
        "output_type": {"quantile": levels | {"value": {"type": "double", "minimum": 0}}},
        "target_metadata": [about(*target) for target in targets],
    }


def with_samples(own, count, required=False, **rule):
    rule = {"type": "integer", "min_samples_per_task": count, "max_samples_per_task": count} | rule
    sample = {"output_type_id_params": rule, "is_required": required, "value": {"type": "double"}}
    return own | {"output_type": own["output_type"] | {"sample": sample}}


def changed(change):
    change(own := task())
    return own


def entry(*tasks, end=-3, **rest):
    due = {"relative_to": "origin_date", "start": -6, "end": end}
    head = {"round_id_from_variable": True, "round_id": "origin_date", "submissions_due": due}
    return head | {"model_tasks": list(tasks or [task()])} | rest


def write_hub(*entries, admin=None, published=False):
    Path("hub/hub-config").mkdir(parents=True, exist_ok=True)
    Path("hub/hub-config/tasks.json").write_text(json.dumps({"rounds": list(entries)}))
    if admin:
        Path("hub/hub-config/admin.json").write_text(json.dumps(admin))
    if published:
        Path("hub/target-data").mkdir()
        Path("hub/target-data/time-series.csv").write_text(Path("long.csv").read_text())


BOTH = task(("hosp", "count"), ("ed visits", "proportion"))
SHARE = task(("ed visits", "proportion"))


@pytest.fixture
def data(command, undrawn):
    """Twelve weeks to Saturday 2024-03-23, with a column for each quantity and as one long table."""
    rng, dates = np.random.default_rng(0), weekly("2024-01-06", 12)
    growths = {"01": 0.9, "02": 1.1, "<b>": 1.0}
    rows = [
        (name, day, rng.poisson(900 * g**k)) for name, g in growths.items() for k, day in enumerate(dates)
    ]
    table = pd.DataFrame(rows, columns=["location", "date", "n"])
    table = table.assign(ed=table["n"] / 40_000, tiny=table["n"] / 4e6, weekly_rate=table["n"] / 301)
    table.assign(low_rate=table["ed"]).to_csv("counts.csv", index=False)
    long = table.rename(columns={"n": "hosp", "ed": "ed visits"})
    long = long.melt(["location", "date"], ["hosp", "ed visits"], "target", "observation")
    long.to_csv("long.csv", index=False)
    return table


def submitted(command, *words, hub=Path("hub"), made=MADE):
    """The one file that the command writes, once the checker has accepted it, and the command's warnings."""
    status, _, errors = command("forecast", *words)
    assert status == 0, errors
    (path,) = Path("out").glob("**/Us-one/*.csv")
    assert faults(path, hub, made) == []
    return pd.read_csv(path, dtype=str, keep_default_na=False).astype({"value": float}), errors


def refusal(command, *words):
    status, _, errors = command("forecast", *words)
    assert status == 2 and not Path("out/model-output").exists(), errors
    return errors.splitlines()[-1]


def kinds_of_fault(table, name, hub=Path("hub"), made=MADE):
    path = Path(f"spoilt/Us-one/{name}-Us-one.csv")
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    return {line.partition(":")[0] for line in faults(path, hub, made)}


def test_a_long_table_gives_one_file_with_its_targets_and_the_checker_sees_each_fault(command, data):
    write_hub(entry(with_samples(BOTH, 200, compound_taskid_set=["location", "target"])), published=True)
    table, errors = submitted(command, *LONG, "--samples")
    assert "does not list them: <b>" in errors
    assert len(table) == 2 * 2 * 2 * (3 + 200)
    assert set(pd.read_csv("out/forecast.csv")["target"]) == {"hosp", "ed visits"}
    assert 'team_abbr: "Us"' in Path("out/model-metadata/Us-one.yml").read_text()
    assert command("report", "out")[0] == 0

    counts = table.query("target == 'hosp'")
    earlier = table.assign(origin_date="2024-03-23", horizon=table["horizon"].astype(int) + 1)
    assert kinds_of_fault(earlier.query("horizon < 2"), "2024-03-23") == {"round"}
    for kind, spoilt in [
        ("quantity", counts.assign(target="ed visits")),
        ("quantity", counts.assign(target="ed visits", value=1)),
        ("quantity", table.query("target != 'hosp'").assign(target="hosp")),
        ("calendar", table.assign(horizon=table["horizon"].astype(int) - 1)),
        ("required", table.query("output_type == 'sample'")),
        ("samples", table.query("output_type_id != '7'")),
        ("levels", table.query("output_type_id != '0.001'")),
    ]:
        assert kinds_of_fault(spoilt, "2024-03-30") == {kind}


def test_a_named_target_and_round_are_filed_from_the_data_of_that_time(command, data):
    write_hub(entry(with_samples(BOTH, 200)), published=True)
    flags = ["--observe", "proxy=observation", "--target", "ed visits", "--round", "2024-03-16"]
    table, errors = submitted(command, "long.csv", *HUB, *flags, made="2024-03-14")
    assert "taken as of 2024-03-15" in errors
    assert table.groupby(["target", "output_type", "horizon"]).size().to_dict() == {
        ("ed visits", "quantile", horizon): 6 for horizon in "01"
    }


def test_two_targets_of_one_kind_each_get_their_own_rows_and_tasks(command, data):
    parts = [data.query("location == '01'").assign(target="ili"), data.query("location == '02'")]
    pd.concat(parts).fillna({"target": "flu"}).to_csv("two.csv", index=False)
    ili, flu = (with_samples(task((name, "proportion")), 3, True) for name in ("ili", "flu"))
    elsewhere = task(("flu", "proportion"), location=optional("US"))
    write_hub(entry(ili, flu, elsewhere))
    table, _ = submitted(command, "two.csv", "--observe", "proxy=ed", *HUB)
    medians = table.query("output_type_id == '0.5' and horizon == '0'").set_index(["target", "location"])
    assert medians["value"].to_dict() == pytest.approx(
        {("ili", "01"): 900 * 0.9**12 / 40_000, ("flu", "02"): 900 * 1.1**12 / 40_000}, rel=0.2
    )
    assert set(pd.read_csv("out/summary.csv")["status"]) == {"ok"}


def test_columns_of_different_kinds_are_matched_and_only_tails_are_clamped(command, data):
    data.assign(ed=np.random.default_rng(1).uniform(0.5, 0.9, len(data))).to_csv("counts.csv", index=False)
    write_hub(entry(BOTH))
    table, _ = submitted(command, *COUNTS, "--observe", "proxy=ed")
    shares = table.query("target == 'ed visits'").groupby("output_type_id")["value"]
    assert (shares.max()["0.999"], shares.max()["0.5"] < 0.9) == (1, True)
    assert table.query("target == 'hosp'")["value"].min() > 1


def test_a_median_beyond_the_bounds_is_refused(command, data):
    data.assign(ed=data["n"] / data["n"].max() * 0.99).to_csv("counts.csv", index=False)
    write_hub(entry(SHARE))
    assert "outside the hub's 0 to 1" in refusal(command, "counts.csv", "--observe", "proxy=ed", *HUB)


@pytest.mark.parametrize(
    ("own", "published", "words", "message"),
    [
        (
            BOTH,
            False,
            "long.csv --observe proxy=observation --where target=hosp",
            "--observe hospital=COLUMN",
        ),
        (BOTH, False, "counts.csv --observe deaths=n --target hosp", "--observe hospital=COLUMN"),
        (SHARE, False, "long.csv --observe proxy=observation --where target=hosp", "data are of 'hosp'"),
        (BOTH, False, "long.csv --observe hospital --where target=hosp --target ed", "Unknown target"),
        (SHARE, False, "counts.csv --observe proxy=weekly_rate", "is outside 0 to 1"),
        (SHARE, False, "counts.csv --observe proxy=low_rate", "named like a rate"),
        (SHARE, True, "counts.csv --observe proxy=tiny", "far from the hub's own"),
        (BOTH, False, "counts.csv --observe hospital=weekly_rate", "no whole numbers"),
        (task(("ed", "percent")), False, "counts.csv --observe proxy=ed", "no value is above 1"),
        (task(("ili", "cases per 100,000")), False, "counts.csv --observe proxy=n", "like counts"),
        (task(("a", "count"), ("b", "count")), False, "counts.csv --observe incidence=n", "with --target"),
        (
            task(("a", "count"), ("b", "count")),
            False,
            "counts.csv --observe incidence=n --target a --target b",
            "from the same data",
        ),
    ],
)
def test_another_quantity_is_refused(command, data, own, published, words, message):
    write_hub(entry(own), published=published)
    assert message in refusal(command, *words.split(), *HUB)


def test_rows_of_one_target_or_location_are_not_filed_as_another(command, data):
    write_hub(entry(task(("hosp", "count"), ("flu hosp", "count"), location=optional("02"))))
    assert "no rows for the target 'flu hosp'" in refusal(command, *LONG, "--target", "flu hosp")
    words = ["counts.csv", "--observe", "hospital=n", "--where", "location=01", "--target", "hosp"]
    assert "location is '01'" in refusal(command, *words, *HUB[2:])


@pytest.mark.parametrize(
    ("today", "last", "name"),
    [
        ("2025-03-26", "2025-03-22", "2025-03-29"),  # not one of last season's, which are all still open
        ("2025-03-23", "2025-03-22", "2025-03-29"),  # the day before is nearer, but its week is in the data
        ("2025-03-23", "2025-03-15", "2025-03-22"),
        ("2024-03-17", "2024-03-16", "2024-03-23"),
        ("2025-02-26", "2025-02-22", "2025-03-08"),
    ],
)
def test_the_round_is_the_nearest_by_its_own_date(command, today, last, name):
    write_hub(entry(end=400), entry(task(origin_date=optional(*weekly("2025-03-08", 8))), end=1))
    dates = map(datetime.date.fromisoformat, (today, last))
    assert rounds.nearest(rounds.read_rounds(Path("hub")), *dates).name == name


def test_a_round_that_is_dated_by_the_datas_last_day_stays_the_nearest(command):
    write_hub(entry(task(horizon=optional(1, 2)), end=2))
    days = (datetime.date(2024, 3, 24), datetime.date(2024, 3, 23))
    assert rounds.nearest(rounds.read_rounds(Path("hub")), *days).name == "2024-03-23"


def write_wednesday_hub(data, ends):
    """RespiCast's calendar: rounds are Wednesdays, and horizon 0 ends ten days earlier, on a Sunday."""
    wednesdays, horizons = weekly("2024-03-13", 6), range(-1, 5)
    ids = {"origin_date": optional(*wednesdays), "horizon": optional(*horizons)}
    ids["target_end_date"] = optional(*ends)
    tasks = [
        task((name, "cases per 100,000 population"), target={"required": [name], "optional": None}, **ids)
        for name in ("ILI incidence", "ARI incidence")
    ]
    write_hub(entry(*tasks, end=0))
    weeks = [
        (d, h, (pd.Timestamp(d) + pd.Timedelta(days=7 * h - 10)).date()) for d in wednesdays for h in horizons
    ]
    pd.DataFrame(weeks, columns=["origin_date", "horizon", "target_end_date"]).to_csv(
        "hub/weeks.csv", index=False
    )
    data.assign(date=pd.to_datetime(data["date"]) + pd.Timedelta(days=1)).to_csv("counts.csv", index=False)
    return ["counts.csv", "--observe", "proxy=weekly_rate", "--target", "ILI incidence", *HUB]


def test_a_calendar_that_the_listed_dates_settle_needs_no_flag(command, data):
    words = write_wednesday_hub(data, weekly("2024-02-25", 11))
    table, _ = submitted(command, *words, made="2024-04-03")
    assert dict(zip(table["horizon"], table["target_end_date"], strict=True)) == dict(
        zip("1234", weekly("2024-03-31", 4), strict=True)
    )


def test_a_calendar_with_spare_dates_is_asked_for(command, data):
    words = write_wednesday_hub(data, weekly("2024-03-03", 12))
    assert "--horizon-zero DATE" in refusal(command, *words, "--round", "2024-04-03")
    assert "Name it with --round" in refusal(command, *words, "--horizon-zero", "2024-03-24")
    words += ["--as-of", "2024-04-02"]
    assert "cannot end on Saturday" in refusal(command, *words, "--horizon-zero", "2024-03-23")
    table, _ = submitted(command, *words, "--horizon-zero", "2024-03-24", made="2024-04-02")
    assert set(table.query("horizon == '1'")["target_end_date"]) == {"2024-03-31"}
    late = table.assign(horizon=table["horizon"].astype(int) - 1)
    assert kinds_of_fault(late, "2024-04-03", made="2024-04-02") == {"calendar"}


def test_a_task_is_required_only_if_all_its_ids_are(command, data):
    ids = {"target": {"required": ["deaths"]}, "horizon": {"required": [0]}, "target_end_date": None}
    write_hub(entry(task(), task(("deaths", "count"), **ids)))
    table, _ = submitted(command, *COUNTS)
    write_hub(entry(task(), task(("deaths", "count"), location={"required": ["01"]}, **ids)))
    assert kinds_of_fault(table, "2024-03-30") == {"required"}
    assert "requires the target 'deaths'" in command("forecast", *COUNTS)[2]


def test_samples_span_the_same_horizons_where_one_location_is_late(command, data):
    data.query("location != '01' or date < '2024-03-23'").to_csv("counts.csv", index=False)
    write_hub(entry(with_samples(task(), 5, True, compound_taskid_set=["location"])))
    table, errors = submitted(command, *COUNTS)
    paths = table.query("output_type == 'sample'").groupby("output_type_id")
    assert (len(paths), set(paths.size()), "Left out 1 forecast" in errors) == (10, {2}, True)


def test_version_3_of_the_schema_and_a_rounds_own_settings_are_followed(command, data):
    own = with_samples(task(), 20, type="character", max_length=2, is_required=True, max_samples_per_task=500)
    own["output_type"]["mean"] = {"output_type_id": {"required": ["NA"]}, "value": {"type": "integer"}}
    for output in own["output_type"].values():
        output.pop("is_required", None)
    own["target_metadata"][0]["target_keys"] = {"target": ["hosp"]}
    admin = {"file_format": ["parquet"], "model_output_dir": "data/runs"}
    write_hub(entry(own, file_format=["csv"]), admin=admin)
    table, _ = submitted(command, *COUNTS)
    assert Path("out/data/runs/Us-one/2024-03-30-Us-one.csv").exists()
    assert table["output_type"].value_counts().to_dict() == {"sample": 96, "quantile": 12, "mean": 4}


PMF = {"pmf": {"output_type_id": {"required": ["up"]}}}


@pytest.mark.parametrize(
    ("hub", "flags", "message"),
    [
        (entry(changed(lambda t: t["output_type"].update(PMF))), [], "output 'pmf'"),
        (entry(task(("hosp", "rate per 100,000"))), [], "None of the hub's"),
        (entry(changed(lambda t: t["target_metadata"][0].update(time_unit="month"))), [], "days or weeks"),
        (entry(task(("cum hosp", "count"))), ["--target", "cum hosp"], "running totals"),
        (entry(task(age=optional("young", "old"))), [], "for each age"),
        (entry(task(location={"required": ["US"], "optional": ["01"]})), [], "location to be US"),
        (entry(task(horizon={"required": [-1], "optional": [0]})), [], "--reported"),
        (entry(task(origin_date=optional("2023-01-07"))), [], "no round that is open"),
        (entry(changed(lambda t: t.pop("target_metadata"))), [], "not in the hubverse's form"),
        (entry(file_format=["parquet"]), [], "takes parquet"),
        (
            entry(task(origin_date=optional("2024-03-30")), round_id_from_variable=False, round_id="../up"),
            [],
            "no plain name",
        ),
        (entry(with_samples(task(), 5000, True)), [], "5,000 samples"),
        (entry(), ["--samples"], "takes no samples"),
        (entry(), ["--round", "2024-03-27"], "2024-03-23 or 2024-03-30"),
        (entry(), ["--horizon-zero", "soon"], "Cannot read --horizon-zero"),
        (entry(), ["--team", "Us+"], "Cannot submit as"),
    ],
)
def test_a_hub_that_wants_something_else_is_refused_with_the_cause(command, data, hub, flags, message):
    write_hub(hub)
    assert message in refusal(command, *COUNTS, *flags)


def test_a_hubs_folder_stays_within_the_output_and_its_flags_need_a_hub(command, data):
    write_hub(entry(), admin={"model_output_dir": "a/../../elsewhere"})
    assert "no plain name" in refusal(command, *COUNTS)
    assert "Add --hub" in refusal(command, *COUNTS[:5], "--samples")


def test_data_that_end_long_before_the_round_get_a_warning(command, data):
    write_hub(entry())
    _, errors = submitted(command, *COUNTS, "--as-of", "2024-04-24", made="2024-04-24")
    assert "end on 2024-03-23, long before the round" in errors


def test_daily_counts_are_summed_to_the_hubs_weeks_and_daily_shares_are_refused(command, data):
    days = data.loc[data.index.repeat(7)].assign(n=lambda own: own["n"] // 7)
    days["date"] = pd.to_datetime(days["date"]) - pd.to_timedelta(np.tile(range(6, -1, -1), len(data)), "D")
    days.to_csv("counts.csv", index=False)
    write_hub(entry(BOTH), published=True)
    assert "for a whole week" in refusal(command, "counts.csv", "--observe", "proxy=ed", *HUB)
    assert set(submitted(command, *COUNTS)[0]["target"]) == {"hosp"}


# Each real hub's data, flags, day of the forecast and round, and how many locations each output has.
REAL = {
    "flusight": (
        "target-hospital-admissions.csv --observe hospital=value",
        ("2025-01-08", "2025-01-11"),
        {("wk inc flu hosp", "quantile"): 53},
    ),
    "covid": (
        "time-series.parquet --observe hospital=observation --reported as_of --samples",
        ("2026-08-19", "2026-08-22"),
        {
            (f"wk inc covid {name}", kind): count
            for name, count in (("hosp", 53), ("prop ed visits", 52))
            for kind in ("quantile", "sample")
        },
    ),
    "metrocast": (
        "latest-data.csv --observe proxy=observation --as-of 2026-01-14",
        ("2026-01-14", "2026-01-17"),
        {("ILI ED visits pct", "quantile"): 1, ("Flu ED visits pct", "quantile"): 76},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_one_command_serves_a_real_hub(command, undrawn, shared, name):
    hub, (words, (made, date), locations) = shared / "hubs" / name / "hub", REAL[name]
    file, *flags = words.split()
    if file.endswith("parquet"):
        pytest.importorskip("pyarrow")
    table, errors = submitted(
        command, hub / "target-data" / file, *flags, *HUB, "--hub", hub, hub=hub, made=made
    )
    assert set(table["reference_date"]) == {date}
    filed = table.groupby(["target", "output_type"])["location"].nunique().to_dict()
    assert filed.keys() == locations.keys()
    assert sum(filed.values()) + errors.count("No forecast for") == sum(locations.values())
    table = table.query("output_type == 'quantile'")
    assert kinds_of_fault(table.assign(value=table["value"] / 100), date, hub, made) == {"quantity"}
    assert kinds_of_fault(table, date, hub, "2025-02-12") == {"round"}


def test_a_derived_id_does_not_make_a_required_target_optional(command, data):
    def needed(name):
        must = {"target": [name], "horizon": [0, 1], "location": ["01", "02"]}
        return task(
            (name, "count"), **{key: {"required": own, "optional": None} for key, own in must.items()}
        )

    write_hub(entry(needed("hosp"), needed("deaths"), derived_task_ids=["target_end_date"]))
    assert "deaths" in refusal(command, *COUNTS, "--target", "hosp")
