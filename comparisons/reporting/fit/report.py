"""The report of one series, fitted by several methods."""

from collections.abc import Iterator

import numpy as np

from comparisons.reporting import arviz_figures
from comparisons.reporting.document import (
    NONE,
    Block,
    Code,
    Document,
    Findings,
    Heading,
    Picture,
    Table,
    duration,
    number,
)
from comparisons.reporting.fit import against_exact, checks, plots, tables
from comparisons.reporting.fit.tables import Fits


def _estimates(fits: Fits, base: str) -> Iterator[Block]:
    yield Picture(
        "fit",
        plots.plot_fit(*fits.values()),
        "The data with each method's 50% and 95% predictive bands. About 19 points in 20 should lie in the "
        "pale band, with no long runs on one side. A red cross is a report taken for a gross error.",
    )
    yield tables.side_by_side(tables.summary(fits))
    yield from against_exact.table(fits)
    states = fits[base]["estimate"].coords.get("state", [])
    if "R_t" in states:
        yield Picture(
            "reproduction",
            plots.state(fits, "R_t"),
            "The reproduction number with 95% bands. Above the dashed line the outbreak grows. Reports lag "
            "infections, so the last weeks are mostly extrapolation.",
        )
    if "I" in states:
        yield Picture(
            "infectious",
            plots.state(fits, "I"),
            "The number infectious, with 95% bands. From new counts alone, its level is only as sure as "
            "the reported fraction.",
        )
    if any("predictions" in fit.children for fit in tables.good(fits).values()):
        yield Heading("Forecast")
        yield Picture(
            "forecast",
            plots.forecast(tables.good(fits)),
            "The latest reports and the forecast's 50% and 95% bands. It assumes that transmission goes on "
            "as the model says; the backtest command shows how that has fared.",
        )


def _checks(fits: Fits, base: str) -> Iterator[Block]:
    if narrowing := checks.narrowing(fits[base]):
        yield Heading("What the data tell")
        yield Picture(
            "prior-posterior",
            plots.prior_and_posterior(fits, base),
            "Prior and posterior densities, on a log scale where the parameter is positive. A posterior "
            "that looks like its prior was not learnt from the data.",
        )
        rows = [[name, f"{ratio:.0%}"] for name, ratio in narrowing.items()]
        yield Table(
            f"The width of {base}'s posterior as a share of the prior's. Above 70%, a parameter is said to "
            "rest on the prior.",
            ["parameter", "width left"],
            rows,
        )
    yield Heading("Checks")
    rows = [
        [
            method,
            fit.attrs["status"],
            *(
                number(float(fit["estimate"][name]), 4) if name in fit["estimate"] else NONE
                for name in ("r_hat", "ess", "divergences")
            ),
            duration(float(fit["estimate"]["seconds"])),
        ]
        for method, fit in fits.items()
    ]
    yield Table(
        "A sampler's fit is good with R-hat under 1.05, an ESS of 100 or more and under 1% divergences. "
        "Times include compilation.",
        ["method", "status", "worst R-hat", "least ESS", "divergences", "time"],
        rows,
    )
    drawable = [
        m
        for m, fit in fits.items()
        if "posterior_predictive" in fit.children
        and all(np.isfinite(v).all() for v in fit["posterior_predictive"].data_vars.values())
    ]
    if checked := [m for m in fits if "innovations" in fits[m]["estimate"]] or drawable:
        yield Picture(
            "innovations",
            plots.innovations(fits[checked[0]], checked[0]),
            "Prediction errors and their autocorrelation. If the model fits, about 19 in 20 of each lie in "
            "the grey band, with no pattern.",
        )
    if base in drawable:
        yield arviz_figures.predictive(fits[base], base)
    for method in (method for method, fit in fits.items() if "sample_stats" in fit.children):
        yield from arviz_figures.convergence(fits[method], method)


def document(fits: Fits, source: str, notes: list[str], command: str) -> Document:
    base = checks.reference(fits)
    blocks = [Findings(checks.findings(fits)), *_estimates(fits, base), *_checks(fits, base)]
    blocks += [
        Heading("Model and priors"),
        Code(fits[base].attrs["model"]),
        Heading("How the data were read"),
        Code("\n".join(notes)),
    ]
    return Document(
        f"Fit of {source}", f"By {', '.join(fits)}.", [*blocks, Heading("To reproduce"), Code(command)]
    )
