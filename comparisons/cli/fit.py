"""`bayessir fit`."""

import json
from argparse import Namespace
from pathlib import Path

import xarray as xr

import bayessir
from bayessir import fitting, storage
from bayessir.examples import EXAMPLES
from bayessir.methods.registry import method_named
from bayessir.model import recipes
from bayessir.model.definition import Model
from comparisons.cli import inputs
from comparisons.design.description import digest
from comparisons.reporting import render
from comparisons.reporting.document import Document
from comparisons.reporting.fit import report as fit_report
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
    "model",
    "transmission",
    "likelihood",
    "tested",
    "weekday",
    "season",
    "covariate",
    "reported",
)


def _source(arguments: Namespace) -> tuple[Model, xr.Dataset, str]:
    if arguments.example is None:
        if arguments.file is None:
            raise InputError("Give a file of counts, or try: bayessir fit --example boarding-school")
        series = inputs.series_of(arguments)
        return inputs.model_of(arguments, series, "constant"), series, Path(arguments.file).name
    if any(getattr(arguments, name) for name in _SET_BY_EXAMPLE):
        raise InputError(
            "An example brings its own data and model. Leave out the file and their flags; --prior and "
            "--fix still apply."
        )
    model, series = bayessir.example(arguments.example)
    return inputs.with_priors(model, arguments), series, EXAMPLES[arguments.example]


def redraw(fits: fit_tables.Fits, folder: Path) -> Document:
    about = json.loads(next(iter(fits.values())).attrs.get("command", "{}"))
    render.write_csv(fit_tables.summary(fits), folder / "summary.csv")
    render.write_csv(fit_tables.trajectories(fits), folder / "trajectories.csv")
    if any("predictions" in fit.children for fit in fits.values()):
        render.write_csv(fit_tables.hub_forecast(fits), folder / "forecast.csv")
    document = fit_report.document(
        fits, about.get("source", "one series"), about.get("notes", []), about.get("line", "")
    )
    render.write_html(document, folder / "report.html")
    return document


def run(arguments: Namespace) -> None:
    names = arguments.methods or ["kalman-ml", "nuts", *(["nuts-ode"] if arguments.example else [])]
    sampler = {
        name: value
        for name in ("draws", "tune", "target_accept")
        if (value := getattr(arguments, name)) is not None
    }
    options = {
        name: {key: sampler[key] for key in method_named(name).options if key in sampler} for name in names
    }
    model, series, source = _source(arguments)
    problem = fitting.problem_of(model, series, arguments.start, arguments.forecast, arguments.seed)
    inputs.say(repr(problem.model))
    identity = digest([recipes.fingerprint(problem.model), problem.schedule.arrays, options, arguments.seed])
    about = json.dumps({"source": source, "notes": inputs.notes_of(series), "line": arguments.command_line})
    default = folders.default(f"fit-{arguments.example or Path(arguments.file).stem}")
    out = Path(arguments.out or default)
    with folders.claimed(out, identity, arguments.overwrite, not arguments.out) as folder:
        fits = {}
        # The samplers go last, so that a method that refuses this model does so before the long wait.
        for name in sorted(names, key=lambda name: method_named(name).slow):
            inputs.say(f"Fitting by {name}...")
            fits[name] = fitting.solve(problem.with_options(options[name]), name)
            fits[name].attrs["command"] = about
            storage.save(fits[name], folder / f"{name}.nc")
            if fits[name].attrs["status"] != "ok":
                inputs.say(f"warning: {name} failed its checks ({fits[name].attrs['status']}).")
        redraw(fits, folder)
    print(terminal.summary(fits))
    print(f"\nReport: {folder / 'report.html'}")
