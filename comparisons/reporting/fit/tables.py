"""summary.csv and forecast.csv, from fits by method."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from comparisons.reporting.document import NONE, Table, number
from comparisons.scoring.forecasts import HUB_QUANTILES

Fits = Mapping[str, xr.DataTree]
_SUMMARY = [
    "method",
    "parameter",
    "mean",
    "sd",
    "q2.5",
    "q97.5",
    "r_hat",
    "ess_bulk",
    "divergences",
    "status",
    "draws",
    "seconds",
]


def parameters(fit: xr.DataTree, group: str = "posterior") -> dict[str, np.ndarray]:
    """Draws (chain, draw) of each parameter and summary."""
    return (
        {str(name): v.values for name, v in fit[group].data_vars.items() if v.ndim == 2}
        if group in fit.children
        else {}
    )


def good(fits: Fits) -> Fits:
    return {method: fit for method, fit in fits.items() if fit.attrs["status"] == "ok"}


def origin(fit: xr.DataTree) -> int:
    """The position of the data's last day."""
    data = fit["constant_data"]
    return int(data.attrs.get("origin", np.flatnonzero(data["observed"].notnull().any("stream"))[-1]))


def summary(fits: Fits) -> pd.DataFrame:
    rows = []
    for method, fit in fits.items():
        estimate = fit["estimate"]
        shared = {
            "method": method,
            **{name: fit.attrs[name] for name in ("status", "draws")},
            "seconds": float(estimate["seconds"]),
        }
        for name, draws in parameters(fit).items():
            with np.errstate(all="ignore"):
                row = dict(
                    zip(
                        _SUMMARY[1:6],
                        [name, draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])],
                        strict=True,
                    )
                )
            if fit.attrs["draws"] == "mcmc":
                from bayessir.convergence import convergence

                r_hat, ess = convergence(draws[..., None])
                row |= {"r_hat": r_hat[0], "ess_bulk": ess[0], "divergences": float(estimate["divergences"])}
            rows.append(shared | row)
        if not parameters(fit):
            rows.append(shared)
    return pd.DataFrame(rows, columns=_SUMMARY)


def side_by_side(table: pd.DataFrame) -> Table:
    methods = list(dict.fromkeys(table["method"]))
    cells = {
        (row[0], row[1]): f"{number(row[2])} ({number(row[4])} to {number(row[5])})"
        for row in table.itertuples(index=False)
    }
    rows = [
        [name, *(cells.get((method, name), NONE) for method in methods)]
        for name in dict.fromkeys(table["parameter"].dropna())
    ]
    rows.append(["status", *(table.loc[table["method"] == method, "status"].iloc[0] for method in methods)])
    return Table(
        "Mean and 95% interval of each parameter. Rates are per day, delays in days and i0 in people.",
        ["parameter", *methods],
        rows,
    )


def hub_forecast(fits: Fits) -> pd.DataFrame:
    """The hubverse's long layout, for the good fits. The horizon is in days from the end of the data."""
    rows = []
    for method, fit in good(fits).items():
        for stream, draws in fit["predictions"].data_vars.items() if "predictions" in fit.children else []:
            last = fit["constant_data"]["time"].values[origin(fit)]
            for end, values in zip(
                draws[f"{stream}_time"].values, np.concatenate(draws.values).T, strict=True
            ):
                dated = end.dtype.kind == "M"
                days = int((end - last) / np.timedelta64(1, "D") if dated else end - last)
                times = [str(time)[:10] if dated else time for time in (last, end)]
                quantiles = np.nanquantile(values, HUB_QUANTILES)
                rows += [
                    (method, times[0], stream, days, times[1], "quantile", *pair)
                    for pair in zip(HUB_QUANTILES, quantiles, strict=True)
                ]
    return pd.DataFrame(
        rows,
        columns=[
            "model_id",
            "reference_date",
            "target",
            "horizon",
            "target_end_date",
            "output_type",
            "output_type_id",
            "value",
        ],
    )
