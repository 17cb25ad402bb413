"""`bayessir inspect`."""

from argparse import Namespace

from comparisons.cli.inputs import series_of


def run(arguments: Namespace) -> None:
    series = series_of(arguments)
    table = series["observed"].to_pandas()
    for name in (name for name in ("imported", "effort") if name in series):
        table[name] = series[name].sum("stream", min_count=1).to_pandas()
    if "limit" in series:
        table["under the limit"] = (
            (series["observed"] <= series["limit"]).any("stream").to_pandas().astype(int)
        )
    print(table.to_csv(float_format="%.15g", date_format="%Y-%m-%d", lineterminator="\n"), end="")
