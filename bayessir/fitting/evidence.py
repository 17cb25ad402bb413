"""What a good fit brings to the review: its odd stretches, what it expects of the last reports, its cases."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.days import as_days
from bayessir.data.cases import Reports
from bayessir.data.schedule import shifted
from bayessir.fitting.assumptions import assumptions, misfit_of_constant
from bayessir.methods.particles.branching import Assumptions
from bayessir.methods.protocol import Estimate, Paths, Problem
from bayessir.methods.screening.screen import DOUBTFUL
from bayessir.methods.screening.stretches import JUMP, account, passing_runs
from bayessir.model import recipes, reporting, streams
from bayessir.model.intervals import Interval
from bayessir.model.parts import JUMP as JUMP_INPUT
from bayessir.model.parts import Stream
from bayessir.review.doubts import Doubt, HeldOut, Reported, held_out_counts
from bayessir.review.reviewing import Review, review
from kalman import outputs
from kalman.gaussian import iterated
from kalman.model import Named

_DRAWS = 200


def _held_out(problem: Problem, theta: np.ndarray, estimate: Estimate) -> list[HeldOut]:
    """What the fit at theta expects with no report left out, and then with ever more of the last ones."""
    model, space, schedule = problem.model, problem.model.state_space, problem.schedule
    if changes := problem.changes:
        # Any change but a likely jump would explain away the very reports that are in question.
        starts = sum(changes.likely(JUMP_INPUT), np.minimum(changes.summary(), changes.prior))
        schedule = dataclasses.replace(schedule.with_changes(model, starts), passing_shares=None)
    reported = np.flatnonzero(~np.isnan(schedule.observed[0]).all(axis=1))
    counts = [0, *held_out_counts(reported)]
    y = np.concatenate([schedule.until(reported[-1 - count]).aligned(model) for count in counts])
    batch, rng = dataclasses.replace(problem.batch(), y=y, theta=theta), problem.rng(0, "held out")
    mode = iterated.find_mode(space, batch, tolerance=1e-2)
    guides = iterated.guide_at(space, batch, mode.x, mode.v)
    reproduction = np.ones(len(counts))
    if estimate.paths and "R_t" in model.state_names:
        today, k = [schedule.origin or reported[-1]], model.state_names.index("R_t")
        drawn = np.concatenate(estimate.paths.x[:, :, today]), np.concatenate(estimate.paths.theta)
        at_mode, shown = (
            outputs.derived(space, states, values, batch.u[:, today])[:, 0, k]
            for states, values in ((mode.x[:, today], theta), drawn)
        )
        # The mode tells only how far R(t) would move. Its value is the one that the fit reports.
        reproduction = np.median(shown) * at_mode / at_mode[0]
    # As if every report were sound, so that a gross error counts as a surprise.
    u = dataclasses.replace(schedule, lasting=np.ones(schedule.period.shape)).inputs(model)
    found = []
    for k, count in enumerate(counts):
        rows, draws = reported[len(reported) - count :], np.empty((0, 0, y.shape[2]))
        if count:
            z = rng.standard_normal((_DRAWS, *mode.v.shape[1:]))
            x = iterated.roll_out(space, batch.take(np.array([k])), guides[[k]], z, np.empty((1, 0)))[0]
            first = max(0, rows[0] - max(stream.lag for stream in model.streams))
            late = outputs.observe(space, x[:, first:], theta, u[:, first:], rng)
            draws = schedule.as_reports(model, late)[:, rows - first]
        found.append(HeldOut(rows, draws, reproduction[k]))
    return found


def _log_reporting(problem: Problem, paths: Paths, stream: Stream) -> np.ndarray:
    """Draws (draw, time) of the log of the factor by which each report departs from a usual day's."""
    space = problem.model.state_space
    parts = [np.concatenate(paths.x), np.concatenate(paths.theta)[:, None], problem.batch().u]
    values = [column for part in parts for column in np.moveaxis(part, -1, 0)]
    names = Named(dict(zip([*space.states, *space.parameters, *space.inputs], values, strict=True)))
    return shifted(reporting.log_factor(stream, names), stream.lag, 0)


def _reported(problem: Problem, estimate: Estimate) -> list[Reported]:
    schedule, nowhere = problem.schedule, np.zeros(problem.schedule.period.shape, bool)
    gross = nowhere if estimate.gross is None else estimate.gross[0] > DOUBTFUL
    lasting, days = nowhere if schedule.lasting is None else schedule.lasting, as_days(schedule.time)
    reported = []
    for k, stream in enumerate(problem.model.streams):
        observed = schedule.observed[0, :, k]
        stretches = account(~np.isnan(observed), gross[:, k], lasting[:, k], JUMP)
        if stream.unsteady and estimate.paths:
            stretches += passing_runs(~np.isnan(observed), _log_reporting(problem, estimate.paths, stream))
        unchecked = stream.new and stream.name not in schedule.revisions
        reported.append(
            Reported(stream.name, days, schedule.dated, observed, stretches, unchecked, schedule.holidays)
        )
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
    assumed = assumed._replace(dispersion=model._superspreading or assumed.dispersion)
    if recipe:
        stages = recipes.infection_of(recipe, values)[0]
        assumed = assumed._replace(generation=Interval(max(stages.mean, 1.1), stages.sd))
    return reports, assumed


@np.errstate(all="ignore")
def review_of(problem: Problem, estimate: Estimate, recipe: dict[str, Any] | None) -> Review:
    """The review of the data behind a good fit."""
    paths, model = estimate.paths, problem.model
    theta = np.median(paths.theta, axis=(0, 1)) if paths else None

    def held_out() -> list[HeldOut]:
        if theta is None or not any(stream.flow for stream in model.streams):
            return []
        return _held_out(problem, theta[None], estimate)

    cases = None if theta is None else _cases(problem, theta, recipe)
    return review(
        _reported(problem, estimate), held_out, cases, problem.schedule.dated, problem.rng(0, "ending")
    )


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
    paths, found = estimate.paths, review_of(problem, estimate, recipe)
    leaning = assumptions(problem, method, paths, posterior, recipe) if paths else ()
    found = dataclasses.replace(
        found, doubts=[*map(Doubt, estimate.warnings), *found.doubts, *map(Doubt, leaning)]
    )
    attrs: dict[str, Any] = {"too_few": found.too_few, "ending": found.ending}
    attrs |= {"misfit": misfit_of_constant(problem, recipe) if paths else "", "undermined": found.undermined}
    attrs = {name: text for name, text in attrs.items() if text} | {"warnings": "\n".join(found.warnings)}
    return attrs | ({"chance_over": found.chance_over} if found.ending else {})
