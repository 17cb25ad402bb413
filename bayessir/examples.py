"""Real outbreaks that come with the package."""

from typing import TYPE_CHECKING, Any

from kalman.errors import unknown

if TYPE_CHECKING:
    import xarray as xr

    from bayessir.model.definition import Model

EXAMPLES = {"boarding-school": "influenza among 763 boys in 1978 (British Medical Journal, 4 March 1978)"}
_IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)


def example(name: str = "boarding-school") -> tuple["Model", "xr.Dataset"]:
    """A model and its data, ready for `fit`.

    "boarding-school": boys in bed on each day from 22 January 1978, with the set-up of the Stan case study by
    Grinsztajn and others: one case the day before the first count, and negative-binomial counts.
    """
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    import pandas as pd

    from bayessir import read, sir

    counts = pd.Series([None, *_IN_BED], pd.date_range("1978-01-21", periods=15), float, "prevalence")
    priors = {"beta": "Normal(2, 1)", "gamma": "Normal(0.4, 0.5)", "dispersion": "Exponential(5)"}
    return sir(763, i0=1, **priors), read(counts, "prevalence").assign_attrs(starts_at_first_time=1)


def as_another(model: "Model", name: str | None) -> "Model":
    """An example's streams and its own priors, in the built-in model of this name."""
    from bayessir.model import catalogue

    if name is None or name == model.name:
        return model
    own: dict[str, Any] = {k: value for k, value in model.parameters.items() if k not in model._defaults}
    return catalogue.build(name, model.parameters["N"], observe=list(model.streams), **own)
