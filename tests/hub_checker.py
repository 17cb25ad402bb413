"""Checks a submission against its hub's own files, after hubValidations. It uses nothing of bayessir's.

Beyond hubValidations, it asks whether the file is for the right round and holds the right quantity.
"""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

OUTPUT = ["output_type", "output_type_id", "value"]


def _values(choice, parts=("required", "optional")):
    return [str(value) for part in parts for value in choice.get(part) or []]


def _rounds(config):
    """The entry of `rounds` for each round id."""
    found = {}
    for entry in config["rounds"]:
        for task in entry["model_tasks"]:
            variable = entry["round_id_from_variable"]
            names = _values(task["task_ids"][entry["round_id"]]) if variable else [entry["round_id"]]
            found |= dict.fromkeys(names, entry)
    return found


def _is_required(output):
    if "is_required" in output:
        return output["is_required"]
    if "output_type_id_params" in output:
        return output["output_type_id_params"].get("is_required", False)
    return bool(output["output_type_id"].get("required"))


def _required(rows, task, submitted, derived):
    """Optional values, once given, bring every required value of the other ids with them."""
    ids = {name: _values(own, ["required"]) for name, own in task["task_ids"].items() if _values(own)}
    ids = {name: values for name, values in ids.items() if name not in derived}
    outputs = task["output_type"]
    kinds = [
        k for k, own in outputs.items() if _is_required(own) or ("is_required" in own and k in submitted)
    ]
    if rows.empty:
        yield from ["required: a whole task is missing"] * bool(kinds and all(ids.values()))
        return
    ids.pop("target_end_date", None)
    ids["output_type"] = kinds
    present = set(rows[list(ids)].itertuples(index=False, name=None))
    for row in present:
        options = [{value, *needed} for value, needed in zip(row, ids.values(), strict=True)]
        if lacking := set(itertools.product(*options)) - present:
            yield f"required: {min(lacking)} is missing"
            return


def _quantiles(rows, task):
    levels = task["output_type"]["quantile"]["output_type_id"]
    needed, known = (set(map(float, own)) for own in (_values(levels, ["required"]), _values(levels)))
    table = rows.astype({"output_type_id": float})
    table = table.pivot_table("value", list(task["task_ids"]), "output_type_id")
    if not needed <= set(table) <= known or table[list(needed)].isna().any(axis=None):
        yield "levels: they are not the hub's"
    if (table.diff(axis=1) < 0).any(axis=None):
        yield "levels: the quantiles fall"


def _samples(rows, task):
    rule = task["output_type"]["sample"]["output_type_id_params"]
    ids = [name for name in task["task_ids"] if name != "target_end_date"]
    compound = [name for name in ids if name in rule.get("compound_taskid_set", ids)]
    rows = rows.assign(unit="", span="")
    for name in ids:
        rows["unit" if name in compound else "span"] += "|" + rows[name]
    each = rows.groupby("output_type_id")
    if (each["unit"].nunique() > 1).any():
        yield "samples: one is shared between compound tasks"
    if each["span"].agg(frozenset).nunique() > 1:
        yield "samples: they do not all span the same cells"
    counts = rows.groupby("unit")["output_type_id"].nunique()
    if not counts.between(rule["min_samples_per_task"], rule["max_samples_per_task"]).all():
        yield "samples: too few or too many"
    form = r"\d+" if rule["type"] == "integer" else f".{{1,{rule['max_length']}}}"
    if not rows["output_type_id"].str.fullmatch(form).all():
        yield "samples: their names have the wrong form"


def _task(rows, task):
    for kind, own in rows.groupby("output_type"):
        rule, values = task["output_type"][kind]["value"], own["value"]
        if not values.between(rule.get("minimum", -np.inf), rule.get("maximum", np.inf)).all():
            yield "values: out of bounds"
        if rule["type"] == "integer" and (values % 1 != 0).any():
            yield "values: not whole"
        if kind in ("mean", "median") and (own["output_type_id"] != "NA").any():
            yield "values: a point estimate has an id"
        yield from {"quantile": _quantiles, "sample": _samples}.get(kind, lambda *_: [])(own, task)


def _truth(hub):
    parts = [pd.read_parquet(path) for path in hub.glob("target-data/*.parquet")]
    parts += [pd.read_csv(path, dtype={"location": str}) for path in hub.glob("target-data/*.csv")]
    if not parts:
        return None
    truth = pd.concat(parts).rename(columns={"date": "target_end_date", "value": "observation"})
    truth = truth.astype({"target_end_date": str}).dropna(subset="observation")
    return truth.sort_values([name for name in ("target_end_date", "as_of") if name in truth])


def _quantity(rows, task, about, truth):
    """The medians at the nearest horizon should be of the size of the hub's last data before it."""
    for key, value in (about["target_keys"] or {}).items():
        rows = rows[rows[key].isin(np.atleast_1d(value))]
        truth = truth[truth[key].isin(np.atleast_1d(value))] if truth is not None and key in truth else truth
    medians = rows[(rows["output_type"] == "quantile") & (rows["output_type_id"] == "0.5")]
    if medians.empty:
        return
    ceiling = {"proportion": 1, "percentage": 100}.get(about["target_units"], np.inf)
    ceiling = task["output_type"]["quantile"]["value"].get("maximum", ceiling)
    if (rows["value"] > ceiling).any() or (medians["value"] >= ceiling).any():
        yield f"quantity: {about['target_id']} is beyond its units' bound, or its middle is clamped"
    if truth is not None:
        first = medians.sort_values("target_end_date").groupby("location").first()
        before = truth[truth["target_end_date"] < truth["location"].map(first["target_end_date"]).fillna("")]
        last = before.groupby("location")["observation"].last()
        ratios = (first["value"] / last[last > 0]).dropna()
        if not 0.4 < ratios.median() < 2.5:
            yield f"quantity: {about['target_id']} is {ratios.median():.3g} times the hub's last data"


def _calendar(rows, task, name, hub):
    """A hub with a calendar of its own lists it in weeks.csv. Otherwise horizons count from the round."""
    if "target_end_date" not in task["task_ids"] or rows.empty:
        return
    if (hub / "weeks.csv").exists():
        weeks = pd.read_csv(hub / "weeks.csv", dtype=str)
        right = len(rows.merge(weeks)) == len(rows)
    else:
        step = {"day": 1, "week": 7}[task["target_metadata"][0]["time_unit"]]
        days = (pd.to_datetime(rows["target_end_date"]) - pd.Timestamp(name)).dt.days
        right = (days == rows["horizon"].astype(int) * step).all()
    yield from ["calendar: the end dates do not go with the horizons"] * (not right)


def faults(path: Path, hub: Path, made: str) -> list[str]:
    """What is wrong with a file that was made on the day `made`. Each line starts with its kind."""
    config = json.loads((hub / "hub-config/tasks.json").read_text())
    rounds = _rounds(config)
    parts = re.fullmatch(r"(\d{4}-\d\d-\d\d|\w+)-(\w+-\w+)\.csv", path.name)
    if not parts or parts[2] != path.parent.name or parts[1] not in rounds:
        return ["name: not ROUND-TEAM-MODEL.csv in the folder TEAM-MODEL"]
    name, entry, found = parts[1], rounds[parts[1]], []
    if name != min(rounds, key=lambda own: abs(pd.Timestamp(own) - pd.Timestamp(made))):
        found.append(f"round: {name} is not the nearest to {made}")
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    columns = list(dict.fromkeys(key for task in entry["model_tasks"] for key in task["task_ids"]))
    if sorted(table) != sorted(columns + OUTPUT) or table.empty:
        return [*found, "columns: they are not the round's, or have no rows"]
    table["value"] = table["value"].astype(float)
    found += ["rows: one is repeated"] * bool(table.duplicated(columns + OUTPUT[:2]).any())
    derived = entry.get("derived_task_ids", config.get("derived_task_ids")) or []
    claimed, truth, numbers = np.zeros(len(table), int), _truth(hub), []
    for task in entry["model_tasks"]:
        if entry["round_id_from_variable"]:
            task["task_ids"][entry["round_id"]] = {"required": [name]}
        own = table["output_type"].isin(list(task["output_type"]))
        for column in columns:
            own = own & table[column].isin(_values(task["task_ids"].get(column, {})) or ["NA"])
        rows, claimed = table[own], claimed + own.to_numpy()
        found += [*_required(rows, task, set(table["output_type"]), derived), *_task(rows, task)]
        found += _calendar(rows, task, name, hub)
        found += [line for about in task["target_metadata"] for line in _quantity(rows, task, about, truth)]
        numbers += list(set(rows.loc[rows["output_type"] == "sample", "output_type_id"]))
    found += ["samples: two tasks share one"] * (len(set(numbers)) < len(numbers))
    return found + ["rows: some belong to no task, or to two"] * bool((claimed != 1).any())
