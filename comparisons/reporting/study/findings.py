"""Sentences and tables about a study, computed from its numbers."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from comparisons.reporting.document import NONE, Table, duration, listing, number, percent, with_error
from comparisons.results import Results
from comparisons.scoring import verdicts
from comparisons.scoring.metrics import Measure, measure
from comparisons.scoring.scores import FAILED

_FAR_WORSE = 2


def measured(
    results: Results, setting: str, method: str, target: str, metric: str, level: float | None = None
) -> Measure:
    scores = results.scores.get((setting, method), {}).get((target, metric, level))
    return Measure(math.nan, math.nan, 0) if scores is None else measure(scores, metric)


def shown(
    results: Results, setting: str, method: str, target: str, metric: str, level: float | None = None
) -> str:
    """A metric with its standard error, as text."""
    value, mcse, _ = measured(results, setting, method, target, metric, level)
    share = level is not None or metric in ("sensitivity", "false_alarm_rate", "failure_rate")
    return percent(value, mcse) if share else with_error(value, mcse)


def methods_of(results: Results, setting: str, oracles: bool = True) -> list[str]:
    methods = results.description["settings"].get(setting, {"methods": {}})["methods"]
    return [name for name, method in methods.items() if oracles or not method["oracle"]]


def name_of(results: Results, setting: str, method: str) -> str:
    oracle = results.description["settings"][setting]["methods"][method]["oracle"]
    return f"{method} (oracle)" if oracle else method


def verdict_of(results: Results, setting: str, method: str) -> str:
    return verdicts.verdict(results.scores[setting, method], results.description["focus"])


def seconds(results: Results, setting: str, method: str) -> float:
    return measured(results, setting, method, "all", "seconds").value


def compare(
    results: Results, first: tuple[str, str], second: tuple[str, str], target: str, metric: str = "rmse"
) -> str:
    """Whether the first fit's score is "lower than", "higher than" or "within noise of" the second's."""
    a, b = (results.scores[fit][target, metric, None] for fit in (first, second))
    if verdicts.clearly_lower(a, b):
        return "lower than"
    return "higher than" if verdicts.clearly_lower(b, a) else "within noise of"


def has(results: Results, target: str, *fits: tuple[str, str]) -> bool:
    return all(measured(results, *fit, target, "rmse").n for fit in fits)


def calibration(results: Results, setting: str, methods: Sequence[str]) -> list[str]:
    groups = collections.defaultdict(list)
    for method in methods:
        groups[verdict_of(results, setting, method)].append(method)

    def example(method: str, direction: int) -> str:
        found = verdicts.shortfalls(results.scores[setting, method], results.description["focus"])
        coverages = {
            key: measured(results, setting, method, *key) for key in found if found[key] == direction
        }
        key = min(coverages, key=lambda key: (key[2] != 0.95, -abs(coverages[key].value - key[2])))
        target = key[0].replace("initial_", "the initial ")
        return (
            f"{method} (its {key[2]:.0%} intervals hold {target} {percent(*coverages[key][:2])} of the time)"
        )

    def failures(method: str) -> str:
        return f"{method} ({percent(results.scores[setting, method][FAILED].mean())} of fits)"

    forms: dict[str, tuple[str, Callable[[str], str]]] = {
        "calibrated": ("Calibrated, within Monte Carlo noise", str),
        "conservative": ("Conservative, with intervals wider than needed", lambda method: example(method, 1)),
        "overconfident": ("Overconfident", lambda method: example(method, -1)),
        "often fails": ("Often fails", failures),
        "no verdict": (
            f"No verdict on calibration, which needs {verdicts.FEWEST_REPLICATES} replicates",
            str,
        ),
    }
    return [
        f"{lead}: {listing([form(m) for m in groups[kind]])}."
        for kind, (lead, form) in forms.items()
        if groups[kind]
    ]


def _squared_errors(
    results: Results, setting: str, methods: Sequence[str], target: str
) -> dict[str, np.ndarray]:
    return {
        m: results.scores[setting, m][target, "rmse", None]
        for m in methods
        if has(results, target, (setting, m))
    }


def _shared_errors(squares: Mapping[str, np.ndarray]) -> dict[str, Measure]:
    """RMSE on the replicates that every method fitted."""
    count = min(map(len, squares.values()), default=0)
    errors = {method: measure(values[:count], "rmse") for method, values in squares.items()}
    return {method: error for method, error in errors.items() if error.n}


def accuracy(results: Results, setting: str, methods: Sequence[str], target: str) -> list[str]:
    squares = _squared_errors(results, setting, methods, target)
    if not (errors := _shared_errors(squares)):
        return []
    best = min(errors, key=lambda method: errors[method].value)

    def is_close(method: str) -> bool:
        error, least = errors[method].value, errors[best].value
        # A few wild fits swell the standard error as much as the RMSE, and would pass for noise.
        unclear = error <= _FAR_WORSE * least and not verdicts.clearly_lower(squares[best], squares[method])
        return error <= 1.02 * least or unclear

    close = [method for method in errors if method != best and is_close(method)]
    counts = set(map(len, squares.values()))
    shared = f" on the {min(counts)} replicates that all fitted" if len(counts) > 1 else ""
    rest = (
        f" The difference from {listing(close)} is within noise, or under 2%."
        if close
        else (" The others are worse." if len(errors) > 1 else "")
    )
    return [f"Most accurate for {target}: {best}, with RMSE {with_error(*errors[best][:2])}{shared}.{rest}"]


def _inaccuracy(results: Results, setting: str, methods: Sequence[str], chosen: str) -> str:
    """Wide enough intervals hold the truth however poor the estimate, so say when it is poor."""
    target = results.description["focus"][0]
    errors = _shared_errors(_squared_errors(results, setting, methods, target))
    if chosen not in errors:
        return ""
    best = min(errors, key=lambda method: errors[method].value)
    if not errors[chosen].value > _FAR_WORSE * errors[best].value > 0:
        return ""
    ratio = number(errors[chosen].value / errors[best].value, 2)
    return f", though its RMSE of {target} is {ratio} times that of {best}"


def cheapest_trusted(results: Results, setting: str, methods: Sequence[str]) -> str:
    found = {method: verdict_of(results, setting, method) for method in methods}
    trusted = [method for method in methods if found[method] in verdicts.TRUSTED]
    if not trusted:
        small = "no verdict" in found.values()
        return (
            "This run is too small to name a method to trust." if small else "No method can be trusted here."
        )
    cheapest = min(trusted, key=lambda method: seconds(results, setting, method))
    count = len(results.scores[setting, cheapest][FAILED])
    least = verdicts.least_passing_coverage(results.scores[setting, cheapest], results.description["focus"])
    caveat = (
        f" With only {count} replicates, 95% intervals that held {least:.0%} of the time would have passed "
        "too."
    )
    though = _inaccuracy(results, setting, methods, cheapest)
    return f"The cheapest method that can be trusted is {cheapest}{though}." + (caveat if count < 100 else "")


def answer(results: Results, setting: str) -> list[str]:
    methods = methods_of(results, setting, oracles=False) or methods_of(results, setting)
    timed = sorted(
        (m for m in methods if seconds(results, setting, m) > 0), key=lambda m: seconds(results, setting, m)
    )
    costs = ", ".join(f"{method} {duration(seconds(results, setting, method))}" for method in timed)
    return [
        cheapest_trusted(results, setting, methods),
        *calibration(results, setting, methods),
        *accuracy(results, setting, methods, results.description["focus"][0]),
        *([f"A fit on one core costs: {costs}."] if costs else []),
    ]


def summary_table(results: Results) -> Table:
    focus = results.description["focus"][:2]
    header = [
        "setting",
        "method",
        "verdict",
        *(f"{kind} {t}" for t in focus for kind in ("RMSE", "95% cover")),
        "failed",
        "time",
    ]
    rows = []
    for setting, method in results.fits():
        failed = results.scores[setting, method][FAILED]
        cells = [
            shown(results, setting, method, t, metric, level)
            for t in focus
            for metric, level in [("rmse", None), ("coverage", 0.95)]
        ]
        tail = [f"{failed.sum():,.0f}/{len(failed):,}", duration(seconds(results, setting, method))]
        rows.append(
            [setting, name_of(results, setting, method), verdict_of(results, setting, method), *cells, *tail]
        )
    caption = (
        "Each ± is a Monte Carlo standard error. Compare methods only within a setting. An oracle is told "
        "the true parameters or states. Times leave out compilation. Verdicts are on "
        f"{listing(results.description['focus'])}. "
    )
    return Table(caption + verdicts.RULE, header, rows)


def faults(results: Results) -> list[str]:
    """A line for each kind of fit that raised, crashed or ran out of time, with the first reason."""
    rows = table.rows if (table := failure_table(results)) else []
    return [
        f"{method} in {setting}: {status} in {count} fit(s). {reason}"
        for setting, method, status, count, _, reason in rows
        if reason != NONE
    ]


def failure_table(results: Results) -> Table | None:
    rows = []
    for setting, method in results.fits():
        group = results.estimates[results.description["settings"][setting]["methods"][method]["group"]]
        statuses = group["status"].values
        for status, count in collections.Counter(statuses[statuses != "ok"]).items():
            first = int((statuses == status).argmax())
            reason = str(group["reason"].values[first]) if "reason" in group else ""
            rows.append([setting, method, str(status), f"{count:,}", str(first), reason or NONE])
    caption = "Every failed fit. Each counts as a miss in coverage, and in RMSE if it gave a finite estimate."
    return (
        Table(caption, ["setting", "method", "status", "fits", "first replicate", "its reason"], rows)
        if rows
        else None
    )
