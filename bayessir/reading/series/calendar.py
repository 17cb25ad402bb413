"""A calendar of holidays, from the package `holidays` or from the user's own dates."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessir.common.days import WEEK, day_number
from bayessir.common.wording import option
from bayessir.data.schedule import LONGEST_FORECAST
from bayessir.reading.notes import Notes
from bayessir.reading.series import files
from bayessir.reading.series.records import Request
from bayessir.reading.times import dates, times
from kalman.errors import InputError

_CODE = re.compile(r"([A-Za-z]{2,3})(?:[-_]([\w ]+))?")


def _is_file(given: Any) -> bool:
    """Whether `given` names a file of dates, and no country."""
    if isinstance(given, str):
        return not _CODE.fullmatch(given.strip()) or Path(given).is_file()
    return isinstance(given, os.PathLike)


def _of_country(code: str, first: int, last: int) -> np.ndarray:
    """The public holidays of a country or region, such as DE or DE-BY, in the years of these two days."""
    import holidays

    country, _, region = code.strip().replace("_", "-").partition("-")
    regions = holidays.list_supported_countries().get(country.upper())
    if regions is None:
        raise InputError(
            f"{option('holidays')} is {code!r}, which is no file and no country that the package holidays "
            "knows. Give a code such as DE or DE-BY, or a file with a date on each line."
        )
    named = {name.upper(): name for name in regions}
    if region and region.upper() not in named:
        known = f"Its regions are {', '.join(regions)}" if regions else "Give the country alone"
        raise InputError(f"The holidays of {country.upper()} have no region {region!r}. {known}.")
    years = np.array([first, last], "datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    calendar = holidays.country_holidays(
        country.upper(), named.get(region.upper()), range(years[0], years[1] + 1)
    )
    days = np.array(sorted(calendar), "datetime64[D]")
    # Some calendars list every Sunday, which is the weekday effect's to explain.
    weekdays = days.astype(int) % 7
    weekly = np.bincount(weekdays, minlength=7) >= 52 * (np.ptp(years) + 1)
    return days[~weekly[weekdays]].astype(int)


def _of_file(path: Path, dated: bool, date_order: str | None) -> np.ndarray:
    """The days in the column that has the most of them. The file needs no header."""
    table = files.load(path, [], [], None, None, Notes())
    columns = [pd.Series([name, *table.rows[k]], name=name).astype(str) for k, name in enumerate(table.names)]
    cells = max(columns, key=lambda own: own.map(dates.is_time if dated else str.isdecimal).sum())
    cells = cells[cells.str.contains(r"\d")]
    cells.index += 1
    read = times.to_times(cells, date_order, None, table.hints, Notes()) if len(cells) else None
    if read is None or read.dated != dated or read.step or np.isnan(read.days).all():
        form = "a date such as 2020-12-25" if dated else "a day number, as the counts have,"
        raise InputError(f"Found no holidays in {path}. Give {form} on each line.")
    if (unread := np.isnan(read.days) & (cells.index > 1)).any():
        raise InputError(
            f"Cannot read the holiday {cells[unread].iloc[0][:40]!r} in {path}. Write it like 2020-12-25."
        )
    return read.days[np.isfinite(read.days)]


def holidays_of(given: Any, days: np.ndarray, dated: bool, request: Request, notes: Notes) -> np.ndarray:
    """The holidays as whole days, for counts on these `days`. `given` is as `read` takes it."""
    first, last = int(days.min()), int(days.max())
    if _is_file(given):
        found = _of_file(Path(given), dated, request.date_order)
    elif isinstance(given, str) and dated:
        found = _of_country(given, first - WEEK, last + LONGEST_FORECAST + WEEK)
    elif isinstance(given, str) or not hasattr(given, "__iter__"):
        kinds = (
            "a country's code, or a file or a list of dates" if dated else "a file or a list of day numbers"
        )
        raise InputError(f"{option('holidays')} is {given!r}. For the times of these data, give {kinds}.")
    else:
        found = np.array([day_number(day, dated, "the holiday") for day in given])
    found = np.unique(found).astype(int)
    if among := int(((found >= first) & (found <= last)).sum()):
        notes.decisions.append(f"{among:,} holiday(s) fall within the table's times.")
    else:
        notes.warnings.append(
            "No holiday falls within the table's times, so what one does to the reports cannot be learnt."
        )
    return found
