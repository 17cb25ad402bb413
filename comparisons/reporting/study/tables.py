"""The tables that every study has."""

import collections
from collections.abc import Mapping

from bayessir.fitting import WIDTH
from bayessir.methods import METHODS
from comparisons.reporting import render
from comparisons.reporting.document import NONE, Table, duration, listing
from comparisons.reporting.study import answers, findings, terms
from comparisons.results import Results
from comparisons.scoring import exact
from comparisons.scoring.scores import LAST_R
from comparisons.scoring.verdicts import JOINT, LEVEL, coverage_key, tested_targets

# How to read a cell of `answers.brief`.
BRIEF_KEY = (
    "Each verdict rests on all of its method's replicates, and has its evidence in brackets. There, "
    '"at least 88%" would be a lower confidence limit on how often the 95% intervals hold the truth, and '
    '"beta 60% for 95%" would mean that the 95% intervals for beta hold it only 60% of the time.'
)


def _focus(results: Results) -> list[str]:
    return [target for target in results.description["focus"] if target not in JOINT]


def verdicts(results: Results, advisers: Mapping[str, str]) -> Table:
    """`advisers` is {setting: the other study that recommends a method for it}."""
    rows = [
        [
            row.setting,
            findings.name_of(results, row.setting, row.method),
            verdict.name + ", recommended" * bool(row.recommended),
            answers.least(verdict),
            f"{verdict.replicates:,}",
            row.reason,
        ]
        for (_, row), verdict in zip(
            answers.verdict_frame(results, advisers).iterrows(), results.verdicts.values(), strict=True
        )
    ]
    targets = listing([terms.named(target) for target in results.description["focus"]])
    caption = f"Verdicts on {targets}, each from all the replicates that its method fitted. {answers.RULE}"
    return Table(caption, ["setting", "method", "verdict", "least coverage", "replicates", "reason"], rows)


def summary(results: Results) -> Table:
    focus, alike = _focus(results)[:2], results.alike
    columns = [
        (f"{heading} {target}", target, metric, level)
        for target in focus
        for heading, metric, level in [("RMSE", findings.POINT_ERROR, None), ("95% cover", "coverage", LEVEL)]
    ]
    rows = [
        [
            setting,
            findings.name_of(results, setting, method),
            answers.brief(verdict),
            *(findings.shown(alike, setting, method, *column[1:]) for column in columns),
            f"{alike.failed(setting, method):,}/{alike.count(setting, method):,}",
            duration(findings.seconds(alike, setting, method)),
        ]
        for (setting, method), verdict in results.verdicts.items()
    ]
    caption = (
        f"{BRIEF_KEY} Compare methods only within a setting, where the figures after the verdict are all "
        "from the same replicates. RMSE is the error of the median, which every method gives, and 95% cover "
        "is how often the 95% interval holds the truth. Each ± is a Monte Carlo standard error. An oracle "
        "is given the true parameters or states. Times leave out compilation."
    )
    return Table(caption, ["setting", "method", "verdict", *(c[0] for c in columns), "failed", "time"], rows)


def methods(results: Results) -> Table:
    described = (method for s in results.description["settings"].values() for method in s["methods"].items())
    rows = {name: METHODS[own["estimator"]].summary for name, own in described if own["estimator"] in METHODS}
    return Table(
        "The built-in methods of this study.", ["method", "what it is"], list(map(list, rows.items()))
    )


def for_terminal(results: Results) -> list[Table]:
    """A narrow table for each setting, with the first target alone.

    A method may be overconfident of another target, so that verdict keeps its figure where there is room.
    """
    whole, found = summary(results), []
    kept = [1, 2, 3, 4, -2, -1] if len(whole.header) > 5 else [1, 2, -2, -1]
    header = [whole.header[k] for k in kept]
    for setting in results.description["settings"]:
        rows = [[row[k] for k in kept] for row in whole.rows if row[0] == setting]
        for row in rows:
            row[1] = row[1] if row[1].startswith("overconfident") else row[1].partition(" (")[0]
        if max(map(len, render.as_text(Table(setting, header, rows)).splitlines())) > WIDTH:
            rows = [[name, verdict.partition(" (")[0], *rest] for name, verdict, *rest in rows]
        found.append(Table(setting, header, rows))
    return found


def every_target(results: Results, setting: str) -> Table:
    alike, methods = results.alike, findings.methods_of(results, setting)
    tested = {method: tested_targets(alike.scores[setting, method]) for method in methods}
    targets = dict.fromkeys([*results.description["focus"], *(t for own in tested.values() for t in own)])
    rows = [
        [target, *(findings.shown(alike, setting, method, *coverage_key(target)) for method in methods)]
        for target in targets
        if any(target in own for own in tested.values())
    ]
    caption = (
        f"How often the 95% intervals and joint regions hold each target in {setting}, on the same "
        f"{alike.count(setting, methods[0]):,} replicates. A failed fit is a miss."
    )
    return Table(caption, ["target", *(findings.name_of(results, setting, m) for m in methods)], rows)


def sharpness(results: Results, setting: str) -> Table:
    alike, methods = results.alike, findings.methods_of(results, setting)
    columns: list[tuple[str, str, float | None]] = [
        ("interval score", "interval_score", None),
        ("95% width", "width", LEVEL),
        ("RMSE of mean", "rmse", None),
        ("RMSE of median", "median_rmse", None),
    ]
    caption = (
        f"How sharp and how accurate each method is, on the same {alike.count(setting, methods[0]):,} "
        f"replicates of the setting {setting}. {terms.INTERVAL_SCORE}"
    )
    if reference := results.exact_method(setting):
        columns.append(("posterior held", exact.METRIC, LEVEL))
        caption += (
            f" The last column is the share of the exact posterior, by {reference}, that lies within the "
            "method's 95% interval."
        )
    rows = [
        [
            target,
            findings.name_of(results, setting, method),
            *(findings.shown(alike, setting, method, target, *column[1:]) for column in columns),
        ]
        for target in _focus(results)
        for method in methods
        if findings.has(alike, target, (setting, method))
    ]
    return Table(caption, ["target", "method", *(column[0] for column in columns)], rows)


def last_day(results: Results, setting: str) -> Table:
    alike = results.alike
    columns: dict[str, tuple[str, float | None]] = {
        "interval score": ("interval_score", None),
        "RMSE of median": (findings.POINT_ERROR, None),
        "95% cover": ("coverage", LEVEL),
        "right call": ("right_call_rate", None),
    }
    rows = [
        [
            findings.name_of(results, setting, method),
            *(findings.shown(alike, setting, method, LAST_R, *column) for column in columns.values()),
        ]
        for method in findings.methods_of(results, setting)
        if findings.has(alike, LAST_R, (setting, method))
    ]
    caption = (
        "R(t) on the last day, which is what a decision rests on. A fit makes the right call on whether the "
        "outbreak is growing if its median is on the same side of 1 as the truth."
    )
    return Table(caption, ["method", *columns], rows)


def faults(results: Results) -> list[str]:
    """A line for each kind of fit that raised, crashed or ran out of time, with the first reason."""
    rows = table.rows if (table := failures(results)) else []
    return [
        f"{method} in {setting}: {status} in {count} fit(s). {reason}"
        for setting, method, status, count, _, reason in rows
        if reason != NONE
    ]


def failures(results: Results) -> Table | None:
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
