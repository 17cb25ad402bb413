"""`bayessir backtest`."""

import json
from argparse import Namespace
from pathlib import Path

import pandas as pd
import xarray as xr

from bayessir import storage
from bayessir.model import recipes
from comparisons.cli import inputs
from comparisons.design.description import digest
from comparisons.reporting import render
from comparisons.reporting.backtest import report as backtest_report
from comparisons.reporting.document import Document
from comparisons.running import folders
from comparisons.running.backtesting import backtest
from comparisons.scoring import forecasts


def redraw(stored: xr.Dataset, folder: Path) -> tuple[Document, pd.DataFrame]:
    table, about = stored.to_dataframe(), json.loads(stored.attrs["settings"])
    metrics = forecasts.table(table)
    render.write_csv(metrics, folder / "metrics.csv")
    document = backtest_report.document(table, metrics, about["source"], about["line"])
    render.write_html(document, folder / "report.html")
    return document, metrics


def run(arguments: Namespace) -> None:
    series = inputs.series_of(arguments)
    methods = arguments.methods or ["kalman-ml"]
    path = Path(arguments.file)
    model = inputs.model_of(arguments, series, "varying")
    identity = digest(
        ["backtest", recipes.fingerprint(model), series.to_dict(), methods, arguments.start, arguments.seed]
    )
    out = Path(arguments.out or folders.default(f"backtest-{path.stem}"))
    with folders.claimed(out, identity, arguments.overwrite, not arguments.out) as folder:
        table = backtest(model, series, methods, start=arguments.start, seed=arguments.seed, progress=True)
        columns = {name: ("forecast", column.to_numpy()) for name, column in table.items()}
        stored = xr.Dataset(
            columns,
            attrs=storage.provenance(arguments.seed, {"source": path.name, "line": arguments.command_line}),
        )
        storage.save(stored, folder / "backtest.nc")
        _, metrics = redraw(stored, folder)
    print(
        render.as_text(backtest_report.summary_table(metrics)),
        f"\nReport: {folder / 'report.html'}",
        sep="\n",
    )
