"""The report of a study: the answer first, then the study's own sections, then the common evidence."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from comparisons.design.study import main_setting
from comparisons.reporting import arviz_figures
from comparisons.reporting.document import (
    Block,
    Document,
    Findings,
    Heading,
    Paragraph,
    Picture,
    Table,
    listing,
)
from comparisons.reporting.predictive import predictive_check
from comparisons.reporting.study import answers, lead, plots, tables, terms
from comparisons.results import EXAMPLE, Results


def headline(results: Results, own: Any) -> str:
    """The answer to the study's title, in two sentences at most."""
    return (hasattr(own, "headline") and own.headline(results)) or answers.headline(results)


def conclusions(results: Results, own: Any) -> list[str]:
    """The findings that stand under the headline, with their figures."""
    return (own if hasattr(own, "conclusions") else answers).conclusions(results)


def advisers(own: Any) -> Mapping[str, str]:
    """{setting: study} for each setting whose recommendation this study leaves to another."""
    return getattr(own, "ADVISERS", {})


def _evidence(results: Results, setting: str, main: bool) -> Iterator[Block]:
    yield Heading(
        f"The main setting, {setting}, in full" if main else f"Calibration in the setting {setting}"
    )
    yield Findings(answers.details(results, setting))
    shown = (tables.sharpness, tables.last_day, tables.every_target)
    yield from (table for make in shown if (table := make(results, setting)).rows)
    suffix = list(results.description["settings"]).index(setting)
    figures: list[tuple[str, Any, str]] = [
        (
            "coverage",
            plots.plot_coverage,
            "How often each method's intervals held the truth (up), against how often they claim to "
            "(across). A method on the dashed line is calibrated, and one below it is overconfident. A χ² "
            "region is an interval for several quantities at once. Bars are two standard errors.",
        )
    ]
    if main:
        figures += [
            (
                "cost",
                plots.plot_cost,
                "Each method's error against the time of one fit: lower and further left is better. The "
                "error is the RMSE of the median. A filled marker is a method whose intervals can be "
                "trusted. Bars are two standard errors.",
            ),
            (
                "bands",
                plots.plot_bands,
                "Left: the first simulated outbreak, with each method's estimate and 95% band. Right: the "
                "same with the truth subtracted. The dashed line is the truth, and should stay in the band "
                "on about 19 days in 20.",
            ),
            (
                "consistency",
                plots.plot_consistency,
                "Whether each method knows the size of its own errors. NEES is the squared error of the "
                "states, divided by the variance that the method claims. NIS is the same for a filter's "
                "prediction of the next report, which sampling methods do not make. Both should be near 1, "
                "and above 1 is overconfident. Lines are means over the good fits, and bands are two "
                "standard errors.",
            ),
        ]
    for name, plot, caption in figures:
        if (figure := plot(results, setting)).axes:
            yield Picture(f"{name}-{suffix}", figure, caption)


def _sampler(results: Results) -> Iterator[Block]:
    example = results.estimates.children.get(EXAMPLE.strip("/"))
    if example is not None and example.children:
        example = example.compute()
        yield Heading("The sampler on one outbreak")
        yield Paragraph(f"These check the first outbreak's fit in the setting {example.attrs['setting']}.")
        yield from arviz_figures.convergence(example, "nuts")
        yield predictive_check(example, "nuts")


def _model_text(lines: list[str], shared: list[str]) -> str:
    return "; ".join(line.strip() for line in lines if line not in shared) or "the same"


def _option_text(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{name} {_option_text(each)}" for name, each in value.items()) + ")"
    if isinstance(value, list):
        return "[" + ", ".join(map(_option_text, value)) + "]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _told(results: Results) -> Iterator[Block]:
    study = results.description
    yield Heading("The simulated truth, and the model and priors that each method was given")
    first, rows = next(iter(study["truths"].values()))["model"], []
    for k, (name, truth) in enumerate(study["truths"].items()):
        model = f"{_model_text(truth['model'], first if k else [])}. " if truth["model"] else ""
        rows.append([name, model + truth["note"]])
    reused = listing([name for name in study["truths"] if name in study["reused_truth"]])
    reused = reused and f" The outbreaks of {reused} were reused from an earlier run."
    yield Table(
        f"The simulated truth. Later rows give only what differs from the first.{reused}",
        ["truth", "model"],
        rows,
    )
    first, rows = next(iter(study["settings"].values()))["model"], []
    for k, (name, setting) in enumerate(study["settings"].items()):
        options = [
            f"{m}: {_option_text(method['options'])}"
            for m, method in setting["methods"].items()
            if method["options"]
        ]
        rows.append(
            [
                name,
                setting["truth"],
                _model_text(setting["model"], first if k else []),
                "; ".join(options) or "defaults",
            ]
        )
    caption = (
        "Later rows give only the parts of the model that differ from the first. Gaussian filters get the "
        "priors' moments. The oracles ekf, eks and particle also get the true parameters, and wls the true "
        "states."
    )
    yield Table(caption, ["setting", "truth", "model and priors", "options"], rows)


def document(results: Results, own: Any = None) -> Document:
    """`own` is the study's own part, with any of `headline`, `opening`, `conclusions` and `blocks`."""
    study = results.description
    main = main_setting(list(study["settings"]))
    blocks = own.blocks(results) if hasattr(own, "blocks") else []
    opening = (hasattr(own, "opening") and own.opening(results)) or lead.lead(results, main)
    parts: list[Block] = [Paragraph(headline(results, own)), opening]
    if found := conclusions(results, own):
        parts.append(Findings(found))
    parts += (
        [Heading("What this study does"), Paragraph(study["description"])] if study["description"] else []
    )
    parts += [Heading("Terms"), terms.table(results), *_evidence(results, main, True), *blocks]
    parts += [Heading("Every setting and method"), tables.summary(results), tables.methods(results)]
    parts += [Heading("Verdicts and their evidence"), tables.verdicts(results, advisers(own))]
    for setting in (setting for setting in study["shown"] if setting != main):
        parts += _evidence(results, setting, False)
    parts += [
        *_sampler(results),
        Heading("Failed fits"),
        tables.failures(results) or Paragraph("No fit failed."),
    ]
    versions = ", ".join(
        f"{k} {v}" for k, v in json.loads(results.estimates.attrs["package_versions"]).items()
    )
    parts += [*_told(results), Paragraph(f"Made with {versions}.")]
    subtitle = (
        f"Simulated data. Study {study['study']}, {study['replicates']:,} replicates, seed {study['seed']}."
    )
    return Document(study["title"], subtitle, parts, folded=True)


def index(studies: Mapping[str, tuple[Results, Any]]) -> Document:
    """From each study's results and own part."""
    rows = [
        [name, results.description["title"], f"{results.description['replicates']:,}", headline(results, own)]
        for name, (results, own) in studies.items()
    ]
    caption = (
        "A replicate is one simulated outbreak. Slow methods may fit only some of them; each report says how "
        "many, and has the figures behind its answer."
    )
    table = Table(caption, ["study", "question", "replicates", "answer"], rows, list(studies))
    return Document("bayessir studies", "All on simulated data.", [table])
