"""A report as a list of blocks, whatever it is rendered to. All text in them is plain text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Findings:
    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Table:
    """`links` gives, for each row, the relative address that its first cell leads to."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    links: Sequence[str] = ()


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure. `name` is its file's, and the caption says how to read it.

    half: it is narrow, so two stand side by side, and a phone shows it whole.
    """

    name: str
    figure: Any
    caption: str
    half: bool = False


@dataclass(frozen=True)
class Tile:
    """A small plot of 240 by 130 units: SVG paths as (style, path), and labels as (x, y, anchor, text)."""

    title: str
    note: str
    shapes: Sequence[tuple[str, str]]
    labels: Sequence[tuple[int, int, str, str]]


@dataclass(frozen=True)
class Gallery:
    """Tiles, as many abreast as the page has room for."""

    caption: str
    tiles: Sequence[Tile]


Block = Heading | Paragraph | Findings | Code | Table | Picture | Gallery


@dataclass(frozen=True)
class Document:
    """If `folded`, each section with a heading is shut until the reader opens it."""

    title: str
    subtitle: str
    blocks: Sequence[Block]
    folded: bool = False

    @property
    def sections(self) -> list[tuple[str, list[Block]]]:
        """Each heading's text and the blocks under it. The opening has no heading."""
        found: list[tuple[str, list[Block]]] = [("", [])]
        for block in self.blocks:
            if isinstance(block, Heading):
                found.append((block.text, []))
            else:
                found[-1][1].append(block)
        return found


NONE = "–"


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return NONE
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e10 else f"{value:.{digits}g}"


def with_interval(median: float, lower: float, upper: float) -> str:
    return f"{number(median)} ({number(lower)} to {number(upper)})"


def with_error(value: float, error: float) -> str:
    """To the error's first digit, or its second where the first is 1."""
    if not (0 < error < 1e9 and math.isfinite(value)):
        return number(value)
    decimals = max(0, -math.floor(math.log10(error / 2)))
    return number(value) if decimals > 9 else f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def percent(value: float, error: float = math.nan) -> str:
    if math.isnan(value):
        return NONE
    # All hits, or all misses, have no scatter, and "± 0" would claim a certainty that they lack.
    if not error > 0:
        return f"{value:.1%}"
    places = 1 if error >= 0.0005 else 2
    return f"{100 * value:.{places}f} ± {error:.{places}%}"


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return NONE
    scale, unit = (1e6, "µs") if seconds < 0.995e-3 else (1e3, "ms") if seconds < 0.995 else (1, "s")
    return f"{number(seconds * scale, 2)} {unit}"


def listing(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
