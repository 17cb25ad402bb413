"""Initializes three Swedish counties on 6 March 2020, as Runvik and others (2020) do.

    python examples/swedish_counties.py FILE

FILE has daily new cases, with a `date` column and one for each county, as published by Folkhälsomyndigheten.
The rates are our own choices, so the numbers show the method and are no estimate of that outbreak.
"""

import argparse

import numpy as np
import pandas as pd

import bayessir
import kalman

COUNTIES = ("Stockholm", "Skåne", "Västra Götaland")
FIRST, DAY, LAST = "2020-02-04", "2020-03-06", "2020-03-12"


def initialize(path: str) -> pd.DataFrame:
    model = bayessir.sources.initialization(model_sd=2**0.5, sd_cases=0.5**0.5)
    day = (pd.Timestamp(DAY) - pd.Timestamp(FIRST)).days
    options = {
        "rts": {"initial_mean": np.zeros(5), "initial_cov": 100 * np.eye(5)},
        "nnls": {"day": day},
        "nls": {"day": day},
    }
    rows = []
    for county in COUNTIES:
        new = bayessir.read(path, {"incidence": county}, first=FIRST, last=LAST)["observed"].to_pandas()[
            "incidence"
        ]
        totals = new.reindex(pd.date_range(FIRST, LAST)).cumsum(skipna=False).to_numpy()
        for method, own in options.items():
            fit = bayessir.fit(model, totals, method, **own)
            for state in "IEA":
                mean = float(fit["estimate"]["state_mean"].sel(time=day, state=state))
                sd = float(fit["estimate"]["state_cov"].sel(time=day, state=state, state_2=state)) ** 0.5
                # A chain cannot start from a negative count, so a Gaussian's lower tail is cut at zero.
                rows.append(
                    [
                        county,
                        method,
                        state,
                        *np.maximum([mean, mean - 1.96 * sd, mean + 1.96 * sd], 0),
                        fit.attrs["status"],
                    ]
                )
    return pd.DataFrame(rows, columns=["county", "method", "state", "estimate", "q2.5", "q97.5", "status"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file")
    try:
        print(initialize(parser.parse_args().file).round(1).to_string(index=False))
    except kalman.InputError as error:
        parser.exit(2, f"{error}\n")
