"""`bayessir scenario`."""

import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import bayessir
from bayessir.common import as_days, day_number, is_dated, storage, whole_number
from bayessir.data import LONGEST_FORECAST, spread
from bayessir.methods import PREFERRED
from comparisons.cli import inputs
from comparisons.design.description import digest
from comparisons.reporting import render
from comparisons.reporting.document import Document, listing
from comparisons.reporting.fit.tables import origin
from comparisons.reporting.scenario import report
from comparisons.running import folders
from kalman.errors import InputError

FILE = "scenario.nc"
_SHOWN = 84  # days of data before the start


def redraw(found: xr.Dataset, folder: Path) -> Document:
    render.write_csv(report.quantiles(found), folder / "scenario.csv")
    document = report.document(found)
    render.write_html(document, folder / "report.html")
    return document


def _best_fit(folder: Path) -> xr.DataTree:
    """A good fit with draws, and of those the most exact. Failing that, one to refuse with its cause."""
    paths = folders.fit_files(folder)
    fits = [
        storage.load_tree(paths[method]) for method in dict.fromkeys([*PREFERRED, *paths]) if method in paths
    ]
    if not fits:
        raise InputError(
            f"{folder} holds no fit. Give the --out folder of `bayessir fit`, or with several models or "
            "locations, the folder of one."
        )
    return min(fits, key=lambda fit: ("latent" not in fit.children, fit.attrs["status"] != "ok"))


def _scales(texts: list[str]) -> dict[str, float]:
    scales = {}
    for name, text in inputs.pairs("--scale", texts, "beta=0.7"):
        if name in scales:
            raise InputError(f"--scale names {name} twice. Give it once.")
        try:
            scales[name] = float(text)
        except ValueError:
            raise InputError(f"Cannot read --scale {name}={text}. Give a number, as in beta=0.7.") from None
    return scales


def run(arguments: Namespace) -> None:
    fit, scales = _best_fit(Path(arguments.folder)), _scales(arguments.scale)
    data = fit["constant_data"].to_dataset()
    days, dated = as_days(data["time"].values), is_dated(data["time"])
    today, ahead = int(days[origin(fit)]), whole_number("--forecast", arguments.forecast, 0, LONGEST_FORECAST)
    begin = today + 1 if arguments.first is None else day_number(arguments.first, dated, "--from")
    until = today + ahead if arguments.last is None else day_number(arguments.last, dated, "--to")
    if not begin <= min(until, today + ahead):
        raise InputError("The scenario would end before it starts. Check --from, --to and --forecast.")
    factors: dict[str, Any] = {name: np.full(until - begin + 1, value) for name, value in scales.items()}
    with warnings.catch_warnings(action="ignore", category=bayessir.FitWarning):  # the findings have them
        found = bayessir.scenarios(
            fit,
            {"scenario": factors},
            start=arguments.first,
            days=today + ahead - begin + 1,
            seed=arguments.seed,
        )
    told = listing([f"{name} by {value:g}" for name, value in scales.items()])
    told += f", up to {arguments.last}" * (arguments.last is not None)
    source = json.loads(fit.attrs.get("command", "{}")).get("source", "one series")
    about = {"source": source, "method": fit.attrs["method"], "scales": told, "line": arguments.command_line}
    shown = (
        data["observed"].isel(time=(days > min(begin, today) - _SHOWN) & (days <= today)).rename(time="past")
    )
    found = spread(found).assign(observed=shown).assign_attrs(command=json.dumps(about))
    identity = digest(
        ["scenario", fit["latent"]["theta"].values, scales, begin, until, ahead, arguments.seed]
    )
    out = Path(arguments.out or Path(arguments.folder) / "scenario")
    with folders.claimed(out, identity, arguments.overwrite, not arguments.out) as folder:
        storage.save(found, folder / FILE)
        redraw(found, folder)
    print(f"{render.as_bullets(report.findings(found))}\n\n{render.as_text(report.peaks(found))}")
    print(f"\n{inputs.where_to_look(folder, True)}")
