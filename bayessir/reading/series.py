"""`read`: from a file or a table to the series that `fit` takes."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.model.definition import Model
from bayessir.model.kinds import BEDS, KINDS, PROXY, is_new
from bayessir.reading import counts, files, periods, records, tables, time_columns, times
from bayessir.reading.cells import cell_text
from bayessir.reading.notes import Notes
from bayessir.reading.silences import ZEROS, with_silences
from bayessir.schedule import day_number
from bayessir.seeds import whole_number
from bayessir.wording import either, option
from kalman.batch import as_floats
from kalman.errors import InputError, expect, unknown

_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_TESTED = "number tested"
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "decimal": ("point", "comma"),
    "gaps": ("missing", "summed"),
    "dated": ("start", "end"),
    "zeros": ZEROS,
}


def _table(
    source: Any, names: list[str], labels: list[str], sheet: str | None, encoding: str | None, notes: Notes
) -> tables.Table:
    if isinstance(source, str | os.PathLike):
        return files.load(Path(source), names, labels, sheet, encoding, notes)
    if isinstance(source, xr.Dataset | xr.DataArray) and source.dims:
        source = source.to_dataframe() if isinstance(source, xr.Dataset) else source.to_series()
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a DataFrame, a Series or a Dataset."
        )
    return tables.table_of(source)


def _window(found: times.Times, first: Any, last: Any) -> tuple[float, float]:
    if found.dated and _MONTH.fullmatch(str(first)):
        first = f"{first}-01"
    if found.dated and _MONTH.fullmatch(str(last)):
        last = (np.datetime64(str(last)) + 1).astype("datetime64[D]") - 1
    return (
        -np.inf if first is None else day_number(first, found.dated, option("first")),
        np.inf if last is None else day_number(last, found.dated, option("last")),
    )


def _running_totals(cumulative: Any, new: list[str]) -> list[str]:
    if isinstance(cumulative, str | list | tuple):
        named = [cumulative] if isinstance(cumulative, str) else list(cumulative)
        for kind in (kind for kind in named if kind not in new):
            raise unknown("kind of running total", kind, new)
        return named
    return new if cumulative else []


def _dataset(frame: pd.DataFrame, period: pd.DataFrame, tested: Any, dated: bool, notes: Notes) -> xr.Dataset:
    if empty := [kind for kind in period if frame[kind].isna().all()]:
        raise InputError(
            f"Every value of {empty[0]} is missing. Check the column, {option('where')}, {option('first')} "
            "and "
            f"{option('last')}.{''.join(f' {line}' for line in notes.warnings)}"
        )
    days, dims = frame.index.to_numpy().astype(int), ("time", "stream")
    notes.decisions.append(
        f"Read {len(days):,} times, from {times.show(days[0], dated)} to {times.show(days[-1], dated)}."
    )
    sizes = np.broadcast_to(np.asarray(tested, float).reshape(-1, 1), period.shape).copy()
    variables = {
        "observed": frame[period.columns].to_numpy(float),
        "period": period.to_numpy(int),
        "tested": sizes,
    }
    return xr.Dataset(
        {name: (dims, values) for name, values in variables.items()},
        {
            "time": days.astype("datetime64[D]").astype("datetime64[s]") if dated else days,
            "stream": list(period),
        },
        {name: "\n".join(dict.fromkeys(lines)) for name, lines in vars(notes).items()},
    )


def _check_kinds(kinds: list[str], new: list[str], cumulative: Any, line_list: bool, tested: Any) -> None:
    if not kinds:
        form = either("--observe KIND=COLUMN", "observe={KIND: COLUMN}")
        raise InputError(f"Say what the data count, with {form}. Kinds: {', '.join(KINDS)}.")
    if line_list and (cumulative or new != kinds or len(kinds) > 1):
        raise InputError(
            "A line list gives one series of new events. Observe one such kind, without "
            f"{option('cumulative')}."
        )
    if cumulative is True and tested is not None:
        raise InputError(
            f"With {option('cumulative', True)} it is unclear whether the number tested is a running total. "
            "Give each survey's own counts."
        )
    if cumulative and len(kinds) == 1 and kinds[0] in ("prevalence", *BEDS, PROXY):
        raise InputError(
            f"{kinds[0].capitalize()} is no running total. Leave out {option('cumulative')}, or for a total "
            f"so far, use {option('observe', BEDS.get(kinds[0], 'incidence'))}."
        )


def _records(
    source: Any,
    wanted: Mapping[str, str | None],
    time: str | None,
    request: records.Request,
    notes: Notes,
    sheet: str | None = None,
    encoding: str | None = None,
) -> list[records.Records]:
    names = [*(name or kind for kind, name in wanted.items()), *request.where, *([time] if time else [])]
    table = _table(
        source, names, [text for own in request.where.values() for text in own], sheet, encoding, notes
    )
    if time_columns.date_columns(table):
        return [records.from_columns(table, kind, name, request, notes) for kind, name in wanted.items()]
    if len(wanted) == 1 and request.content != "cases":
        table = time_columns.stacked(table, names[0])
    if request.content == "cases" and time is None and (time := next(iter(wanted.values()))):
        time_columns.check_dates_cases(table, time)
    return [records.from_rows(table, wanted, time, request, notes)]


def _series(
    found: list[records.Records],
    kinds: list[str],
    new: list[str],
    request: records.Request,
    notes: Notes,
    window: tuple[float, float] = (-np.inf, np.inf),
    totals: Sequence[str] = (),
    sum_rows: bool = False,
    gaps: str | None = None,
    tested: str | int | None = None,
) -> xr.Dataset:
    clock, frames, line_list, (begin, end) = found[0].times, [], request.content == "cases", window
    for part in found:
        inside = (part.times.days >= begin) & (part.times.days <= end)
        counts.check_span(part, inside)
        frames.append(
            counts.cases_a_day(part, inside, window, notes)
            if line_list
            else counts.one_row_a_time(part, inside, sum_rows, notes)
        )
    frame = pd.concat(frames, axis=1).loc[:end]
    period = pd.DataFrame(1, frame.index, kinds)
    if admissions := {kind: beds for beds, kind in BEDS.items() if kind in new}:
        notes.decisions.append(
            f"Counts of {' and '.join(admissions)} are taken as new admissions; for beds in use, observe "
            f"{' and '.join(admissions.values())}."
        )
    for kind in new:
        if kind in totals:
            frame[kind], period[kind] = counts.differenced(frame[kind], clock.dated, notes)
            notes.decisions.append(
                f"{kind} was differenced; its first total is no single day's count, and is left out."
            )
        else:
            period[kind] = periods.lengths(frame[kind], clock, gaps, notes)
    frame, period = frame.loc[begin:].copy(), period.loc[begin:]
    for kind in kinds:
        if kind in request.measured:
            frame[kind] = counts.only_positive(frame[kind], clock.dated, notes)
            continue
        if kind in new:
            frame[kind] = counts.without_revisions(frame[kind], clock.dated, notes)
        counts.warn_of_doubts(
            frame[kind], kind in new and not (kind in totals or line_list), clock.dated, notes
        )
    return _dataset(
        frame, period, frame.get(_TESTED, np.nan if tested is None else tested), clock.dated, notes
    )


def read(
    source: Any,
    observe: str | Sequence[str] | Mapping[str, str | None],
    *,
    time: str | None = None,
    where: Mapping[str, Any] | None = None,
    first: Any = None,
    last: Any = None,
    cumulative: bool | str | Sequence[str] = False,
    line_list: bool = False,
    sum_rows: bool = False,
    tested: str | int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    gaps: str | None = None,
    dated: str | None = None,
    zeros: str | None = None,
) -> xr.Dataset:
    """Read counts from a file, a DataFrame, a Series or a Dataset, which is never changed.

    A file may be CSV, TSV, xlsx, xls, ods, Parquet or JSON, and may be packed as gz or zip.

    observe: a kind such as "incidence", several, or {kind: column}. where: {column: value or values}.
    cumulative: True if all new counts are running totals, or the kinds that are.
    dated: whether each date is the "start" or the "end" of the period that its count covers.
    zeros: whether zeros among new counts are "real" or "unreported". The reader judges both by default.
    The other arguments are the flags of `bayessir inspect`; `first`, `last` and `sum_rows` stand for --from,
    --to and --sum.

    Returns `observed`, `period` (the days that a new count covers) and `tested`, each (time, stream).
    attrs["decisions"] and attrs["warnings"] say, a line each, how the table was read and what to check.
    """
    given = (date_order, weeks, decimal, gaps, dated, zeros)
    for (name, choices), choice in zip(_CHOICES.items(), given, strict=True):
        if choice is not None and choice not in choices:
            raise unknown(option(name), choice, choices)
    expect("observe", observe, str | Mapping | list | tuple, 'a kind such as "incidence", or {kind: column}')
    expect("where", where, Mapping | None, "{column: value}")
    for name, text in (("time", time), ("sheet", sheet), ("encoding", encoding)):
        expect(name, text, str | None, "a name")
    if not isinstance(tested, str | None):
        whole_number("tested", tested, 1)
    wanted = (
        dict(observe)
        if isinstance(observe, Mapping)
        else dict.fromkeys([observe] if isinstance(observe, str) else observe)
    )
    kinds = list(wanted)
    new, measured = [kind for kind in kinds if is_new(kind)], [kind for kind in kinds if kind == PROXY]
    totals = _running_totals(cumulative, new)
    _check_kinds(kinds, new, cumulative, line_list, tested)
    request = records.Request(
        {
            str(name): [cell_text(v) for v in (value if isinstance(value, list | tuple) else [value])]
            for name, value in (where or {}).items()
        },
        "cases" if line_list else "sums" if len(totals) < len(new) else "totals" if totals else "levels",
        measured,
        windowed=first is not None or last is not None,
        date_order=date_order,
        weeks=weeks,
        decimal=decimal and {"point": ".", "comma": ","}[decimal],
        dated=dated,
    )
    wanted |= {_TESTED: tested} if isinstance(tested, str) else {}
    wanted = {kind: None if name is None else str(name) for kind, name in wanted.items()}
    notes = Notes()
    found = _records(source, wanted, time, request, notes, sheet, encoding)
    window = _window(found[0].times, first, last)
    series = _series(found, kinds, new, request, notes, window, totals, sum_rows, gaps, tested)
    return with_silences(series, new if not line_list or zeros == "unreported" else [], zeros)


def as_series(data: Any, model: Model) -> xr.Dataset:
    """Whatever `fit` takes, in the form that `read` gives."""
    if (
        isinstance(data, xr.Dataset)
        and "observed" in data
        and {"time", "stream"} <= set(data["observed"].dims)
    ):
        return data
    kinds, new = model.stream_names, [stream.name for stream in model.streams if stream.new]
    if isinstance(data, list | tuple | np.ndarray):
        values = as_floats("data", data)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (len(model.streams),) or not values.size:
            raise InputError(
                f"`data` has shape {np.shape(data)}. Give (time, {len(model.streams)}), with some times."
            )
        dims, coords = ("time", "stream"), {"time": np.arange(len(values)), "stream": kinds}
        series = xr.Dataset(
            {"observed": (dims, values), "period": (dims, np.ones(values.shape, int))}, coords
        )
    else:
        measured = [s.name for s in model.streams if s.name == PROXY or s.likelihood == "lognormal"]
        request, notes = records.Request({}, "sums" if new else "levels", measured), Notes()
        series = _series(
            _records(data, dict.fromkeys(kinds), None, request, notes), kinds, new, request, notes
        )
    series = with_silences(series, new, None)
    for warning in series.attrs.get("warnings", "").splitlines():
        warnings.warn(warning, stacklevel=4)
    return series
