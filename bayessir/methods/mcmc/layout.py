"""How the arguments of a `StateSpace` become the arrays that the filter takes."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayessir.common.days import WEEK
from bayessir.data.schedule import Schedule, daily, schedule_of
from bayessir.methods.mcmc.filter_op import FilterLikelihood
from bayessir.methods.mcmc.internals import UNCOMPILED, is_random
from bayessir.model.definition import Model
from bayessir.model.forcing import TIME_OF_YEAR, YEAR
from bayessir.model.parts import group_of, in_group, without_group
from kalman.engine.graph import column, split, symbol, unflat
from kalman.errors import InputError, unknown
from kalman.gaussian.step import pack_belief
from kalman.model import StateSpaceModel
from kalman.size import algebra_for


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """What a `StateSpace` variable knows besides its PyTensor arguments.

    model: the `bayessir.Model`, or None for a bare `space`.
    series: the data as `read` gives them, if they came that way.
    lead: the days by which the model starts before the first time of the reports.
    flat: whether the reports of a lone stream have no axis for it.
    has_mean, has_cov: whether the first state's mean and covariance follow the parameters among the values.
    """

    space: StateSpaceModel
    model: Model | None
    series: xr.Dataset | None = None
    lead: int = 0
    flat: bool = False
    has_mean: bool = False
    has_cov: bool = False

    @property
    def lags(self) -> list[int]:
        """The days by which each stream's reports follow the states that they measure."""
        return [stream.lag for stream in self.model.streams] if self.model else [0] * self.space.streams

    def schedule(self, forecast: int = 0) -> Schedule:
        """The `series` on the model's daily grid."""
        assert self.model and self.series is not None
        return schedule_of(self.model, self.series, forecast=forecast)

    def sizes(self) -> tuple[int, int, int]:
        """How many of the values are parameters, are the first state's mean, and are its covariance."""
        states = len(self.space.states)
        return len(self.space.parameters), states * self.has_mean, states**2 * self.has_cov

    def _within_range(self, theta: Any) -> Any:
        """The default range of N is its one value, and that of i0 ends there. Here N may be any size."""
        inside, named = 1, dict(zip(self.space.parameters, ca.vertsplit(theta), strict=True))
        for name, value in named.items() if self.model else ():
            lower, upper = self.model.range_of(name)  # type: ignore[union-attr]
            role, group = without_group(name), group_of(name) or None
            if role == "N":
                lower, upper = 0, np.inf
            elif role in ("i0", "removed0"):
                upper = named.get(in_group("N", group), upper)
            inside = ca.logic_and(inside, ca.logic_and(value >= lower, value <= upper))
        return inside

    @functools.cached_property
    def _likelihoods(self) -> dict[bool, FilterLikelihood]:
        return {}

    def likelihood(self, in_inputs: bool) -> FilterLikelihood:
        """The Op of the filter's log-likelihood, with a gradient in the inputs too if asked."""
        if in_inputs not in self._likelihoods:
            t, states, values = self.space.trace, len(self.space.states), symbol(sum(self.sizes()))
            theta, mean, cov = split(values, *self.sizes())
            mean = mean if self.has_mean else ca.substitute(t.initial, t.theta, theta)
            L, d, inside = ca.SX.eye(states), ca.SX.zeros(states), self._within_range(theta)
            if self.has_cov:
                cov = unflat(cov, states, states)
                L, d, _ = algebra_for(self.space).factorise((cov + cov.T) / 2)
                # The factors of a matrix that is no covariance do not give its variances back.
                variances = ca.diag(cov)
                same = ca.fabs(L**2 @ ca.fmax(d, 0) - variances) <= 1e-6 * variances
                inside = ca.logic_and(inside, ca.sum1(same) == states)
            start = column([pack_belief(mean, L, d), ca.log(ca.SX(inside))])
            self._likelihoods[in_inputs] = FilterLikelihood(self.space, values, start, in_inputs)
        return self._likelihoods[in_inputs]

    def aligned(self, reports: Any) -> Any:
        """Reports (..., time, stream) on the days whose states they measure, from the model's first day."""
        if not any(self.lags):
            return reports
        padded = _padded(reports, self.lead, max(self.lags), np.inf)
        length = reports.shape[-2] + self.lead
        return pt.stack([padded[..., lag : lag + length, k] for k, lag in enumerate(self.lags)], axis=-1)

    def as_reports(self, y: np.ndarray) -> np.ndarray:
        """What `aligned` undoes, for an array (..., day, stream). A report from before the start is NaN."""
        moved = np.full(y.shape, np.nan)
        for k, lag in enumerate(self.lags):
            moved[..., lag:, k] = y[..., : max(y.shape[-2] - lag, 0), k]
        return moved[..., self.lead :, :]

    def inputs(self, given: Any, times: Any) -> Any:
        """The model's inputs (..., day, input) for so many `times`, and for any more that are `given`."""
        if self.model is None and given is not None and not hasattr(given, "keys"):
            return pt.as_tensor(given).astype("float64")
        columns = self._usual_inputs(pt.arange(times + self.lead).astype("float64"))
        for name in () if given is None else given:
            columns |= self._given_input(str(name), given[name], times)
        if missing := [name for name in self.space.inputs if name not in columns]:
            raise InputError(
                f"The input {missing[0]!r} has no values. Give them as inputs={{{missing[0]!r}: ...}}."
            )
        if not self.space.inputs:
            return pt.zeros((times, 0))
        own = [columns[name] for name in self.space.inputs]
        days = pt.arange(functools.reduce(pt.maximum, [each.shape[-1] for each in own], times + self.lead))
        own = [each[..., pt.minimum(days, each.shape[-1] - 1)] for each in own]
        return pt.stack(pt.broadcast_arrays(*own), axis=-1)

    def run_on(self, u: np.ndarray, days: int) -> np.ndarray:
        """The inputs (..., day, input) for so many days. The calendar runs on, and the rest stay put."""
        u = u[..., np.minimum(np.arange(days), u.shape[-2] - 1), :]
        for name, values in self._calendar(np.arange(days)).items() if self.model else ():
            if name in self.space.inputs:
                u[..., list(self.space.inputs).index(name)] = values
        return u

    def _calendar(self, days: Any) -> dict[str, Any]:
        return {
            "day": days,
            "weekday": (days - self.lead) % WEEK,
            TIME_OF_YEAR: (days - self.lead) / YEAR % 1,
        }

    def _usual_inputs(self, days: Any) -> dict[str, Any]:
        if self.model is None:
            return {}
        one_day = dataclasses.replace(
            daily(self.model, 0), known=dict.fromkeys(self.model.inputs, np.zeros(1))
        )
        quiet = dataclasses.replace(one_day, observed=one_day.observed * np.nan).inputs(self.model)[0, 0]
        wanting = {*self.model.inputs, *(stream.own("tested") for stream in self.model.streams)}
        columns = {name: 0 * days + value for name, value in zip(self.space.inputs, quiet, strict=True)}
        columns = {name: values for name, values in columns.items() if name not in wanting}
        return columns | self._calendar(days)

    def _given_input(self, name: str, values: Any, times: Any) -> Mapping[str, Any]:
        names = [name]
        if name == "tested" and self.model:
            names = [stream.own(name) for stream in self.model.streams if stream.family.tested] or names
        if names[0] not in self.space.inputs:
            raise unknown("input", name, self.space.inputs)
        values = pt.as_tensor(getattr(values, "values", values)).astype("float64")
        if values.ndim == 0:
            return dict.fromkeys(names, values[None])
        least = int(pt.as_tensor(times).eval(mode=UNCOMPILED))
        if not is_random(values) and (length := values.eval(mode=UNCOMPILED).shape[-1]) < least:
            raise InputError(f"The input {name!r} has {length} values. Give one for each of {least} times.")
        values = pt.concatenate([values[..., [0] * self.lead], values], axis=-1) if self.lead else values
        return dict.fromkeys(names, values)


def _padded(reports: Any, before: int, after: int, fill: float) -> Any:
    def rows(count: int) -> Any:
        return pt.full((*tuple(reports.shape)[:-2], count, reports.shape[-1]), fill)

    return pt.concatenate([rows(before), reports, rows(after)], axis=-2)
