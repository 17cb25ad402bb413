"""A table as records: one row for each time and label, whichever way the table is laid out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessir.reading import tables, times, values
from bayessir.reading.notes import Notes, key, some, tidy
from bayessir.reading.tables import Table
from kalman.errors import InputError

_SYNONYMS = {
    "incidence": ("cases", "newcases"),
    "prevalence": ("infected", "infectious", "active"),
    "deaths": ("newdeaths",),
}
_UNDATED = re.compile(r"total|sum|unknown|missing|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class Spelling:
    """How the user says that times and numbers are written. None leaves it to the evidence."""

    date_order: str | None
    weeks: str | None
    decimal: str | None


@dataclass(frozen=True)
class Records:
    """`counts` has a column for each series and `labels` the table's other text. Both are indexed by line."""

    times: times.Times
    counts: pd.DataFrame
    labels: pd.DataFrame


def _count_columns(table: Table, wanted: Mapping[str, str | None], taken: list[int]) -> dict[str, int]:
    found = {}
    for kind, name in wanted.items():
        names = (kind, *_SYNONYMS.get(kind, ()))
        guess = next((k for k in map(table.find, names) if k is not None), None)
        if name is None and guess is None:
            numeric = [
                k
                for k, own in enumerate(table.names)
                if own and k not in taken and table.mostly(k, values.is_number)
            ]
            if len(numeric) != 1 or len(wanted) > 1:
                choices = some([table.names[k] for k in numeric], 25) or "none"
                raise InputError(
                    f"Which column holds {kind}? Say with --observe {kind}=COLUMN. Columns of numbers: "
                    f"{choices}."
                )
            guess = numeric[0]
            if re.search(r"%|\bper\b|_per_|rate|100_?k|100_?000", table.names[guess], re.IGNORECASE):
                raise InputError(
                    f"The column {table.names[guess]!r} looks like a rate. Give counts, or if it holds "
                    f"them, say --observe {kind}=COLUMN."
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
        if not dated.any() or (not aside and (inside[row] or re.search(r"^\W*\d|\d[-/.]\d", text))):
            raise InputError(
                f"Line {cells.index[row]}, column {cells.name!r}: cannot read the time {text[:40]!r}. Write "
                "times like 2020-03-01, 2020-W10 or day numbers, or choose the column with --time."
            )
        dropped.append(f"{cells.index[row]}" + (f" ({text[:30]!r})" if text else ""))
    if dropped:
        notes.warnings.append(f"Left out {len(dropped):,} row(s) with no time: line {some(dropped)}.")
    if not dated.any():
        raise InputError(
            f"The column {cells.name!r} holds no time. Give rows under the header, or check --time."
        )
    if text_rows := list(cells.index[~dated & ~has_data & tables.each(cells, str.strip)]):
        notes.decisions.append(f"Skipped text with no count: line {some(text_rows)}.")
    return dated


def _time_cells(
    table: Table, time: str | None, taken: list[int], notes: Notes
) -> tuple[pd.Series, list[int]]:
    cells, positions = tables.time_column(table, time, taken)
    if cells is not None:
        if (
            cells.name == "index"
            and time is None
            and len(table.names) > 2
            and not table.mostly(positions[0], times.is_date)
        ):
            notes.warnings.append("No column holds the time, so the table's index was taken as day numbers.")
        notes.decisions.append(f"Time is in {cells.name!r}.")
        return cells, positions
    if len(table.names) > 1:
        raise InputError(
            f"Which column holds the time? Say with --time COLUMN. Columns: {some(table.names, 25)}."
        )
    notes.warnings.append("There is no time column, so the rows were taken as consecutive days from day 0.")
    return pd.Series(np.arange(len(table.rows)).astype(str), table.rows.index, name="row"), []


def from_rows(
    table: Table,
    wanted: Mapping[str, str | None],
    time: str | None,
    where: Mapping[str, list[str]],
    line_list: bool,
    spelling: Spelling,
    notes: Notes,
) -> Records:
    """A row for each time, or in a line list for each case."""
    named = [] if line_list else [table.position(name) for name in wanted.values() if name]
    cells, positions = _time_cells(table, time, named, notes)
    # Read before rows are chosen, since any row may settle whether the day or the month comes first.
    read = times.to_times(cells, spelling.date_order, spelling.weeks, table.hints, notes)
    table = tables.select(table, where, notes)
    chosen = cells.index.isin(table.rows.index)
    others = [k for k in range(len(table.names)) if k not in positions]
    columns = (
        {}
        if line_list
        else _count_columns(table, wanted, positions + [table.position(name) for name in where])
    )
    if line_list:
        headers = tables.each(cells[chosen], lambda text: key(text) == key(cells.name))
        filled = sum(tables.each(table.rows[k], str.strip).astype(int) for k in range(len(table.names)))
        # A footnote is one cell of words. Any other row is a case, with or without its date.
        numbered = [tables.each(table.rows[k], lambda text: text.strip()[:1].isdigit()) for k in table.rows]
        has_data = ~headers & ((filled > 1) | np.any(numbered, axis=0))
    else:
        has_data = np.any([tables.each(table.rows[k], values.is_number) for k in columns.values()], axis=0)
        notes.decisions += [f"{kind} is in {table.names[k]!r}." for kind, k in columns.items()]
    dated = _dated_rows(cells[chosen], read.days[chosen], has_data, line_list, notes)
    table = table.keeping(dated)
    tables.check_width(table)
    counts = {
        kind: values.to_numbers(table.column(k), spelling.decimal, table.separator, notes)
        for kind, k in columns.items()
    }
    labels = {table.names[k]: table.rows[k].array for k in others if k not in columns.values()}
    return Records(
        times.Times(read.days[chosen][dated], read.dated, read.step),
        pd.DataFrame(dict.fromkeys(wanted, 1.0) if line_list else counts, table.rows.index),
        pd.DataFrame(labels, table.rows.index),
    )


def from_columns(
    table: Table,
    kind: str,
    label: str | None,
    where: Mapping[str, list[str]],
    spelling: Spelling,
    notes: Notes,
) -> Records:
    """A column for each date. `label` chooses rows by any of their other cells."""
    positions = tables.date_columns(table)
    others = [k for k in range(len(table.names)) if k not in positions]
    notes.decisions.append(f"Dates are the names of {len(positions):,} columns.")
    if stray := [table.names[k] for k in others if positions[0] < k < positions[-1] and table.names[k]]:
        raise InputError(f"The column {stray[0]!r} stands among dates but is not one. Correct or remove it.")
    table = tables.select(table, where, notes)
    if label is not None and others:
        cells = pd.concat([table.rows[k].astype(str) for k in others])
        table = table.keeping(
            np.any(np.split(tables.rows_labelled(cells, label, "row"), len(others)), axis=0)
        )
    table = table.keeping(np.any([tables.each(table.rows[k], values.is_number) for k in positions], axis=0))
    if table.rows.empty:
        raise InputError("No row has a number under the dates. Give counts, or check --where.")
    header = pd.Series([table.names[k] for k in positions], name="header")
    read = times.to_times(header, spelling.date_order, spelling.weeks, table.hints, notes)
    if np.isnan(read.days).any():
        raise InputError(
            f"The column name {header[np.isnan(read.days).argmax()]!r} is no valid date. Correct it."
        )
    lines = table.rows.index.repeat(len(positions))
    cells = pd.Series(table.rows[positions].to_numpy(object).ravel(), lines, name=kind)
    counts = pd.DataFrame({kind: values.to_numbers(cells, spelling.decimal, table.separator, notes)}, lines)
    labels = pd.DataFrame({table.names[k]: table.rows[k].array.repeat(len(positions)) for k in others}, lines)
    return Records(times.Times(np.tile(read.days, len(table.rows)), read.dated, read.step), counts, labels)
