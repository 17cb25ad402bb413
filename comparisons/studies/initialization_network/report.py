"""Figures 3 to 8 and Table 1 of Runvik and others."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from comparisons.reporting import style
from comparisons.reporting.document import Block, Picture, Table, listing, number
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring.metrics import Measure, measure
from comparisons.studies.initialization import report as initialization

# The paper restarts from these. Its least-squares estimates are non-negative, as its Table 1 shows.
_RESTARTED = ("rts", "nnls", "nls")


def _published(results: Results) -> dict[str, str]:
    return {
        name: setting["truth"]
        for name, setting in results.description["settings"].items()
        if name.startswith("published")
    }


def _shift_and_spread(restart: xr.Dataset, source: str) -> tuple[Measure, Measure]:
    """Of log(1 + I) at the end, in the largest regions: distance from the truth's mean, and sd over runs."""
    logs = np.log1p(restart["end"].sel(state="I").isel(region=slice(3)))
    shift = abs(logs.sel(source=source).mean("run") - logs.sel(source="truth").mean("run")).mean("region")
    return measure(shift.values), measure(logs.sel(source=source).std("run", ddof=1).mean("region").values)


def _has_exact_step(results: Results) -> bool:
    """Runs stored by the first release took the Euler step in every setting."""
    return ("matched", "rts") in results.scores and "exact" in results.description["settings"]["matched"][
        "model"
    ][0]


def headline(results: Results) -> str:
    if not _has_exact_step(results):
        return ""
    return (
        f"{answers.yes_or_no(results, 'matched', 'rts')}: in the largest region, the smoother's intervals "
        f"{answers.trust(results, 'matched', 'rts')} when its model follows continuous time exactly. With "
        f"the paper's one step a day, they {answers.trust(results, 'published', 'rts')}."
    )


def _steps(results: Results) -> str:
    """What the exact step does to the smoother's estimate of E."""
    euler, exact = (findings.shown(results, name, "rts", "E", "bias") for name in ("published", "matched"))
    others = [
        f"{findings.shown(results, setting.replace('published', 'matched'), 'rts', 'E', 'bias')} in {region}"
        for setting, region in _published(results).items()
        if setting != "published"
    ]
    return (
        f"With the exact step, the smoother's bias in the number exposed (E) goes from {euler} people to "
        f"{exact} there. The model still ignores commuting, which matters more in smaller regions: the bias "
        f"is {listing(others)}."
    )


def conclusions(results: Results) -> list[str]:
    found = answers.advice(results, "matched", "In the largest region")
    found += initialization.smoother_is_best(
        results, {name: f"In {region}" for name, region in _published(results).items()}
    )
    if _has_exact_step(results):
        found.append(
            "The simulated outbreaks run in continuous time, while the paper's model takes one Euler step a "
            f"day. With that step, in the largest region, {answers.standing(results, 'published', 'rts')}."
        )
        found.append(_steps(results))
    restart = results.extra("restart")
    effects = {m: _shift_and_spread(restart, m)[0] for m in _RESTARTED if m in restart["source"]}
    if effects:
        chance = _shift_and_spread(restart, "truth")[1]
        worst = max(effects, key=lambda source: effects[source].value)
        best = min(effects, key=lambda source: effects[source].value)
        found.append(
            "The paper restarts the simulation from each estimate, and finds that the choice of estimator "
            "matters little beside chance. Here chance alone moves the log of the number infectious 42 days "
            "later by "
            f"{findings.figure(chance)}; starting from an estimate moves it by "
            f"{findings.figure(effects[best])} ({best}) to {findings.figure(effects[worst])} ({worst}), so "
            f"{_restart_verdict(effects[worst], chance)}."
        )
        floor = chance.value * (4 / np.pi / restart.sizes["run"]) ** 0.5
        found[-1] += f" A perfect estimate would show about {floor:.2g}, from the finite number of restarts."
    if "ols" in restart["source"]:
        found.append(
            f"A restart from ols moves it by {findings.figure(_shift_and_spread(restart, 'ols')[0])}. That "
            "is no test of the paper's claim, since ols may estimate a negative number of people and the "
            "paper's methods may not. Its errors in the infectious and the asymptomatic cancel, but a "
            "restart sets the negative one to zero and keeps the other."
        )
    return found


def _restart_verdict(shift: Measure, chance: Measure) -> str:
    if shift.value <= chance.value:
        return "no shift exceeds chance, as the paper says"
    return parts.bears_out(shift, chance)


def _restart_densities(restart: xr.Dataset, regions: list[str]) -> Picture:
    figure, axes = style.panels(9, height=2.1)
    for axis, (region, state) in zip(axes, ((k, s) for k in range(3) for s in "IEA"), strict=True):
        logs = np.log10(1 + restart["end"].isel(outbreak=0, region=region).sel(state=state))
        samples = [
            (str(source), str(source), logs.sel(source=source).values)
            for source in logs["source"].values
            if source != "ols"
        ]
        style.densities(axis, samples, (float(logs.min()) - 0.1, float(logs.max()) + 0.1))
        style.label(axis, f"log₁₀ of {style.unit(state)}", "density", regions[region])
    caption = (
        "Figures 6 to 8. The first outbreak 42 days after a restart from the truth and from each "
        f"estimate but that of ols, over {restart.sizes['run']} runs each. Curves that overlap mean that the "
        "start matters less than chance."
    )
    return parts.picture("restart", figure, caption)


def blocks(results: Results) -> Iterator[Block]:
    yield parts.FROM_THIS_RUN
    for k, (setting, region) in enumerate(_published(results).items()):
        if findings.methods_of(results, setting):
            caption = (
                f"Figure {3 + k}. Densities of the error on day 30 in {region}, on a log scale. Taller and "
                "narrower is better."
            )
            yield parts.error_densities(results, setting, "IEA", f"error-densities-{k}", caption)
    restart, regions = results.extra("restart"), list(results.description["truths"])
    first = restart["start"].isel(outbreak=0).sel(state=list("IEA"))
    rows = [
        [
            str(source),
            *(", ".join(number(round(v)) for v in first.sel(source=source).values[k]) for k in range(3)),
        ]
        for source in first["source"].values
    ]
    yield Table(
        "Table 1. The infectious, exposed and asymptomatic on day 30 of the first outbreak.",
        ["start", *regions],
        rows,
    )
    yield _restart_densities(restart, regions)
    rows = []
    for source in restart["source"].values:
        squares = (
            (restart["start"].sel(source=source) - restart["start"].sel(source="truth")).sel(state="I") ** 2
        ).mean("region")
        measures = [measure(squares.values, "rmse"), *_shift_and_spread(restart, source)]
        rows.append(
            [
                str(source),
                *(findings.figure(m) for m in measures),
                number(float(restart["failed"].sel(source=source).sum())),
            ]
        )
    caption = (
        f"All {restart.sizes['region']} regions, estimated one by one in {restart.sizes['outbreak']} "
        "outbreaks. Shift and spread are of the log of the infected in the three largest regions, 42 days "
        "after the restart. Negative estimates restart from zero, and so do fits that gave none."
    )
    yield Table(
        caption,
        ["start", "RMSE of I, all regions", "shift from truth", "spread over runs", "failed fits"],
        rows,
    )
