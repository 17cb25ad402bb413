"""The steps of reading, in order: from a source to records, and from those to a series."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.common.days import show, times_of
from bayessir.common.wording import option
from bayessir.model.kinds import BEDS, is_new
from bayessir.reading.notes import Notes, tidy
from bayessir.reading.series import (
    companions,
    counts,
    files,
    measurements,
    records,
    smoothing,
    sparse,
    tables,
    time_columns,
    wide,
)
from bayessir.reading.series.companions import COMPANIONS, EFFORT, IMPORTED
from bayessir.reading.times import periods
from bayessir.reading.times.cadence import Spacing
from kalman.errors import InputError

TESTED = "number tested"
# The name of the one location of a table that is not read by location.
WHOLE = ""
_BLANK = "(blank)"


def table_from(
    source: Any, names: list[str], labels: list[str], sheet: str | None, encoding: str | None, notes: Notes
) -> tables.Table:
    """The table in a file, a DataFrame, a Series or an xarray object. See `files.load` for the arguments."""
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


def _parsed(
    table: tables.Table,
    wanted: Mapping[str, str | None],
    time: str | None,
    request: records.Request,
    notes: Notes,
) -> list[records.Records]:
    if time_columns.date_columns(table):
        return [records.from_columns(table, kind, name, request, notes) for kind, name in wanted.items()]
    if len(wanted) == 1 and request.content != "cases":
        table = time_columns.stacked(table, next(name or kind for kind, name in wanted.items()))
    if request.content == "cases" and time is None and (time := next(iter(wanted.values()))):
        time_columns.check_dates_cases(table, time)
    return [records.from_rows(table, wanted, time, request, notes)]


def _rows_by_label(cells: pd.Series) -> dict[str, np.ndarray]:
    codes, distinct = pd.factorize(cells)
    merged, labels = pd.factorize(np.array([tidy(text) or _BLANK for text in distinct], object))
    order = np.argsort(merged[codes], kind="stable")
    return dict(zip(labels, np.split(order, np.bincount(merged[codes]).cumsum())[:-1], strict=True))


def records_of(
    source: Any,
    wanted: Mapping[str, str | None],
    time: str | None,
    request: records.Request,
    notes: Notes,
    sheet: str | None = None,
    encoding: str | None = None,
) -> tuple[dict[str, list[records.Records]], dict[str, str]]:
    """Read a source into records. Returns those of each location, and why any other could not be read."""
    names = [*(name or kind for kind, name in wanted.items()), *request.where]
    names += filter(None, [time, request.by, request.reported, *request.covariates])
    table = table_from(
        source, names, [text for own in request.where.values() for text in own], sheet, encoding, notes
    )
    if request.content != "cases" and not time_columns.date_columns(table):
        table, wanted = wide.by_delay(table, wanted, time, request, notes)
        table, wanted = wide.by_region(table, wanted, time, request, notes)
    if not request.by:
        return {WHOLE: _parsed(table, wanted, time, request, notes)}, {}
    position = table.position(request.by)
    found: dict[str, list[records.Records]] = {}
    failed = {}
    try:
        whole = _parsed(table, wanted, time, request, notes)
    except InputError as error:
        # The fault may be one location's alone, so each is given its own chance.
        table = table.keeping(tables.selected(table, request.where, notes))
        sound = np.zeros(len(table.rows), bool)
        for name, rows in _rows_by_label(table.rows[position]).items():
            own = np.isin(np.arange(len(table.rows)), rows)
            try:
                found[name] = _parsed(table.keeping(own), wanted, time, request, notes)
                sound |= own
            except InputError as reason:
                failed[name] = str(reason)
        if not found:
            raise error from None
        if request.gaps != "zero":
            return found, failed
        # Zeros run to the ends of the table, which no location shows alone.
        found, whole = {}, _parsed(table.keeping(sound), wanted, time, request, notes)
    for part in whole:
        if table.names[position] not in part.labels:
            raise InputError(f"{request.by!r} holds the times or the counts. Give {option('by')} another.")
        for name, rows in _rows_by_label(part.labels[table.names[position]]).items():
            found.setdefault(name, []).append(part.at(rows))
    return found, failed


def _dataset(frame: pd.DataFrame, period: pd.DataFrame, tested: Any, dated: bool, notes: Notes) -> xr.Dataset:
    if empty := [kind for kind in period if frame[kind].isna().all()]:
        raise InputError(
            f"Every value of {empty[0]} is missing. Check the column, {option('where')}, {option('first')} "
            "and "
            f"{option('last')}.{''.join(f' {line}' for line in notes.warnings)}"
        )
    days, dims = frame.index.to_numpy().astype(int), ("time", "stream")
    notes.decisions.append(
        f"Read {len(days):,} times, from {show(days[0], dated)} to {show(days[-1], dated)}."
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
            "time": times_of(days, dated),
            "stream": list(period),
        },
        {name: "\n".join(dict.fromkeys(lines)) for name, lines in vars(notes).items()},
    )


def zero_if_absent(kinds: Sequence[str], surveyed: bool) -> list[str]:
    """The kinds for which an absent row can mean 0. A survey or a measurement with no row was not made."""
    return [kind for kind in kinds if is_new(kind) or kind in BEDS or (kind == "prevalence" and not surveyed)]


def _by_time(
    part: records.Records,
    request: records.Request,
    window: tuple[float, float],
    zeros: Sequence[str],
    totals: Sequence[str],
    notes: Notes,
) -> pd.DataFrame:
    inside = (part.times.days >= window[0]) & (part.times.days <= window[1])
    counts.check_span(part, inside, window)
    if request.content == "cases":
        return counts.cases_a_day(part, inside, window, notes)
    if request.mean_rows:
        return measurements.averaged(
            part.counts, part.times.days, request.measured, request.detection_limit, notes
        )
    frame = counts.one_row_a_time(part, inside, request.sum_rows, totals, notes)
    return frame if part.listed is None else sparse.with_zeros(frame, part, window, zeros, totals, notes)


def series_of(
    found: list[records.Records],
    kinds: list[str],
    new: list[str],
    request: records.Request,
    notes: Notes,
    window: tuple[float, float] = (-np.inf, np.inf),
    totals: Sequence[str] = (),
    tested: str | int | None = None,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """Build one location's series, as `read` returns it, from its records.

    `new` are those of the `kinds` that count new events, and `totals` those that are given as running totals.
    `window` has the first and last day to keep. `spacing` is the rows' spacing over all locations.
    """
    clock, line_list, (begin, end) = found[0].times, request.content == "cases", window
    zeros = [*zero_if_absent(kinds, tested is not None), IMPORTED] if request.gaps == "zero" else []
    running = [*totals, *COMPANIONS] if new and new[0] in totals else totals
    frame = pd.concat([_by_time(part, request, window, zeros, running, notes) for part in found], axis=1).loc[
        :end
    ]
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
            period[kind] = periods.lengths(frame[kind], clock, request.gaps, notes, spacing)
    beside = [name for name in COMPANIONS if name in frame]
    for name in beside:
        frame[name] = companions.over_periods(frame[name], frame[new[0]], period[new[0]], new[0] in totals)
    frame, period = frame.loc[begin:].copy(), period.loc[begin:]
    limits = pd.DataFrame(np.nan, frame.index, kinds)
    for kind in kinds:
        column = next((part.columns[kind] for part in found if kind in part.columns), "")
        if kind in request.measured:
            given = frame.get(measurements.LIMIT, request.detection_limit)
            frame[kind], limits[kind] = measurements.with_limits(frame[kind], given, clock.dated, notes)
            # The test is made for counts, so the values get a count's size.
            scaled = frame[kind].where(~(frame[kind] <= limits[kind])) * 500 / frame[kind].median()
            smoothing.warn_if_smoothed(scaled, period[kind], column, notes, measured=True)
            continue
        if kind in new:
            frame[kind] = counts.without_revisions(frame[kind], clock.dated, notes)
            smoothing.warn_if_smoothed(frame[kind], period[kind], column, notes)
        counts.warn_of_doubts(
            frame[kind], kind in new and not (kind in totals or line_list), clock.dated, notes
        )
    if IMPORTED in beside:
        frame[IMPORTED] = frame[IMPORTED].fillna(0)
        companions.check_imported(frame[IMPORTED], frame[new[0]], clock.dated)
    if EFFORT in beside:
        frame[new[0]] = companions.with_effort(
            frame[new[0]], frame[EFFORT], new[0] in totals, clock.dated, notes
        )
    series = _dataset(
        frame, period, frame.get(TESTED, np.nan if tested is None else tested), clock.dated, notes
    )
    for name in beside:
        amounts = pd.DataFrame({new[0]: frame[name].where(frame[new[0]].notna())}).reindex(columns=kinds)
        series[name] = (("time", "stream"), amounts.to_numpy(float))
    further = {"limit": limits} | {
        name: pd.DataFrame({kind: frame.get(f"{name} of {kind}", np.nan) for kind in kinds}, frame.index)
        for name in ("doubt", "plain_mean")
    }
    for name, table in further.items():
        if table.notna().any(axis=None):
            series[name] = (("time", "stream"), table.to_numpy(float))
    if (inputs := found[0].inputs) is not None:
        means = inputs.groupby(clock.days).mean().reindex(frame.index)
        series = series.assign(inputs=(("time", "input"), means.to_numpy()), input=list(means))
    return series
