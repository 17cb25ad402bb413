"""A table of regions and their populations."""

from pathlib import Path

from bayessir.reading import files, tables, values
from bayessir.reading.notes import Notes, key, tidy
from kalman.errors import InputError


def read_populations(path: Path) -> dict[str, float]:
    notes = Notes()
    table = files.load(path, ["population"], [], None, None, notes)
    numeric = [k for k in range(len(table.names)) if table.mostly(k, values.is_number)]
    textual = [k for k in range(len(table.names)) if k not in numeric]
    sizes = table.find("population") if len(numeric) != 1 else numeric[0]
    if sizes is None or not textual:
        raise InputError(f"{path} needs a column of names, and one of sizes named 'population'.")
    table = table.keeping(tables.each(table.rows[sizes], str.strip))
    table = table.keeping(tables.each(table.rows[textual[0]], lambda name: key(name) not in ("total", "sum")))
    names = [tidy(name) for name in table.rows[textual[0]]]
    if len(set(names)) < len(names) or not all(names):
        raise InputError(f"{path} has a blank or repeated name. Give each region once.")
    return dict(zip(names, values.to_numbers(table.column(sizes), None, table.separator, notes), strict=True))
