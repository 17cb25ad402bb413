"""SIR, SEIR, SIRS and SIRD, from the same parts."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayessir.common.wording import either, option
from bayessir.model import groups
from bayessir.model.definition import EULER_MULTINOMIAL, Model, steps_a_day, usual_integrator
from bayessir.model.delays import Delay
from bayessir.model.equations import NOISE_LEVELS, Equations
from bayessir.model.forcing import Forcing
from bayessir.model.intervals import Interval, MeanAndSd
from bayessir.model.kinds import BEDS, KINDS, LEVELS, MODELS, PROXY
from bayessir.model.options import Options
from bayessir.model.parts import Stream, Walk
from bayessir.model.priors import ParameterValue, Prior, log_normal, parse
from bayessir.model.stages import Stages
from bayessir.model.timing import Timing, timing_of, usual_delay, usual_share
from kalman.errors import InputError, expect, unknown

Observed = str | Stream | Sequence[str | Stream]
Population = float | Mapping[str, float] | None
# An option that `sir` describes, or a parameter's value.
Option = ParameterValue | MeanAndSd | Mapping[str, MeanAndSd] | ArrayLike | None
LARGEST_POPULATION = 1e11
_SEASONAL_WAVES = 2
_MOST_IMMUNE = 0.999

# The generation time in days for which the default priors of transmission and its walk are written.
_USUAL_GENERATION = 5
# A census of beds counts the same people day after day, so it scatters far less than a Poisson count would.
_LIKELIHOODS = {PROXY: "lognormal", **dict.fromkeys(BEDS, "normal")}

# Models that a release pickled refer to this name.
_Equations = Equations


def stream_of(kind: str, likelihood: str | None = None, model: str = "sir", **options: Any) -> Stream:
    """The built-in stream of a kind, such as "incidence", in the built-in model named `model`.

    Cases, admissions, deaths and proxies follow new infections, with a delay. In "sird", deaths are the flow
    into D. `options` go to `Stream`.
    """
    if kind not in KINDS:
        raise unknown("kind of observation", kind, KINDS)
    options["likelihood"] = likelihood or _LIKELIHOODS.get(kind, "negbin")
    if kind in LEVELS:
        return Stream(kind, LEVELS[kind], **options)
    if kind == "deaths" and model == "sird":
        stream = Stream(kind, flow=("I", "D"), **options)
    else:
        parts: dict[str, Any] = {
            "partial": kind != PROXY,
            "scaled": kind == PROXY,
            "delayed": True,
            "stay": kind in BEDS,
        }
        stream = Stream(kind, flow=("S", "E" if model == "seir" else "I"), **parts | options)
    if stream.family.tested:
        raise InputError(
            f"The {likelihood} likelihood is for positives in a survey, and {kind} follows new events. "
            f"Observe prevalence or antibody, or choose another {option('likelihood')}."
        )
    return stream


def _size(population: Any, what: str) -> float:
    size = parse(population, what)
    if isinstance(size, Prior) or not 1 <= size <= LARGEST_POPULATION:
        raise InputError(f"{what} is {population}. Give a number from 1 to {LARGEST_POPULATION:g}.")
    return size


def _sizes_by_group(population: Any) -> dict[str, float]:
    """Each group's population by name, or an empty dict for a model without groups."""
    if not (hasattr(population, "items") or np.ndim(population)):
        return {}
    pairs = list(population.items() if hasattr(population, "items") else enumerate(population))
    sizes = {str(group): _size(size, f"The population of {group!r}") for group, size in pairs}
    if not 1 <= len(pairs) == len(sizes) <= groups.MOST_GROUPS:
        raise InputError(f"Give from 1 to {groups.MOST_GROUPS} groups, each with a name of its own.")
    return sizes


def _walk_priors(generation: float, jumps: bool) -> dict[str, Prior]:
    """The default priors of the walk in transmission. R(t) is pulled back more slowly for a slow disease.

    With jumps, the walk need not be able to take a sudden drop. Nor may it be so calm that a smooth turn
    passes for a jump, or that a quiet past rules out a turn in the days that the reports cannot show yet.
    """
    pace = _USUAL_GENERATION / generation
    if jumps:
        return {"drift": log_normal(0.05, 0.4), "reversion": log_normal(0.01 * pace, 1)}
    return {"drift": log_normal(0.04, 0.7), "reversion": log_normal(0.02 * pace, 0.7)}


def _fitted_walk_priors(generation: float) -> dict[str, Prior]:
    """The same where small jumps keep room for a turn, so that the drift may be as calm as the data say."""
    return _walk_priors(generation, jumps=True) | {"drift": Prior("Gamma", alpha=5, beta=5 / 0.045)}


def _default_priors(
    equations: Equations, size: float | None, streams: Sequence[Stream], walk: str | None, noise: str | None
) -> dict[str, Any]:
    """The default prior or value of each parameter. `walk` is None with constant transmission."""
    name, told = equations.name, equations.told
    priors: dict[str, Any] = {"beta": log_normal(2 / told.mean if told else 0.4, 0.8)}
    priors |= {"generation_time": told.mean} if told else {"gamma": log_normal(0.2, 0.25 if walk else 0.8)}
    priors["i0"] = log_normal(100 if size is None else max(size / 1e4, min(1, size / 10)), 2)
    if noise in ("normal", "lognormal", None):
        level = log_normal({"normal": 0.01, "lognormal": 0.1, None: 0.02}[noise], 0.7)
        priors |= dict.fromkeys(["noise_beta"] if told else ["noise_beta", "noise_gamma"], level)
    priors |= {"sigma": log_normal(1 / 3, 0.3)} if name == "seir" and not told else {}
    priors |= {"mu": log_normal(0.002, 1.5)} if name == "sird" else {}
    if walk:
        priors |= _walk_priors(told.mean if told else _USUAL_GENERATION, walk == "jumps")
    for stream in streams:
        if stream.partial:
            priors[stream.own("fraction")] = log_normal(usual_share(stream.name), 1)
        if stream.delayed:
            priors[stream.own("delay")] = log_normal(
                stream.lag * bool(stream.portions) + usual_delay(stream.name), 0.2
            )
        if stream.level == "R" and not equations.immune:
            priors["removed0"] = 0.0
    if name == "sirs" and size:
        priors["waning"] = log_normal(1 / 365, 0.7)
        # A disease that comes back has been there before, and has left some people immune.
        priors |= {} if equations.immune else {"removed0": log_normal(0.3 * size, 0.5)}
    return priors


def _with_delay(stream: Stream, timing: Timing) -> Stream:
    if not stream.delayed or stream.name not in timing.delays:
        return stream
    delay = Delay.matching(timing.delays[stream.name])
    if not delay.portions and isinstance(timing.means[stream.name], Prior):
        raise InputError(f"The delay of {stream.name} has an uncertain mean and an sd of 0. Give it an sd.")
    return dataclasses.replace(stream, lag=delay.lag, portions=delay.portions, delayed=bool(delay.portions))


def _unbounded(name: str, streams: Sequence[Stream], immune: Any) -> list[Stream]:
    """The streams of a model without a population, in which infections come from no compartment."""
    needing = [stream.name for stream in streams if stream.flow is None]
    needing += ["sirs"] * (name == "sirs") + [option("immune")] * (immune is not None)
    if needing:
        raise InputError(
            f"With {needing[0]}, the model needs the size of the population. Give it with "
            f"{either('--population N', '`population`')}."
        )
    return [
        dataclasses.replace(s, flow=(None, s.flow[1])) if s.flow and s.flow[0] == "S" else s for s in streams
    ]


def step_of(integrator: str, steps: int | None) -> float:
    """The days between a model's updates, or 0 where it runs in continuous time."""
    return 0.0 if integrator == "rk4" else 1 / steps_a_day(integrator, steps)


def told_stages(name: str, generation: Interval | None, integrator: str, steps: int | None) -> Stages | None:
    """The stages that give this generation time, in the model `name` as it is integrated."""
    return generation and Stages.matching(generation, step_of(integrator, steps), fewest=1 + (name == "seir"))


def _refusals(generation: Interval | None) -> dict[str, str]:
    told = option("generation_time")
    share = f"Give the share that is immune at the start with {option('immune')}."
    refused = {
        "generation_time": f"The model has no generation time yet. Give its mean and sd with {told} too.",
        **dict.fromkeys(["removed0", "immune"], share),
        **dict.fromkeys(
            ["jump_chance", "jump_size"], f"Only a walk with jumps has that. Say {option('walk', 'jumps')}."
        ),
    }
    for rate in ("gamma", "sigma", "noise_gamma") if generation else ():
        refused[rate] = (
            f"The generation time of {generation} sets how long each stage of an infection lasts, so {rate} "
            f"cannot be given too. Leave out {rate}, or else {told} and {option('disease')}."
        )
    return refused


def _population(population: Any, options: Options) -> tuple[dict[str, float], float | None]:
    """Each group's population, and that of all."""
    if sizes := _sizes_by_group(population):
        return sizes, sum(sizes.values())
    if options.contacts is not None or options.commuting is not None:
        raise InputError('`contacts` and `commuting` are between groups. Give populations like {"a": 500}.')
    return {}, None if population is None else _size(population, "The population")


def _streams(name: str, options: Options) -> tuple[list[Stream], Timing]:
    """The streams with their delays, and the timing that those come from."""
    observe = options.observe
    expect("observe", observe, str | Stream | list | tuple, 'a kind such as "incidence", or a list of kinds')
    wanted = [observe] if isinstance(observe, str | Stream) else observe
    streams = [
        s if isinstance(s, Stream) else stream_of(s, options.likelihood, name, weekday=bool(options.weekday))
        for s in wanted
    ]
    if options.outliers is not None:
        streams = [dataclasses.replace(stream, outliers=options.outliers) for stream in streams]
    delayed = [stream.name for stream in streams if stream.delayed]
    timing = timing_of(options.generation_time, options.delay, options.disease, delayed)
    return [_with_delay(stream, timing) for stream in streams], timing


def _stepping(name: str, options: Options, timed: bool) -> tuple[str | None, str, int | None]:
    """The noise, the integrator and its steps a day. `timed` says that there is a generation time."""
    noise, integrator, steps = options.noise, options.integrator, options.steps
    varying = options.transmission == "varying"
    if integrator == EULER_MULTINOMIAL:
        noise = noise or "binomial"
    if not varying or not timed:
        noise = noise or ("none" if varying else "lognormal")
    if integrator is None:
        integrator = usual_integrator([noise or "lognormal"], steps)
        integrator = "daily" if timed and integrator == "rk4" and steps in (None, 1) else integrator
    if steps is None and integrator == "rk4" and (name == "seir" or timed):
        steps = 4  # A nearly empty stage fills fast on the log scale, and needs shorter steps.
    return noise, integrator, steps


def _ranges(equations: Equations, size: float | None) -> dict[str, tuple[float, float]]:
    ranges = dict.fromkeys(equations.forcing.parameters, (-math.inf, math.inf)) | {"reversion": (0.0, 1.0)}
    if equations.told:
        ranges["generation_time"] = (equations.told.shortest_mean * (1 - 1e-9), math.inf)
    if size is not None:
        ranges |= {"i0": (0, size), "removed0": (0, size), "N": (size, math.nextafter(size, math.inf))}
    return ranges | ({"immune": (0, _MOST_IMMUNE)} if equations.immune else {})


def _recorded(options: Options, equations: Equations, noise: str | None, timing: Timing) -> dict[str, Any]:
    """The options from which a stored fit makes its model again."""
    forcing = equations.forcing
    kept: dict[str, Any] = {"transmission": options.transmission, "noise": noise}
    kept |= {"walk": options.walk or "normal"} | ({"small_jumps": True} if options.small_jumps else {})
    kept |= {"season": bool(options.season), "covariates": forcing.covariates} if forcing.inputs else {}
    kept |= {"generation_time": list(timing.generation)} if timing.generation else {}
    return kept | ({"immune": 0.0} if equations.immune else {})


def build(name: str, population: Any, /, **keywords: Any) -> Model:
    """The built-in model of this name. The `keywords` are its `Options`, and values for its parameters."""
    if name not in MODELS:
        raise unknown("model", name, MODELS)
    options, parameters = Options.among(keywords)
    sizes, size = _population(population, options)
    streams, timing = _streams(name, options)
    streams = _unbounded(name, streams, options.immune) if size is None else streams
    noise, integrator, steps = _stepping(name, options, timing.generation is not None)
    told = told_stages(name, timing.generation, integrator, steps)
    step = step_of(integrator, steps) * (integrator == EULER_MULTINOMIAL)
    covariates = [options.covariates] if isinstance(options.covariates, str) else options.covariates
    forcing = Forcing(_SEASONAL_WAVES * bool(options.season), list(map(str, covariates)))
    hazards, immune = integrator == "daily" or step > 0, options.immune is not None
    equations = Equations(name, False, forcing, immune, told, hazards, size is not None, step)

    walk = (options.walk or "normal") if options.transmission == "varying" else None
    defaults = _default_priors(equations, size, streams, walk, noise) | forcing.parameters
    if step and noise == "binomial":  # gamma noise is there only for those who ask
        defaults |= {level: 0.0 for level in NOISE_LEVELS[: 1 if told else 2] if level in parameters}
    defaults = ({} if size is None else {"N": size}) | defaults | ({"immune": 0.0} if immune else {})
    equations = dataclasses.replace(equations, removed="removed0" in defaults)
    reproduction = equations.forced if forcing.inputs else equations.effective
    recorded = _recorded(options, equations, noise, timing)
    left_open = walk and options.walk in (None, "jumps") and not options.small_jumps
    model = Model(
        equations.compartments(),
        equations.flows(noise, defaults),
        streams,
        defaults,
        name=name,
        integrator=integrator,
        steps=steps,
        walks=[Walk("beta", "drift", trend=equations.pull, steps=walk, small_jumps=options.small_jumps)]
        if walk
        else [],
        derived={"R_t": reproduction} if walk or forcing.inputs else {},
        inputs=forcing.inputs,
        summaries={"R0": equations.reproduction},
        ranges=_ranges(equations, size),
        totals=equations.totals,
        _defaults=frozenset(defaults) - {"N"},
        _with_jumps=_fitted_walk_priors(told.mean if told else _USUAL_GENERATION) if left_open else None,
        _refused=_refusals(timing.generation),
        _options=recorded,
    )
    if sizes:
        mixing = groups.mixing_of(sizes, options.contacts, options.commuting)
        recorded = {**recorded, "population": sizes, "contacts": mixing.tolist()}
        model = dataclasses.replace(model, _options=recorded)
        model = groups.in_groups(model, sizes, mixing, equations.transmitting)
    means = {s.own("delay"): timing.means[s.name] for s in streams if s.delayed and s.name in timing.means}
    means |= {"generation_time": timing.means["generation_time"]} if timing.generation else {}
    return _with_immunity(model.with_parameters(**means), options.immune).with_parameters(**parameters)


def _with_immunity(model: Model, immune: Any) -> Model:
    """The default prior of transmission rises with the immune share, so that the first R(t) keeps its own."""
    if immune is None:
        return model
    model = model.with_parameters(immune=immune)
    return model.with_parameters(beta=log_normal(model.typical("beta") / (1 - model.typical("immune")), 0.8))


def sir(
    population: Population = None,
    *,
    observe: Observed = "prevalence",
    transmission: str = "constant",
    **options: Option,
) -> Model:
    """Build the stochastic SIR model: S → I at the rate beta I / N, and I → R at the rate gamma.

    The outbreak starts with i0 infectious people. Sizes are in people, times in days, and rates per day.

    Parameters
    ----------
    population
        A number, or {group: number} for age groups or regions. Each group has a stream of each kind, and its
        own `i0` and `fraction`; rates are shared. A model of new counts needs no population, and without one
        the outbreak never runs out of people.
    contacts, commuting
        How groups mix, as one (group, group) matrix or the other. Row i of `contacts` has a member's contacts
        with each group, in any units. Row i of `commuting` has where residents spend the day.
    observe
        One or more `Stream` objects or kinds of stream: "prevalence", "incidence", "recovered", "antibody",
        "deaths", "hospital", "icu", "hospital-beds", "icu-beds" or "proxy".
    likelihood
        "negbin" (default), "normal" (default for beds), "lognormal" (default for a proxy), "poisson" or
        "binomial".
    weekday
        Whether the reports of those kinds have a weekday effect.
    outliers
        Whether any report may be a gross error, with the chance `gross`. By default it is off in `simulate`
        and studies, and on in `fit` and `backtest` except for prevalence, recovered and antibody.
    generation_time
        (mean, sd) of the days from one infection to those that it causes. The mean may be a prior. It
        replaces gamma and sigma: I is then a chain of stages, and R0 is beta · generation_time.
    delay
        (mean, sd) of the days from infection to report, or {kind: (mean, sd)}; (0, 0) for no delay. A number
        or a prior sets the mean alone.
    disease
        A name such as "measles", for its published timing. `generation_time` and `delay` override that.
    immune
        The share of the population that is immune on the first day, as a number or a prior.
    transmission
        "constant", or "varying" for a random walk in log beta with daily sd `drift`, pulled towards R(t) = 1
        at the rate `reversion`. With reversion=0 it is a pure random walk.
    walk
        That walk's steps: "normal", "heavy", or "jumps" for a calm walk with rare abrupt changes. By default
        it is "jumps" in `fit` and `backtest`, and "normal" in `simulate` and studies. A fit's jumps come with
        `small_jumps`, as for a `Walk`.
    season
        Whether log beta has a yearly and a half-yearly wave, `season_cos1` to `season_sin2`.
    covariates
        Names of columns of the data. Each unit of the column NAME adds `effect_NAME` to log beta.
    noise
        The kind of noise on each `Flow`, with sd `noise_beta` and `noise_gamma`. The default is "lognormal"
        with constant transmission. With varying transmission it is "none", unless a generation time is given:
        each day's infections then scatter about what R(t) leads to.
    integrator, steps
        As for `Model`. With "euler-multinomial" the noise is "binomial", and giving `noise_beta` or
        `noise_gamma` adds gamma white noise to that rate.
    **options
        Any other keyword fixes a parameter to a number or gives it a prior.

    Returns
    -------
    Model

    Examples
    --------
    >>> import bayessir
    >>> model = bayessir.sir(10_000, beta="LogNormal(mu=-1, sigma=0.5)", gamma=0.2)
    >>> model.state_names
    ['S', 'I', 'R']
    >>> model.priors["beta"], model.parameters["gamma"]
    (LogNormal(mu=-1, sigma=0.5), 0.2)
    """
    return build("sir", population, observe=observe, transmission=transmission, **options)


def seir(
    population: Population = None,
    *,
    observe: Observed = "prevalence",
    transmission: str = "constant",
    **options: Option,
) -> Model:
    """Build the SEIR model, in which infected people are first exposed (E), and not yet infectious.

    They move E → I at the rate `sigma` per day.

    Parameters
    ----------
    population, observe, transmission, **options
        As for `sir`.

    Returns
    -------
    Model
    """
    return build("seir", population, observe=observe, transmission=transmission, **options)


def sirs(
    population: Population = None,
    *,
    observe: Observed = "prevalence",
    transmission: str = "constant",
    **options: Option,
) -> Model:
    """Build the SIRS model, in which immunity is lost: R → S at the rate `waning` per day.

    `removed0` people are immune on the first day, unless `immune` gives their share. The population is
    required.

    Parameters
    ----------
    population, observe, transmission, **options
        As for `sir`.

    Returns
    -------
    Model
    """
    return build("sirs", population, observe=observe, transmission=transmission, **options)


def sird(
    population: Population = None,
    *,
    observe: Observed = "prevalence",
    transmission: str = "constant",
    **options: Option,
) -> Model:
    """Build the SIRD model, which counts deaths apart from recoveries: I → D at the rate `mu` per day.

    Parameters
    ----------
    population, observe, transmission, **options
        As for `sir`.

    Returns
    -------
    Model
    """
    return build("sird", population, observe=observe, transmission=transmission, **options)
