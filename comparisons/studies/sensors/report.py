"""What each stream adds, by the bound and by measured error."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import style
from comparisons.reporting.document import Block, Heading, Table, listing
from comparisons.reporting.study import answers, findings, parts, terms
from comparisons.results import Results
from comparisons.scoring.metrics import measure
from comparisons.studies.sensors.design import COMBINATIONS

_RATES = ("beta", "gamma")
_ALONE, _FUSED = ("matched-prevalence", "kalman-ml"), ("matched", "kalman-ml")
_ADDED = {
    "antibody": "antibody surveys",
    "deaths": "deaths",
    "icu": "intensive-care counts",
    "hospital": "hospital counts",
}


def _name(setting: str) -> str:
    return "all five" if setting == "matched" else setting.removeprefix("matched-")


def _ran(results: Results) -> bool:
    return findings.has(results, "beta", *((setting, "kalman-ml") for setting in COMBINATIONS))


def _with(stream: str) -> tuple[str, str]:
    return f"matched-prevalence+{stream}", "kalman-ml"


def _helpful(results: Results, rate: str) -> list[str]:
    """The streams that clearly lower the error of this rate when added to prevalence."""
    return [
        words
        for stream, words in _ADDED.items()
        if findings.compare(results, _with(stream), _ALONE, rate) == "lower than"
    ]


def _change(results: Results, fit: tuple[str, str], rate: str) -> float:
    """How much larger the fit's RMSE is than that from prevalence alone, as a share."""
    own, alone = (findings.measured(results, *each, rate, "rmse").value for each in (fit, _ALONE))
    return own / alone - 1


def headline(results: Results) -> str:
    if not _ran(results):
        return ""
    helpful, change = _helpful(results, "beta"), abs(_change(results, _FUSED, "beta"))
    each = f"{listing(helpful)} {'each ' * (len(helpful) > 1)}clearly improve" if helpful else ""
    together = {
        "lower than": f"cut its error by about {change:.0%}",
        "higher than": f"raise its error by about {change:.0%}",
        "within noise of": "make no difference that so few outbreaks can show",
    }[findings.compare(results, _FUSED, _ALONE, "beta")]
    return (
        f"Added to a daily count of the infectious, {each or 'no single stream clearly improves'} the "
        f"estimate of the transmission rate. All the streams together {together}."
    )


def conclusions(results: Results) -> list[str]:
    found = answers.advice(results, "matched", "With all five streams")
    for rate in _RATES if _ran(results) else ():
        changes = [f"{_change(results, _with(s), rate):+.0%} for {words}" for s, words in _ADDED.items()]
        helpful = _helpful(results, rate)
        clear = "each of them" if len(helpful) == len(_ADDED) else listing(helpful) or "none of them"
        found.append(
            f"For {terms.with_symbol(rate)}, kalman-ml has an RMSE of "
            f"{findings.shown(results, *_ALONE, rate, 'rmse')} from prevalence alone, which is the count of "
            f"the infectious, and {findings.shown(results, *_FUSED, rate, 'rmse')} from all five streams. "
            f"Adding one stream to prevalence changes it by {listing(changes)}. The gain is beyond noise for "
            f"{clear}."
        )
    if findings.has(results, "beta", fit := ("published", "iterative-wls")):
        error = findings.measured(results, *fit, "beta", "rmse")
        failed = findings.shown(results, *fit, "all", "failure_rate")
        found.append(
            "The paper of Liu, Hendeby and Gustafsson expects its method, iterative-wls, to carry over to "
            f"such streams. On all five, its RMSE of beta is {findings.figure(error)}, against the paper's "
            "0.0098 on prevalence alone, and "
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
        series = [
            parts.Dots(m, [findings.measured(results, s, m, rate, "rmse", first=count) for s in COMBINATIONS])
            for m in ("kalman-ml", "nuts")
        ]
        parts.dot_plot(axis, list(map(_name, COMBINATIONS)), series, f"RMSE of {style.unit(rate)}")
    caption = (
        "Grey bars are the Cramér-Rao bound on the last day: the least error that the streams and the prior "
        f"allow (the paper's equation 19). Markers are the measured errors on the same {count:,} outbreaks, "
        "within two standard errors. Further left is better. The truth is fixed, and not drawn from the "
        "prior, so an error can fall a little below the bound."
    )
    yield parts.picture("streams", figure, caption)
    rows = [
        [
            _name(s),
            *(
                cell
                for rate in _RATES
                for cell in (
                    findings.figure(bounds[s, rate]),
                    findings.shown(results, s, "kalman-ml", rate, "rmse"),
                )
            ),
        ]
        for s in COMBINATIONS
    ]
    yield Table(
        f"The bound and the error of kalman-ml, on all {results.description['replicates']:,} outbreaks.",
        ["streams", *(f"{kind} {rate}" for rate in _RATES for kind in ("bound", "RMSE"))],
        rows,
    )
