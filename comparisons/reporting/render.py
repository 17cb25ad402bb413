"""Documents and tables as HTML, Markdown, text and CSV. Users' text stays text in each."""

import base64
import functools
import heapq
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from bayessir.common import storage
from bayessir.fitting import WIDTH
from comparisons.reporting.document import (
    Block,
    Code,
    Document,
    Findings,
    Gallery,
    Heading,
    Paragraph,
    Picture,
    Table,
)
from comparisons.running import folders
from kalman.errors import InputError

_MARK = "<!-- Written by `bayessir report --markdown`, which replaces it. -->"
_EXACT_COLOURS = 32


@functools.cache
def _macros() -> Any:
    import jinja2

    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source).module


def _with_palette(image: Image.Image, colours: int) -> Image.Image:
    """The commonest colours stay exact, or a pale green band could come out blue."""
    rough = image.quantize(colours - _EXACT_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    palette, indices = rough.getpalette() or [], np.array(rough)
    codes = np.asarray(image.convert("RGBX")).view(">u4")[..., 0]
    for _, colour in heapq.nlargest(_EXACT_COLOURS, image.getcolors(codes.size) or []):
        indices[codes == int.from_bytes([*colour, 255])] = len(palette) // 3  # type: ignore[misc]
        palette += colour  # type: ignore[arg-type]
    small = Image.fromarray(indices)
    small.putpalette(palette)
    return small


def _png(picture: Picture, dpi: int, colours: int) -> bytes:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    # savefig would draw the figure twice, once only to lay it out.
    picture.figure.set(dpi=dpi, facecolor="white")
    canvas, small = FigureCanvasAgg(picture.figure), io.BytesIO()
    canvas.draw()
    _with_palette(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), colours).save(
        small, "png"
    )
    return small.getvalue()


def _write(path: Path, text: str) -> Path:
    folders.make(path.parent)
    storage.write_bytes(path, text.encode(errors="replace"))
    return path


def write_html(document: Document, path: Path) -> Path:
    return _write(
        path, _macros().page(document, lambda picture: base64.b64encode(_png(picture, 130, 256)).decode())
    )


def as_fragment(table: Table) -> str:
    return str(_macros().table(table))


def as_text(table: Table) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def in_parts(table: Table, order: Sequence[int], labels: int = 1) -> str:
    """The columns in this order, in as many tables as fit the width. Each starts with the `labels` first."""

    def text(columns: Sequence[int]) -> str:
        header, *rows = ([row[k] for k in (*range(labels), *columns)] for row in (table.header, *table.rows))
        return as_text(Table("", header, rows))

    parts: list[list[int]] = [[]]
    for column in order:
        if parts[-1] and max(map(len, text([*parts[-1], column]).splitlines())) > WIDTH:
            parts.append([])
        parts[-1].append(column)
    return "\n\n".join([textwrap.fill(table.caption, WIDTH), *map(text, parts)])


def as_bullets(sentences: Iterable[str]) -> str:
    """A date stays on one line with its count, and a flag with its value."""
    wrapper = textwrap.TextWrapper(WIDTH, "- ", "  ", break_on_hyphens=False)
    tied = (re.sub(r"(--[\w-]+|\d(?= \()) ", "\\1\0", sentence) for sentence in sentences)
    return "\n".join(map(wrapper.fill, tied)).replace("\0", " ")


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&$~]|\b_|_\b", lambda match: "\\" + match[0], " ".join(text.split()))


def _markdown(block: Block, folder: Path) -> str:
    if isinstance(block, Heading | Paragraph):
        return _escaped(block.text)
    if isinstance(block, Findings):
        return "\n".join(f"- {_escaped(item)}" for item in block.items)
    if isinstance(block, Code):
        return "\n".join(f"    {line}" for line in block.text.splitlines())
    if isinstance(block, Gallery):
        return "\n".join(f"- {_escaped(tile.title)}: {_escaped(tile.note)}" for tile in block.tiles)
    if isinstance(block, Picture):
        storage.write_bytes(folder / f"{block.name}.png", _png(block, 85, 128))
        return f"![{block.name}]({block.name}.png)\n\n{_escaped(block.caption)}"
    rows = [[_escaped(cell) for cell in row] for row in (block.header, *block.rows)]
    for row, link in zip(rows[1:], block.links, strict=False):
        row[0] = f"[{row[0]}]({link}/README.md)"
    rows.insert(1, ["---"] * len(block.header))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) + f"\n\n{_escaped(block.caption)}"


def _check_folder(folder: Path) -> None:
    page = folder / "README.md"
    ours = page.is_file() and page.read_bytes().startswith(_MARK.encode())
    if not ours and (
        page.exists()
        or any((folder / name).exists() for name in ("metrics.csv", "verdicts.csv"))
        or any(folder.glob("*.png"))
    ):
        raise InputError(
            f"{folder} holds a README.md, pictures or metrics of its own. Give --markdown another folder."
        )


def write_markdown(document: Document, folder: Path) -> Path:
    _check_folder(folder)
    folders.make(folder)
    parts = [_MARK, f"# {_escaped(document.title)}", _escaped(document.subtitle)]
    for k, (heading, blocks) in enumerate(document.sections):
        body = [_markdown(block, folder) for block in blocks]
        if heading and document.folded:
            parts += ["## Contents"] * (k == 1)
            parts += [f"<details><summary>{html.escape(heading)}</summary>", *body, "</details>"]
        else:
            parts += [f"## {_escaped(heading)}"] * bool(heading) + body
    return _write(folder / "README.md", "\n\n".join(parts) + "\n")


def as_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell

    texts = {name: frame[name].map(inert) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    return frame.assign(**texts).to_csv(index=False, lineterminator="\n", float_format="%.12g")


def write_csv(frame: pd.DataFrame, path: Path) -> Path:
    return _write(path, as_csv(frame))
