"""Real outbreaks that come with the package."""

import warnings
from typing import TYPE_CHECKING, Any

from bayessir.common.wording import FitWarning, option
from kalman.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray as xr

    from bayessir.model.definition import Model

EXAMPLES = {
    "boarding-school": "influenza among 763 boys in 1978 (British Medical Journal, 4 March 1978)",
    "consett": "measles in Consett, England, in 1948 (from King and Ionides' course on pomp)",
}
_IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
_MEASLES_BY_WEEK = (
    0, 0, 2, 0, 3, 0, 1, 0, 2, 4, 2, 4, 7, 34, 35, 22, 18, 75, 43, 47, 44,
    63, 49, 17, 19, 16, 1, 2, 0, 1, 1, 1, 1, 1, 4, 1, 0, 1, 0, 0, 0, 0,
)  # fmt: skip


def _boarding_school() -> tuple["Model", "xr.Dataset"]:
    import pandas as pd

    from bayessir import read, sir

    counts = pd.Series([None, *_IN_BED], pd.date_range("1978-01-21", periods=15), float, "prevalence")
    priors = {"beta": "Normal(2, 1)", "gamma": "Normal(0.4, 0.5)", "dispersion": "Exponential(5)"}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # its source cuts them at 0 too
        model = sir(763, i0=1, **priors)
    return model, read(counts, "prevalence").assign_attrs(starts_at_first_time=1)


def _susceptible(m: Any) -> Any:
    return m.eta * m.N


def _infectious_share(m: Any) -> Any:
    return m.I / m.N


def _reproduction(m: Any) -> Any:
    return m.beta / m.gamma


def _consett() -> tuple["Model", "xr.Dataset"]:
    import pandas as pd

    from bayessir import Flow, Model, Stream, read

    model = Model(
        {"S": _susceptible, "I": 1, "R": None},
        [
            Flow("S", "I", "beta", contact=_infectious_share, noise="binomial"),
            Flow("I", "R", "gamma", noise="binomial"),
        ],
        [Stream("incidence", flow=("I", "R"), partial=True, outliers=False)],
        {
            "N": 38_000,
            "beta": "LogNormal(0, 1)",
            "gamma": 2 / 7,
            "eta": "Uniform(0, 1)",
            "fraction_incidence": "Uniform(0, 1)",
            "dispersion_incidence": 1 / 10,
        },
        name="consett",
        integrator="euler-multinomial",
        summaries={"R0": _reproduction},
        ranges={"eta": (0, 1)},
    )
    days = range(7, 7 * len(_MEASLES_BY_WEEK) + 1, 7)
    weeks = read(pd.Series(_MEASLES_BY_WEEK, days, float, "incidence"), "incidence", zeros="real")
    # The outbreak starts on day 0, where nothing is observed.
    return model, weeks.reindex(time=[0, *days], fill_value={"period": 1}).assign_attrs(
        starts_at_first_time=1
    )


def example(name: str = "boarding-school") -> tuple["Model", "xr.Dataset"]:
    """Load a real outbreak that comes with the package, with a model for it.

    Parameters
    ----------
    name
        One of these:

        - "boarding-school": boys in bed with influenza on each day from 22 January 1978. The model is that of
          the Stan case study by Grinsztajn and others: one case on the day before the first count, and
          negative-binomial counts.
        - "consett": weekly reports of measles in 1948, with the model of King and Ionides' course on pomp.
          Whole people move from one first case, and the share `eta` is susceptible. Time is in days from the
          start of week 1. The course has no priors, so those are ours.

    Returns
    -------
    tuple[Model, xarray.Dataset]
        (model, data), ready for `fit(model, data)`. The data are a Dataset as `read` gives it, with
        `observed` (time, stream) in people.
    """
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    return _consett() if name == "consett" else _boarding_school()


def as_another(model: "Model", name: str | None) -> "Model":
    """The built-in model called `name`, with the streams of an example's model and the priors that it set."""
    from bayessir.model import catalogue

    if name is None or name == model.name:
        return model
    if model._options is None:
        raise InputError(f"The example {model.name} has a model of its own. Leave out {option('model')}.")
    own: dict[str, Any] = {k: value for k, value in model.parameters.items() if k not in model._defaults}
    return catalogue.build(name, model.parameters["N"], observe=list(model.streams), **own)
