"""A study's numbers, looked up and compared. To set methods side by side, give `results.alike`."""

import math
from collections.abc import Sequence

import numpy as np

from comparisons.reporting.document import listing, number, percent, with_error
from comparisons.reporting.study import terms
from comparisons.results import Results
from comparisons.scoring.evidence import clearly_lower
from comparisons.scoring.metrics import Measure, measure
from comparisons.scoring.recommendation import FAR_WORSE

# Methods are ranked by their medians. A filter on the log scale gives no other point estimate.
POINT_ERROR = "median_rmse"
# Among so many replicates, a mean this many times the typical score describes none of them.
_FEWEST_TO_RULE, _WILD = 20, 100


def measured(
    results: Results,
    setting: str,
    method: str,
    target: str,
    metric: str,
    level: float | None = None,
    *,
    first: int | None = None,
) -> Measure:
    """On all of the method's replicates, or the `first` so many."""
    scores = results.scores.get((setting, method), {}).get((target, metric, level))
    return Measure(math.nan, math.nan, 0) if scores is None else measure(scores[:first], metric)


def _typical_if_ruled_by_one(
    results: Results, fit: tuple[str, str], key: tuple[str, str, float | None]
) -> float | None:
    """The median replicate's score, where one wild fit makes nearly all of the mean of an error or width."""
    scores = results.scores.get(fit, {}).get(key, np.empty(0))
    scores, squared = scores[~np.isnan(scores)], key[1].endswith("rmse")
    if len(scores) < _FEWEST_TO_RULE or not (squared or key[1] in ("interval_score", "width")):
        return None
    typical, power = float(np.median(scores)), 0.5 if squared else 1
    wild = scores.max() > 0.9 * scores.sum() and scores.mean() ** power > _WILD * typical**power
    return typical**power if wild else None


def shown(
    results: Results, setting: str, method: str, target: str, metric: str, level: float | None = None
) -> str:
    """A metric with its standard error, as text."""
    value, mcse, _ = measured(results, setting, method, target, metric, level)
    if (typical := _typical_if_ruled_by_one(results, (setting, method), (target, metric, level))) is not None:
        return f"runs away (typically {number(typical)})"
    share = (level is not None and metric != "width") or metric == "sensitivity" or metric.endswith("_rate")
    return percent(value, mcse) if share else with_error(value, mcse)


def methods_of(results: Results, setting: str, oracles: bool = True) -> list[str]:
    methods = results.description["settings"].get(setting, {"methods": {}})["methods"]
    return [name for name, method in methods.items() if oracles or not method["oracle"]]


def name_of(results: Results, setting: str, method: str) -> str:
    return f"{method} (oracle)" if results.is_oracle(setting, method) else method


def verdict_of(results: Results, setting: str, method: str) -> str:
    return results.verdicts[setting, method].name


def seconds(results: Results, setting: str, method: str) -> float:
    return measured(results, setting, method, "all", "seconds").value


def compare(
    results: Results, first: tuple[str, str], second: tuple[str, str], target: str, metric: str = "rmse"
) -> str:
    """Whether the first fit's score is "lower than", "higher than" or "within noise of" the second's."""
    a, b = (results.scores[fit][target, metric, None] for fit in (first, second))
    if clearly_lower(a, b):
        return "lower than"
    return "higher than" if clearly_lower(b, a) else "within noise of"


def has(results: Results, target: str, *fits: tuple[str, str]) -> bool:
    return all(measured(results, *fit, target, "rmse").n for fit in fits)


def estimating(results: Results, setting: str, target: str) -> list[str]:
    """The setting's methods that estimate the target."""
    return [method for method in methods_of(results, setting) if has(results, target, (setting, method))]


def for_each(
    results: Results,
    setting: str,
    methods: Sequence[str],
    target: str,
    metric: str,
    level: float | None = None,
) -> str:
    """One metric of several methods, as in "0.2 for rts and 0.4 for ols"."""
    return listing([f"{shown(results, setting, m, target, metric, level)} for {m}" for m in methods])


def figure(found: Measure) -> str:
    return with_error(found.value, found.mcse)


def share(found: Measure) -> str:
    return percent(found.value, found.mcse)


def accuracy(results: Results, setting: str, methods: Sequence[str], target: str) -> list[str]:
    alike = results.alike
    errors = {
        m: measured(alike, setting, m, target, POINT_ERROR)
        for m in methods
        if has(alike, target, (setting, m))
    }
    if not errors:
        return []
    best = min(errors, key=lambda method: errors[method].value)

    def is_close(method: str) -> bool:
        error, least = errors[method].value, errors[best].value
        clear = compare(alike, (setting, best), (setting, method), target, POINT_ERROR) == "lower than"
        return error <= 1.02 * least or (error <= FAR_WORSE * least and not clear)

    close = [method for method in errors if method != best and is_close(method)]
    counts = {results.count(setting, method) for method in methods_of(results, setting)}
    shared = f" on the {min(counts)} replicates that every method fitted" if len(counts) > 1 else ""
    rest = (
        f" The difference from {listing(close)} is within noise, or under 2%."
        if close
        else (" The others are worse." if len(errors) > 1 else "")
    )
    subject = f"The most accurate for {terms.with_symbol(target)} is {best}. Its median"
    if len(errors) == 1:
        subject = f"For {terms.with_symbol(target)}, the median of {best}"
    return [f"{subject} has an error (RMSE) of {with_error(*errors[best][:2])}{shared}.{rest}"]
