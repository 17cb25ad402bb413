"""`read`: from a file or a table to the series that `fit` takes."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.model.definition import Model
from bayessir.model.kinds import KINDS, LEVELS
from bayessir.reading import counts, files, records, tables, times
from bayessir.reading.notes import Notes, tidy
from bayessir.schedule import day_number
from bayessir.seeds import whole_number
from kalman.batch import as_floats
from kalman.errors import InputError, expect, unknown

_TESTED = "number tested"
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "decimal": ("point", "comma"),
    "gaps": ("missing", "summed"),
}


def _table(
    source: Any, names: list[str], labels: list[str], sheet: str | None, encoding: str | None, notes: Notes
) -> tables.Table:
    if isinstance(source, str | os.PathLike):
        return tables.find_table(
            files.load(Path(source), names + labels, sheet, encoding, notes), names, notes
        )
    if isinstance(source, xr.Dataset | xr.DataArray) and source.dims:
        source = source.to_dataframe() if isinstance(source, xr.Dataset) else source.to_series()
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a DataFrame, a Series or a Dataset."
        )
    if source.empty:
        raise InputError("The table is empty. Give times and counts.")
    # An unnamed index of numbers is the last resort for the time, and any other is a column like the rest.
    frame = source.reset_index(allow_duplicates=True)
    return tables.Table(files.grid_of(frame), [tidy(files.cell_text(name)) for name in frame.columns])


def _window(found: times.Times, first: Any, last: Any) -> tuple[float, float]:
    return (
        -np.inf if first is None else day_number(first, found.dated, "--from"),
        np.inf if last is None else day_number(last, found.dated, "--to"),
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
        raise InputError(f"Every value of {empty[0]} is missing. Check the column, --where, --from and --to.")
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
) -> xr.Dataset:
    """Read counts from a CSV, TSV or xlsx file, a DataFrame, a Series or a Dataset, which is never changed.

    observe: a kind such as "incidence", several, or {kind: column}. where: {column: value or values}.
    cumulative: True if all new counts are running totals, or the kinds that are.
    The other arguments are the flags of `bayessir inspect`; `first`, `last` and `sum_rows` stand for --from,
    --to and --sum.

    Returns `observed`, `period` (the days that a new count covers) and `tested`, each (time, stream).
    attrs["decisions"] and attrs["warnings"] say, a line each, how the table was read and what to check.
    """
    for (name, choices), choice in zip(_CHOICES.items(), (date_order, weeks, decimal, gaps), strict=True):
        if choice is not None and choice not in choices:
            raise unknown(name.replace("_", " "), choice, choices)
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
    kinds, notes = list(wanted), Notes()
    new = [kind for kind in kinds if kind not in LEVELS]
    if not kinds:
        raise InputError(f"Say what the data count, with --observe KIND=COLUMN. Kinds: {', '.join(KINDS)}.")
    totals = _running_totals(cumulative, new)
    if line_list and (cumulative or new != kinds or len(kinds) > 1):
        raise InputError(
            "A line list gives one series of new events. Observe one such kind, without --cumulative."
        )
    if cumulative is True and tested is not None:
        raise InputError(
            "With --cumulative it is unclear whether the number tested is a running total. Give each "
            "survey's own counts."
        )
    if cumulative and kinds == ["prevalence"]:
        raise InputError("Prevalence is no running total. For total cases so far, use --observe incidence.")
    filters = {
        str(name): [files.cell_text(v) for v in (value if isinstance(value, list | tuple) else [value])]
        for name, value in (where or {}).items()
    }
    wanted |= {_TESTED: tested} if isinstance(tested, str) else {}
    wanted = {kind: None if name is None else str(name) for kind, name in wanted.items()}
    names = [*(name or kind for kind, name in wanted.items()), *filters, *([time] if time else [])]
    table = _table(
        source, names, [text for texts in filters.values() for text in texts], sheet, encoding, notes
    )
    spelling = records.Spelling(date_order, weeks, decimal and {"point": ".", "comma": ","}[decimal])
    if tables.date_columns(table):
        found = [
            records.from_columns(table, kind, name, filters, spelling, notes) for kind, name in wanted.items()
        ]
    else:
        if line_list and time is None and (time := wanted[kinds[0]]):
            tables.check_dates_cases(table, time)
        found = [records.from_rows(table, wanted, time, filters, line_list, spelling, notes)]
    clock, frames = found[0].times, []
    begin, end = _window(clock, first, last)
    for part in found:
        inside = (part.times.days >= begin) & (part.times.days <= end)
        counts.check_span(part, inside)
        frames.append(
            counts.cases_a_day(part, inside, (begin, end), notes)
            if line_list
            else counts.one_row_a_time(part, inside, sum_rows, notes)
        )
    frame = pd.concat(frames, axis=1).loc[:end]
    period = pd.DataFrame(1, frame.index, kinds)
    if admissions := [kind for kind in new if kind in ("hospital", "icu")]:
        notes.decisions.append(
            f"Counts of {' and '.join(admissions)} are taken as new admissions, not as beds in use."
        )
    for kind in new:
        if kind in totals:
            frame[kind], period[kind] = counts.differenced(frame[kind], clock.dated, notes)
            notes.decisions.append(
                f"{kind} was differenced; its first total is no single day's count, and is left out."
            )
        else:
            period[kind] = counts.periods(frame[kind], clock.step, gaps, notes)
    frame, period = frame.loc[begin:].copy(), period.loc[begin:]
    for kind in kinds:
        if kind in new:
            frame[kind] = counts.without_revisions(frame[kind], clock.dated, notes)
        counts.warn_of_doubts(
            frame[kind], kind in new and not (kind in totals or line_list), clock.dated, notes
        )
    return _dataset(
        frame, period, frame.get(_TESTED, np.nan if tested is None else tested), clock.dated, notes
    )


def as_series(data: Any, model: Model) -> xr.Dataset:
    """Whatever `fit` takes, in the form that `read` gives."""
    if (
        isinstance(data, xr.Dataset)
        and "observed" in data
        and {"time", "stream"} <= set(data["observed"].dims)
    ):
        return data
    if isinstance(data, list | tuple | np.ndarray):
        values = as_floats("data", data)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (len(model.streams),) or not values.size:
            raise InputError(
                f"`data` has shape {np.shape(data)}. Give (time, {len(model.streams)}), with some times."
            )
        coords = {"time": np.arange(len(values)), "stream": model.stream_names}
        return xr.Dataset({"observed": (("time", "stream"), values)}, coords)
    series = read(data, model.stream_names)
    for warning in series.attrs["warnings"].splitlines():
        warnings.warn(warning, stacklevel=4)
    levels = xr.DataArray([stream.flow is None for stream in model.streams], dims="stream")
    return series.assign(period=series["period"].where(~levels, 1))
