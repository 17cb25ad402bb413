"""`bayessir fit`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import bayessir
from bayessir.common import storage
from bayessir.examples import EXAMPLES, as_another
from bayessir.fitting import problem_of, solve
from bayessir.methods import Problem, method_named
from bayessir.model import Model, declared, fingerprint
from comparisons.cli import inputs, models
from comparisons.design.description import digest
from comparisons.reporting import render
from comparisons.reporting.document import Document
from comparisons.reporting.fit import tables as fit_tables
from comparisons.reporting.fit import terminal
from comparisons.running import folders
from kalman.errors import InputError

_SET_BY_EXAMPLE = (
    "file",
    "observe",
    "time",
    "where",
    "first",
    "last",
    "cumulative",
    "cumulative_only",
    "line_list",
    "population",
    "tested",
    "reported",
    *(name for name in declared("flag") if name != "outliers"),
)


def _source(arguments: Namespace) -> tuple[list[Model], xr.Dataset, str]:
    if arguments.example is None:
        if arguments.file is None:
            raise InputError("Give a file of counts, or try: bayessir fit --example boarding-school")
        series = inputs.series_of(arguments)
        return (
            models.each(arguments, lambda own: inputs.model_of(own, series, "constant")),
            series,
            Path(arguments.file).name,
        )
    if any(getattr(arguments, name) for name in _SET_BY_EXAMPLE):
        raise InputError(
            "An example brings its own data and model. Leave out the file and their flags; --model, "
            "--prior and --fix still apply."
        )
    model, series = bayessir.example(arguments.example)
    built = models.each(arguments, lambda own: inputs.with_priors(as_another(model, own.model), own))
    return built, series, EXAMPLES[arguments.example]


def _write_tables(fits: fit_tables.Fits, folder: Path) -> None:
    render.write_csv(fit_tables.summary(fits), folder / "summary.csv")
    render.write_csv(fit_tables.trajectories(fits), folder / "trajectories.csv")
    if any("predictions" in fit.children for fit in fits.values()):
        render.write_csv(fit_tables.hub_forecast(fits), folder / "forecast.csv")


def redraw(fits: fit_tables.Fits, folder: Path) -> Document:
    from comparisons.reporting.fit import report as fit_report  # with it comes Matplotlib

    about = json.loads(next(iter(fits.values())).attrs.get("command", "{}"))
    _write_tables(fits, folder)
    document = fit_report.document(
        fits, about.get("source", "one series"), about.get("notes", []), about.get("line", "")
    )
    render.write_html(document, folder / "report.html")
    return document


def _identity(problem: Problem, options: dict[str, Any]) -> str:
    return digest([fingerprint(problem.model), problem.schedule.arrays, options, problem.seed])


def _fitted(
    problem: Problem, options: dict[str, Any], about: str, folder: Path, report: bool
) -> fit_tables.Fits:
    """By each method in `options`, stored and reported in `folder`."""
    inputs.say(repr(problem.model))
    fits = {}
    # The samplers go last, so that a method that refuses this model does so before the long wait.
    for name in sorted(options, key=lambda name: method_named(name).slow):
        inputs.say(f"Fitting by {name}...")
        fits[name] = solve(problem.with_options(options[name]), name)
        fits[name].attrs["command"] = about
        storage.save(fits[name], folder / f"{name}.nc")
        if fits[name].attrs["status"] != "ok":
            inputs.say(f"warning: {name} failed its checks ({fits[name].attrs['status']}).")
    (redraw if report else _write_tables)(fits, folder)
    return fits


def _compared(
    problems: list[Problem], options: dict[str, Any], about: str, folder: Path, arguments: Namespace
) -> str:
    """Each model has a folder of its own, like that of a single fit."""
    from comparisons.reporting.fit import choice

    fits, overwrite = {}, arguments.overwrite
    for problem in problems:
        with folders.claimed(folder / problem.model.name, _identity(problem, options), overwrite) as own:
            fits[problem.model.name] = _fitted(problem, options, about, own, arguments.report)
    inputs.say("Comparing the models...")
    table = choice.scored(fits)
    models.write_table(table, folder)
    if arguments.report:
        models.redraw(table, fits, folder)
    return choice.summary(table, fits)


def _settle_for_reproduction(arguments: Namespace) -> None:
    """Fill in a command that gives a generation time, and too little else for a constant model."""
    sized = arguments.population is not None or arguments.populations
    unsaid = not (arguments.observe or arguments.line_list)
    if arguments.example or not inputs.is_timed(arguments):
        return
    if arguments.transmission is None and (unsaid or not sized):
        arguments.transmission, unsaid = "varying", True
        inputs.say("Transmission may vary, which gives R(t) for each day. --transmission changes that.")
    if unsaid and not arguments.methods:
        arguments.methods = ["auto"]
        inputs.say("The method is auto, the cheapest that passes its own checks. --methods changes that.")


def run(arguments: Namespace) -> None:
    _settle_for_reproduction(arguments)
    if arguments.by:
        from comparisons.cli import fit_by  # with it come the worker processes

        fit_by.run(arguments, run)
        return
    names = arguments.methods or ["kalman-ml", "nuts", *(["nuts-ode"] if arguments.example else [])]
    sampler = {
        name: value
        for name in ("draws", "tune", "target_accept")
        if (value := getattr(arguments, name)) is not None
    }
    options = {
        name: {key: sampler[key] for key in method_named(name).options if key in sampler} for name in names
    }
    built, series, source = _source(arguments)
    problems = [problem_of(m, series, arguments.start, arguments.forecast, arguments.seed) for m in built]
    identity = ",".join(_identity(problem, options) for problem in problems)
    about = json.dumps({"source": source, "notes": inputs.notes_of(series), "line": arguments.command_line})
    default = folders.default(f"fit-{arguments.example or Path(arguments.file).stem}")
    out = Path(arguments.out or default)
    with folders.claimed(out, identity, arguments.overwrite, not arguments.out) as folder:
        if len(problems) == 1:
            print(terminal.summary(_fitted(problems[0], options, about, folder, arguments.report)))
        else:
            print(_compared(problems, options, about, folder, arguments))
    print(f"\n{inputs.where_to_look(folder, arguments.report)}")
