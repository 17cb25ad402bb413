"""Simulated outbreaks, with their truth."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common import storage
from bayessir.common.arguments import Inputs
from bayessir.common.seeds import generator, whole_number
from bayessir.data.grouping import gathered
from bayessir.data.schedule import LONGEST_FIT, Schedule, daily
from bayessir.model.definition import Model, check_model
from bayessir.model.forcing import TIME_OF_YEAR
from bayessir.model.jumps import with_random_jumps
from bayessir.model.priors import Prior
from kalman import outputs
from kalman.batch import as_floats
from kalman.errors import InputError
from kalman.gaussian.passes import initial_state

_MOST_DAYS = 100_000_000
PathMaker = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def draw_parameters(model: Model, rng: np.random.Generator, count: int = 1) -> np.ndarray:
    """Draw `count` sets of parameters from the priors, (count, parameter). Fixed ones keep their values."""
    values = model.parameters.values()
    return np.column_stack(
        [v.quantile(rng.random(count)) if isinstance(v, Prior) else np.full(count, v) for v in values]
    )


def starting_state(model: Model, theta: np.ndarray) -> np.ndarray:
    """The first day's state for each row of theta, rounded where the flows move whole people."""
    state = initial_state(model.state_space, theta)[0]
    if any(flow.whole for flow in model.flows):
        names = list(model.state_space.states)
        for parts in model.totals.values():
            # Rounding their running sum keeps the total, so one case spread over stages is still one.
            stages = [names.index(part) for part in parts if part in names]
            state[:, stages] = np.diff(np.rint(state[:, stages].cumsum(axis=1)), prepend=0)
        people = [name in model.compartments or name in model.tallies for name in names]
        state[:, people] = np.rint(state[:, people])
    return state


def simulate_on(
    model: Model, schedule: Schedule, replicates: Sequence[int], seed: int, paths: PathMaker | None = None
) -> xr.Dataset:
    """Simulate the replicates with these indices, observed on the days on which `schedule` is.

    If given, `paths(replicate, rng)` supplies each one's parameters and states, and only the observations are
    drawn here.
    """
    model = schedule.summed(model)
    space, u = model.state_space, schedule.inputs(model)
    observed = ~np.isnan(schedule.observed[0])
    for k, stream in enumerate(model.streams):
        if stream.family.tested and np.isnan(schedule.tested[observed[:, k], k]).any():
            raise InputError(f"The stream {stream.name!r} is binomial, so give the number `tested`.")
    rngs = [generator(seed, replicate, "truth") for replicate in replicates]
    if paths:
        theta, x = map(np.array, zip(*map(paths, replicates, rngs), strict=True))
    else:
        from kalman.monte_carlo.sampling import simulate_path  # with it comes Numba

        theta = np.concatenate([draw_parameters(model, rng) for rng in rngs])
        starts = starting_state(model, theta)
        inputs = [with_random_jumps(model, u, theta[[k]], rng)[0] for k, rng in enumerate(rngs)]
        x = np.array(
            [simulate_path(space, starts[k], theta[k], inputs[k], rng) for k, rng in enumerate(rngs)]
        )
    states = outputs.derived(space, x, theta, u)
    people = states[..., : len(model.people)]
    if (
        not (people.min(axis=(1, 2)) >= -1e-3 * people.max(axis=(1, 2))).all()
        or not np.isfinite(states).all()
    ):
        raise InputError(
            "The simulation left its valid range. Lower the rates or the noise, or raise the model's `steps`."
        )
    y = np.concatenate([outputs.observe(space, x[[k]], theta[[k]], u, rng) for k, rng in enumerate(rngs)])
    y = np.where(observed, schedule.as_reports(model, y), np.nan)
    truth = schedule.to_dataset(model.stream_names).assign(
        observed=(("replicate", "time", "stream"), y, {"units": "people"}),
        states=(("replicate", "time", "state"), states),
        parameters=(("replicate", "parameter"), theta),
    )
    coords = {"replicate": list(replicates), "state": model.state_names, "parameter": list(model.parameters)}
    settings = {"model": repr(model), "integrator": model.integrator}
    return truth.assign_coords(coords).assign_attrs(
        storage.provenance(seed, settings), title="Simulated outbreaks", starts_at_first_time=1
    )


def _known(model: Model, inputs: Any, days: int) -> dict[str, np.ndarray]:
    known = {}
    for name in (name for name in model.inputs if name != TIME_OF_YEAR):
        values = as_floats(name, inputs[name]) if hasattr(inputs, "keys") and name in inputs else np.empty(0)
        if values.ndim != 1 or len(values) <= days or not np.isfinite(values[: days + 1]).all():
            raise InputError(f"Give `inputs` a number for {name!r} on each of the {days + 1} days.")
        known[name] = values[: days + 1]
    return known


def simulate(
    model: Model,
    days: int = 100,
    replicates: int = 1,
    *,
    seed: int = 0,
    tested: float | None = None,
    inputs: Inputs | None = None,
    detection_limit: float | None = None,
) -> xr.Dataset:
    """Simulate outbreaks from a model, with their true states and their noisy observations.

    Parameters
    ----------
    model
        A `Model`. Parameters that have priors are drawn anew for each replicate.
    days
        The last day. The outbreaks run from day 0, so there are `days` + 1 times.
    replicates
        The number of outbreaks.
    seed
        A whole number. A replicate depends only on the seed and its own index.
    tested
        The number of people tested each day, which a binomial stream needs.
    inputs
        Each of the model's inputs on every day, as a DataFrame or {name: values}. Day k's value drives the
        step from day k to day k + 1. In a file of counts, it would stand in the row of day k + 1.
    detection_limit
        A measurement under this is observed as the limit, which the result holds as `limit`.

    Returns
    -------
    xarray.Dataset
        A Dataset with `states` (replicate, time, state), `observed` (replicate, time, stream) and
        `parameters` (replicate, parameter). Sizes are in people, times in days and rates per day. With
        groups, each compartment and kind of stream is also there by its own name, as (replicate, time,
        group).

    Examples
    --------
    >>> import bayessir
    >>> model = bayessir.sir(10_000, beta=0.4, gamma=0.2, i0=20)
    >>> truth = bayessir.simulate(model, days=30, replicates=5, seed=1)
    >>> truth["observed"].shape
    (5, 31, 1)
    >>> truth["states"].sel(replicate=0, time=0, state="I").round().item()
    20.0
    """
    check_model(model)
    days = whole_number("days", days, 1, LONGEST_FIT)
    replicates = whole_number("replicates", replicates, 1)
    if (days + 1) * replicates > _MOST_DAYS:
        raise InputError(
            f"That is over {_MOST_DAYS:,} days in all, too many for memory. Simulate fewer, or run a study."
        )
    tested = None if tested is None else whole_number("tested", tested, 1)
    schedule = dataclasses.replace(daily(model, days, tested), known=_known(model, inputs, days))
    if detection_limit is not None:
        measured = np.array([not stream.family.counts for stream in model.streams])
        if not (
            measured.any()
            and isinstance(detection_limit, numbers.Real)
            and 0 < float(detection_limit) < np.inf
        ):
            raise InputError(
                "`detection_limit` is a number above 0, for a model that observes a measurement."
            )
        schedule = dataclasses.replace(schedule, limit=schedule.period * measured * float(detection_limit))
    truth = simulate_on(model, schedule, range(replicates), seed)
    if not model.groups:
        return truth
    apart = xr.merge([truth["states"].to_dataset("state"), truth["observed"].to_dataset("stream")])
    return truth.assign({k: v for k, v in gathered(apart, model.groups).items() if "group" in v.dims})
