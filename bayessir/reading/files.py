"""A file, or a table in memory, as a grid of text whose index is the line number."""

import codecs
import collections
import csv
import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessir.reading.notes import Notes, key
from kalman.errors import InputError, unknown

LARGEST_FILE = 500_000_000  # bytes, and for a workbook the bytes unpacked
MOST_CELLS = 150_000_000
MOST_COLUMNS = 20_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gb18030",
    "cp949",
)
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_NOT_TEXT = {b"\xd0\xcf\x11\xe0": "an old or locked Excel file", b"%PDF": "a PDF", b"\x1f\x8b": "compressed"}
_SMALLER = "Keep only the rows and columns that you need."


def cell_text(value: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(value, str):
        return value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, pd.Period):
        value = value.end_time
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        return f"{number:.0f}" if number.is_integer() else np.format_float_scientific(number)
    return str(value)


def grid_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Each distinct value is converted once, which keeps long tables quick."""
    columns = {}
    for k in range(frame.shape[1]):
        try:
            codes, values = pd.factorize(frame.iloc[:, k], use_na_sentinel=False)
        except TypeError:
            codes, values = pd.factorize(frame.iloc[:, k].map(str))
        merged, texts = pd.factorize(np.array([cell_text(value) for value in values], object))
        columns[k] = pd.Categorical.from_codes(merged[codes], texts)
    return pd.DataFrame(columns, index=np.arange(1, len(frame) + 1))


def _decode(raw: bytes, names: Iterable[str], encoding: str | None, notes: Notes) -> str:
    head = raw[:2000]
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"The file is not valid {encoding} ({error}). Check --encoding.") from None
    # Code pages differ only in labels, so the right one is that in which the user's own labels appear.
    labels = [name.casefold() for name in names if not name.isascii()]

    def found(page: str) -> int:
        text = raw.decode(page, "replace").casefold() if labels else ""
        return sum(label in text for label in labels)

    page = max(_CODE_PAGES, key=found)
    notes.decisions.append(f"The file is not UTF-8, and was read as {page}; --encoding changes that.")
    return raw.decode(page, "replace")


def _separator(lines: Sequence[str]) -> str | None:
    """The separator that splits the most lines into one number of fields."""

    def agreeing(separator: str) -> int:
        rows = (
            next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)) for line in lines
        )
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    counts = {separator: agreeing(separator) for separator in _SEPARATORS}
    # A comma may be a decimal mark or prose, so any other separator that holds on most lines comes first.
    best = next(separator for separator, count in counts.items() if count >= 0.7 * max(counts.values()))
    return best if counts[best] >= max(2, len(lines) / 4) or len(lines) < 2 else None


def _read_text(text: str, notes: Notes) -> pd.DataFrame:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
    if "\0" in text or re.match(r"\s*(<[!?a-zA-Z]|\{|\[\s*[\[{])", text):
        raise InputError("The file is not a table of text. Save it as CSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    lines = text.split("\n")
    sample = [line for line in lines[:200] if line.strip()]
    if not sample:
        raise InputError("The file is empty. Give a table with a header row, times and counts.")
    separator = declared[1] if declared else _separator(sample)
    if separator is None:
        spaced = (
            sum(len(line.split()) > 1 for line in sample) > 0.7 * len(sample) and len(sample[0].split()) > 1
        )
        separator = "\t"
        if spaced:
            lines = ["\t".join(line.split()) for line in lines]
            text = "\n".join(lines)
    else:
        notes.decisions.append(f"Fields are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    width = max(line.count(separator) for line in lines) + 1
    if width > MOST_COLUMNS or width * len(lines) > MOST_CELLS:
        limits = f"The limits are {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells."
        raise InputError(f"The table has {len(lines):,} lines of up to {width:,} fields. {limits} {_SMALLER}")
    del lines
    try:
        # A first line of full width tells pandas the table's, and makes the index the line number.
        grid = pd.read_csv(
            io.BytesIO((separator * (width - 1) + '""\n' + text).encode()),
            sep=separator,
            header=None,
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        cause = str(error).strip().rpartition("error: ")[2]
        raise InputError(
            f"The table is malformed ({cause}). Look there for a quote that is not closed."
        ) from None
    return grid.iloc[1:].set_axis(range(width), axis=1).rename_axis(columns=separator)


def _read_workbook(raw: bytes, names: Sequence[str], sheet: str | None, notes: Notes) -> pd.DataFrame:
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > LARGEST_FILE:
            raise InputError(f"The workbook unpacks to over {LARGEST_FILE // 10**6} MB. {_SMALLER}")
        with (
            warnings.catch_warnings(action="ignore"),
            pd.ExcelFile(io.BytesIO(raw), engine="openpyxl") as book,
        ):
            options: dict[str, Any] = {
                "header": None,
                "dtype": object,
                "keep_default_na": False,
                "na_values": [],
            }
            tops = {name: book.parse(name, nrows=40, **options) for name in book.sheet_names}
            chosen = _choose_sheet(tops, names, sheet)
            grid = grid_of(book.parse(chosen, **options))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers meet
        raise InputError(
            f"The file is not a readable xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    notes.decisions.append(f"Read the sheet {chosen!r}.")
    return grid


def _choose_sheet(tops: dict[str, pd.DataFrame], names: Sequence[str], sheet: str | None) -> str:
    if sheet is not None:
        matches = [name for name in tops if name == sheet] or [
            name for name in tops if key(name) == key(sheet)
        ]
        if not matches:
            raise unknown("sheet", sheet, tops)
        return matches[0]
    tables = [name for name, top in tops.items() if min(top.shape) > 1] or list(tops)[:1]
    named = [name for name in tables if set(map(key, names)) & set(map(key, tops[name].to_numpy().flat))]
    if len(named or tables) > 1:
        raise InputError(
            f"The workbook has several tables: {', '.join(map(repr, named or tables))}. Choose with --sheet."
        )
    return (named or tables)[0]


def load(
    path: Path, names: Sequence[str], sheet: str | None, encoding: str | None, notes: Notes
) -> pd.DataFrame:
    """`names` are the columns and values that the user asked for. The columns' name is the separator."""
    too_large = InputError(f"{path} is larger than the limit of {LARGEST_FILE // 10**6} MB. {_SMALLER}")
    try:
        size = path.stat().st_size
        if size > LARGEST_FILE:
            raise too_large
        with path.open("rb") as file:
            raw = file.read(size or LARGEST_FILE + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the path of a CSV, TSV or xlsx file."
        ) from None
    if len(raw) > LARGEST_FILE:
        raise too_large
    if raw.startswith(b"PK\x03\x04"):
        return _read_workbook(raw, names, sheet, notes)
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"{path} is {kind}. Save it as CSV or xlsx.")
    if sheet is not None:
        raise InputError(f"{path} is text, and has no sheets. Leave out --sheet.")
    return _read_text(_decode(raw, names, encoding, notes), notes)
