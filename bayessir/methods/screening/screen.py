"""Tells gross errors, which pass, from changes that last.

The model takes gross errors to be independent, so it would explain a sudden lasting change as one error after
another. Such a run of reports is marked `lasting`, which obliges every method to follow it.
"""

import dataclasses

import numpy as np

from bayessir.methods.protocol import Estimate, Estimator, Problem, one_by_one
from bayessir.methods.screening.change_search import with_changes_found
from bayessir.methods.screening.stretches import lasting_runs
from bayessir.methods.shared.laplace import NegativeLogPosterior, posterior_mode
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model.jumps import shapes_of
from kalman import outputs
from kalman.gaussian import iterated
from kalman.posterior import newton

DOUBTFUL = 0.5
_ROUNDS = 4


def _mode(problem: Problem, parameters: ParameterSpace) -> newton.Minimum:
    """The posterior's mode, as the better of two searches.

    Where most reports pass for gross errors the likelihood is flat, and a search can stall there. So one of
    the two starts from the fit that trusts every report.
    """
    space, batch = problem.model.state_space, problem.batch()
    if not any(stream.outliers for stream in problem.model.streams):
        return posterior_mode(space, parameters, batch)
    trusting = _with_lasting(problem, np.ones(problem.schedule.period.shape, bool)).batch()
    start = posterior_mode(space, parameters, trusting).point
    found = [
        newton.minimise(NegativeLogPosterior(space, parameters, batch), start),
        posterior_mode(space, parameters, batch),
    ]
    return min(found, key=lambda best: (best.status[0] != "ok", best.value[0]))


def _with_lasting(problem: Problem, lasting: np.ndarray) -> Problem:
    return dataclasses.replace(problem, schedule=dataclasses.replace(problem.schedule, lasting=lasting))


def _changes(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """(time, stream): the reports that the fit at theta doubts, though they last."""
    model, batch = problem.model, problem.batch().at(theta)
    x = iterated.find_mode(model.state_space, batch, tolerance=1e-2).x
    expected = problem.schedule.as_reports(model, outputs.expected(model.state_space, x, theta, batch.u))[0]
    gross, observed = problem.gross(x, theta), problem.schedule.observed[0]
    assert gross is not None
    lasting = np.zeros(observed.shape, bool)
    for k in range(observed.shape[1]):
        rows = np.flatnonzero(~np.isnan(gross[0, :, k]))
        reports = (array[rows, k] for array in (observed, expected, problem.schedule.period))
        lasting[rows, k] = lasting_runs(gross[0, rows, k] > DOUBTFUL, *reports)
    return lasting


def _with_mode(problem: Problem, parameters: ParameterSpace) -> Problem:
    if shapes := shapes_of(problem.model):
        none = np.zeros((len(shapes), len(problem.schedule.time)))
        problem = dataclasses.replace(problem, schedule=problem.schedule.with_changes(problem.model, none))
    problem = dataclasses.replace(problem, mode=_mode(problem, parameters) if parameters.names else None)
    return with_changes_found(problem) if shapes else problem


def screened(problem: Problem) -> Problem:
    """The problem of one series, with its lasting changes marked and its jumps and its mode found.

    It is returned as it is if the model has neither gross errors nor jumps.
    """
    parameters, lasting = ParameterSpace(problem.model), np.zeros(problem.schedule.period.shape, bool)
    if not any(stream.outliers for stream in problem.model.streams):
        return _with_mode(problem, parameters) if shapes_of(problem.model) else problem
    for _ in range(_ROUNDS):
        problem = _with_mode(_with_lasting(problem, lasting), parameters)
        changes = _changes(
            problem, parameters.theta(problem.mode.point) if problem.mode else problem.batch().theta
        )
        if not changes.any():
            break
        lasting = lasting | changes
    return problem


def minding_jumps(estimator: Estimator) -> Estimator:
    """The estimator with each series screened first, where the model has jumps that are yet to be found."""

    def of_screened(problem: Problem) -> Estimate:
        estimate = estimator(problem)
        if problem.changes is None or "log_evidence" not in estimate.diagnostics:
            return estimate
        evidence = estimate.diagnostics["log_evidence"] + problem.changes.log_evidence_change
        return dataclasses.replace(estimate, diagnostics={**estimate.diagnostics, "log_evidence": evidence})

    def estimate(problem: Problem) -> Estimate:
        if shapes_of(problem.model) and problem.changes is None:
            return one_by_one(lambda one: of_screened(screened(one)))(problem)
        return of_screened(problem)

    return estimate
