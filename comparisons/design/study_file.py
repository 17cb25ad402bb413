"""A user's study from a TOML file. Its text is matched against known keys, and never evaluated."""

import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayessir.common import whole_number
from bayessir.data import LONGEST_FIT, daily
from bayessir.model import Model, build, declared
from comparisons.design.study import Scenario, Setting, Study, place
from kalman.errors import InputError, unknown

_MOST_COMBINATIONS = 200
_KINDS = {
    "text": (str,),
    "a whole number": (int,),
    "a number": (int, float),
    "a list": (list,),
    "a table": (dict,),
    "true or false": (bool,),
    "[mean, sd]": (list, str),
    "[mean, sd], or a table of those by stream": (list, dict, str, int, float),
    "a number, or a prior in quotes": (int, float, str),
}
_MODEL = {"model": "text", "population": "a number", **declared("in_file"), "parameters": "a table"}
_SCHEDULE = dict.fromkeys(["days", "every", "tested"], "a whole number")
_SETTING = _MODEL | {"name": "text", "methods": "a list", "options": "a table", "tables": "a table"}
# A truth from outside. Its model keys are then only what the settings inherit.
_OUTSIDE = {"table": "text"}
_TOP = {
    "name": "text",
    "description": "text",
    "replicates": "a whole number",
    "truth": "a table",
    "settings": "a list",
    "sweep": "a table",
}


def _checked(table: Any, keys: Mapping[str, str], *required: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"Expected a table of keys, and found {table!r}.")
    for key, value in table.items():
        if key not in keys:
            raise unknown("key", key, keys)
        if key == "settings" and isinstance(value, dict):
            raise InputError("A study has a list of settings. Write [[settings]], with double brackets.")
        if type(value) not in _KINDS[keys[key]]:
            raise InputError(f"`{key}` is {value!r}. Give {keys[key]}.")
        if key in ("observe", "methods") and not all(isinstance(item, str) for item in value):
            raise InputError(f"`{key}` is {value!r}. Give a list of names in quotes.")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"`{missing[0]}` is missing. Give {keys[missing[0]]}.")
    return table


def _model(spec: Mapping[str, Any], inherited: Mapping[str, Any]) -> Model:
    """`inherited` are the truth's parameters, of which a setting keeps those that its own model has."""
    options = {
        key: spec[key] for key in _MODEL if key in spec and key not in ("model", "population", "parameters")
    }
    model = build(spec.get("model", "sir"), spec["population"], **options)
    known = {key: value for key, value in inherited.items() if model.parameters_called(key)}
    return model.with_parameters(**known).with_parameters(**spec.get("parameters", {}))


def _scenario(spec: Mapping[str, Any]) -> Scenario:
    model = _model(spec, {})
    days = whole_number("days", spec.get("days", 100), 1, LONGEST_FIT - 1)
    schedule = daily(model, days, whole_number("tested", spec["tested"], 1) if "tested" in spec else None)
    every = whole_number("every", spec.get("every", 1), 1, days)
    day = np.arange(days + 1)
    for k, stream in enumerate(model.streams):
        # New counts are summed since the last report, so day 0 has none.
        reported = (day % every == 0) & ((day > 0) | (not stream.new) | (every == 1))
        schedule.observed[:, ~reported, k] = np.nan
        schedule.period[reported, k] = every if stream.new else 1
    return Scenario(model, schedule, note=f"Observed every {every} day(s) to day {days}.")


def _variants(truth: dict[str, Any], sweep: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, values in sweep.items():
        if not (isinstance(values, list) and values and len(set(map(str, values))) == len(values)):
            raise InputError(f"`{key}` is {values!r}. Give a list of different values.")
    if math.prod(map(len, sweep.values())) > _MOST_COMBINATIONS:
        raise InputError(f"That makes over {_MOST_COMBINATIONS} combinations. Sweep fewer values.")
    for values in itertools.product(*sweep.values()):
        chosen = dict(zip(sweep, values, strict=True))
        own = {key: value for key, value in chosen.items() if key in _MODEL | _SCHEDULE}
        parameters = truth.get("parameters", {}) | {
            key: value for key, value in chosen.items() if key not in own
        }
        yield (
            ",".join(f"{k}={v}" for k, v in chosen.items()),
            truth | _checked(own, _MODEL | _SCHEDULE) | {"parameters": parameters},
        )


def _setting(spec: dict[str, Any], truth: dict[str, Any], variant: str, folder: Path) -> Setting:
    if "tables" not in _checked(spec, _SETTING, "name"):
        _checked(spec, _SETTING, "methods")
    names, tables = spec.get("methods", []), spec.get("tables", {})
    options = _checked(spec.get("options", {}), dict.fromkeys(names, "a table"))
    given = {name: folder / path for name, path in _checked(tables, dict.fromkeys(tables, "text")).items()}
    if len({*names, *given}) < len(names) + len(given):
        raise InputError("Two methods share a name. Give each once.")
    if "population" not in truth | spec:
        raise InputError("`population` is missing. Give a number, here or in [truth].")
    model = _model(truth | {"parameters": {}} | spec, truth["parameters"])
    methods = {name: name for name in names} | given
    return Setting(
        f"{spec['name']} {variant}".strip(), model, methods, options=options, truth=variant or "truth"
    )


def read_study(path: Path) -> Study:
    """The paths in the file are relative to its own folder."""
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. Correct it there.") from None
    with place(str(path)):
        truth = _checked(table, _TOP, "truth", "settings")["truth"]
        about: dict[str, Any] = {key: table[key] for key in ("replicates", "description") if key in table}
        with place("[truth]"):
            outside = "table" in _checked(truth, _MODEL | _SCHEDULE | _OUTSIDE)
            if not outside:
                _scenario(_checked(truth, _MODEL | _SCHEDULE, "population"))
            elif "every" in truth:
                raise InputError("A table's own rows say how often it is observed. Leave out `every`.")
        with place("[sweep]"):
            variants = dict(_variants(truth, table.get("sweep", {})))
            if outside and "sweep" in table:
                raise InputError("A table of outbreaks cannot be varied. Give several settings instead.")
            truths: dict[str, Any] = {
                variant or "truth": path.parent / own["table"] if outside else _scenario(own)
                for variant, own in variants.items()
            }
        about |= {key: truth[key] for key in ("days", "tested") if outside and key in truth}
        settings = []
        for k, spec in enumerate(table["settings"], 1):
            with place(f"[[settings]] number {k}"):
                settings += [_setting(spec, own, variant, path.parent) for variant, own in variants.items()]
        return Study(table.get("name") or path.stem, truths, settings, **about)
