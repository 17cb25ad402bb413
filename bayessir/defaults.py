"""Scales a model's default priors to the data, and checks that the two go together."""

import numpy as np

from bayessir.model.definition import Model
from bayessir.model.parts import Stream
from bayessir.parameter_space import typical_values
from bayessir.priors import Prior, log_normal
from bayessir.schedule import Schedule
from kalman.errors import InputError

_WEEK = 7


def _day(schedule: Schedule, row: int) -> str:
    return str(schedule.time[row])[:10] if schedule.dated else f"day {schedule.time[row]}"


def check_counts(model: Model, schedule: Schedule) -> None:
    size = model.parameters.get("N")
    for k, stream in enumerate(model.streams):
        y, tested = schedule.observed[0, :, k], schedule.tested[:, k]
        faults = [(np.isinf(y), "is not finite. Mark it as missing")]
        if stream.likelihood != "normal":
            faults += [
                (y < 0, "is negative. Mark it as missing, or use --likelihood normal"),
                (
                    ~np.isclose(y, np.rint(y), 0, 1e-6, equal_nan=True),
                    "is no whole number. Give counts, not rates or averages, or use --likelihood normal",
                ),
            ]
        if stream.likelihood == "binomial":
            faults += [
                (np.isnan(tested) & ~np.isnan(y), "has no number tested. Give it with --tested"),
                (y > tested, "exceeds the number tested. Check --tested"),
            ]
        elif isinstance(size, float):
            # Normal noise can carry a count near the population above it.
            limit = size * (2 if stream.likelihood == "normal" else 1)
            faults.append((y > limit, f"exceeds the population of {size:,.0f}. Check --population"))
        for fault, message in faults:
            if fault.any():
                row = int(fault.argmax())
                raise InputError(f"The {stream.name} of {y[row]:,.10g} on {_day(schedule, row)} {message}.")
        if np.isnan(y).all():
            raise InputError(f"Every value of {stream.name} is missing. Give some, or leave that stream out.")


def _in_people(stream: Stream, schedule: Schedule, k: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The stream's reports as people, or as people a day, and their days from the first of them."""
    y = schedule.observed[0, :, k] / schedule.period[:, k]
    if stream.likelihood == "binomial":
        y = size * (y + 0.5) / (schedule.tested[:, k] + 1)
    days = np.flatnonzero(~np.isnan(y))
    return y[days], days - days[0]


def scaled_to(model: Model, schedule: Schedule) -> Model:
    """The model with its default priors for i0, fractions and noise moved to the data's scale."""
    typical = dict(zip(model.parameters, typical_values(model), strict=True))
    size, seeds = typical.get("N", np.inf), []
    changes: dict[str, Prior] = {}
    for k, stream in enumerate(model.streams):
        y, days = _in_people(stream, schedule, k, size)
        share = typical.get(stream.own("fraction"), 1.0)
        if stream.flow and stream.own("fraction") in model._defaults:
            # No more can be reported, now or after the delay, than there are people.
            pending = y[days > days[-1] - _WEEK].mean() * typical.get(stream.own("delay"), 0)
            least = (np.nansum(schedule.observed[0, :, k]) + pending) / size
            share = max(share, min(2 * least, 0.9))
            # A walk can follow the data right up to that wall, which the sampler must then be told of.
            limit = {"lower": min(least, 0.5)} if model.walks and least > 0 else {}
            changes[stream.own("fraction")] = log_normal(share, 1, **limit)
        if stream.likelihood == "normal":
            values = y * np.median(schedule.period[~np.isnan(schedule.observed[0, :, k]), k])
            roughness = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6) if len(y) > 2 else 0
            changes[stream.own("sd")] = log_normal(max(roughness, 1e-3 * np.abs(values).max(), 0.1), 1.5)
        if stream.level == "R":
            if y[0] > 0:
                changes["removed0"] = log_normal(min(y[0] / share, size / 2), 1.5)
            later = min(int(np.searchsorted(days, _WEEK)), len(y) - 1)
            seeds.append(abs(y[later] - y[0]) / max(days[later], 1) / share / typical.get("gamma", 1.0))
        elif stream.flow:
            rate = typical.get("mu" if stream.flow[0] == "I" else "beta", 1.0)
            seeds.append((y[days < _WEEK].mean() + 0.1) / max(share * rate, 1e-12))
        else:
            seeds.append(np.abs(y[days < 3]).mean() / max(share, 1e-12))
    changes["i0"] = log_normal(min(max(float(np.median(seeds)), 1), size / 10), 2)
    return model.with_parameters(
        **{name: prior for name, prior in changes.items() if name in model._defaults}
    )
