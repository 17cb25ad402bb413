"""`fit --model A,B`: the models to fit, and their comparison."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from bayessir.common import storage
from bayessir.methods import METHODS
from bayessir.model import MODELS, Model
from comparisons.reporting import render
from comparisons.reporting.document import Document
from comparisons.reporting.fit.tables import Fits

TABLE = "model-comparison.csv"


def each(arguments: Namespace, build: Callable[[Namespace], Model]) -> list[Model]:
    """A model for each name. A --prior or --fix that only some of them have goes to those."""
    names = (arguments.model or "").split(",")
    if len(names) == 1:
        return [build(arguments)]

    def built(name: str, kept: Callable[[str], bool]) -> Model:
        values = {flag: list(filter(kept, getattr(arguments, flag))) for flag in ("prior", "fix")}
        return build(Namespace(**vars(arguments) | values | {"model": name}))

    plain = {name: built(name, lambda text: False) for name in names}

    def owners(text: str) -> list[str]:
        """What none has goes to all, to be refused."""
        return [
            k for k, model in plain.items() if model.parameters_called(text.partition("=")[0].strip())
        ] or names

    return [built(name, lambda text, name=name: name in owners(text)) for name in names]  # type: ignore[misc]


def write_table(table: pd.DataFrame, folder: Path) -> None:
    render.write_csv(table.reset_index(), folder / TABLE)


def redraw(table: pd.DataFrame, fits: Mapping[str, Fits], folder: Path) -> Document:
    from comparisons.reporting.fit import choice  # with it comes Matplotlib

    document = choice.document(table, fits)
    render.write_html(document, folder / "report.html")
    return document


def stored_table(folder: Path) -> pd.DataFrame:
    from comparisons.reporting.fit import choice

    try:
        table = pd.read_csv(folder / TABLE, index_col="model").astype(choice.COLUMNS)
    except (ValueError, KeyError) as error:
        raise storage.damaged(folder / TABLE, error) from None
    if table.empty or not (set(table.index) <= set(MODELS) and set(table["method"]) <= set(METHODS)):
        raise storage.damaged(folder / TABLE, "it names an unknown model or method")
    return table
