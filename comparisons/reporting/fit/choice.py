"""The report of several models of one series."""

import json
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

import bayessir
from bayessir.fitting import CLEAR_EVIDENCE, CLEAR_SCORE, SCORE_COLUMNS, SCORES, clearly_worse, is_marginal
from comparisons.reporting import render, style
from comparisons.reporting.document import (
    NONE,
    Block,
    Code,
    Document,
    Findings,
    Heading,
    Picture,
    Table,
    listing,
    with_error,
)
from comparisons.reporting.fit import checks, misfit, outlook, tables
from comparisons.reporting.fit.tables import Fits

COLUMNS = {"method": str, **dict.fromkeys(SCORE_COLUMNS, float), "status": str}
_TITLES = {"evidence": "evidence", "loo": "leave-one-out score", "one_step": "one-step-ahead score"}


def scored(fits: Mapping[str, Fits]) -> pd.DataFrame:
    """From each model's fits by method. One method speaks for all if it can. A failed fit has no score."""
    usable = {
        name: {m: f for m, f in tables.good(own).items() if is_marginal(f)} for name, own in fits.items()
    }
    shared = set.intersection(*(set(own) for own in usable.values()))
    methods = {
        name: checks.reference({m: own[m] for m in own if m in shared} or usable[name] or own)
        for name, own in fits.items()
    }
    chosen = {name: fits[name][method] for name, method in methods.items()}
    good, table = {name: fit for name, fit in chosen.items() if usable[name]}, pd.DataFrame()
    if len(good) > 1:
        with warnings.catch_warnings(action="ignore", category=bayessir.FitWarning):
            table = bayessir.compare(good)
    table = table.reindex(list(dict.fromkeys([*table.index, *fits])), columns=list(COLUMNS))
    statuses = {name: fit.attrs["status"] for name, fit in chosen.items()}
    return table.assign(method=pd.Series(methods), status=pd.Series(statuses)).rename_axis("model")


def _answer(table: pd.DataFrame) -> str:
    scores = [score for score in SCORES if table[score].count() > 1]
    if not scores:
        return "The models were not compared, since that needs two good fits with draws."
    verdicts: dict[str, list[str]] = {}
    for score in scores:
        best, worse = table[score].idxmax(), list(table.index[clearly_worse(table, score)])
        verdict = f"{best} is clearly better than {listing(worse)}" if worse else ""
        verdicts.setdefault(verdict, []).append(f"the {_TITLES[score]}")
    unclear = verdicts.pop("", [])
    if not verdicts:
        return f"These data do not tell the models apart, by {listing(unclear)}."
    clear = " ".join(f"By {listing(titles)}, {verdict}." for verdict, titles in verdicts.items())
    alone = list(verdicts.values()) == [["the evidence"]]
    caveat = " So the preference may come from the priors, on which the evidence depends most." * alone
    return clear + f" By {listing(unclear)}, no difference is clear.{caveat}" * bool(unclear)


def findings(table: pd.DataFrame, fits: Mapping[str, Fits]) -> list[str]:
    found = [_answer(table)]
    for name, row in table.iterrows():
        fit = fits[name][row["method"]]
        if np.isnan(row["loo"]) and row["status"] != "ok":
            found.append(f"{name} has no score, as its fit failed its checks ({row['status']}).")
        if misfit.misfit(fit):
            found.append(f"{name} does not fit these data, whatever its rank. Its own report says how.")
        if bad := [
            f"{row[f'{s}_bad_k']:.0f} for the {_TITLES[s]}"
            for s in ("loo", "one_step")
            if row[f"{s}_bad_k"] > 0
        ]:
            remedy = " A fit by kalman-smc or nuts usually has fewer." * (fit.attrs["draws"] == "gaussian")
            found.append(
                f"{name} has points that are scored unreliably, by Pareto k: {listing(bad)}.{remedy}"
            )
    return found


def scores_table(table: pd.DataFrame, linked: bool = False) -> Table:
    def cell(row: pd.Series, score: str) -> str:
        if np.isnan(row[score]):
            return NONE
        gap = row[f"{score}_diff"]
        return f"best ({row[score]:,.1f})" if gap == 0 else with_error(gap, row[f"{score}_diff_se"])

    rows = [[name, *(cell(row, s) for s in _TITLES), row["method"]] for name, row in table.iterrows()]
    caption = (
        "Each model's gap to the best, in log density, with its standard error. The evidence is the density "
        "of all reports, averaged over the priors, so it depends on them. The other two add up how well each "
        "report is predicted, from all the others or from the earlier ones. A gap is clear if it is over "
        f"{CLEAR_EVIDENCE} by two standard errors for the evidence, and otherwise if it is over "
        f"both {CLEAR_SCORE} and two standard errors."
    )
    return Table(caption, ["model", *_TITLES.values(), "method"], rows, list(table.index) * linked)


def summary(table: pd.DataFrame, fits: Mapping[str, Fits]) -> str:
    shown = scores_table(table)
    parts = render.as_bullets(findings(table, fits)), render.in_parts(shown, range(1, len(shown.header)))
    return "\n\n".join(parts)


def _gaps(table: pd.DataFrame) -> Picture:
    figure, axes = style.narrow_panels(len(_TITLES), 0.5 + 0.22 * len(table), sharex=True)
    for axis, (score, title) in zip(axes, _TITLES.items(), strict=True):
        axis.axvline(0, color=style.TRUTH, linestyle="--", linewidth=0.8)
        axis.errorbar(table[f"{score}_diff"], table.index, xerr=2 * table[f"{score}_diff_se"], fmt="o")
        axis.set_ylim(len(table) - 0.5, -0.5)
        axis.set_title(title, fontsize=10, loc="left")
    axes[-1].set_xlabel("gap to the best (log density)", fontsize=9.5)
    return Picture("gaps", figure, "Further right is better. Bars are two standard errors.", half=True)


def document(table: pd.DataFrame, fits: Mapping[str, Fits]) -> Document:
    chosen = {name: fits[name][method] for name, method in table["method"].items()}
    about = json.loads(next(iter(chosen.values())).attrs.get("command", "{}"))
    blocks: list[Block] = [Findings(findings(table, fits))]
    blocks += [_gaps(table)] if table["loo"].count() else []
    blocks += [scores_table(table, linked=True), Heading("What each model says")]
    said = [
        f"{name}: {outlook.trend(fit)[0]}" for name, fit in tables.good(chosen).items() if outlook.trend(fit)
    ]
    blocks += [Findings(said)] if said else []
    blocks += [tables.side_by_side(chosen), Heading("To reproduce"), Code(about.get("line", ""))]
    subtitle = "Each model's name in the table of scores leads to its own report."
    return Document(f"Which model for {about.get('source', 'one series')}?", subtitle, blocks)
