"""Scales a model's default priors to the data, and checks that the two go together."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayessir.common.days import WEEK
from bayessir.common.wording import either, option
from bayessir.data.schedule import Schedule
from bayessir.methods.shared.parameter_space import typical_values
from bayessir.model.definition import Model
from bayessir.model.forcing import covariate_names, effect_prior
from bayessir.model.parts import Stream, in_group
from bayessir.model.priors import Prior, log_normal
from kalman.errors import InputError

_ROUNDING = 12**-0.5  # its sd, in people
# A proxy says nothing of an outbreak's size, so its scale starts from this share infected a day at its peak.
_PEAK_INCIDENCE = 0.002


def _faults(stream: Stream, y: np.ndarray, tested: np.ndarray, size: object) -> list[tuple[np.ndarray, str]]:
    family, normal = stream.family, option("likelihood", "normal")
    faults = [(np.isinf(y), "is not finite. Mark it as missing")]
    if not family.signed:
        faults.append((y < 0, f"is negative. Mark it as missing, or use {normal}"))
    if family.positive:
        faults.append(
            (y == 0, f"has no logarithm. Mark it as missing, or choose another {option('likelihood')}")
        )
    if family.counts:
        advice = f"Give counts, observe a rate or an average as a proxy, or use {normal}"
        faults.append((~np.isclose(y, np.rint(y), 0, 1e-6, equal_nan=True), f"is no whole number. {advice}"))
    if family.tested:
        advice = either("Give it with --tested", "Read the data with bayessir.read(..., tested=N or COLUMN)")
        faults += [
            (np.isnan(tested) & ~np.isnan(y), f"has no number tested. {advice}"),
            (y > tested, f"exceeds the number tested. Check {option('tested')}"),
        ]
    elif isinstance(size, float) and not stream.scaled:
        # Noise that is no count can carry a value near the population above it.
        limit = size * (1 if family.counts else 2)
        faults.append((y > limit, f"exceeds the population of {size:,.0f}. Check {option('population')}"))
    return faults


def check_counts(model: Model, schedule: Schedule) -> None:
    """Raise InputError for the first report that its stream's likelihood or the population rules out."""
    for k, stream in enumerate(model.streams):
        y, size = schedule.observed[0, :, k], model.parameters.get(in_group("N", stream.group))
        for fault, message in _faults(stream, y, schedule.tested[:, k], size):
            if fault.any():
                row = int(fault.argmax())
                raise InputError(f"The {stream.name} of {y[row]:,.10g} on {schedule.day(row)} {message}.")
        if np.isnan(y).all():
            raise InputError(f"Every value of {stream.name} is missing. Give some, or leave that stream out.")


def _in_people(stream: Stream, schedule: Schedule, k: int, size: float) -> tuple[np.ndarray, ...]:
    """The stream's reports as people, or as people a day, their days from the first, and their periods."""
    y = schedule.observed[0, :, k] / schedule.period[:, k]
    if stream.family.tested:
        y = size * (y + 0.5) / (schedule.tested[:, k] + 1)
    days = np.flatnonzero(~np.isnan(y))
    y = y[days]
    if stream.outliers and len(y):
        # A gross error must not move the priors.
        usual = np.median(sliding_window_view(np.pad(y, 2, "reflect"), 5), axis=1)
        y = np.where(y > 3 * usual + 10 * (not stream.scaled), usual, y)
    return y, days - days[0], schedule.period[days, k]


def _for_covariates(schedule: Schedule) -> dict[str, Prior | float]:
    changes: dict[str, Prior | float] = {}
    for name, values in schedule.known.items():
        effect, centre = covariate_names(name)
        changes[effect] = effect_prior(np.ptp(values))
        changes[centre] = 0.0 if values.min() <= 0 <= values.max() else float(values.mean())
    return changes


def scaled_to(model: Model, schedule: Schedule) -> Model:
    """The model with its default priors for i0, fractions, scales and noise moved to the data's scale."""
    typical = dict(zip(model.parameters, typical_values(model), strict=True))
    seeds: dict[str | None, list[float]] = {stream.group: [] for stream in model.streams}
    changes: dict[str, Prior | float] = {**_for_covariates(schedule)}
    for k, stream in enumerate(model.streams):
        size, found = typical.get(in_group("N", stream.group), np.inf), seeds[stream.group]
        y, days, periods = _in_people(stream, schedule, k, size)
        share = typical.get(stream.own("fraction"), typical.get(stream.own("scale"), 1.0))
        stay = typical.get(stream.own("stay"), 1.0)
        if stream.own("scale") in model._defaults and np.isfinite(size) and y.max() > 0:
            share = y.max() / (_PEAK_INCIDENCE * size)
            changes[stream.own("scale")] = log_normal(share, 1)
        if stream.new and stream.own("fraction") in model._defaults:
            # No more can be reported, now or after the delay, than there are people.
            pending = y[days > days[-1] - WEEK].mean() * typical.get(stream.own("delay"), 0)
            least = (y @ periods + pending) / (size * (1 - typical.get("immune", 0)))
            if "waning" in typical:
                # People can be counted again, so only a year or so of reports has to fit in the population.
                least /= 1 + typical["waning"] * days[-1]
            share = max(share, min(2 * least, 0.9))
            # A walk can follow the data right up to that wall, which the sampler must then be told of.
            limit = (
                {"lower": min(least, 0.5)} if model.walks and least > 0 and "waning" not in typical else {}
            )
            changes[stream.own("fraction")] = log_normal(share, 1, **limit)
        if stream.stay and stream.own("fraction") in model._defaults:
            share = max(share, min(2 * np.trapezoid(y, days) / stay / size, 0.9))
            changes[stream.own("fraction")] = log_normal(share, 1)
        if stream.family.signed:
            values = y * np.median(periods)
            roughness = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6) if len(y) > 2 else 0
            typical_sd = max(roughness, 1e-3 * np.abs(values).max(), 1e-9 if stream.scaled else 0.1)
            limit = {"lower": _ROUNDING} if stream.stay else {}
            changes[stream.own("sd")] = log_normal(typical_sd, 1.5, **limit)
        if stream.level == in_group("R", stream.group):
            if y[0] > 0:
                changes[in_group("removed0", stream.group)] = log_normal(min(y[0] / share, size / 2), 1.5)
            later = min(int(np.searchsorted(days, WEEK)), len(y) - 1)
            found.append(abs(y[later] - y[0]) / max(days[later], 1) / share / typical.get("gamma", 1.0))
        elif stream.flow:
            rate = typical.get("mu" if stream.flow[0] == in_group("I", stream.group) else "beta", 1.0)
            found.append((y[days < WEEK].mean() + 0.1 * stream.new) / max(share * stay * rate, 1e-30))
        else:
            found.append(np.abs(y[days < 3]).mean() / max(share, 1e-12))
    for group, found in seeds.items():
        most = typical.get(in_group("N", group), np.inf) / 10
        changes[in_group("i0", group)] = log_normal(min(max(float(np.median(found)), 1), most), 2)
    return model.with_parameters(
        **{name: prior for name, prior in changes.items() if name in model._defaults}
    )
