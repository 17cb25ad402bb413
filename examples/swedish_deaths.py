"""Recovers Table I of Liu, Hendeby and Gustafsson (2022) from Sweden's daily deaths.

    python examples/swedish_deaths.py FILE

FILE has the columns `date` and `deaths`, as published by Folkhälsomyndigheten. The result is a curve fit, and
not the epidemiology of COVID-19.
"""

import argparse

import pandas as pd

import bayessir
import kalman

DAYS = 150


def fit_table(path: str) -> dict[str, float]:
    deaths = bayessir.read(path, "deaths")["observed"].sel(stream="deaths").to_pandas().dropna()
    # Equation (9): a centred 7-day mean, with zeros before the first death.
    days = pd.date_range(deaths[deaths > 0].index.min() - pd.Timedelta(days=3), periods=DAYS + 6)
    daily = deaths.reindex(days)
    daily.iloc[:3] = 0
    smooth = daily.rolling(7, center=True).mean().iloc[3:-3]
    # With no process noise, one fixed sd and flat priors, the posterior mode is the least-squares fit.
    flat = {
        name: bayessir.Prior("LogNormal", mu=mu, sigma=2)
        for name, mu in (("beta", -1), ("gamma", -3), ("i0", 11), ("fraction", -11))
    }
    stream = bayessir.Stream("deaths", "I", likelihood="normal", partial=True)
    model = bayessir.sir(1e7, observe=stream, noise="none", integrator="euler", sd=1, **flat)
    estimate = bayessir.fit(model, smooth.to_numpy())["estimate"]
    return estimate["parameter_quantiles"].sel(quantile=0.5).to_pandas().to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file")
    try:
        found = fit_table(parser.parse_args().file)
    except kalman.InputError as error:
        parser.exit(2, f"{error}\n")
    for name, printed in (
        ("beta", 0.2256),
        ("gamma", 0.0237),
        ("i0", 109_000),
        ("fraction_deaths", 1.4583e-5),
    ):
        print(f"{name:<16}{found[name]:<12.4g}printed: {printed:g}")
