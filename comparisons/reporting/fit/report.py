"""The report of one series, fitted by several methods."""

from collections.abc import Iterator

import numpy as np

from bayessir.fitting import growth
from bayessir.methods import METHODS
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
    listing,
    number,
)
from comparisons.reporting.fit import against_exact, checks, plots, priors, tables
from comparisons.reporting.fit.tables import Fits
from comparisons.reporting.predictive import predictive_check


def _lead(fits: Fits, base: str) -> Iterator[Block]:
    yield Findings(checks.findings(fits) or [f"{base} estimates no R(t), so nothing is said of growth."])
    if fits[base].attrs["status"] != "ok":
        return
    ahead = (
        " The grey days are forecast, if transmission goes on as the model says; the backtest command shows "
        "how that has fared."
    ) * ("predictions" in fits[base].children)
    if "posterior_predictive" in fits[base].children:
        caption = f"The reports, with the 50% and 95% bands of what the fit expects.{ahead}"
        yield Picture("course", plots.course(fits[base], base), caption, half=True)
    if "R_t" in growth(fits[base]):
        yield Picture(
            "reproduction",
            plots.reproduction(tables.good(fits), base),
            "The reproduction number with 50% and 95% bands. Above the dashed line the outbreak grows. Where "
            "reports lag infections, the last days are mostly extrapolation."
            + " Dotted lines are the other methods' 95% limits."
            * (len(tables.good(fits)) > 1),
            half=True,
        )


def _estimates(fits: Fits, base: str) -> Iterator[Block]:
    yield Heading("Parameters")
    yield Findings(checks.details(fits))
    yield tables.side_by_side(fits)
    if fits[base].attrs["status"] == "ok" and plots.weekday_factors(fits[base]):
        caption = "How each weekday's reports compare with a typical day's, with 95% intervals."
        yield Picture("weekdays", plots.weekdays(fits[base], base), caption, half=True)
    if "I" in fits[base]["estimate"].coords.get("state", []):
        yield Picture(
            "infectious",
            plots.state(fits, "I"),
            "The number infectious, with 95% bands. From new counts alone, its level is only as sure as "
            "the reported fraction. trajectories.csv has it by day, with R(t) and the growth rate.",
        )


def _methods(fits: Fits, base: str) -> Iterator[Block]:
    """With one good fit that has draws, the lead has shown all this."""
    if len(fits) == 1 and tables.good(fits) and "posterior_predictive" in fits[base].children:
        return
    yield Heading("Each method's fit")
    yield Picture(
        "fit",
        plots.plot_fit(*fits.values()),
        "The data with each method's 50% and 95% predictive bands. About 19 points in 20 should lie in the "
        "pale band, with no long runs on one side. A red cross is a report taken for a gross error.",
    )
    if any("predictions" in fit.children for fit in tables.good(fits).values()):
        yield Picture(
            "forecast",
            plots.forecast(tables.good(fits)),
            "The latest reports and each forecast's 50% and 95% bands.",
        )
    yield from against_exact.table(fits)


def _checks(fits: Fits, base: str) -> Iterator[Block]:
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
        yield predictive_check(fits[base], base)
    for method in (method for method, fit in fits.items() if "sample_stats" in fit.children):
        yield from arviz_figures.convergence(fits[method], method)


def document(fits: Fits, source: str, notes: list[str], command: str) -> Document:
    base = checks.reference(fits)
    blocks = [*_lead(fits, base), *_estimates(fits, base), *priors.blocks(fits, base)]
    blocks += [*_methods(fits, base), *_checks(fits, base)]
    blocks += [
        Heading("Model and priors"),
        Code(fits[base].attrs["model"]),
        Heading("How the data were read"),
        Code("\n".join(notes)),
    ]
    methods = listing([f"{method} ({METHODS[method].summary})" for method in fits])
    speaker = f" The answers are those of {base}." * (len(fits) > 1)
    return Document(
        f"Fit of {source}", f"By {methods}.{speaker}", [*blocks, Heading("To reproduce"), Code(command)]
    )
