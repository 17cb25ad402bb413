"""A fit's summary for a terminal."""

import textwrap
from collections.abc import Sequence

from bayessir.printing import WIDTH
from comparisons.reporting import render
from comparisons.reporting.document import Table
from comparisons.reporting.fit import checks, tables


def _text(table: Table, columns: Sequence[int]) -> str:
    header, *rows = ([row[k] for k in columns] for row in (table.header, *table.rows))
    return render.as_text(Table("", header, rows))


def in_parts(table: Table, order: Sequence[int]) -> str:
    """The columns in this order, in as many tables as fit the width. Each starts with the first column."""
    parts = [[0]]
    for column in order:
        if len(parts[-1]) > 1 and max(map(len, _text(table, [*parts[-1], column]).splitlines())) > WIDTH:
            parts.append([0])
        parts[-1].append(column)
    return "\n\n".join([textwrap.fill(table.caption, WIDTH), *(_text(table, part) for part in parts)])


def summary(fits: tables.Fits) -> str:
    table = tables.side_by_side(fits)
    meaning = len(table.header) - 1
    parts = [
        render.as_bullets(checks.findings(fits)),
        in_parts(table, [meaning, *range(1, meaning)]),
        render.as_bullets(checks.details(fits)),
    ]
    return "\n\n".join(filter(None, parts))
