"""The commands and flags of `bayessir`."""

import argparse

from bayessir.model import DAYS_OF_WEEK, MODELS, declared
from comparisons.cli.data_flags import add_data_flags
from comparisons.cli.hub_flags import add_hub_flags


def _names(text: str) -> list[str]:
    if not (names := list(dict.fromkeys(filter(None, map(str.strip, text.split(",")))))):
        raise argparse.ArgumentTypeError("name at least one method; `bayessir list` shows them")
    return names


def _models(text: str) -> str:
    names = list(dict.fromkeys(map(str.strip, text.split(","))))
    if wrong := [name for name in names if name not in MODELS]:
        raise argparse.ArgumentTypeError(f"invalid choice: {wrong[0]!r} (choose from {', '.join(MODELS)})")
    return ",".join(names)


def _model_flags(
    parser: argparse.ArgumentParser, transmission: str, model: str = "sir", several: bool = False
) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--population",
        type=float,
        metavar="N",
        help="the number of people; new counts with varying transmission need none",
    )
    if several:
        add(
            "--model",
            type=_models,
            metavar="A,B",
            help=f"{', '.join(MODELS)}; several are compared; default: sir",
        )
    else:
        add("--model", choices=MODELS, help=f"default: {model}")
    for name, flag in declared("flag").items():
        names = declared("flags").get(name, [f"--{name}"])
        repeatable: dict[str, list[str]] = {"default": []} if flag.get("action") == "append" else {}
        add(*names, dest=name, **flag | repeatable | {"help": flag["help"].format(usual=transmission)})
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help="such as 'beta=LogNormal(mu=-0.9, sigma=0.5)'; repeatable",
    )
    add(
        "--fix", action="append", default=[], metavar="NAME=VALUE", help="such as i0=1, in people; repeatable"
    )
    add("--start", metavar="TIME", help="the time of the initial state; default: the first observation's")


def _location_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("locations").add_argument
    add("--by", metavar="COLUMN", help="the column of locations, each of which gets its own result")
    add("--populations", metavar="FILE", help="a table with the --by column and `population`")
    add("--workers", type=int, metavar="N", help="processes on this machine; default: one a core")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def _forecast_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--forecast", type=int, default=28, metavar="DAYS", help="how far ahead; default: 28")
    add(
        "--week-ending",
        type=str.lower,
        choices=DAYS_OF_WEEK,
        metavar="DAY",
        help="weekly totals, such as to saturday",
    )
    add_hub_flags(parser)
    _output_flags(parser, None)


def _output_flags(parser: argparse.ArgumentParser, methods: str | None) -> None:
    if methods:
        parser.add_argument("--methods", type=_names, metavar="A,B", help=f"default: {methods}")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument(
        "--out",
        metavar="DIR",
        help="where to write; default: under results/, or under FIT_DIR if there is one",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace whatever run the folder holds")


def _study_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--replicates", type=int, metavar="N", help="outbreaks to simulate; default: the study's own"
    )
    _output_flags(parser, "all of the study's")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="processes on this machine; default: one a core"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    parser.add_argument(
        "--time-limit", type=float, default=600, metavar="SECONDS", help="for one fit; default: 600"
    )


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bayessir",
        description="Which way of fitting an SIR model can I trust, and what does it cost?",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text.capitalize() + ".", allow_abbrev=False)

    compare = command("compare", "check methods against simulated truth")
    compare.add_argument(
        "study",
        nargs="?",
        default="prevalence",
        metavar="STUDY",
        help="a built-in study, FILE.toml or all; default: prevalence",
    )
    _study_flags(compare)
    compare.add_argument("--truth", metavar="DIR", help="fit the outbreaks of this earlier run")
    compare.add_argument(
        "--populations", metavar="FILE", help="a table of regions and sizes, for initialization-network"
    )
    fit = command("fit", "fit a file of counts by several methods")
    fit.add_argument(
        "file", nargs="?", metavar="FILE", help="CSV, a workbook, Parquet or JSON; also gz or zip"
    )
    fit.add_argument("--example", metavar="NAME", help="a built-in outbreak in place of a file")
    fit.add_argument("--forecast", type=int, default=0, metavar="DAYS", help="also forecast this far")
    for flag, kind in (("--draws", int), ("--tune", int), ("--target-accept", float)):
        fit.add_argument(flag, type=kind, metavar="N", help="for the samplers")
    _output_flags(fit, "kalman-ml,nuts")
    inspect = command("inspect", "print a file's series as it is read")
    backtest = command("backtest", "score past forecasts against a flat baseline")
    backtest.add_argument(
        "--forecast",
        type=int,
        metavar="DAYS",
        help="how far ahead; default: 14, or 28 for the method forecast alone",
    )
    _output_flags(backtest, "forecast,kalman-ml; with --by, forecast")
    forecast = command("forecast", "forecast one location or many, and nowcast their latest counts")
    _forecast_flags(forecast)
    for each in (inspect, backtest, forecast):
        each.add_argument("file", metavar="FILE", help="CSV, a workbook, Parquet or JSON; also gz or zip")
    for each in (backtest, forecast):
        each.add_argument(
            "--signal", metavar="COLUMN", help="another series that moves with the counts, or before them"
        )
    for each in (fit, inspect, backtest, forecast):
        add_data_flags(each)
    _model_flags(fit, "constant", several=True)
    _model_flags(backtest, "varying")
    _model_flags(forecast, "varying", "sirs")
    for each in (fit, backtest, forecast):
        _location_flags(each)
        each.add_argument(
            "--no-report",
            dest="report",
            action="store_false",
            help="write only the tables and the .nc files; `bayessir report DIR` draws the report later",
        )
    audit = command("audit", "check methods on outbreaks like a fitted one")
    audit.add_argument("folder", metavar="FIT_DIR", help="the --out folder of a fit")
    _study_flags(audit)
    scenario = command("scenario", "run a stored fit again with a parameter multiplied")
    add = scenario.add_argument
    add("folder", metavar="FIT_DIR", help="the --out folder of a fit")
    add(
        "--scale",
        action="append",
        required=True,
        metavar="NAME=FACTOR",
        help="such as beta=0.7, or 'beta[old]=0.5' for one group; repeatable",
    )
    add("--from", dest="first", metavar="TIME", help="the change's first day; default: after the last report")
    add("--to", dest="last", metavar="TIME", help="its last day; default: it lasts")
    add("--forecast", type=int, default=28, metavar="DAYS", help="how far past the last report; default: 28")
    _output_flags(scenario, None)
    report = command("report", "redraw a report from stored results")
    report.add_argument("folder", metavar="DIR", help="the --out folder of any command")
    report.add_argument(
        "--markdown", metavar="DIR", help="also write it there as Markdown with small pictures"
    )
    command("list", "list the studies, methods, models and examples")
    return top
