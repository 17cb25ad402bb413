"""`auto`: the cheapest method that passes its own checks."""

import dataclasses

import numpy as np
from scipy import special

from bayessir.methods.filters.kalman_ml import kalman_ml
from bayessir.methods.filters.smc import kalman_smc
from bayessir.methods.particles.filter_check import filter_gap, moves_whole_people
from bayessir.methods.protocol import QUANTILES, Estimate, Marginal, Problem, join, row_of
from bayessir.methods.registry import METHODS
from bayessir.methods.shared.parameter_space import ParameterSpace

# More than kalman-ml asks of itself, since a better answer is only a moment away.
LEAST_EFFICIENCY = 0.85
_IN_A_STUDY = {"particles": 1000}


def _with_quantiles(marginal: Marginal | None) -> Marginal | None:
    """The marginal with quantiles, so that replicates from different methods have the same parts."""
    if marginal is None or marginal.quantiles is not None:
        return marginal
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(np.maximum(np.einsum("...ii->...i", marginal.cov), 0))
        quantiles = marginal.mean[..., None] + sd[..., None] * special.ndtri(QUANTILES)
    return dataclasses.replace(marginal, quantiles=quantiles)


def _chosen(method: str, estimate: Estimate, reasons: list[str]) -> Estimate:
    return dataclasses.replace(
        estimate,
        states=_with_quantiles(estimate.states),
        method_used=np.array([method], object),
        choice=f"auto used {method}: {'; '.join(reasons)}.",
    )


def _settle(problem: Problem, first: Estimate) -> Estimate:
    """Choose the method for one series, and give its estimate. `first` is the fit by kalman-ml."""
    method, estimate, efficiency = "kalman-ml", first, first.diagnostics["gaussian_efficiency"][0]
    reasons = [f"the Gaussian of kalman-ml has an efficiency of {efficiency:.0%}"]
    if first.status[0] != "ok" or efficiency < LEAST_EFFICIENCY or problem.rehearsal:
        reasons[0] += f", where {LEAST_EFFICIENCY:.0%} is needed"
        reasons = reasons if first.status[0] == "ok" else [f"kalman-ml failed ({first.status[0]})"]
        method, estimate = (
            "kalman-smc",
            kalman_smc(problem if problem.with_paths else problem.with_options(_IN_A_STUDY)),
        )
    undecided = False
    if estimate.status[0] != "ok" or estimate.draws is None:
        reasons.append(f"{method} failed ({estimate.status[0]})")
    else:
        gap = filter_gap(problem, ParameterSpace(problem.model).with_values(estimate.draws[0]))
        reasons.append(str(gap))
        if gap.confirms and not problem.rehearsal:
            return _chosen(method, estimate, reasons)
        undecided = not gap.refutes
    sampler = "pmmh" if moves_whole_people(problem) else "nuts"
    sampled = METHODS[sampler].load()(problem)
    if undecided and sampled.status[0] == "degenerate":
        # The filter's answer is then the better guess, but nothing has vouched for it.
        unconfirmed = dataclasses.replace(estimate, status=np.array(["unconfirmed"]))
        return _chosen(method, unconfirmed, [*reasons, f"{sampler} failed (degenerate)"])
    return _chosen(sampler, sampled, reasons)


def auto(problem: Problem) -> Estimate:
    """Fit each series by kalman-ml, and move on to kalman-smc, then nuts or pmmh, while a check fails."""
    first = kalman_ml(problem)
    return join([_settle(problem.only(row), row_of(first, row)) for row in range(len(problem))])
