"""A table as records: one row for each time and label, whichever way the table is laid out."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayessir.common.wording import either, option
from bayessir.data.schedule import LONGEST_FIT
from bayessir.reading.notes import Notes, key, some, tidy
from bayessir.reading.series import report_days, tables, time_columns, values
from bayessir.reading.series.companions import COMPANIONS, IMPORTED, as_flags
from bayessir.reading.series.measurements import LIMIT
from bayessir.reading.series.tables import Table
from bayessir.reading.times import calendars, dates, periods, times, weeks
from kalman.errors import InputError

SYNONYMS = {
    "incidence": ("cases", "newcases"),
    "prevalence": ("infected", "infectious", "active"),
    "deaths": ("newdeaths",),
}
_SAMPLE = 2000
_UNDATED = re.compile(r"total|sum|unknown|missing|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What the user says of the table. None leaves a matter to the evidence."""

    where: Mapping[str, list[str]]
    content: periods.Content
    measured: list[str]  # the series that are no counts
    windowed: bool = False
    date_order: str | None = None
    weeks: str | None = None
    decimal: str | None = None
    dated: str | None = None
    by: str | None = None
    reported: str | None = None
    covariates: Sequence[str] = ()
    sum_rows: bool = False
    gaps: str | None = None
    increments: bool | None = None
    mean_rows: bool = False
    detection_limit: float = np.nan

    def number_test(self, kind: str) -> Callable[[str], bool]:
        """A function that tells whether a cell is meant as a number of this series."""
        test = values.is_measurement if kind in (*self.measured, LIMIT) else values.is_number
        return lambda text: test(text) or values.is_broken(text)

    def numbers(self, cells: pd.Series, kind: str, table: Table, notes: Notes) -> np.ndarray:
        """The cells of one series as numbers. Unless they are totals, a blank among imported cases is 0."""
        measured, limits = kind in (*self.measured, LIMIT), kind in self.measured and not self.sum_rows
        numbers = values.to_numbers(cells, self.decimal, table.separator, notes, measured, limits)
        numbers = numbers if limits or kind not in self.measured else np.maximum(numbers, 0)
        return np.nan_to_num(numbers) if kind == IMPORTED and self.content != "totals" else numbers


@dataclass(frozen=True)
class Records:
    """The parsed rows of a table, before those of each time are combined.

    times: each row's time.
    counts, labels: a column for each series, and the table's other text. Both are indexed by line number.
    known: the day on which each row became known, if the table says.
    inputs: a column for each covariate.
    listed: the distinct days of the whole table, if an absent row is a count of 0.
    columns: the table's name for each series.
    """

    times: times.Times
    counts: pd.DataFrame
    labels: pd.DataFrame
    known: np.ndarray | None = None
    inputs: pd.DataFrame | None = None
    listed: np.ndarray | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def at(self, rows: np.ndarray) -> "Records":
        """The records of the chosen rows only."""
        known = None if self.known is None else self.known[rows]
        inputs = None if self.inputs is None else self.inputs.iloc[rows]
        chosen = (self.times.at(rows), self.counts.iloc[rows], self.labels.iloc[rows], known, inputs)
        return Records(*chosen, self.listed, self.columns)


def _observing(kind: str) -> str:
    return either(f"--observe {kind}=COLUMN", f'observe={{"{kind}": COLUMN}}')


def _count_columns(
    table: Table, wanted: Mapping[str, str | None], taken: list[int], request: Request
) -> dict[str, int]:
    found = {}
    taken = taken + [
        table.position(name) for kind, name in wanted.items() if name and kind in (*COMPANIONS, LIMIT)
    ]
    for kind, name in wanted.items():
        names = (kind, *SYNONYMS.get(kind, ()))
        guess = next((k for k in map(table.find, names) if k is not None), None)
        if name is None and guess is None:
            numeric = [
                k
                for k, own in enumerate(table.names)
                if own and k not in taken and table.mostly(k, request.number_test(kind))
            ]
            numeric = [k for k in numeric if table.names[k] != "index"] or numeric
            if len(numeric) != 1 or len(set(wanted) - {*COMPANIONS, LIMIT}) > 1:
                choices = some([table.names[k] for k in numeric], 25) or "none"
                regions = f" If each is a region, say {option('sum_rows', True)} or {option('by', 'region')}."
                raise InputError(
                    f"Which column holds {kind}? Say with {_observing(kind)}. Columns of numbers: {choices}."
                    + regions * (len(numeric) > 1 and not (request.sum_rows or request.by))
                )
            guess = numeric[0]
            if kind not in request.measured and re.search(
                r"%|\bper\b|_per_|rate|100_?k|100_?000", table.names[guess], re.IGNORECASE
            ):
                raise InputError(
                    f"The column {table.names[guess]!r} looks like a rate. Give counts, or observe it as the "
                    f"kind proxy. If it does hold counts, say {_observing(kind)}."
                )
        found[kind] = guess if name is None and guess is not None else table.position(str(name))
    return found


def _dated_rows(
    cells: pd.Series, days: np.ndarray, has_data: np.ndarray, line_list: bool, notes: Notes
) -> np.ndarray:
    """Which rows have a time. A footnote or a total is dropped; any other row without is an error."""
    dated = ~np.isnan(days)
    inside = np.maximum.accumulate(dated) & np.maximum.accumulate(dated[::-1])[::-1]
    dropped = []
    for row in np.flatnonzero(~dated & has_data):
        text = tidy(cells.iloc[row])
        aside = _UNDATED.search(text) or (line_list and values.is_missing(text))
        if not dated.any() or (
            not aside and (inside[row] or values.is_broken(text) or re.search(r"^\W*\d|\d[-/.]\d", text))
        ):
            raise InputError(
                f"Line {cells.index[row]}, column {cells.name!r}: cannot read the time {text[:40]!r}. Write "
                "times like 2020-03-01, 2020-W10, 2020-03 or day numbers, or choose the column with "
                f"{option('time')}."
            )
        dropped.append(f"{cells.index[row]}" + (f" ({text[:30]!r})" if text else ""))
    if dropped := list(dict.fromkeys(dropped)):
        notes.warnings.append(f"Left out {len(dropped):,} row(s) with no time: line {some(dropped)}.")
    if not dated.any():
        raise InputError(
            f"The column {cells.name!r} holds no time. Give rows under the header, or check {option('time')}."
        )
    if text_rows := list(cells.index[~dated & ~has_data & tables.each(cells, str.strip)].unique()):
        notes.decisions.append(f"Skipped text with no count: line {some(text_rows)}.")
    return dated


def _time_cells(
    table: Table, time: str | None, taken: list[int], line_list: bool, notes: Notes
) -> tuple[pd.Series, list[int]]:
    cells, positions = time_columns.time_column(table, time, taken, line_list)
    if cells is not None:
        if (
            cells.name == "index"
            and time is None
            and len(table.names) > 2
            and not table.mostly(positions[0], dates.is_time)
        ):
            notes.warnings.append("No column holds the time, so the table's index was taken as day numbers.")
        notes.decisions.append(f"Time is in {cells.name!r}.")
        return cells, positions
    if len(table.names) > 1:
        raise InputError(
            f"Which column holds the time? Say with {option('time', 'COLUMN')}. Columns: "
            f"{some(table.names, 25)}."
        )
    notes.warnings.append("There is no time column, so the rows were taken as consecutive days from day 0.")
    return pd.Series(np.arange(len(table.rows)).astype(str), table.rows.index, name="row"), []


def _check_sample(cells: pd.Series, chosen: np.ndarray, request: Request, hints: str) -> None:
    """Refuses far too long a series from a few of its rows, as reading millions of times takes a while."""
    if len(cells) < 25 * _SAMPLE or not chosen.any():
        return
    sample = cells[chosen].iloc[:: max(1, chosen.sum() // _SAMPLE)].astype(str)
    try:
        read = times.to_times(sample, request.date_order, request.weeks, hints, Notes())
    except InputError:
        if sample.str.isdigit().all() and sample.nunique() > _SAMPLE / 2:
            raise
        return  # the other rows may settle it
    days = np.sort(read.days[np.isfinite(read.days)])
    # A few mistyped years have a message of their own.
    if not request.windowed and len(days) > 100 and days[-20] - days[20] >= LONGEST_FIT:
        raise InputError(
            f"The times run for over {days[-20] - days[20]:,.0f} days, and the limit is {LONGEST_FIT:,} "
            "days. "
            f"Choose a part with {option('first')} and {option('last')}."
        )


def _listed(table: Table, days: np.ndarray, where: Mapping[str, list[str]]) -> np.ndarray:
    """The distinct days of all rows, chosen or not, unless the choice is of a time, such as a year."""
    dated = np.isfinite(days)
    kept, order = dated.copy(), np.argsort(days[dated], kind="stable")
    for name, labels in where.items():
        codes = pd.factorize(table.rows[table.position(name)])[0][dated][order]
        changes = np.flatnonzero(np.diff(codes))
        if len(changes) < len(set(codes)) and np.diff(days[dated][order])[changes].all():
            kept &= tables.selected(table, {name: labels}, Notes())
    return np.unique(days[kept])


def _clock(
    read: times.Times, listed: np.ndarray | None, name: str, request: Request, notes: Notes
) -> tuple[times.Times, np.ndarray | None]:
    if listed is None:
        return periods.dated_by_end(read, name, request.content, request.dated, notes), None
    return calendars.complete(read, listed, name, request.dated, notes)


def _filled(records: Records, notes: Notes) -> Records:
    """The records without reports that have no count. It warns of those, unless they were not yet due."""
    assert records.known is not None
    blank = records.counts.iloc[:, 0].isna().to_numpy()
    due = blank & (records.known <= records.known[~blank].max(initial=-np.inf))
    if lines := list(records.counts.index[due].unique()):
        notes.warnings.append(
            f"A report with no count was left out, so its time may be too low: line {some(lines)}."
        )
    return records.at(~blank)


def _with_known(
    records: Records, table: Table, written: np.ndarray, request: Request, notes: Notes
) -> Records:
    """The records with the day on which each became known. `written` are their days as the table has them."""
    cells, clock = table.column(table.position(str(request.reported))), records.times
    counts = records.counts.iloc[:, 0].to_numpy()
    if report_days.holds_delays(cells, clock, bool(request.increments)):
        known = report_days.after_delays(cells, clock, notes)
        # A triangle may be filled out with blanks or zeros for delays that have not passed yet.
        last = max(
            known[np.abs(counts) > 0].max(initial=-np.inf), clock.days.max() + (known - clock.days).min()
        )
        return _filled(dataclasses.replace(records, known=known).at(known <= last), notes)
    read = times.to_times(cells, request.date_order, request.weeks, table.hints, notes)
    known = report_days.on_dates(cells, read, clock.dated, notes)
    if not request.increments:
        return dataclasses.replace(records, known=known)
    known = report_days.as_period_ends(known, written, clock)
    return _filled(dataclasses.replace(records, known=known), notes)


def from_rows(
    table: Table, wanted: Mapping[str, str | None], time: str | None, request: Request, notes: Notes
) -> Records:
    """The records of a table that has a row for each time, or of a line list with a row for each case."""
    line_list, where = request.content == "cases", request.where
    named = [
        table.position(name)
        for kind, name in wanted.items()
        if name and (kind in COMPANIONS or not line_list)
    ]
    aside = [table.position(name) for name in (request.by, request.reported, *request.covariates) if name]
    cells, positions = _time_cells(table, time, named + aside, line_list, notes)
    chosen = tables.selected(table, where, notes)
    _check_sample(cells, chosen, request, table.hints)
    # Every row is read, chosen or not, since any may settle whether the day or the month comes first.
    read = times.to_times(cells, request.date_order, request.weeks, table.hints, notes)
    listed = _listed(table, read.days, where) if request.gaps == "zero" and not line_list else None
    table, read = table.keeping(chosen), read.at(chosen)
    if read.dated and read.step:
        weeks.check_years(cells[chosen], read.days)
    others = [k for k in range(len(table.names)) if k not in positions]
    columns = (
        {}
        if line_list
        else _count_columns(
            table, wanted, positions + aside + [table.position(name) for name in where], request
        )
    )
    if line_list:
        headers = tables.each(cells[chosen], lambda text: key(text) == key(cells.name))
        filled = sum(tables.each(table.rows[k], str.strip).astype(int) for k in range(len(table.names)))
        # A footnote is one cell of words. Any other row is a case, with or without its date.
        numbered = [tables.each(table.rows[k], lambda text: text.strip()[:1].isdigit()) for k in table.rows]
        has_data = ~headers & ((filled > 1) | np.any(numbered, axis=0))
    else:
        has_data = np.any(
            [tables.each(table.rows[k], request.number_test(kind)) for kind, k in columns.items()], axis=0
        )
        notes.decisions += [f"{kind} is in {table.names[k]!r}." for kind, k in columns.items()]
    dated = _dated_rows(cells[chosen], read.days, has_data, line_list, notes)
    table = table.keeping(dated)
    tables.check_width(table)
    counts = {kind: request.numbers(table.column(k), kind, table, notes) for kind, k in columns.items()}
    if line_list:
        counts = {
            kind: as_flags(table.column(named[0])) if kind == IMPORTED else np.ones(len(table.rows))
            for kind in wanted
        }
    used = [*columns.values(), *([table.position(request.reported)] if request.reported else [])]
    labels = {table.names[k]: table.rows[k].array for k in others if k not in used}
    inputs = {
        name: values.to_numbers(
            table.column(table.position(name)), request.decimal, table.separator, notes, True
        )
        for name in request.covariates
    }
    clock, listed = _clock(read.at(dated), listed, str(cells.name), request, notes)
    records = Records(
        clock,
        pd.DataFrame(counts, table.rows.index),
        pd.DataFrame(labels, table.rows.index),
        inputs=pd.DataFrame(inputs, table.rows.index) if inputs else None,
        listed=listed,
        columns={kind: table.names[k] for kind, k in columns.items()},
    )
    if request.reported:
        records = _with_known(records, table, read.days[dated], request, notes)
    if not len(records.counts):
        raise InputError(f"Every value of {next(iter(wanted))} is missing. Check the column.")
    return records


def from_columns(table: Table, kind: str, label: str | None, request: Request, notes: Notes) -> Records:
    """The records of a table that has a column for each date. `label` keeps the rows with such a cell."""
    if request.reported or request.covariates:
        raise InputError(
            f"The dates name the columns, so no column can give {option('reported')} or a covariate. Give a "
            "row for each date."
        )
    positions = time_columns.date_columns(table)
    others = [k for k in range(len(table.names)) if k not in positions]
    notes.decisions.append(f"Dates are the names of {len(positions):,} columns.")
    if stray := [table.names[k] for k in others if positions[0] < k < positions[-1] and table.names[k]]:
        raise InputError(f"The column {stray[0]!r} stands among dates but is not one. Correct or remove it.")
    table = table.keeping(tables.selected(table, request.where, notes))
    if label is not None and others:
        cells = pd.concat([table.rows[k].astype(str) for k in others])
        table = table.keeping(
            np.any(np.split(tables.rows_labelled(cells, label, "row"), len(others)), axis=0)
        )
    kept = np.any([tables.each(table.rows[k], request.number_test(kind)) for k in positions], axis=0)
    sparse = request.gaps == "zero"
    texts = table.rows.loc[~kept, others].to_numpy(object)
    if blank := [repr(name) for row in texts if (name := " ".join(filter(None, map(tidy, row[:2])))[:40])]:
        # Beside a single row of counts, these are footnotes.
        said = notes.warnings if kept.sum() > 1 else notes.decisions
        said.append(f"Left out as always blank: {some(blank, 10)}.")
    table = table.keeping(kept)
    if table.rows.empty:
        raise InputError(f"No row has a number under the dates. Give counts, or check {option('where')}.")
    header = pd.Series([table.names[k] for k in positions], name="header")
    read = times.to_times(header, request.date_order, request.weeks, table.hints, notes)
    if np.isnan(read.days).any():
        raise InputError(
            f"The column name {header[np.isnan(read.days).argmax()]!r} is no valid date. Correct it."
        )
    lines = table.rows.index.repeat(len(positions))
    cells = pd.Series(table.rows[positions].to_numpy(object).ravel(), lines, name=kind)
    counts = pd.DataFrame({kind: request.numbers(cells, kind, table, notes)}, lines)
    labels = pd.DataFrame({table.names[k]: table.rows[k].array.repeat(len(positions)) for k in others}, lines)
    read, listed = _clock(read, np.unique(read.days) if sparse else None, "header", request, notes)
    read = read.at(np.tile(np.arange(len(positions)), len(table.rows)))
    records = Records(read, counts, labels, listed=listed, columns={kind: label or ""})
    # An empty cell is this layout's absent row.
    return records.at(tables.each(cells, str.strip)) if sparse else records
