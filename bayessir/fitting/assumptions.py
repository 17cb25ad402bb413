"""What a fit rests on that its data cannot tell, in words."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.wording import either, option
from bayessir.methods.protocol import Paths, Problem
from bayessir.methods.screening.screen import screened
from bayessir.methods.shared.laplace import laplace_evidence
from bayessir.model import recipes
from bayessir.model.parts import without_group

# Depletion matters if it may have used up this share of the susceptible, and R(t) fell by this factor.
_MUCH_DEPLETION, _DECLINE = 0.25, 1.25
# Over more days than this, a series is no single outbreak, and has no attack rate.
_ENDEMIC = 3 * 365
# A reported fraction whose prior spans less than this factor is as good as known.
_KNOWN_FRACTION = 3
# A log Bayes factor: 150 to 1.
_CLEARLY_BETTER = 5
# Daily steps are too coarse if they raise R(t) by this factor.
_COARSE = 1.1


def _decline(problem: Problem, posterior: xr.Dataset) -> Iterator[str]:
    model = problem.model
    unknown = [
        model.priors.get(stream.own("scale" if stream.scaled else "fraction")) for stream in model.streams
    ]
    if "S" in posterior and (problem.schedule.origin or 0) > _ENDEMIC:
        if not any(flow.target and without_group(flow.target) == "S" for flow in model.flows):
            yield (
                "Over so many years people are born and lose their immunity, and in this model nobody does. "
                f"Use the model {either('--model sirs', 'bayessir.sirs')}, or leave out the population."
            )
        return
    if "S" not in posterior or not all(
        stream.flow and prior and np.divide(*prior.quantile([0.975, 0.025])) > _KNOWN_FRACTION
        for stream, prior in zip(model.streams, unknown, strict=True)
    ):
        return
    past = posterior.isel(time=slice((problem.schedule.origin or len(posterior["time"])) + 1))
    R = np.median(past.get("R_t", past["S"]).values, axis=(0, 1))
    least, attack, most = np.quantile(
        1 - past["S"].values.min(axis=2) / past["S"].values[..., 0], [0.025, 0.5, 0.975]
    )
    if most > _MUCH_DEPLETION and (np.maximum.accumulate(R) > _DECLINE * R).any():
        fraction = either("--prior fraction=PRIOR or --fix fraction=SHARE", "`fraction`")
        yield (
            "Growth has slowed, and these counts cannot tell a fall in transmission from a wave that is "
            f"running out of people. So the attack rate, {attack:.0%} of those who could be infected (95% "
            f"interval {least:.0%} to {most:.0%}), rests on the prior. An antibody survey would settle it, "
            f"and so would the share of infections that are reported: give that with {fraction}."
        )


def _forecasts_constant(problem: Problem) -> bool:
    model = problem.model
    ahead = problem.schedule.future().any() and any(stream.new for stream in model.streams)
    return bool(ahead and not model.walks and "beta" in model.parameters)


def _too_fast(problem: Problem, paths: Paths, posterior: xr.Dataset, recipe: dict[str, Any]) -> Iterator[str]:
    """In daily steps nobody infects another on the day of their own infection, which fast growth shows up."""
    if "R_t" not in posterior or "generation_time" not in recipe["options"] or problem.model.groups:
        return
    values = dict(zip(problem.model.parameters, np.median(paths.theta, axis=(0, 1)), strict=True))
    stages = recipes.infection_of(recipe, values)[0]
    R = np.median(posterior["R_t"].values, axis=(0, 1))[: (problem.schedule.origin or 0) + 1].max()
    rate, shape = float(stages.growth(np.array(R))), (stages.mean / max(stages.sd, 1e-3)) ** 2
    if stages.step and rate > 0 and _COARSE * (smooth := (1 + rate * stages.mean / shape) ** shape) < R:
        yield (
            f"Infections double in as little as {np.log(2) / rate:.1f} days, which is too fast for "
            "steps of one day, in which nobody infects another on the day of their own infection. The "
            f"highest R(t), {R:.2f}, would be {smooth:.2f} if the generation time had a gamma distribution "
            'in continuous time. In Python, integrator="rk4" fits such a model.'
        )


def assumptions(
    problem: Problem, method: str, paths: Paths, posterior: xr.Dataset, recipe: dict[str, Any] | None
) -> Iterator[str]:
    """A line for each assumption that the answers lean on."""
    if problem.changes and not paths.own_jumps:
        count = len(problem.changes.found)
        yield (
            f"{method} is conditioned on the abrupt changes that the filter found ({count or 'none'}). It "
            "estimates their sizes, but takes their number and their likely days as given."
        )
    yield from _decline(problem, posterior)
    yield from _too_fast(problem, paths, posterior, recipe) if recipe else ()
    if _forecasts_constant(problem):
        yield (
            "The forecast assumes that transmission stays as it has been, so that only running out of "
            f"susceptible people can end growth. To let it change, say {option('transmission', 'varying')}."
        )


def misfit_of_constant(problem: Problem, recipe: dict[str, Any] | None) -> str:
    """A sentence if a forecast has constant transmission, and a varying one predicts clearly better."""
    if not _forecasts_constant(problem) or not recipe:
        return ""
    recipe = copy.deepcopy(recipe)
    recipe["options"] |= {"transmission": "varying", "noise": None, "walk": "jumps", "small_jumps": True}
    recipe["parameters"] = {k: v for k, v in recipe["parameters"].items() if not k.startswith("noise_")}
    varying = dataclasses.replace(
        problem, model=problem.schedule.summed(recipes.from_recipe(recipe).for_fitting()), mode=None
    )
    with np.errstate(all="ignore"):
        gain = laplace_evidence(screened(varying)) - laplace_evidence(problem)
    if not gain > _CLEARLY_BETTER:
        return ""
    return (
        "The model does not fit these data: varying transmission predicts the reports clearly better, by "
        f"{gain:.0f} units of log evidence. Do not rely on this forecast: say "
        f"{option('transmission', 'varying')}."
    )
