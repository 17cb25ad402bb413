"""`bayessir report`."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path

import xarray as xr

from bayessir.common import storage
from comparisons import results
from comparisons.cli import backtest, fit, fit_by, forecast, models, scenario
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


def _stored(path: Path) -> xr.Dataset:
    return storage.load_tree(path).to_dataset()


def _redrawn(folder: Path, redraw: Callable[[], Document]) -> Document:
    with folders.locked(folder):
        document = redraw()
    print(folder / "report.html")
    return document


def _with_parts(folder: Path, parts: Iterable[str], markdown: Path | None) -> None:
    """The fits that an index page links to."""
    for part in parts:
        own = _single(folder / part)
        if markdown:
            render.write_markdown(own, markdown / part)


def _several(folder: Path, markdown: Path | None) -> Document:
    table = models.stored_table(folder)
    fits = {name: {m: storage.load_tree(folder / name / f"{m}.nc")} for name, m in table["method"].items()}
    _with_parts(folder, table.index, markdown)
    return _redrawn(folder, lambda: models.redraw(table, fits, folder))


def _by_location(folder: Path, markdown: Path | None) -> Document:
    index = _stored(folder / "locations.nc")
    _with_parts(folder, fit_by.fitted(index).values(), markdown)
    return _redrawn(folder, lambda: fit_by.redraw(index, folder))


def _single(folder: Path) -> Document:
    if (folder / "forecast.nc").exists():
        return _redrawn(folder, lambda: forecast.redraw(_stored(folder / "forecast.nc"), folder))
    if (folder / scenario.FILE).exists():
        return _redrawn(folder, lambda: scenario.redraw(_stored(folder / scenario.FILE), folder))
    if fits := {name: storage.load_tree(path) for name, path in folders.fit_files(folder).items()}:
        return _redrawn(folder, lambda: fit.redraw(fits, folder))
    if (folder / "backtest.nc").exists():
        return _redrawn(folder, lambda: backtest.redraw(_stored(folder / "backtest.nc"), folder)[0])
    raise InputError(
        f"{folder} holds no stored results. Give the --out folder of compare, audit, fit, forecast, "
        "scenario or backtest."
    )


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
    elif (folder / "locations.nc").exists():
        document = _by_location(folder, markdown)
    else:
        document = _single(folder)
    if markdown:
        render.write_markdown(document, markdown)
