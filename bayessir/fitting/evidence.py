"""What a good fit brings to the review: its odd stretches, what it expects of the last reports, its cases."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import as_days
from bayessir.data.cases import Reports
from bayessir.fitting.assumptions import assumptions, misfit_of_constant
from bayessir.methods.particles.branching import Assumptions
from bayessir.methods.protocol import Estimate, Problem
from bayessir.methods.screening.screen import DOUBTFUL
from bayessir.methods.screening.stretches import JUMP, account
from bayessir.model import recipes, streams
from bayessir.model.intervals import Interval
from bayessir.review.doubts import Doubt, HeldOut, Reported, held_out_counts
from bayessir.review.reviewing import review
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
    reported = []
    for k, name in enumerate(problem.model.stream_names):
        observed = schedule.observed[0, :, k]
        stretches = account(~np.isnan(observed), gross[:, k], lasting[:, k], JUMP)
        reported.append(Reported(name, days, schedule.dated, observed, stretches, unchecked[k]))
    return reported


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
def reviewed(
    problem: Problem,
    method: str,
    estimate: Estimate,
    posterior: xr.Dataset | None,
    recipe: dict[str, Any] | None,
) -> dict[str, Any]:
    """The attributes of a good fit that give its doubts, its assumptions and whether the outbreak is over.

    `warnings` is always there, and the others only where they apply.
    """
    paths = None if posterior is None else estimate.paths
    theta = np.median(paths.theta, axis=(0, 1)) if paths else None

    def held_out() -> list[HeldOut]:
        counts_a_flow = any(stream.flow for stream in problem.model.streams)
        return _held_out(problem, theta[None]) if theta is not None and counts_a_flow else []

    cases = None if theta is None else _cases(problem, theta, recipe)
    reported = _reported(problem, estimate)
    found = review(reported, held_out, cases, problem.schedule.dated, problem.rng(0, "ending"))
    leaning = assumptions(problem, method, paths, posterior) if paths else ()
    found = dataclasses.replace(
        found, doubts=[*map(Doubt, estimate.warnings), *found.doubts, *map(Doubt, leaning)]
    )
    attrs: dict[str, Any] = {"too_few": found.too_few, "ending": found.ending}
    attrs |= {"misfit": misfit_of_constant(problem, recipe) if paths else "", "undermined": found.undermined}
    attrs = {name: text for name, text in attrs.items() if text} | {"warnings": "\n".join(found.warnings)}
    return attrs | ({"chance_over": found.chance_over} if found.ending else {})
