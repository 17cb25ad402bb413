"""Looks over a good fit for what its user should be told: doubts, assumptions, and whether it is over."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import as_days
from bayessir.data.cases import Reports
from bayessir.fitting import few_cases
from bayessir.fitting.assumptions import assumptions, misfit_of_constant
from bayessir.fitting.doubts import Doubt, HeldOut, Reported, doubts, held_out_counts
from bayessir.methods.particles import branching
from bayessir.methods.particles.branching import Assumptions
from bayessir.methods.protocol import Estimate, Problem
from bayessir.methods.screening.screen import DOUBTFUL
from bayessir.model import recipes, streams
from bayessir.model.intervals import Interval
from kalman import outputs
from kalman.gaussian import iterated

_DRAWS = 200


def _held_out(problem: Problem, theta: np.ndarray) -> list[HeldOut]:
    """What the fit at theta expects with no report left out, and then with ever more of the last ones."""
    model, schedule, space = problem.model, problem.schedule, problem.model.state_space
    reported = np.flatnonzero(~np.isnan(schedule.observed[0]).all(axis=1))
    counts = [0, *held_out_counts(reported)]
    y = np.concatenate([schedule.until(reported[-1 - count]).aligned(model) for count in counts])
    batch, rng = dataclasses.replace(problem.batch(), y=y, theta=theta), problem.rng(0, "held out")
    mode = iterated.find_mode(space, batch, tolerance=1e-2)
    guides = iterated.guide_at(space, batch, mode.x, mode.v)
    derived = outputs.derived(space, mode.x, theta, batch.u)[:, reported[-1]]
    found = []
    for k, count in enumerate(counts):
        rows, draws = reported[len(reported) - count :], np.empty((0, 0, y.shape[2]))
        if count:
            z = rng.standard_normal((_DRAWS, *mode.v.shape[1:]))
            x = iterated.roll_out(space, batch.take(np.array([k])), guides[[k]], z, np.empty((1, 0)))[0]
            # As if every report were sound, so that a gross error counts as a surprise.
            u = dataclasses.replace(schedule, lasting=np.ones(schedule.period.shape)).inputs(model)
            first = max(0, rows[0] - max(stream.lag for stream in model.streams))
            late = outputs.observe(space, x[:, first:], theta, u[:, first:], rng)
            draws = schedule.as_reports(model, late)[:, rows - first]
        found.append(
            HeldOut(rows, draws, dict(zip(model.state_names, derived[k], strict=True)).get("R_t", 1))
        )
    return found


def _reported(problem: Problem, estimate: Estimate) -> list[Reported]:
    schedule, nowhere = problem.schedule, np.zeros(problem.schedule.period.shape, bool)
    gross = nowhere if estimate.gross is None else estimate.gross[0] > DOUBTFUL
    lasting, days = nowhere if schedule.lasting is None else schedule.lasting, as_days(schedule.time)
    unchecked = [stream.new and stream.name not in schedule.revisions for stream in problem.model.streams]
    return [
        Reported(
            name, days, schedule.dated, schedule.observed[0, :, k], gross[:, k], lasting[:, k], unchecked[k]
        )
        for k, name in enumerate(problem.model.stream_names)
    ]


def _cases(
    problem: Problem, theta: np.ndarray, recipe: dict[str, Any] | None
) -> tuple[Reports, Assumptions] | None:
    """The fullest stream of a fit of new counts alone, and what the fit at theta says of the disease."""
    model, schedule = problem.model, problem.schedule
    if model.groups or not all(stream.new and stream.family.counts for stream in model.streams):
        return None
    k = int(np.nansum(schedule.observed[0], axis=0).argmax())
    stream, rows = model.streams[k], np.flatnonzero(~np.isnan(schedule.observed[0, :, k]))
    reports = Reports(
        as_days(schedule.time)[rows],
        schedule.period[rows, k],
        schedule.observed[0, rows, k],
        schedule.shares(model)[rows, k],
    )
    values = dict(zip(model.parameters, theta, strict=True))
    assumed = Assumptions(
        delay=streams.delay_of(stream, values), fraction=values.get(stream.own("fraction"), 1.0)
    )
    if recipe:
        stages = recipes.infection_of(recipe, values)[0]
        assumed = assumed._replace(generation=Interval(max(stages.mean, 1.1), stages.sd))
    return reports, assumed


@np.errstate(all="ignore")
def review(
    problem: Problem,
    method: str,
    estimate: Estimate,
    posterior: xr.Dataset | None,
    recipe: dict[str, Any] | None,
) -> dict[str, Any]:
    """The attributes of a good fit that give its doubts, its assumptions and whether the outbreak is over.

    `warnings` is always there, and the others only where they apply.
    """
    attrs: dict[str, Any] = {}
    trials, leaning = [], []
    if (paths := estimate.paths) and posterior is not None:
        theta = np.median(paths.theta, axis=(0, 1))
        if (cases := _cases(problem, theta, recipe)) and (
            few := few_cases.too_few(cases[0], cases[1].generation)
        ):
            attrs["too_few"] = few
            if few_cases.has_stopped(cases[0], cases[1].generation):
                ending = branching.ending(*cases, problem.rng(0, "ending"))
                attrs["ending"] = few_cases.ending_in_words(*cases, ending, problem.schedule.dated)
                attrs["chance_over"] = ending.chance
        elif any(stream.flow for stream in problem.model.streams):
            trials = _held_out(problem, theta[None])
        leaning = list(map(Doubt, assumptions(problem, method, paths, posterior)))
        attrs["misfit"] = misfit_of_constant(problem, recipe)
    found = [
        *map(Doubt, estimate.warnings),
        *doubts(_reported(problem, estimate), trials, "transmission"),
        *leaning,
    ]
    attrs["undermined"] = "\n".join(doubt.text for doubt in found if doubt.undermines)
    lines = [*(doubt.text for doubt in found), attrs.get("too_few")]
    return {name: value for name, value in attrs.items() if value != ""} | {
        "warnings": "\n".join(filter(None, lines))
    }
