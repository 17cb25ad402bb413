"""A column of text as days: since 1970-01-01 for dates, or the day numbers themselves."""

import datetime
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import dateutil.parser
import epiweeks
import numpy as np
import pandas as pd

from bayessir.reading.notes import Notes, key, tidy
from kalman.errors import InputError

_CLOCK = r"(?:(?:[T_ ]|, )\d{1,2}[:.]\d\d.*|Z)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.年년] ?(\d{{1,2}})[-/.月월] ?(\d{{1,2}})[.日일]?{_CLOCK}")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)(?:T\d+Z?)?")
_YEAR_LAST = re.compile(rf"X?(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}|\d\d)\.?{_CLOCK}")
_WEEK = re.compile(r"(\d{4})[-_ /]?(?:w|ew|kw|wk|week) ?(\d{1,2})(?:-([1-7]))?", re.IGNORECASE)
_BARE_WEEK = re.compile(r"([12]\d{3})[-_ /]?(\d\d)")
_DAY_NUMBER = re.compile(r"(?:(?:day|week) ?)?([+-]?\d{1,13})([.,]\d+(?:e\+04)?)?", re.IGNORECASE)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


@dataclass(frozen=True)
class Times:
    """`days` is NaN where a cell is no time. `step` is 7 where the cells name weeks."""

    days: np.ndarray
    dated: bool
    step: int | None = None


def show(day: float, dated: bool) -> str:
    return str(np.datetime64(int(day), "D")) if dated else f"day {day:.0f}"


def _day(year: object, month: object, day: object) -> float:
    number = int(str(year))
    number += (2000 if number < 69 else 1900) * (len(str(year)) == 2)
    try:
        return datetime.date(number, int(str(month)), int(str(day))).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def _in_order(parts: tuple[str, ...], order: str) -> float:
    return _day(*(parts[k] for k in _ORDERS[order]))


def _spelled(text: str) -> float:
    """A date with its month in words. It must give the same day whatever fills in for a missing part."""
    if len(text) > 45 or not (re.search(r"[A-Za-z]{3}", text) and re.search(r"\d", text)):
        return np.nan
    try:
        with warnings.catch_warnings(action="ignore"):
            fillers = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 2))
            first, second = (dateutil.parser.parse(text, default=filler).date() for filler in fillers)
    except (ValueError, OverflowError):
        return np.nan
    return first.toordinal() - _EPOCH if first == second else np.nan


def _week_end(year: str, week: str, system: str) -> float:
    try:
        return (
            epiweeks.Week(int(year), int(week), "iso" if system == "iso" else "cdc").enddate().toordinal()
            - _EPOCH
        )
    except ValueError:
        return np.nan


def is_date(text: str) -> bool:
    text = tidy(text)
    return any(p.fullmatch(text) for p in (_YEAR_FIRST, _YEAR_LAST, _WEEK)) or not np.isnan(_plain_date(text))


def _plain_date(text: str) -> float:
    match = _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text)
    return _day(*match.groups()) if match else _spelled(text)


def _date_order(parts: dict[str, tuple[str, ...]], name: str, notes: Notes) -> str:
    readings = {order: np.array([_in_order(p, order) for p in parts.values()]) for order in _ORDERS}
    failures = {order: int(np.isnan(days).sum()) for order, days in readings.items()}
    fewest = min(failures["dmy"], failures["mdy"])
    possible = [order for order in ("dmy", "mdy") if failures[order] == fewest]
    example = next((text for text, p in parts.items() if int(p[0]) != int(p[1])), None)
    short_years = all(len(p[2]) == 2 for p in parts.values())
    if short_years and not failures["ymd"] and np.ptp(readings["ymd"]) < np.ptp(readings[possible[0]]):
        possible.append("ymd")
    if len(possible) > 1 and example:
        raise InputError(
            f"In the column {name!r}, {example!r} can be read in more than one order. "
            f"Settle it with {' or '.join(f'--date-order {order}' for order in possible)}."
        )
    notes.decisions.append(f"Dates have the {'day' if possible[0] == 'dmy' else 'month'} first.")
    return possible[0]


def _week_system(weeks: Iterable[tuple[str, ...]], hints: str, notes: Notes) -> str:
    """The systems differ by a day, but a week 53 may exist in only one."""
    likely = "mmwr" if re.search(r"mmwr|epi[ _]?week|\bcdc\b|\bili\b", hints, re.IGNORECASE) else "iso"
    systems = sorted(("iso", "mmwr"), key=lambda system: system != likely)
    named = list(weeks)
    system = min(
        systems, key=lambda system: sum(np.isnan(_week_end(week[0], week[1], system)) for week in named)
    )
    notes.decisions.append(
        f"Weeks are {system.upper()} weeks, dated by their last day; --weeks changes that."
    )
    return system


def _numbered(texts: list[str], name: str, notes: Notes) -> Times:
    matches = [_DAY_NUMBER.fullmatch(text) for text in texts]
    days = np.array([float(m[1] + (m[2] or "").replace(",", ".")) if m else np.nan for m in matches])
    typical = np.nanmedian(days) if np.isfinite(days).any() else 0
    if typical > 1e8:
        notes.decisions.append(f"{name!r} holds Unix times, read as dates in UTC.")
        return Times(days // (86_400_000 if typical > 1e11 else 86_400), True)
    if 20_000 < typical < 60_000:
        notes.decisions.append(f"{name!r} holds a spreadsheet's date numbers, read as dates.")
        return Times(np.floor(days) + _SPREADSHEET_EPOCH - _EPOCH, True)
    days[days % 1 != 0] = np.nan
    if key(name) in ("year", "month", "hour") or typical > 1e5:
        raise InputError(
            f"The column {name!r} holds neither dates, weeks nor day numbers. Give one that does, with "
            "--time."
        )
    if "week" in key(name) or key(name) == "wk":
        steps = np.diff(days[np.isfinite(days)])
        if (np.abs(steps) > 40).any() and np.nanmax(days) <= 53:
            raise InputError(
                f"The weeks in {name!r} run over New Year. Add a column `year`, or write them like 2020-W52."
            )
        notes.decisions.append(f"{name!r} counts weeks, so week w ends on day 7w.")
        return Times(7 * days, False, 7)
    return Times(days, False)


def to_times(cells: pd.Series, order: str | None, weeks: str | None, hints: str, notes: Notes) -> Times:
    """`hints` is the text around the table, which may name the system of weeks."""
    name, (codes, distinct) = str(cells.name), pd.factorize(cells)
    texts = [tidy(text) for text in distinct]
    patterns = [_WEEK, _BARE_WEEK] if "week" in key(name) or weeks else [_WEEK]
    named_weeks = {text: match.groups() for text in texts for p in patterns if (match := p.fullmatch(text))}
    unordered = {text: match.groups() for text in texts if (match := _YEAR_LAST.fullmatch(text))}
    order = order or (_date_order(unordered, name, notes) if unordered else "dmy")
    weeks = weeks or (_week_system(named_weeks.values(), hints, notes) if named_weeks else "iso")

    def day(text: str) -> float:
        if text in named_weeks:
            year, week, weekday = (*named_weeks[text], None)[:3]
            return _week_end(str(year), str(week), weeks) - 7 + int(weekday or 7)
        return _in_order(unordered[text], order) if text in unordered else _plain_date(text)

    whole_weeks = bool(named_weeks) and not any(len(parts) > 2 and parts[2] for parts in named_weeks.values())
    times = Times(np.array([day(text) for text in texts], float), True, 7 if whole_weeks else None)
    if np.isfinite(times.days).sum() < max(1, sum(bool(_DAY_NUMBER.fullmatch(text)) for text in texts) / 2):
        times = _numbered(texts, name, notes)
    elif re.search("week.*(start|begin|commenc)|(start|begin).*week|^weekof|^w/[cb]$", key(name)):
        notes.decisions.append(f"{name!r} gives each week's first day; its count is dated by the last.")
        times = Times(times.days + 6, True, 7)
    return Times(times.days[codes], times.dated, times.step)
