"""Which of several models fits the same reports best."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayessir.data.grouping import flattened
from bayessir.data.schedule import Schedule
from bayessir.fitting import densities
from bayessir.fitting.assessment.draws import check_fit, is_marginal
from bayessir.fitting.interface import FitWarning
from bayessir.fitting.results import explain, stored_model
from bayessir.methods.filters.smc import log_evidence
from bayessir.methods.protocol import Problem
from bayessir.methods.registry import METHODS
from bayessir.model.definition import Model
from kalman.errors import InputError, expect, unknown

SCORES = ("evidence", "loo", "one_step")
SCORE_COLUMNS = [
    f"{score}{part}"
    for score in SCORES
    for part in ("", "_se", "_diff", "_diff_se", "_bad_k")
    if (score, part) != ("evidence", "_bad_k")
]
BAD_PARETO_K = 0.7
# A Bayes factor of 20; and the gap below which a predictive score's standard error is itself unreliable.
CLEAR_EVIDENCE, CLEAR_SCORE = 3, 4


class CrossValidated(NamedTuple):
    """The leave-one-out score of each point, and the Pareto k that says whether it is reliable."""

    scores: np.ndarray  # the log predictive density of each point
    pareto_k: np.ndarray


def cross_validated(values: np.ndarray) -> CrossValidated:
    """Score each point as if it were left out, from log densities (draw, point), by Pareto smoothing."""
    from arviz_stats.base import array_stats

    scores, k = np.full(values.shape[1], np.nan), np.full(values.shape[1], np.inf)
    finite = np.isfinite(values).all(axis=0)
    # A density that is the same for every draw, as with fixed parameters, needs no weights.
    varies = np.ptp(np.where(finite, values, 0), axis=0) > 1e-9
    scores[finite], k[finite] = values[0, finite], 0
    if varies.any():
        own = values[:, varies].T
        with warnings.catch_warnings(action="ignore"):
            weights, k[varies] = array_stats.psislw(own)
        scores[varies] = special.logsumexp(weights + own, axis=1) - special.logsumexp(weights, axis=1)
    return CrossValidated(scores, k)


def error_of_sum(terms: np.ndarray) -> float:
    """The standard error of the sum of a time series' terms.

    Neighbours in time are alike, so the variance is Newey and West's weighted sum of autocovariances.
    """
    centred, lags = terms - terms.mean(), int(len(terms) ** (1 / 3))
    shared = sum((1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1))
    return float(
        np.sqrt((centred @ centred + 2 * np.maximum(shared, 0)) * len(terms) / max(len(terms) - 1, 1))
    )


def _pooled(group: xr.DataTree) -> np.ndarray:
    return np.hstack([np.concatenate(group[name].values) for name in sorted(group.data_vars)])


def _problem_of(fit: xr.DataTree, model: Model | None) -> Problem | None:
    """The fit's problem, if what is stored makes it again: the same draw must have the same likelihood."""
    data, theta = fit["constant_data"].to_dataset(), fit["latent"]["theta"]
    schedule = Schedule.stored(data)
    problem = Problem(schedule.summed(stored_model(fit, model)), schedule, int(fit.attrs["seed"]))
    if set(problem.model.parameters) != set(theta["parameter"].values):
        return None
    first = theta.sel(parameter=list(problem.model.parameters)).values[:1]
    again = densities.of_reports(problem, METHODS[fit.attrs["method"]], first).given_earlier.sum()
    return problem if np.isclose(again, fit["one_step_log_likelihood"]["reports"][0, 0].sum()) else None


def _evidence(name: str, fit: xr.DataTree, model: Model | None) -> tuple[float, float]:
    estimate = fit["estimate"]
    if "log_evidence" in estimate and np.isfinite(estimate["log_evidence"]):
        return float(estimate["log_evidence"]), float(estimate["log_evidence_mcse"])
    known = model is not None or json.loads(fit.attrs["settings"])["model"] is not None
    if not (known and METHODS[fit.attrs["method"]].process_noise and "log_prior" in fit.children):
        return np.nan, np.nan
    problem = _problem_of(fit, model)
    if problem is None and model is not None:
        raise InputError(
            f"models[{name!r}] gives another likelihood than that fit had. Give the model fitted."
        )
    evidence, error = log_evidence(problem) if problem else (np.nan, np.nan)
    return evidence + fit["constant_data"].attrs.get("log_evidence_of_jumps", 0), error


def clearly_worse(table: pd.DataFrame, score: str) -> pd.Series:
    """Which rows of what `compare` returns are clearly behind the best by this score."""
    gap, reach = -table[f"{score}_diff"], 2 * table[f"{score}_diff_se"]
    return gap > (CLEAR_EVIDENCE + reach if score == "evidence" else np.maximum(CLEAR_SCORE, reach))


def _named(fits: Mapping[str, xr.DataTree] | Sequence[xr.DataTree]) -> dict[str, xr.DataTree]:
    if isinstance(fits, xr.DataTree) or not isinstance(fits, Mapping | list | tuple) or len(fits) < 2:
        raise InputError('Give two or more fits of the same data, as in compare({"sir": a, "seir": b}).')
    for key in fits if isinstance(fits, Mapping) else range(len(fits)):
        check_fit(fits[key], f"fits[{key!r}]")  # type: ignore[index,call-overload]
    if isinstance(fits, Mapping):
        return {name: flattened(fit) for name, fit in fits.items()}
    models = [fit.attrs["model"].partition(":")[0].removeprefix("Model ") for fit in fits]
    longer = [f"{model} by {fit.attrs['method']}" for model, fit in zip(models, fits, strict=True)]
    for names in (models, longer):
        if len(set(names)) == len(fits):
            return dict(zip(names, map(flattened, fits), strict=True))
    raise InputError('Two fits share a model\'s name and a method. Name them: compare({"a": a, "b": b}).')


def _reports(fit: xr.DataTree) -> xr.Dataset:
    data = fit["constant_data"].to_dataset()
    return (
        data[["observed", "period"]]
        .where(data["observed"].notnull())
        .dropna("time", how="all")
        .sortby("stream")
    )


def _check(fits: Mapping[str, xr.DataTree]) -> None:
    first = next(iter(fits))
    for name, fit in fits.items():
        if "log_likelihood" not in fit.children:
            raise InputError(
                f"The fit {name} has no draws (method {fit.attrs['method']}, status {fit.attrs['status']}), "
                "so it cannot be scored. Fit it by kalman-smc or nuts."
            )
        if not is_marginal(fit):
            raise InputError(
                f"The fit {name} was stored by an earlier release, whose log_likelihood is given the states "
                "and would favour the noisiest model. Fit it again."
            )
        if not _reports(fit).equals(_reports(fits[first])):
            raise InputError(
                f"{name} and {first} were fitted to different reports. Fit both to the same ones."
            )


def _differences(name: str, points: Mapping[str, CrossValidated]) -> pd.DataFrame:
    totals = pd.Series({model: found.scores.sum() for model, found in points.items()})
    best, rows = points[totals.fillna(-np.inf).idxmax()].scores, {}
    for model, (scores, k) in points.items():
        # With different lags, two models group the same reports into different days.
        paired = len(scores) == len(best)
        rows[model] = {
            name: totals[model],
            f"{name}_se": error_of_sum(scores),
            f"{name}_diff": totals[model] - best.sum(),
            f"{name}_diff_se": error_of_sum(scores - best) if paired else np.nan,
            f"{name}_bad_k": int((k > BAD_PARETO_K).sum()),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def compare(
    fits: Mapping[str, xr.DataTree] | Sequence[xr.DataTree], models: Mapping[str, Model] | None = None
) -> pd.DataFrame:
    """Compare how well several models fit the same reports.

    Parameters
    ----------
    fits
        Two or more results of `fit`, as a list or as {name: fit}.
    models
        {name: model}, for models of your own making. A fit stores no functions, so without its model the
        evidence is NaN unless the method found it. It is always NaN for nuts-ode.

    Returns
    -------
    pandas.DataFrame
        A DataFrame with a row for each fit, the best first. Each score is a log density in nats, so higher is
        better, and has the states integrated out by the filter. The columns are:

        - `evidence`: the density of all the reports, averaged over the priors. It penalises a vague prior.
        - `loo`: the density of each report given all the others, summed.
        - `one_step`: the density of each day's reports given the earlier ones, summed. The parameters are
          fitted to the other days, later ones included.
        - `SCORE_diff`: the gap to the best fit by that score.
        - `SCORE_se`, `SCORE_diff_se`: standard errors. They are Monte Carlo errors for the evidence, and
          otherwise come from the scatter between reports.
        - `SCORE_bad_k`: the number of points with a Pareto k over 0.7, whose share of the score is
          unreliable.
        - `status`: the fit's own.
    """
    named, models = _named(fits), {} if models is None else models
    expect("models", models, Mapping, "{name: model}")
    for name, model in models.items():
        if name not in named:
            raise unknown("fit", name, named)
        expect(f"models[{name!r}]", model, Model, "the model that was fitted")
    _check(named)
    for name, fit in named.items():
        if fit.attrs["status"] != "ok":
            warnings.warn(
                f"{name}: {explain(fit.attrs['method'], fit.attrs['status'])}", FitWarning, stacklevel=2
            )
    found = {name: _evidence(name, fit, models.get(name)) for name, fit in named.items()}
    table = pd.DataFrame.from_dict(found, orient="index", columns=["evidence", "evidence_se"])
    best = table.loc[table["evidence"].fillna(-np.inf).idxmax()]
    table["evidence_diff"] = table["evidence"] - best["evidence"]
    table["evidence_diff_se"] = np.hypot(table["evidence_se"], best["evidence_se"]) * (
        table.index != best.name
    )
    for score, group in (("loo", "log_likelihood"), ("one_step", "one_step_log_likelihood")):
        points = {name: cross_validated(_pooled(fit[group])) for name, fit in named.items()}
        table = table.join(_differences(score, points))
    table["status"] = [fit.attrs["status"] for fit in named.values()]
    order = "evidence" if table["evidence"].notna().all() else "one_step"
    return table.sort_values(order, ascending=False, kind="stable").rename_axis("model")
