"""A study's results, as stored."""

import copy
import functools
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayessir.common import storage
from comparisons.scoring import exact, exports, metrics, scores
from comparisons.scoring.recommendation import Recommendation, recommend
from comparisons.scoring.scores import Scores
from comparisons.scoring.verdicts import Verdict, judge
from kalman.errors import InputError, expect, unknown

EXAMPLE = "/_example"
EXTRAS = "/_extras"
_BLOCK_DAYS = 200_000
# Figures over time need no more replicates than this, and memory then stays flat in a big study.
_PLOTTED = 1000


def _description(tree: xr.DataTree) -> dict[str, Any]:
    described = json.loads(tree.attrs.get("settings", "{}"))
    if "truths" not in described:
        raise InputError("That file does not come from a study. Give what `bayessir compare` wrote.")
    return described


def stored_truths(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """Each truth in an opened truth.nc, as {name: Dataset}."""
    groups = {name: truth["group"] for name, truth in _description(tree)["truths"].items()}
    return {name: tree[group].to_dataset().assign_attrs(tree.attrs) for name, group in groups.items()}


@dataclass(frozen=True, repr=False)
class Results:
    """A study's truth, estimates and scores, as `run` and `load` return them.

    Attributes
    ----------
    truths
        {name: Dataset}, each laid out as by `bayessir.simulate`. `truth` is the first.
    estimates
        A DataTree with a group /SETTING/METHOD. Each has `status` (replicate,) and, as far as the method
        gives them, `parameter_mean` (replicate, parameter) and `state_mean` (replicate, time, state), with
        their `_cov` and `_quantiles`. Sizes are in people, times in days and rates per day.
    metrics
        The scores, as the DataFrame that metrics.csv holds.
    folder
        Where the results are stored, if anywhere.
    """

    truths: dict[str, xr.Dataset]
    estimates: xr.DataTree
    folder: Path | None = None

    @property
    def truth(self) -> xr.Dataset:
        """The study's first truth, which in most studies is the only one."""
        return next(iter(self.truths.values()))

    @functools.cached_property
    def description(self) -> dict[str, Any]:
        """The study as it was run, as plain data."""
        return _description(self.estimates)

    def fits(self) -> Iterator[tuple[str, str]]:
        """Each pair (setting, method) that was run."""
        return (
            (name, method)
            for name, setting in self.description["settings"].items()
            for method in setting["methods"]
        )

    def _described(self, setting: str, method: str) -> dict[str, Any]:
        return self.description["settings"][setting]["methods"][method]

    def count(self, setting: str, method: str) -> int:
        """How many replicates the method fitted."""
        return self._described(setting, method)["replicates"]

    def failed(self, setting: str, method: str) -> int:
        """How many of the method's fits failed."""
        return int(self.scores[setting, method][scores.FAILED].sum())

    def is_oracle(self, setting: str, method: str) -> bool:
        """Whether the method was told part of the truth in this setting."""
        return self._described(setting, method)["oracle"]

    def exact_method(self, setting: str) -> str | None:
        """The setting's method that gives the exact posterior, if it has one."""
        described = self.description["settings"][setting]
        estimators = {name: method["estimator"] for name, method in described["methods"].items()}
        return exact.referee(estimators, described.get("whole_people"))

    def pair(self, setting: str, method: str, rows: slice = slice(_PLOTTED)) -> tuple[xr.Dataset, xr.Dataset]:
        """The truth and a method's estimates of the replicates `rows`, as two Datasets in memory."""
        described = self.description["settings"][setting]
        estimates = self.estimates[described["methods"][method]["group"]].to_dataset()
        estimates = estimates.isel(replicate=slice(self.count(setting, method))).isel(replicate=rows)
        truth = (
            self.truths[described["truth"]]
            .isel(replicate=rows)
            .isel(replicate=slice(estimates.sizes["replicate"]))
        )
        try:
            return truth.compute(), estimates.compute()
        except (OSError, RuntimeError, UnicodeError) as error:
            raise storage.damaged(Path(self.folder or "") / "estimates.nc or truth.nc", error) from None

    def outbreaks(self, truth: str | None = None) -> pd.DataFrame:
        """A truth, by default the first, as a table for another tool to fit or for a `Study` to take.

        It has a row for each `replicate` and `day`, and a column for each stream, input, state and parameter.
        """
        if truth is not None and truth not in self.truths:
            raise unknown("truth", truth, self.truths)
        return exports.outbreaks((self.truth if truth is None else self.truths[truth]).compute())

    def quantiles(self, setting: str, method: str) -> pd.DataFrame:
        """A method's good fits, as the table that a `Setting` takes from another tool.

        Its columns are `replicate`, `target`, `day` (blank for a parameter), `quantile` and `value`.
        """
        settings = self.description["settings"]
        if setting not in settings:
            raise unknown("setting", setting, settings)
        if method not in settings[setting]["methods"]:
            raise unknown("method", method, settings[setting]["methods"])
        return exports.quantiles(*self.pair(setting, method, slice(None)))

    def extra(self, name: str) -> xr.Dataset:
        """What a built-in study stored beside its estimates."""
        return self.estimates[f"{EXTRAS}/{name}"].to_dataset().compute()

    def _block_scores(self, setting: str, method: str, rows: slice) -> Scores:
        truth, estimates = self.pair(setting, method, rows)
        study = self.description
        described = study["settings"][setting]
        ground = scores.Ground.of(described["methods"], method)
        found = scores.of(truth, estimates, study, described["state_vector"], ground)
        reference = self.exact_method(setting)
        if reference and reference != method and not self.is_oracle(setting, method):
            posterior = self.pair(setting, reference, rows)[1]
            found |= exact.scores_of(posterior, estimates, slice(*study["scored_days"]))
        return found

    @functools.cached_property
    def scores(self) -> dict[tuple[str, str], Scores]:
        """Each replicate's own scores, by (setting, method)."""
        found = {}
        for fit in self.fits():
            days = self.truths[self.description["settings"][fit[0]]["truth"]].sizes["time"]
            size = max(1, _BLOCK_DAYS // days)
            starts = range(0, self.count(*fit), size)
            found[fit] = scores.joined([self._block_scores(*fit, slice(k, k + size)) for k in starts])
        return found

    @functools.cached_property
    def alike(self) -> "Results":
        """These results on the replicates that every method of a setting fitted, for comparing methods."""
        description = copy.deepcopy(self.description)
        for setting in description["settings"].values():
            count = min(method["replicates"] for method in setting["methods"].values())
            for method in setting["methods"].values():
                method["replicates"] = count
        view = Results(self.truths, self.estimates, self.folder)
        vars(view)["description"] = description
        vars(view)["scores"] = {
            fit: {key: values[: view.count(*fit)] for key, values in own.items()}
            for fit, own in self.scores.items()
        }
        return view

    @functools.cached_property
    def verdicts(self) -> dict[tuple[str, str], Verdict]:
        """Each method's verdict by (setting, method), judged on all the replicates that it fitted."""
        return {fit: judge(own, self.description["focus"]) for fit, own in self.scores.items()}

    @functools.cached_property
    def recommendations(self) -> dict[str, Recommendation]:
        """The method that is recommended in each setting, by setting. Oracles take no part."""
        found = {}
        for name, setting in self.description["settings"].items():
            methods = [method for method in setting["methods"] if not self.is_oracle(name, method)]
            found[name] = recommend(
                {method: self.scores[name, method] for method in methods},
                {method: self.verdicts[name, method] for method in methods},
                self.description["focus"],
            )
        return found

    @functools.cached_property
    def metrics(self) -> pd.DataFrame:
        """A DataFrame with a row for each setting, method, target, metric and level.

        It gives each `value` with its Monte Carlo standard error `mcse`. Levels and coverages are fractions.
        """
        return metrics.table(self.description["study"], self.scores)

    def write_report(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, metrics.csv and verdicts.csv into `folder`, and return the report's path."""
        return _reports().write_report(self, folder)

    def __repr__(self) -> str:
        return _reports().as_text(self)

    def _repr_html_(self) -> str:
        return _reports().as_html(self)


def _reports() -> Any:
    """The one import against the layers, made late: reports are built on results."""
    from comparisons.studies import reports

    return reports


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the results that `run` or `bayessir compare` stored.

    Parameters
    ----------
    folder
        The path that was given as `out` or --out.

    Returns
    -------
    Results
        `Results`, whose arrays are read from the files when they are first used.
    """
    expect("folder", folder, str | os.PathLike, "a path")
    path = Path(folder)
    if (path / "chunks").is_dir() and not (path / "estimates.nc").exists():
        raise InputError(f"The run in {path} is not finished. Give the same command again to resume it.")
    truth, estimates = (storage.open_tree(path / name) for name in ("truth.nc", "estimates.nc"))
    if _description(truth) != _description(estimates):
        truth.close()
        estimates.close()
        raise InputError(f"truth.nc and estimates.nc in {path} come from different runs. Restore the pair.")
    return Results(stored_truths(truth), estimates, path)


def in_memory(folder: Path) -> Results:
    """The results in `folder`, with no file left open."""
    return Results(
        stored_truths(storage.load_tree(folder / "truth.nc")), storage.load_tree(folder / "estimates.nc")
    )
