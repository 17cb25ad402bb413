"""`read`: from a file or a table to the series that `fit` takes."""

import numbers
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.common.arguments import Time
from bayessir.common.days import day_number
from bayessir.common.seeds import whole_number
from bayessir.common.wording import either, option
from bayessir.model.definition import Model
from bayessir.model.forcing import TIME_OF_YEAR
from bayessir.model.kinds import BEDS, KINDS, PROXY, is_new
from bayessir.reading.formats.cells import cell_text
from bayessir.reading.notes import Notes
from bayessir.reading.series import assembly, calendar, increments, records, sparse
from bayessir.reading.series.companions import COMPANIONS
from bayessir.reading.series.known_delay import ReportDelay
from bayessir.reading.series.measurements import LIMIT
from bayessir.reading.series.silences import ZEROS, with_silences
from bayessir.reading.series.sources import SETTLED, Source
from bayessir.reading.times import times
from kalman.batch import as_floats
from kalman.errors import InputError, expect, unknown

_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_LONGEST_UNSETTLED = 366  # days
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "decimal": ("point", "comma"),
    "gaps": ("missing", "summed", "zero"),
    "dated": ("start", "end"),
    "zeros": ZEROS,
}


def _window(found: times.Times, first: Any, last: Any) -> tuple[float, float]:
    if found.dated and _MONTH.fullmatch(str(first)):
        first = f"{first}-01"
    if found.dated and _MONTH.fullmatch(str(last)):
        last = pd.Period(str(last), "M").end_time.date()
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


def read(
    source: Source,
    observe: str | Sequence[str] | Mapping[str, str | None],
    *,
    time: str | None = None,
    where: Mapping[str, Time | float | Sequence[Time | float]] | None = None,
    first: Time | None = None,
    last: Time | None = None,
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
    reported: str | None = None,
    as_of: Time | None = None,
    settled: int | None = None,
    increments: bool | None = None,
    report_delay: tuple[float, float] | str | None = None,
    imported: str | None = None,
    effort: str | None = None,
    covariates: str | Sequence[str] = (),
    holidays: str | os.PathLike[str] | Sequence[Time] | None = None,
    detection_limit: float | str | None = None,
    mean_rows: bool = False,
) -> xr.Dataset:
    """Read a table of counts into the series that `fit` takes. The source is never changed.

    The reader judges each matter that is left as None. The arguments `reported` and `report_delay` are for
    counts that are still being reported, whose final sizes are then estimated (nowcast).

    Parameters
    ----------
    source
        A path, a DataFrame, a Series or a Dataset. A file may be CSV, TSV, xlsx, xls, ods, Parquet or JSON,
        and may be packed as gz or zip.
    observe
        What the table counts: a kind such as "incidence", a list of kinds, or {kind: column}.
    time
        The column of times, or several such as "year,week". By default the reader finds it.
    where
        {column: value or values}, to keep only those rows.
    first, last
        The first and the last time to keep, as dates, months such as "2020-03", or day numbers.
    sheet
        The sheet of a workbook, or the file in an archive.
    tested
        The number of people tested in each survey, or the column that holds it.
    imported
        The column that says how many of the cases were infected elsewhere.
    effort
        The column of tests done, or the like, to which the cases are proportional. This and `imported` go
        with the first kind of new count in `observe`.
    covariates
        Columns of known inputs, which may run on past the last count.
    holidays
        A country or region such as "DE" or "DE-BY", a file of dates, or a list of dates. A fit or a forecast
        then learns what a holiday does to the reports of new counts.
    cumulative
        True if all new counts are given as running totals, or else the kinds that are.
    line_list
        Whether each row is one case.
    sum_rows
        Whether to add up the rows of each time, such as those of regions.
    mean_rows
        Whether the rows of one time are replicates, to be averaged. More of them weigh more.
    detection_limit
        A proxy's limit of detection, or the column that holds it. A zero, "ND" or "<LOD" then lies under it.
        A cell such as "<20" gives its own.
    dated
        Whether each date is the "start" or the "end" of the period that its count covers.
    gaps
        Whether an absent row is "missing", is "summed" into the next count, or is a count of "zero".
    zeros
        Whether zeros among new counts are "real" or "unreported".
    date_order, weeks, decimal
        "dmy", "mdy" or "ymd"; "iso" or "mmwr"; "point" or "comma".
    encoding
        The encoding of a text file, such as "cp1252".
    reported
        The column with the day on which each row became known, or with its delay. A time's latest row stands,
        and the latest counts are nowcast from how earlier ones were revised.
    increments
        Whether each such row adds to its time's count, instead of replacing it.
    settled
        The age in days at which such a count is final, by default 28.
    report_delay
        For a table without `reported`, (mean, sd) of the days from a count's date until it is known.
    as_of
        The day on which the data are taken as they stood. By default it is the last day in `reported`, or
        with `report_delay` the day of the last count.

    Returns
    -------
    xarray.Dataset
        A Dataset with `observed` (in people, NaN where missing), `period` (the days that a new count covers,
        ending on its `time`) and `tested`, each (time, stream). If asked for, `imported` and `effort` have
        that shape too: they are amounts over each count's period, and NaN in other streams. A value under a
        limit of detection is observed as that limit, which `limit` holds. attrs["decisions"] and
        attrs["warnings"] say, a line each, how the table was read and what to check.

    Examples
    --------
    >>> import bayessir, pandas as pd
    >>> table = pd.DataFrame({"week": ["2024-W01", "2024-W02", "2024-W03"], "cases": [12, 30, 21]})
    >>> series = bayessir.read(table, {"incidence": "cases"})
    >>> series["observed"].values.ravel().tolist(), series["period"].values.ravel().tolist()
    ([12.0, 30.0, 21.0], [7, 7, 7])
    >>> print(series["time"].values.astype("datetime64[D]"))
    ['2024-01-07' '2024-01-14' '2024-01-21']
    """
    return parse(**locals()).locations().series[assembly.WHOLE]


def _check_reported(reported: Any, as_of: Any, settled: Any, report_delay: Any) -> None:
    if report_delay is not None and (reported, settled) != (None, None):
        raise InputError(
            f"{option('report_delay')} is for a table with no versions, and "
            f"{option('settled' if reported is None else 'reported')} for one whose versions show the delay. "
            "Give one or the other."
        )
    if reported is None and report_delay is None and (as_of, settled) != (None, None):
        raise InputError(
            f"{option('settled' if as_of is None else 'as_of')} needs the day on which each row became "
            f"known. Name that column with {option('reported')}, or end the data with {option('last')}."
        )
    if settled is not None:
        whole_number(option("settled"), settled, 1, _LONGEST_UNSETTLED)


def _check_options(asked: SimpleNamespace) -> None:
    _check_reported(asked.reported, asked.as_of, asked.settled, asked.report_delay)
    for name, choices in _CHOICES.items():
        if (choice := getattr(asked, name)) is not None and choice not in choices:
            raise unknown(option(name), choice, choices)
    expect("covariates", asked.covariates, str | list | tuple, "a list of the names of columns")
    expect("where", asked.where, Mapping | None, "{column: value}")
    for name in ("time", "sheet", "encoding", "by", "reported", *COMPANIONS):
        expect(name, getattr(asked, name), str | None, "a name")
    if not isinstance(asked.tested, str | None):
        whole_number("tested", asked.tested, 1)


def _check_new_counts(asked: SimpleNamespace, kinds: list[str], new: list[str]) -> None:
    for name in (
        name for name in ("report_delay", "holidays", *COMPANIONS) if getattr(asked, name) is not None
    ):
        if not new:
            raise InputError(
                f"{option(name)} goes with new counts, such as incidence, and {kinds[0]} is none. Observe "
                "new counts too, or leave it out."
            )
    if asked.gaps == "zero" and not assembly.zero_if_absent(kinds, asked.tested is not None):
        raise InputError(
            f"{option('gaps', 'zero')} is for counts, and a time with no row says nothing of {kinds[0]}. "
            "Leave it out."
        )
    if asked.increments and (asked.line_list or asked.cumulative or new != kinds):
        raise InputError(
            f"{option('increments')} is for new counts that add up, and not for levels, running totals or a "
            "line list. Leave it out."
        )
    if asked.increments and asked.reported is None:
        raise InputError(
            f"{option('increments')} needs the column of report dates or of delays. Name it with "
            f"{option('reported')}; if each delay has a column of its own, say {option('reported', 'delay')}."
        )
    if asked.line_list and asked.effort is not None:
        raise InputError(
            f"A list of cases has no row for a test that found none, so it cannot give {option('effort')}. "
            "Give a table with the cases and the effort of each day."
        )


def _check_measurements(asked: SimpleNamespace, kinds: list[str]) -> None:
    limit, named = asked.detection_limit, option("detection_limit")
    if not isinstance(limit, str | None) and not (
        isinstance(limit, numbers.Real) and 0 < float(limit) < np.inf
    ):
        raise InputError(f"{named} is {limit!r}. Give a number above 0, or the name of a column.")
    if limit is not None and (PROXY not in kinds or asked.sum_rows):
        raise InputError(
            f"{named} is for single measurements, such as a concentration. Observe them as the kind proxy, "
            f"without {option('sum_rows', True)}."
        )
    others = ("sum_rows", "line_list", "cumulative", "increments", "tested", *COMPANIONS)
    for name in (name for name in others if asked.mean_rows and getattr(asked, name)):
        raise InputError(
            f"{option('mean_rows')} takes rows as replicates, and so cannot go with {option(name)}."
        )


def _last_counted(found: Mapping[str, list[records.Records]]) -> float:
    """The last day with a count, in any location."""
    parts = [part for own in found.values() for part in own]
    if parts[0].listed is not None:
        return parts[0].listed[-1]
    days = np.concatenate([part.times.days[part.counts.iloc[:, 0].notna().to_numpy()] for part in parts])
    return days.max() if days.size else parts[0].times.days.max()


def _check_rows(
    found: Mapping[str, list[records.Records]], new: list[str], request: records.Request, notes: Notes
) -> bool:
    """Judges all locations' `new` counts at once. Returns whether they seem to have no rows for zeros."""
    if not new or request.content == "cases":
        return False
    parts = [part for own in found.values() for part in own if new[0] in part.counts]
    if request.increments:
        increments.check_increments(parts, new[0], notes)
    elif request.reported and request.increments is None:
        increments.check_versions(parts, new[0], notes)
    if lacks_zeros := request.gaps is None and sparse.lacks_zeros(parts, new[0]):
        notes.warnings.append(sparse.warning())
    return lacks_zeros


def _request(asked: SimpleNamespace, kinds: list[str], new: list[str], totals: list[str]) -> records.Request:
    def listed(value: Any) -> list[Any]:
        return list(value) if isinstance(value, list | tuple) else [value]

    return records.Request(
        {str(name): list(map(cell_text, listed(value))) for name, value in (asked.where or {}).items()},
        "cases"
        if asked.line_list
        else "sums"
        if len(totals) < len(new)
        else "totals"
        if totals
        else "levels",
        [kind for kind in kinds if kind == PROXY],
        windowed=asked.first is not None or asked.last is not None,
        date_order=asked.date_order,
        weeks=asked.weeks,
        decimal=asked.decimal and {"point": ".", "comma": ","}[asked.decimal],
        dated=asked.dated,
        by=asked.by,
        reported=asked.reported,
        covariates=list(dict.fromkeys(map(str, listed(asked.covariates)))),
        sum_rows=asked.sum_rows,
        gaps=asked.gaps or ("zero" if asked.increments else None),
        increments=asked.increments,
        mean_rows=bool(asked.mean_rows),
        detection_limit=np.nan
        if isinstance(asked.detection_limit, str | None)
        else float(asked.detection_limit),
    )


# `read` declares them, and `by` is the column of locations.
OPTIONS: dict[str, Any] = {"by": None, **(read.__kwdefaults__ or {})}


def parse(source: Any, observe: Any, **options: Any) -> Source:
    """Check the options of `read` and parse the table once, into a `Source` that gives the series.

    `options` are any of OPTIONS: the keywords of `read`, and `by` for the column of locations.
    """
    if wrong := [name for name in options if name not in OPTIONS]:
        raise unknown("argument", wrong[0], OPTIONS)
    asked = SimpleNamespace(**OPTIONS | options)
    _check_options(asked)
    expect("observe", observe, str | Mapping | list | tuple, 'a kind such as "incidence", or {kind: column}')
    named = [observe] if isinstance(observe, str) else observe
    wanted = dict(named) if isinstance(named, Mapping) else dict.fromkeys(named)
    kinds, new = list(wanted), [kind for kind in wanted if is_new(kind)]
    totals = _running_totals(asked.cumulative, new)
    _check_kinds(kinds, new, asked.cumulative, asked.line_list, asked.tested)
    _check_new_counts(asked, kinds, new)
    _check_measurements(asked, kinds)
    delay = None if asked.report_delay is None else ReportDelay.of(asked.report_delay)
    request, notes = _request(asked, kinds, new, totals), Notes()
    wanted |= {name: column for name in COMPANIONS if (column := getattr(asked, name)) is not None}
    wanted |= {assembly.TESTED: asked.tested} if isinstance(asked.tested, str) else {}
    wanted |= {LIMIT: asked.detection_limit} if isinstance(asked.detection_limit, str) else {}
    wanted = {kind: None if name is None else str(name) for kind, name in wanted.items()}

    found, failed = assembly.records_of(
        source, wanted, asked.time, request, notes, asked.sheet, asked.encoding
    )
    clock = next(iter(found.values()))[0].times
    now = np.inf if asked.as_of is None else day_number(asked.as_of, clock.dated, option("as_of"))
    if delay and asked.as_of is None:
        now = _last_counted(found)
    window = _window(clock, asked.first, asked.last)
    if asked.line_list and asked.by and asked.last is None and asked.reported is None and not delay:
        # The list was being kept until its last case, wherever that was.
        window = (window[0], _last_counted(found))
    if asked.increments and request.gaps == "zero" and asked.last is None:
        rows = [own for (own,) in found.values()]
        window = (window[0], max(increments.last_time(rows), _last_counted(found)))
    # Zeros that stand for absent rows are counts, by the user's own word.
    zeros = asked.zeros or ("real" if request.gaps == "zero" else None)
    lacks_zeros = _check_rows(found, [kind for kind in new if kind not in totals], request, notes)
    rules = (window, totals, asked.tested, zeros, now, asked.settled or SETTLED, delay, lacks_zeros)
    holidays = None
    if asked.holidays is not None:
        days = np.concatenate([own[0].times.days for own in found.values()])
        holidays = calendar.holidays_of(asked.holidays, days, clock.dated, request, notes)
    return Source(found, failed, request, notes, kinds, new, *rules, holidays)


def as_series(data: Any, model: Model) -> xr.Dataset:
    """Convert any data that `fit` takes, such as an array or a DataFrame, to a Dataset as `read` gives."""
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
        measured = [s.name for s in model.streams if s.kind == PROXY or s.likelihood == "lognormal"]
        inputs = [name for name in model.inputs if name != TIME_OF_YEAR]
        request, notes = (
            records.Request({}, "sums" if new else "levels", measured, covariates=inputs),
            Notes(),
        )
        # One kind of stream has a column for each group.
        columns = {s.name: s.group if len(kinds) == len(model.groups) else None for s in model.streams}
        data = data.to_pandas() if isinstance(data, xr.DataArray) and data.dims == ("time", "group") else data
        found = assembly.records_of(data, columns, None, request, notes)[0][assembly.WHOLE]
        series = assembly.series_of(found, kinds, new, request, notes)
    series = with_silences(series, new, None)
    for warning in series.attrs.get("warnings", "").splitlines():
        warnings.warn(warning, stacklevel=4)
    return series
