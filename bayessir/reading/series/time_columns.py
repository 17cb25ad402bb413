"""Which of a table's columns give the time."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessir.common.wording import option
from bayessir.reading.notes import key, some, tidy
from bayessir.reading.series.tables import Table
from bayessir.reading.times import months
from bayessir.reading.times.dates import is_date, is_month, is_time
from bayessir.reading.times.headings import date_parts_in, edge_of, period_in, unit_of
from kalman.errors import InputError

_TIME_NAMES = ("date", "time", "day", "days", "t", "datum", "dag", "tag", "jour", "dia", "fecha", "week")
_LARGEST = {"year": 2999, "quarter": 4, "month": 12, "fortnight": 27, "week": 53, "day": 366}
# How `times` knows the number that follows a year.
_JOINTS = {"day": "-D", "week": "-W", "fortnight": "-B", "month": "-M"}
_WHOLE = re.compile(r"(?:[^\W\d_]+\.? ?)?(\d+)(?:[.,]0+)?")


def date_columns(table: Table) -> list[int]:
    """The columns that are named by dates or months, if the table is laid out that way."""
    for test in (is_date, is_month):
        if len(found := [k for k, name in enumerate(table.names) if test(name)]) > 1:
            return found
    return []


def check_dates_cases(table: Table, name: str) -> None:
    """Raise InputError if a line list's observed column, which should date the cases, seems to be a count."""
    dated = [k for k in range(len(table.names)) if table.mostly(k, is_date)]
    if dated and table.position(name) not in dated and not table.mostly(table.position(name), is_month):
        raise InputError(
            f"In a line list, {name!r} would give each case's day, but the dates are in "
            f"{table.names[dated[0]]!r}. If it holds counts, leave out {option('line_list')}; else choose "
            f"with {option('time')}."
        )


def _is_month_name(text: str) -> bool:
    return bool((parts := months.spelled(tidy(text))) and not parts.year)


def _holds(table: Table, position: int, unit: str) -> bool:
    def fits(text: str) -> bool:
        if number := _WHOLE.fullmatch(tidy(text)):
            return (1000 if unit == "year" else 0) <= int(number[1]) <= _LARGEST[unit]
        return unit == "month" and _is_month_name(text)

    return table.mostly(position, fits)


def stacked(table: Table, name: str) -> Table:
    """Reshape a table with a row a year and a column a month into a row a month, counted under `name`.

    Any other table is returned as it is.
    """
    if "year" not in map(unit_of, table.names):
        return table
    monthly = [k for k, own in enumerate(table.names) if _is_month_name(own)]
    others = [k for k in range(len(table.names)) if k not in monthly]
    if len(monthly) < 6 or table.find(name) is not None:
        return table
    rows = table.rows[others].iloc[np.arange(len(table.rows)).repeat(len(monthly))]
    rows = rows.set_axis(range(len(others)), axis=1)
    rows[len(others)] = [table.names[k] for k in monthly] * len(table.rows)
    rows[len(others) + 1] = table.rows[monthly].to_numpy(object).ravel()
    return Table(rows, [*(table.names[k] for k in others), "month", name], table.hints, table.separator)


def _numbers(table: Table, position: int, unit: str | None) -> pd.Series:
    """The column as plain whole numbers, where it has them in any form."""
    cells = table.rows[position].astype(str)
    texts = {text: tidy(text) for text in cells.unique()}
    plain = {text: number[1] if (number := _WHOLE.fullmatch(own)) else own for text, own in texts.items()}
    if unit == "month":
        words = {t: p.month for t, own in texts.items() if (p := months.spelled(own)) and not p.year}
        numbers = months.numbers_of(set(words.values()))
        plain |= {text: str(numbers[word]) for text, word in words.items()}
    return cells.map(plain)


def _unit_beside_year(table: Table, position: int) -> str:
    name = table.names[position]
    unit = unit_of(name) or period_in(name)
    if unit is None:
        largest = pd.to_numeric(_numbers(table, position, None), errors="coerce")
        wraps = largest.max() == 12 and (largest.diff().abs() == 11).any()
        unit = "month" if wraps or table.mostly(position, _is_month_name) else "week"
    if unit not in _JOINTS:
        raise InputError(
            f"The column {name!r} counts {unit}s. Beside the year, give {option('time')} a column of months, "
            "fortnights, weeks or days."
        )
    return unit


def _dates_in_three(table: Table, free: Sequence[int]) -> list[list[int]]:
    """Each way to take a year, a month and a day from these columns, by their names and their values."""
    fitting = (
        [k for k in free if unit in date_parts_in(table.names[k]) and _holds(table, k, unit)]
        for unit in ("year", "month", "day")
    )
    return [list(own) for own in itertools.product(*fitting) if len(set(own)) == 3]


def _joined(table: Table, positions: list[int]) -> pd.Series:
    """A year with a month and a day, or with the number of a period."""
    if len(positions) == 3:
        positions = next(iter(_dates_in_three(table, positions)), positions)
    elif len(positions) == 2 and _holds(table, positions[1], "year"):
        positions = positions[::-1]
    unit = _unit_beside_year(table, positions[1]) if len(positions) == 2 else "month"
    year, second, *others = (_numbers(table, k, unit if k == positions[1] else None) for k in positions)
    # A spreadsheet merges the cells of a year or a month, or gives it on its first row only.
    if others:
        second = second.mask((second == "") & others[0].str.isdigit()).ffill().fillna("")
    year = year.mask((year == "") & second.str.isdigit()).ffill().fillna("")
    cells = year.str.cat([second, *others], sep="-" if others else _JOINTS[unit])
    cells = cells.where(year.str.isdigit() & second.str.isdigit(), year + " " + second)
    return cells.rename(" and ".join(table.names[k] for k in positions))


def _of_dates(table: Table, free: Sequence[int], line_list: bool) -> list[int]:
    positions = [k for k in free if table.mostly(k, is_date)]
    if len(positions) > 1:
        positions = [k for k in positions if key(table.names[k]) == "date"] or positions
    edges = [edge_of(table.names[k]) for k in positions]
    if len(edges) == 2 and set(edges) == {"start", "end"} and not line_list:
        return [positions[edges.index("end")]]
    if len(positions) > 1:
        raise InputError(
            f"Several columns hold dates: {some([table.names[k] for k in positions])}. Choose with "
            f"{option('time')}."
        )
    return positions


def _guessed(table: Table, free: Sequence[int], parts: dict[str, int]) -> list[int]:
    """The time where no column holds whole dates."""
    if {"year", "month", "day"} <= set(parts):
        return [parts["year"], parts["month"], parts["day"]]
    # Beside monthly rows, a column such as cases_per_day is no part of the date.
    triples = [
        own
        for own in _dates_in_three(table, free)
        if pd.to_numeric(_numbers(table, own[2], None), errors="coerce").max() <= 31
        and len(table.rows[own].drop_duplicates()) > len(table.rows[own[:2]].drop_duplicates())
    ]
    # A column that numbers the days is a time of its own, whatever the others hold.
    counted = [k for k in free if key(table.names[k]) in _TIME_NAMES and table.rows[k].is_unique]
    if len(triples) > 1 and counted:
        return counted[:1]
    if len(triples) > 1:
        example = ",".join(table.names[k] for k in triples[0])
        raise InputError(
            f"Several columns hold parts of dates. Choose three, as in {option('time', example)}."
        )
    if triples:
        return triples[0]
    named = [k for word in _TIME_NAMES for k in free if key(table.names[k]) == word]
    named += [parts[unit] for unit in ("day", "week", "fortnight") if unit in parts]
    with_year = [[parts["year"], parts[unit]] for unit in _JOINTS if {"year", unit} <= set(parts) - {"day"}]
    for own in [*with_year, *([k] for k in free if table.mostly(k, is_month))]:
        # Months and weeks may only label the rows of a finer time.
        if not named or table.rows[named[0]].nunique() <= len(table.rows[own].drop_duplicates()):
            return own[-1:]
    if "month" in parts and "day" in parts and named[:1] == [parts["day"]]:
        raise InputError(
            "The table has a month and a day, but no year. Add a column `year`, or give whole dates."
        )
    named += [k for k in free if re.search("date|week|day|time", key(table.names[k]))]
    named += [k for k in free if period_in(table.names[k]) and table.mostly(k, _is_whole_or_time)]
    named += [parts["month"]] if "month" in parts else []
    named += [k for k in free if table.mostly(k, re.compile(r"\s*(19|20)\d\d[-/]?[0-5]\d\s*").fullmatch)]
    return [*named, *(k for k in free if table.names[k] == "index")][:1]


def _is_whole_or_time(text: str) -> bool:
    return bool(_WHOLE.fullmatch(tidy(text))) or is_time(text)


def time_column(
    table: Table, name: str | None, taken: Sequence[int], line_list: bool
) -> tuple[pd.Series | None, list[int]]:
    """The cells that give each row's time, and the columns that they come from."""
    free = [k for k in range(len(table.names)) if k not in taken]
    parts = {unit: k for k in reversed(free) if (unit := unit_of(table.names[k])) and _holds(table, k, unit)}
    if name is not None:
        pieces = [name] if table.find(name) is not None else re.split("[,+]", name)
        positions = [table.position(piece) for piece in pieces]
    else:
        positions = _of_dates(table, free, line_list) or _guessed(table, free, parts)
    if len(positions) == 1 and "year" in parts:
        unit = period_in(table.names[positions[0]])
        # A count of periods that runs on through the years needs no year.
        if unit and _holds(table, positions[0], unit) and not _runs_on(table, positions[0], unit):
            positions = [parts["year"], *positions]
    if len(positions) > 1:
        return _joined(table, positions), positions
    return (table.column(positions[0]) if positions else None), positions


def _runs_on(table: Table, position: int, unit: str) -> bool:
    numbers = pd.to_numeric(_numbers(table, position, None), errors="coerce")
    return numbers[numbers.between(_LARGEST[unit] + 1, 999)].nunique() > 1
