"""`bayessir inspect`."""

from argparse import Namespace

from comparisons.cli.inputs import series_of


def run(arguments: Namespace) -> None:
    table = series_of(arguments)["observed"].to_pandas()
    print(table.to_csv(float_format="%.15g", date_format="%Y-%m-%d", lineterminator="\n"), end="")
