"""`bayessir report`."""

from argparse import Namespace
from pathlib import Path

from bayessir import storage
from bayessir.methods.registry import METHODS
from comparisons import results
from comparisons.cli import backtest, fit, fit_by, forecast, models
from comparisons.reporting import render
from comparisons.reporting.document import Document
from comparisons.running import folders
from comparisons.studies import STUDIES, reports
from kalman.errors import InputError


def _is_study(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("truth.nc", "estimates.nc", folders.CHUNKS))


def _study(folder: Path, markdown: Path | None) -> results.Results:
    with folders.locked(folder):
        stored = results.load(folder)
        document = reports.document(stored)
        reports.write_tables(stored, folder)
        print(render.write_html(document, folder / "report.html"))
    if markdown:
        render.write_markdown(document, markdown)
        reports.write_tables(stored, markdown)
    return stored


def _several(folder: Path, markdown: Path | None) -> Document:
    table = models.stored_table(folder)
    fits = {name: {m: storage.load_tree(folder / name / f"{m}.nc")} for name, m in table["method"].items()}
    for name in table.index:
        own = _single(folder / name)
        if markdown:
            render.write_markdown(own, markdown / name)
    with folders.locked(folder):
        document = models.write(table, fits, folder)
    print(folder / "report.html")
    return document


def _single(folder: Path) -> Document:
    for file, redraw in (("forecast.nc", forecast.redraw), ("locations.nc", fit_by.redraw)):
        if (folder / file).exists():
            with folders.locked(folder):
                document = redraw(storage.load_tree(folder / file).to_dataset(), folder)
            print(folder / "report.html")
            return document
    fits = {
        name: storage.load_tree(folder / f"{name}.nc") for name in METHODS if (folder / f"{name}.nc").exists()
    }
    if not fits and not (folder / "backtest.nc").exists():
        raise InputError(
            f"{folder} holds no stored results. Give the --out folder of compare, audit, fit, forecast "
            "or backtest."
        )
    with folders.locked(folder):
        document = (
            fit.redraw(fits, folder)
            if fits
            else backtest.redraw(storage.load_tree(folder / "backtest.nc").to_dataset(), folder)[0]
        )
    print(folder / "report.html")
    return document


def run(arguments: Namespace) -> None:
    folder = Path(arguments.folder)
    markdown = Path(arguments.markdown) if arguments.markdown else None
    if _is_study(folder):
        _study(folder, markdown)
        return
    if names := [name for name in STUDIES if _is_study(folder / name)]:
        document = reports.index(
            {name: _study(folder / name, markdown and markdown / name) for name in names}
        )
        print(render.write_html(document, folder / "index.html"))
    elif (folder / models.TABLE).exists():
        document = _several(folder, markdown)
    else:
        document = _single(folder)
    if markdown:
        render.write_markdown(document, markdown)
