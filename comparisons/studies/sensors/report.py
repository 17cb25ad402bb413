"""What each stream adds, by the bound and by measured error."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Picture, Table, listing, with_error
from comparisons.reporting.study import answers, findings, parts
from comparisons.results import Results
from comparisons.scoring.metrics import measure
from comparisons.studies.sensors.design import COMBINATIONS, STREAMS

_RATES = ("beta", "gamma")


def _name(setting: str) -> str:
    return "all five" if setting == "matched" else setting.removeprefix("matched-")


def headline(results: Results) -> str:
    if not findings.has(results, "beta", *((setting, "kalman-ml") for setting in COMBINATIONS)):
        return ""
    errors = {
        _name(s): findings.measured(results, s, "kalman-ml", "beta", "rmse").value for s in COMBINATIONS
    }
    changes = {name: f"{error / errors['prevalence'] - 1:+.0%}" for name, error in errors.items()}
    each = listing([f"{changes[f'prevalence+{stream}']} for {stream}" for stream in STREAMS[1:]])
    return (
        f"Added to prevalence, a stream changes kalman-ml's RMSE of beta by {each}; all together, by "
        f"{changes['all five']}. {answers.advice(results, 'matched')}"
    )


def conclusions(results: Results) -> list[str]:
    found = []
    if findings.has(results, "beta", *((setting, "kalman-ml") for setting in COMBINATIONS)):
        alone, fused = ("matched-prevalence", "kalman-ml"), ("matched", "kalman-ml")
        for rate in _RATES:
            helpful = [
                s
                for s in STREAMS[1:]
                if findings.compare(results, (f"matched-prevalence+{s}", "kalman-ml"), alone, rate)
                == "lower than"
            ]
            found.append(
                f"For {rate}, kalman-ml has an RMSE of {findings.shown(results, *alone, rate, 'rmse')} from "
                f"prevalence alone and {findings.shown(results, *fused, rate, 'rmse')} from all five. "
                f"Streams that help beyond noise when added to prevalence: {listing(helpful) or 'none'}."
            )
    if findings.has(results, "beta", fit := ("published", "iterative-wls")):
        error = findings.measured(results, *fit, "beta", "rmse")
        failed = findings.shown(results, *fit, "all", "failure_rate")
        found.append(
            "The paper expects its iterative method to carry over to such streams. On all five, its RMSE "
            f"of beta is {with_error(*error[:2])}, against the printed 0.0098 on prevalence alone, and "
            f"{failed} of its fits fail, so {parts.bears_out(error, 0.0098)}."
        )
    return found


def blocks(results: Results) -> Iterator[Block]:
    yield Heading("What each stream adds")
    count = min(results.count(*fit) for fit in results.fits())
    variance = results.extra("bounds")["variance"]
    bounds = {
        (s, rate): measure(variance.sel(setting=s, parameter=rate).values, "rmse")
        for s in COMBINATIONS
        for rate in _RATES
    }
    figure, axes = style.panels(2, height=3.8)
    places = np.arange(len(COMBINATIONS))
    for axis, rate in zip(axes, _RATES, strict=True):
        axis.barh(
            places, [bounds[s, rate].value for s in COMBINATIONS], color="#d5dae0", label="Cramér-Rao bound"
        )
        for offset, method in ((-0.15, "kalman-ml"), (0.15, "nuts")):
            value, mcse, _ = np.array(
                [findings.measured(results, s, method, rate, "rmse", first=count) for s in COMBINATIONS]
            ).T
            if np.isfinite(value).any():
                axis.errorbar(
                    value,
                    places + offset,
                    xerr=2 * mcse,
                    linestyle="",
                    markersize=4,
                    label=method,
                    **style.mark(method),
                )
        style.label(axis, f"RMSE of {style.unit(rate)}", "streams")
        axis.set_yticks(places, [_name(setting) for setting in COMBINATIONS])
        axis.locator_params(axis="x", nbins=4)
        axis.invert_yaxis()
    caption = (
        "The bound (19) on the last day, from the matched prior, and the measured error on the same "
        f"{count:,} outbreaks, within two standard errors. Shorter is better. The truth is fixed, so an "
        "error can fall a little below the bound."
    )
    yield Picture("streams", style.legend(figure), caption)
    rows = [
        [
            _name(s),
            *(
                cell
                for rate in _RATES
                for cell in (
                    with_error(*bounds[s, rate][:2]),
                    findings.shown(results, s, "kalman-ml", rate, "rmse"),
                )
            ),
        ]
        for s in COMBINATIONS
    ]
    yield Table(
        f"The same for kalman-ml, on all {results.description['replicates']:,} outbreaks.",
        ["streams", *(f"{kind} {rate}" for rate in _RATES for kind in ("bound", "RMSE"))],
        rows,
    )
