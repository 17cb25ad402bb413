"""A fit's summary for a terminal."""

from comparisons.reporting import render
from comparisons.reporting.fit import checks, tables


def summary(fits: tables.Fits) -> str:
    table = tables.side_by_side(fits)
    meaning = len(table.header) - 1
    parts = [
        render.as_bullets(checks.findings(fits)),
        render.in_parts(table, [meaning, *range(1, meaning)]),
        render.as_bullets(checks.details(fits)),
    ]
    return "\n\n".join(filter(None, parts))
