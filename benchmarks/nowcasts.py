"""How often intervals hold a simulated covariate's effect, and the final counts of the last three days."""

import warnings

import numpy as np
import pandas as pd

import bayessir
from benchmarks.timing import show

_DAYS, _DELAYS = 35, [0.3, 0.3, 0.2, 0.2]
_RUNS = {"auto": (200, {}), "nuts": (100, {"draws": 300, "tune": 300})}
MODEL = bayessir.sir(
    1e7,
    observe="incidence",
    covariates=["closed"],
    outliers=False,
    beta="LogNormal(mu=-1.2, sigma=0.1)",
    i0="LogNormal(mu=6, sigma=0.5)",
    effect_closed="Normal(mu=-0.3, sigma=0.3)",
    dispersion="LogNormal(mu=-4.5, sigma=0.5)",
    **{"gamma": 0.2, "fraction": 0.3, "delay": 5, "noise_beta": 0.05, "noise_gamma": 0.05},
)


def ranks(method: str, replicate: int, **options: int) -> tuple[list[float], bool]:
    """Where the truth lies among the draws, from 0 to 1, and whether the fit passed its checks."""
    closed, rng = 1.0 * (np.arange(_DAYS + 1) >= 15), np.random.default_rng(replicate)
    truth = bayessir.simulate(MODEL, _DAYS, seed=replicate, inputs={"closed": closed}).isel(replicate=0)
    final = truth["observed"].values[:, 0].astype(int)
    so_far = rng.multinomial(final, _DELAYS).cumsum(axis=1)
    rows = [(day, day + age, n, closed[day]) for day, own in enumerate(so_far) for age, n in enumerate(own)]
    table = pd.DataFrame(rows, columns=["day", "known", "cases", "closed"])
    data = bayessir.read(
        table, "incidence", time="day", reported="known", as_of=_DAYS, settled=3, covariates="closed"
    )
    with warnings.catch_warnings(action="ignore", category=bayessir.FitWarning):
        fit = bayessir.fit(MODEL, data, method, seed=replicate, **options)
    effect = fit["posterior"]["effect_closed"] < truth["parameters"].sel(parameter="effect_closed")
    draws = np.concatenate(fit["predictions"]["incidence"].values)
    # Ties between whole numbers are broken at random.
    counts = (draws < final[-3:]).mean(axis=0) + rng.random(3) * (draws == final[-3:]).mean(axis=0)
    return [float(effect.mean()), *counts], fit.attrs["status"] == "ok"


def main() -> None:
    for method, (count, options) in _RUNS.items():
        found, passed = zip(*(ranks(method, k, **options) for k in range(count)), strict=True)
        show(f"{method}, {count} outbreaks", f"{count - sum(passed)} failed their checks, and are counted")
        for name, columns in (("the effect", slice(1)), ("nowcasts", slice(1, None))):
            held = [
                (np.abs(np.array(found)[:, columns] - 0.5) < level / 2).mean(axis=1) for level in (0.5, 0.95)
            ]
            texts = (f"{own.mean():.1%} ± {own.std() / np.sqrt(count):.1%}" for own in held)
            show(f"  {name}", "50% intervals hold {}, 95% intervals {}".format(*texts))
