"""`bayessir backtest`."""

import json
from argparse import Namespace
from pathlib import Path

import pandas as pd
import xarray as xr

from bayessir.common import storage, whole_number
from bayessir.forecasting import METHOD, Choices, check_choices
from bayessir.model import fingerprint
from bayessir.reading import Locations, Source
from comparisons.cli import inputs
from comparisons.design.description import digest
from comparisons.reporting import render
from comparisons.reporting.backtest import report as backtest_report
from comparisons.reporting.backtest import revisions
from comparisons.reporting.document import Document
from comparisons.running import folders, spreading
from comparisons.running.backtesting import Plan, check_methods, scored
from comparisons.scoring import forecasts
from kalman.errors import InputError


def _write_metrics(stored: xr.Dataset, folder: Path) -> pd.DataFrame:
    metrics = forecasts.table(stored.to_dataframe())
    render.write_csv(metrics, folder / "metrics.csv")
    return metrics


def redraw(stored: xr.Dataset, folder: Path) -> tuple[Document, pd.DataFrame]:
    metrics, about = _write_metrics(stored, folder), json.loads(stored.attrs["settings"])
    document = backtest_report.document(
        stored.to_dataframe(), metrics, about["source"], about["line"], about.get("as_they_stood", False)
    )
    render.write_html(document, folder / "report.html")
    return document, metrics


def _plan(arguments: Namespace, source: Source) -> tuple[Plan, Locations]:
    """Without --methods, `forecast` is left out where the flags ask for a model that it does not have."""
    methods, choices = (
        arguments.methods or [METHOD, *["kalman-ml"] * (not arguments.by)],
        Choices(seed=arguments.seed),
    )
    check_methods(methods)
    if arguments.signal and METHOD not in methods:
        raise InputError(f"Only the method {METHOD} takes --signal. Add it to --methods.")
    locations, sizes = inputs.locations_of(arguments, source)
    try:
        if METHOD in methods:
            choices = inputs.choices_of(arguments, 7)
            for kind in source.kinds:
                check_choices(kind, choices, arguments.covariates)
    except InputError:
        if arguments.methods or arguments.by or arguments.signal:
            raise
        methods = ["kalman-ml"]
    models = {
        name: inputs.model_of(
            Namespace(**vars(arguments) | {"population": sizes.get(name)}), series, "varying"
        )
        for name, series in locations.series.items()
        if methods != [METHOD]
    }
    days = (28 if methods == [METHOD] else 14) if arguments.forecast is None else arguments.forecast
    weeks = -(-whole_number("--forecast", days, 1, 364) // 7)
    new = {kind: kind in source.new for kind in source.kinds}
    return Plan(methods, new, models, sizes, choices, weeks, arguments.start), locations


def run(arguments: Namespace) -> None:
    source, path = inputs.source_of(arguments), Path(arguments.file)
    plan, locations = _plan(arguments, source)
    for name, reason in locations.failed.items():
        inputs.say(f"warning: No backtest of {name!r}: {reason}")
    if arguments.report_delay:
        inputs.say(
            "Weeks that are still being reported are not scored. Earlier origins have their final counts, so "
            "this does not test the nowcast."
        )
    models = list(map(fingerprint, plan.models.values()))
    facts = [inputs.fingerprint(locations), plan.methods, plan.weeks, plan.start, vars(plan.choices)]
    identity = digest(["backtest", models, *facts])
    out = Path(arguments.out or folders.default(f"backtest-{path.stem}"))
    alone = not (arguments.by or arguments.workers or arguments.scheduler)
    with folders.claimed(out, identity, arguments.overwrite, not arguments.out) as folder:
        with spreading.spread(1 if alone else arguments.workers, arguments.scheduler) as spread:
            table = scored(plan, locations, source if arguments.reported else None, spread, progress=True)
        columns = {name: ("forecast", column.to_numpy()) for name, column in table.items()}
        about = {
            "source": path.name,
            "line": arguments.command_line,
            "as_they_stood": bool(arguments.reported),
        }
        stored = xr.Dataset(columns, attrs=storage.provenance(arguments.seed, about))
        storage.save(stored, folder / "backtest.nc")
        metrics = redraw(stored, folder)[1] if arguments.report else _write_metrics(stored, folder)
    summary = backtest_report.summary_table(metrics)
    print(render.in_parts(summary, range(3, len(summary.header)), labels=3))
    if revised := list(revisions.findings(table)):
        print(f"\n{render.as_bullets(revised)}")
    print(f"\n{inputs.where_to_look(folder, arguments.report)}")
