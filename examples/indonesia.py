"""Runs the rate tracker of Putra and others on Indonesia's counts, and prints a table by day.

    python examples/indonesia.py FILE

FILE has running totals in the columns `date`, `confirmed`, `recovered` and `deaths`, as from JHU CSSE.
"""

import argparse
import sys

import pandas as pd

import bayessir
import kalman


def track(path: str, output: str = "consistent") -> pd.DataFrame:
    # Read as levels, the totals stay totals.
    columns = ("confirmed", "recovered", "deaths")
    confirmed, recovered, dead = (
        bayessir.read(path, {"recovered": name})["observed"].to_pandas()["recovered"] for name in columns
    )
    counts = pd.DataFrame({"prevalence": confirmed - recovered - dead, "recovered": recovered})[confirmed > 0]
    estimate = bayessir.fit(bayessir.sources.rate_tracking(), counts, "rate-update", output=output)[
        "estimate"
    ]
    flags = {name: estimate[name].to_pandas() for name in ("recovered_error", "band_half_width", "flagged")}
    return counts.join(estimate["state_mean"].to_pandas()).assign(**flags)


def worst_late_error(table: pd.DataFrame) -> float:
    """The largest relative error in the recovered count, from 20 days after the first recovery."""
    return table["recovered_error"][table.index[table["recovered"] > 0].min() + pd.Timedelta(days=20) :].max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file")
    parser.add_argument("--output", choices=("consistent", "printed"), default="consistent")
    arguments = parser.parse_args()
    try:
        table = track(arguments.file, arguments.output)
    except kalman.InputError as error:
        parser.exit(2, f"{error}\n")
    print(table.to_csv(float_format="%.6g"), end="")
    print(
        f"Worst late error in the recovered: {worst_late_error(table):.2%}. Days flagged: "
        f"{table['flagged'].mean():.0%}.",
        file=sys.stderr,
    )
