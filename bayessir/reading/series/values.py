"""A column of text as numbers."""

import re

import numpy as np
import pandas as pd

from bayessir.common.wording import option
from bayessir.reading.notes import Notes, some, tidy
from kalman.errors import InputError

_MISSING = {
    *(
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "nat",
        "null",
        "none",
        "\\n",
        "x",
        "?",
        "*",
    ),
    *("-", "--", "---", "–", "—", "−", ".", "..", "...", ":", "nd", "n.d.", "n/d", "nr", "k.a.", "(blank)"),
    *("missing", "unknown", "not available", "not reported", "no data", "suppressed"),
}
_SUPPRESSED = re.compile(r"[<≤]=? ?\d+")
_UNDETECTED = re.compile(
    r"[<≤].*|(below|under|less than) .*|b?(lod|loq|lloq|dl|mdl|ql)|bl[dq]|n\.?[dq]\.?"
    r"|(not?n?|un)[ -]?(detect|quantif).*|neg(ative)?|trace",
    re.IGNORECASE,
)
_OWN_LIMIT = re.compile(
    r"(?:[<≤]=?|below|under|less than) *(?:[a-z]+ *[(=:]? *)?(\d[\d.,' ]*(?:e[+-]?\d+)?)\)?[^\d]*",
    re.IGNORECASE,
)
_BROKEN = re.compile(r"#[^a-z\s]+[!?]$|###|=|Err:\d")
_MOST_NAMED = 20
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eE][+-]?\d+)?")


def _cleaned(text: str) -> str:
    return tidy(text).replace("−", "-").replace("’", "'")


def is_missing(text: str) -> bool:
    """Whether a cell is blank, marks a missing value such as "n/a", or hides a small count such as "<5"."""
    return tidy(text).casefold() in _MISSING or bool(_SUPPRESSED.fullmatch(tidy(text)))


def is_number(text: str) -> bool:
    """Whether a cell is written as a number, with any decimal and thousands marks."""
    return bool(_NUMBER.fullmatch(_cleaned(text).rstrip("*†")))


def is_broken(text: str) -> bool:
    """Whether a spreadsheet failed to work the cell out."""
    return bool(_BROKEN.match(tidy(text))) and not is_missing(text)


def _as_measured(text: str) -> str:
    """Without a percent sign. A value under the limit of detection gives the limit that it names, or 0."""
    if not _UNDETECTED.fullmatch(text):
        return text.rstrip("%‰ ")
    limit = _OWN_LIMIT.fullmatch(text)
    return limit[1].strip() if limit else "0"


def is_measurement(text: str) -> bool:
    """Whether a cell is a number, a percentage, or a note that the value was too low to detect."""
    return is_number(_as_measured(_cleaned(text)))


def _grouped(text: str, marks: str) -> bool:
    """Whether the marks fall where thousands marks would, in the Western or the Indian way."""
    return bool(
        re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(([{marks}]\d{{3}})*|([{marks}]\d\d)+)[{marks}]\d{{3}}", text)
    )


def _decimal_mark(texts: list[str], name: str, separator: str | None, measured: bool, notes: Notes) -> str:
    other = {".": ",", ",": "."}
    proven, doubtful = {}, {}
    for text in texts:
        marks = re.findall("[.,]", text)
        if len(set(marks)) > 1 or (len(marks) == 1 and not _grouped(text, ".,")):
            proven[marks[-1]] = text
        elif len(marks) > 1:
            proven[other[marks[0]]] = text
        elif marks:
            doubtful[marks[0]] = text
    if len(proven) == 1 or not (proven or doubtful):
        return next(iter(proven), ".")
    examples = " and ".join(map(repr, (proven or doubtful).values()))
    if not proven and len(doubtful) == 1:
        plain = [text for text in texts if text.isdigit()]
        mark, small = next(iter(doubtful)), all(len(text) < 4 for text in plain)
        if measured and mark == ("," if separator == ";" else "."):
            notes.decisions.append(
                f"In {name!r}, {examples} was read with a decimal mark; {option('decimal')} changes that."
            )
            return mark
        if small and (separator != ";" if mark == "," else separator == ";" and plain):
            notes.decisions.append(
                f"In {name!r}, {examples} was read with a thousands mark; {option('decimal')} changes that."
            )
            return other[mark]
    raise InputError(
        f"In the column {name!r}, {examples} could have a decimal mark or a thousands mark. "
        f"Say which is the decimal mark, with {option('decimal', 'point')} or {option('decimal', 'comma')}."
    )


def _value(text: str, decimal: str) -> float:
    digits, _, exponent = text.lower().partition("e")
    if exponent and not {".", ","} <= set(digits):
        digits, decimal = digits.replace(",", "."), "."
    whole, _, fraction = digits.partition(decimal)
    marks = "' " + {".": ",", ",": "."}[decimal]
    whole = re.sub(f"[{marks}]", "", whole) if _grouped(whole, marks) else whole
    try:
        return float(f"{whole}.{fraction}0e{exponent or 0}")
    except ValueError:
        return np.nan


def _no_numbers(cells: pd.Series, measured: bool) -> InputError:
    named = [(line, _cleaned(text)[:40]) for line, text in cells.iloc[:_MOST_NAMED].items()]
    (line, text), others = named[0], [f"line {line} ({text!r})" for line, text in named[1:]]
    more = f" and {len(cells) - len(named):,} more" if len(cells) > len(named) else ""
    fix = f"Correct {'each' if others else 'it'}, or leave it blank if it is missing."
    if "%" in text and not measured:
        fix, others = "Give counts, not rates, or observe a rate as the kind proxy.", []
    elif any(text.startswith("=") for _, text in named):
        fix += " A formula has no value until a spreadsheet program has calculated and saved it."
    also = f" Nor is {', '.join(others)}{more}." if others else ""
    what = "number" if measured else "count"
    return InputError(f"Line {line}, column {cells.name!r}: {text!r} is not a {what}.{also} {fix}")


def to_numbers(
    cells: pd.Series,
    decimal: str | None,
    separator: str | None,
    notes: Notes,
    measured: bool = False,
    limits: bool = False,
) -> np.ndarray:
    """Read a column as numbers, with NaN for the usual marks of a missing value. Other text is an error.

    `measured` values are no counts: they may be percentages, or below a limit of detection, which gives 0.
    With `limits`, a cell such as "<20" gives minus its limit instead, and a negative value gives 0.
    """
    name, (codes, distinct) = str(cells.name), pd.factorize(cells)
    texts = [_as_measured(_cleaned(text)) if measured else _cleaned(text) for text in distinct]
    numeric = {k: text.rstrip("*† ") for k, text in enumerate(texts) if is_number(text)}
    decimal = decimal or _decimal_mark(
        [t for t in numeric.values() if "e" not in t.lower()], name, separator, measured, notes
    )
    values = np.array([_value(numeric[k], decimal) if k in numeric else np.nan for k in range(len(texts))])
    wrong = np.array(
        [not (abs(value) < 1e15 or is_missing(t)) for value, t in zip(values, texts, strict=True)]
    )
    if wrong.any():
        raise _no_numbers(cells[wrong[codes]], measured)
    if marks := [repr(text) for text in texts if text and is_missing(text)]:
        censored = any(_SUPPRESSED.fullmatch(text) for text in texts)
        (notes.warnings if censored else notes.decisions).append(
            f"In {name!r}, read as missing: {some(marks)}."
        )
    under = np.array([measured and bool(_UNDETECTED.fullmatch(_cleaned(text))) for text in distinct], bool)
    values = np.where(under, -values, np.maximum(values, 0)) if limits else np.where(under, 0, values)
    return values[codes]
