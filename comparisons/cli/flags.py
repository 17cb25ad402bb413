"""The commands and flags of `bayessir`."""

import argparse
from typing import Any

from bayessir.model import DAYS_OF_WEEK, MODELS, declared
from comparisons.cli.command import Command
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


def _model_flags(command: Command, transmission: str, model: str = "sir", several: bool = False) -> None:
    add = command.group("model")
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


def _worker_flags(command: Command) -> None:
    add = command.group("running")
    add("--workers", type=int, metavar="N", help="processes on this machine; default: one a core")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def _output_flags(command: Command, methods: str | None) -> None:
    add = command.group("running")
    if methods:
        add("--methods", type=_names, metavar="A,B", help=f"`bayessir list` shows them; default: {methods}")
    add("--seed", type=int, default=0, metavar="S", help="of all random draws; default: 0")
    add(
        "--out",
        metavar="DIR",
        help="where to write; default: under results/, or under FIT_DIR if there is one",
    )
    add("--overwrite", action="store_true", help="replace whatever run the folder holds")


def _study_flags(command: Command) -> None:
    add = command.group("running")
    add("--replicates", type=int, metavar="N", help="outbreaks to simulate; default: the study's own")
    _output_flags(command, "all of the study's")
    _worker_flags(command)
    add("--time-limit", type=float, default=600, metavar="SECONDS", help="for one fit; default: 600")


def _file_flags(command: Command, **file: str) -> None:
    command.add(
        "data", "file", metavar="FILE", help="CSV, a workbook, Parquet or JSON; also gz or zip", **file
    )
    add_data_flags(command)


def _location_and_output_flags(command: Command, methods: str | None) -> None:
    add = command.group("locations")
    add("--by", metavar="COLUMN", help="the column of locations, each of which gets its own result")
    add("--populations", metavar="FILE", help="a table with the --by column and `population`")
    _output_flags(command, methods)
    _worker_flags(command)
    command.add(
        "running",
        "--no-report",
        dest="report",
        action="store_false",
        help="write only the tables and the .nc files; `bayessir report DIR` draws the report later",
    )


def _signal_flag(command: Command) -> None:
    command.add(
        "data", "--signal", metavar="COLUMN", help="another series that moves with the counts, or before them"
    )


def _fit(commands: Any) -> Command:
    command = Command(
        commands,
        "fit FILE [flags]",
        "estimate R(t), or fit a model, from a file of counts",
        "fit cases.csv --disease covid --out rt",
        "--observe --holidays --disease --population --forecast --methods --out",
    )
    _file_flags(command, nargs="?")
    command.add("data", "--example", metavar="NAME", help="a built-in outbreak in place of a file")
    _model_flags(
        command,
        "constant, or varying if a generation time is given without --observe or --population",
        several=True,
    )
    command.add("model", "--forecast", type=int, default=0, metavar="DAYS", help="also forecast this far")
    _location_and_output_flags(command, "kalman-ml,nuts, or auto for a command like the example")
    add = command.group("samplers")
    add("--draws", type=int, metavar="N", help="the draws of each chain")
    add("--tune", type=int, metavar="N", help="the tuning steps before them")
    add("--target-accept", type=float, metavar="P", help="nearer 1 is slower, with fewer divergences")
    return command


def _forecast(commands: Any) -> Command:
    command = Command(
        commands,
        "forecast FILE [flags]",
        "forecast one location or many, and nowcast their latest counts",
        "forecast cases.csv --disease covid --forecast 14",
        "--observe --holidays --disease --forecast --week-ending --by --out",
    )
    _file_flags(command)
    _signal_flag(command)
    _model_flags(command, "varying", "sirs")
    add = command.group("model")
    add("--forecast", type=int, default=28, metavar="DAYS", help="how far ahead; default: 28")
    add(
        "--week-ending",
        type=str.lower,
        choices=DAYS_OF_WEEK,
        metavar="DAY",
        help="weekly totals, such as to saturday",
    )
    add_hub_flags(command)
    _location_and_output_flags(command, None)
    return command


def _backtest(commands: Any) -> Command:
    command = Command(
        commands,
        "backtest FILE [flags]",
        "score past forecasts against a flat baseline",
        "backtest cases.csv --observe incidence=cases --disease covid",
        "--observe --disease --forecast --methods --out",
    )
    _file_flags(command)
    _signal_flag(command)
    _model_flags(command, "varying")
    command.add(
        "model",
        "--forecast",
        type=int,
        metavar="DAYS",
        help="how far ahead; default: 14, or 28 for the method forecast alone",
    )
    _location_and_output_flags(command, "forecast,kalman-ml; with --by, forecast")
    return command


def _inspect(commands: Any) -> Command:
    command = Command(
        commands,
        "inspect FILE [flags]",
        "print a file's series as it is read",
        "inspect cases.csv --observe incidence=cases",
        "--observe --time --where --cumulative",
    )
    _file_flags(command)
    return command


def _scenario(commands: Any) -> Command:
    command = Command(
        commands,
        "scenario FIT_DIR --scale NAME=FACTOR [flags]",
        "run a stored fit again with a parameter multiplied",
        "scenario rt --scale beta=0.7",
        "--scale --from --to --forecast",
    )
    add = command.group("scenario")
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
    _output_flags(command, None)
    return command


def _compare(commands: Any) -> Command:
    command = Command(
        commands,
        "compare [STUDY] [flags]",
        "check methods against simulated truth",
        "compare prevalence --methods kalman-ml,augmented --replicates 100",
        "--methods --replicates --out",
    )
    add = command.group("study")
    add(
        "study",
        nargs="?",
        default="prevalence",
        metavar="STUDY",
        help="a built-in study, FILE.toml or all; default: prevalence",
    )
    add("--truth", metavar="DIR", help="fit the outbreaks of this earlier run")
    add("--populations", metavar="FILE", help="a table of regions and sizes, for initialization-network")
    _study_flags(command)
    return command


def _audit(commands: Any) -> Command:
    command = Command(
        commands,
        "audit FIT_DIR [flags]",
        "check methods on outbreaks like a fitted one",
        "audit rt --methods kalman-ml --replicates 100",
        "--methods --replicates --out",
    )
    command.add("study", "folder", metavar="FIT_DIR", help="the --out folder of a fit")
    _study_flags(command)
    return command


def _report(commands: Any) -> Command:
    command = Command(
        commands, "report DIR [flags]", "redraw a report from stored results", "report rt", "--markdown"
    )
    add = command.group("report")
    add("folder", metavar="DIR", help="the --out folder of any command")
    add("--markdown", metavar="DIR", help="also write it there as Markdown with small pictures")
    return command


def _list(commands: Any) -> Command:
    return Command(commands, "list", "list the studies, methods, models, examples and diseases", "list")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bayessir",
        description=(
            "Which way of fitting an SIR model can I trust, and what does it cost? For example:\n\n"
            "  bayessir fit cases.csv --disease covid\n  bayessir compare"
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    for declare in (_fit, _forecast, _backtest, _inspect, _scenario, _compare, _audit, _report, _list):
        declare(commands).add("help", "-h", "--help", action="help", help="show this text")
    return top
