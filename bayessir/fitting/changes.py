"""The abrupt changes that a fit found: when, by how much and how surely."""

import numpy as np
import xarray as xr

from bayessir.common.days import show_time
from bayessir.methods.protocol import Problem
from bayessir.model.parts import JUMP

_LEVELS = (0.025, 0.5, 0.975)
# The words for a jump, by the least chance at which each is said.
_HEDGES = ((0.9, "{rose} abruptly"), (0.75, "probably {rose} abruptly"), (0, "may have {risen} abruptly"))
_VERBS = {1: ("rose", "risen"), -1: ("fell", "fallen"), 0: ("changed", "changed")}


def jumps_group(problem: Problem, posterior: xr.Dataset) -> xr.Dataset:
    """Each likely jump that surely moved the walk: its `chance`, its middle `day` and its `factor`.

    The factor is that of the drawn R(t), or of another walk's parameter, between the two `ends` of the days
    on which the jump may have fallen. `course` has the medians on those two days.
    """
    assert problem.changes and problem.model.jumping
    walk, changes, time = problem.model.jumping, problem.changes, problem.schedule.time
    drawn = "R_t" if "R_t" in posterior and walk.parameter == "beta" else walk.state
    course, found = np.concatenate(posterior[drawn].values), changes.likely(JUMP)
    middles = np.array([changes.days(own, 0.51, _LEVELS) for own in found], int).reshape(-1, len(_LEVELS))
    spans = [[changes.days(own, 0, _LEVELS)[0], changes.days(own, 1, _LEVELS)[-1]] for own in found]
    ends = np.array(spans, int).reshape(-1, 2)
    factors = course[:, ends[:, 1]] / course[:, ends[:, 0]]
    variables = {
        "day": (("jump", "level"), time[middles]),
        "factor": (("jump", "level"), np.quantile(factors, _LEVELS, axis=0).T.reshape(middles.shape)),
        "chance": ("jump", np.array([min(own.sum(), 1) for own in found])),
        "ends": (("jump", "end"), time[ends]),
        "course": (("jump", "end"), np.median(course, axis=0)[ends]),
    }
    jumps = xr.Dataset(variables, {"level": list(_LEVELS)}, {"parameter": walk.parameter, "drawn": drawn})
    # One after which R(t) may be where it was has only followed a swing in the reports.
    moved = np.maximum((factors > 1).mean(axis=0), (factors < 1).mean(axis=0)) > _LEVELS[-1]
    # Two that share their days have one size between them.
    apart = np.append(True, middles[1:, 0] > middles[:-1, 1])[: len(found)]
    return jumps.isel(jump=moved & apart)


def _in_words(jump: xr.Dataset) -> str:
    what = {"beta": "Transmission"}.get(jump.attrs["parameter"], jump.attrs["parameter"])
    (first, day, last), (least, factor, most) = map(show_time, jump["day"].values), jump["factor"].values
    chance = float(jump["chance"])
    # A jump of several days may hold a rise and a fall.
    rose, risen = _VERBS[0 if least < 1 < most and chance > _HEDGES[0][0] else int(np.sign(factor - 1))]
    happened = next(words for sure, words in _HEDGES if chance >= sure).format(rose=rose, risen=risen)
    size = f"{factor:.2f} times what it was ({least:.2f} to {most:.2f})"
    if "ends" in jump:
        (before, after), (old, new) = map(show_time, jump["ends"].values), jump["course"].values
        name = jump.attrs["drawn"].replace("_t", "(t)")
        size = f"{name} went from {old:.3g} on {before} to {new:.3g} on {after}, or {size}"
    else:  # stored by a release that kept only the factor
        size = f"It ended at {size}"
    return (
        f"{what} {happened} around {day} (95% interval {first} to {last}). {size}. The chance that this was "
        f"a jump, and no gradual change, is {'over 99%' if chance > 0.99 else f'{chance:.0%}'}."
    )


def jumps_in_words(fit: xr.DataTree) -> list[str]:
    """A sentence for each abrupt change that the fit found, as sure as its chance."""
    if "jumps" not in fit.children or fit.attrs["status"] != "ok":
        return []
    jumps = fit["jumps"].to_dataset()
    return [_in_words(jumps.isel(jump=k)) for k in range(jumps.sizes["jump"])]
