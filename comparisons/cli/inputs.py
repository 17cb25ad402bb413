"""The DATA flags as a series, and the MODEL flags as a model."""

import contextlib
import hashlib
import re
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from bayessir.fitting import model_for
from bayessir.forecasting import Choices
from bayessir.model import KINDS, Model, Options, Told, disease_named
from bayessir.reading import OPTIONS, Locations, Source, parse, with_populations
from kalman.errors import InputError, unknown

_MOST_SAID = 15
_DELAY = re.compile(r"\s*(?:([\w-]+)\s*=)?(.*)", re.DOTALL)


def where_to_look(folder: Path, report: bool) -> str:
    """A command's last line, which depends on whether it drew its report."""
    if report:
        return f"Report: {folder / 'report.html'}"
    return f"Tables: {folder}. For the report, run: {shlex.join(['bayessir', 'report', str(folder)])}"


def say(text: str) -> None:
    with contextlib.suppress(OSError):  # a reader that has gone must not cost the result
        print(text, file=sys.stderr)


def pairs(flag: str, texts: Sequence[str], form: str) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"Cannot read {flag} {text!r}. Write it as {form}.")
    return [(name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in texts)]


def _say_what_the_disease_gives(arguments: Namespace) -> None:
    if name := getattr(arguments, "disease", None):
        interval = disease_named(name).serial_interval
        if arguments.generation_time is None:
            say(f"The generation time of {name} is taken as {interval.mean:g} ± {interval.sd:g} days.")
        if not arguments.delay:
            say("Cases are taken as dated by the onset of symptoms. If they are dated later, give --delay.")


def is_timed(arguments: Namespace) -> bool:
    """Whether the flags give a generation time, which shows that R(t) is wanted."""
    return any(getattr(arguments, name, None) for name in ("disease", "generation_time"))


def source_of(arguments: Namespace) -> Source:
    _say_what_the_disease_gives(arguments)
    observe: dict[str, str | None] = {}
    for kind, _, column in (text.partition("=") for text in arguments.observe):
        if (kind := kind.strip().lower()) not in KINDS:
            raise unknown("kind of observation", kind, KINDS)
        if kind in observe:
            raise InputError(f"--observe gives {kind} twice. Give each kind once.")
        observe[kind] = column or None
    if not observe and (arguments.line_list or is_timed(arguments)):
        observe["incidence"] = None
        if not arguments.line_list:
            say("The counts are taken as new cases. If they are something else, say so with --observe.")
    where: dict[str, list[str]] = {}
    for name, value in pairs("--where", arguments.where, "COLUMN=VALUE"):
        where.setdefault(name, []).append(value)
    tested = int(arguments.tested) if (arguments.tested or "").isdecimal() else arguments.tested
    # Most flags are named like the reader's options, and need no change.
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    options |= {"where": where, "tested": tested, "covariates": getattr(arguments, "covariates", [])}
    with contextlib.suppress(TypeError, ValueError):  # if it is no number, it names a column
        options["detection_limit"] = float(arguments.detection_limit)
    options["covariates"] = [*options["covariates"], *filter(None, [getattr(arguments, "signal", None)])]
    return parse(
        arguments.file, observe, **options | {"cumulative": arguments.cumulative_only or arguments.cumulative}
    )


def series_of(arguments: Namespace) -> xr.Dataset:
    """Reads the file, and reports each decision on standard error."""
    if hasattr(arguments, "series"):  # one location's, of a file that was read by location
        return arguments.series
    if any(getattr(arguments, name, None) for name in ("populations", "workers", "scheduler")):
        raise InputError("--populations, --workers and --scheduler are for many locations. Add --by COLUMN.")
    (series,) = source_of(arguments).locations().series.values()
    for note in notes_of(series):
        say(note)
    return series


def notes_of(series: xr.Dataset) -> list[str]:
    return series.attrs["decisions"].splitlines() + [
        f"warning: {line}" for line in series.attrs["warnings"].splitlines()
    ]


def notes_by_location(locations: Locations) -> list[str]:
    return locations.notes("decisions") + [f"warning: {line}" for line in locations.notes("warnings")]


def locations_of(arguments: Namespace, source: Source) -> tuple[Locations, dict[str, float]]:
    """With their populations, if any were given. Reports the first decisions and warnings."""
    if arguments.population is not None and arguments.populations:
        raise InputError("Give --population for all locations alike, or --populations, not both.")
    given = arguments.populations or arguments.population
    locations, sizes = with_populations(source.locations(), given, arguments.by)
    for kind, start in (("decisions", ""), ("warnings", "warning: ")):
        lines = locations.notes(kind)
        for line in lines[:_MOST_SAID] + [f"And {len(lines) - _MOST_SAID} more {kind}."] * (
            len(lines) > _MOST_SAID
        ):
            say(start + line)
    return locations, sizes


def fingerprint(locations: Locations) -> list[Any]:
    return [
        (name, [hashlib.sha256(own[key].values.tobytes()).hexdigest() for key in ("time", *own.data_vars)])
        for name, own in locations.series.items()
    ]


def choices_of(arguments: Namespace, days: int, week_ending: str | None = None) -> Choices:
    """The MODEL flags, for the model that `forecast` has."""
    others = {
        f"--model {arguments.model}": arguments.model not in (None, "sir", "sirs"),
        "--transmission constant": arguments.transmission == "constant",
        "--start": arguments.start is not None,
        "--walk": arguments.walk is not None,
        "--tested": arguments.tested is not None,
    }
    for flag in (flag for flag, given in others.items() if given):
        raise InputError(
            f"The method forecast has an SIRS model with varying transmission, and picks its own start, so "
            f"it takes no {flag}. Leave that out, or use `bayessir fit --forecast DAYS`."
        )
    return Choices(
        days=days,
        week_ending=week_ending,
        signal=arguments.signal,
        waning=arguments.model != "sir",
        parameters=_values(arguments),
        seed=arguments.seed,
        **_told(arguments).told(),
    )


def _values(arguments: Namespace) -> dict[str, str]:
    values = pairs("--prior", arguments.prior, "'beta=LogNormal(mu=-0.9, sigma=0.5)'") + pairs(
        "--fix", arguments.fix, "i0=1"
    )
    if len(dict(values)) < len(values):
        raise InputError("--prior and --fix name a parameter twice. Give each once.")
    return dict(values)


def _told(arguments: Namespace) -> Told:
    """The flags that a model and a forecast share."""
    # The text of a prior has equals signs of its own.
    named = [
        (match[1] and match[1].lower(), match[2])
        for text in arguments.delay
        if (match := _DELAY.fullmatch(text))
    ]
    delays = dict(named)
    if len(delays) < len(named):
        raise InputError(
            "--delay is given twice for the same counts. Give it once, or as KIND=MEAN,SD for each."
        )
    if None in delays and len(delays) > 1:
        raise InputError("One --delay names a kind and another does not. Give each as KIND=MEAN,SD.")
    told = {name: getattr(arguments, name) for name in Told().told()}
    told["delay"] = delays.get(None, delays or None)
    return Told(**told)


def with_priors(model: Model, arguments: Namespace) -> Model:
    return model.for_fitting(arguments.outliers).with_parameters(**_values(arguments))


def model_of(arguments: Namespace, series: xr.Dataset, transmission: str) -> Model:
    transmission = arguments.transmission or transmission
    if arguments.population is None and transmission == "constant":
        raise InputError(
            "With constant transmission, the model needs the size of the population. Give it with "
            "--population N or --populations FILE, or for R(t) from new counts, say --transmission varying."
        )
    if arguments.walk and transmission == "constant":
        raise InputError("--walk is for transmission that varies. Add --transmission varying.")
    told = _told(arguments).told()
    told["likelihood"] = arguments.likelihood or ("binomial" if arguments.tested else None)
    covariates = list(dict.fromkeys(arguments.covariates))
    options = Options(**told, transmission=transmission, walk=arguments.walk, covariates=covariates)
    model = model_for(series, arguments.model or "sir", arguments.population, options)
    return model.with_parameters(**_values(arguments))
