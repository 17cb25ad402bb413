"""What every estimator is given, and what it gives back."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayessir.common.seeds import generator
from bayessir.data.cases import Reports, telling_days
from bayessir.data.schedule import Schedule, apply_lags
from bayessir.methods.screening.change_posterior import ChangePosterior
from bayessir.methods.shared.parameter_space import typical_values
from bayessir.model.definition import Model
from bayessir.model.jumps import with_changes
from bayessir.model.lowering import Lowering
from bayessir.model.timing import USUAL_GENERATION
from kalman.batch import Batch
from kalman.gaussian import iterated
from kalman.monte_carlo.redrawing import redrawn
from kalman.outputs import derived, gross_chances
from kalman.posterior.newton import Minimum

LEVELS = (0.5, 0.68, 0.9, 0.95, 0.99)
QUANTILES = np.array(
    sorted({0.5, *(round(0.5 + side * level / 2, 3) for level in LEVELS for side in (-1, 1))})
)
KEPT_DRAWS, FIT_DRAWS = 99, 1000
# Particles redraw so many days of sparse counts at most.
_LONGEST_SPARSE = 365
_LARGEST_STATE = 1e100


def thinned(draws: np.ndarray) -> np.ndarray:
    """KEPT_DRAWS of the draws, evenly spaced, so that they are as nearly independent as can be."""
    return draws[np.linspace(0, len(draws) - 1, KEPT_DRAWS).astype(int)]


def of_one(**numbers: Any) -> dict[str, np.ndarray]:
    """These numbers as the `Estimate.diagnostics` of a single replicate."""
    return {name: np.array([value], float) for name, value in numbers.items()}


@dataclass(frozen=True)
class Problem:
    """What an estimator is given: a model with its priors, and a batch of observed series in `schedule`.

    seed, replicates: the seed and each series' index, from which its random numbers follow.
    options: the method's own options.
    truth: the simulated truth, which only oracles are given.
    with_paths: whether to return joint draws of the states, as a single fit needs.
    rehearsal: whether this is a throwaway run that only has to compile things.
    mode: the posterior's mode, if it has been found already.
    changes: what has been found of jumps, and of passing changes in reporting.
    """

    model: Model
    schedule: Schedule
    seed: int = 0
    replicates: Sequence[int] = (0,)
    options: Mapping[str, Any] = field(default_factory=dict)
    truth: xr.Dataset | None = None
    with_paths: bool = False
    rehearsal: bool = False
    mode: Minimum | None = None
    changes: ChangePosterior | None = None

    def __len__(self) -> int:
        return len(self.replicates)

    def rng(self, row: int, purpose: str) -> np.random.Generator:
        """The random generator of the series at this position, for one purpose."""
        return generator(self.seed, self.replicates[row], purpose)

    def normals(self, size: int) -> np.ndarray:
        """Standard normals (replicate, KEPT_DRAWS, size), for the draws of a Gaussian estimate."""
        return np.array(
            [self.rng(row, "draws").standard_normal((KEPT_DRAWS, size)) for row in range(len(self))]
        )

    def batch(self) -> Batch:
        """The series with every parameter at its fixed value or prior median."""
        theta = np.tile(typical_values(self.model), (len(self), 1))
        return Batch(self.schedule.aligned(self.model), theta, self.schedule.inputs(self.model))

    def draw_states(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A trajectory (draw, time, state) of one series for each row of theta, each with its own jumps."""
        batch = self.batch().at(theta)
        inputs = (
            with_changes(self.model, batch.u, self.changes.drawn(len(theta), rng)) if self.changes else None
        )
        x = iterated.draw_states(self.model.state_space, batch, rng, inputs)
        if (day := self.sparse_from()) is None:
            return x
        own = batch if inputs is None else dataclasses.replace(batch, u=inputs)
        with np.errstate(all="ignore"):
            return redrawn(self.model.state_space, own, x, day, rng)

    def representable(self, x: np.ndarray) -> np.ndarray:
        """Which trajectories (draw, time, state) are finite, and small enough to have a finite variance."""
        logged = np.isin(self.model.state_space.states, list(Lowering(self.model).logged))
        return np.isfinite(x).all(axis=(1, 2)) & (x[:, -1, logged] < np.log(_LARGEST_STATE)).all(axis=1)

    def sparse_from(self) -> int | None:
        """The day after which a series of new counts stays too small for a Gaussian on the log scale."""
        model, y = self.model, self.batch().to_last_observation().y[0]
        counts = all(stream.new and stream.family.counts for stream in model.streams)
        if not (counts and model.on_log_scale and model.state_space.noises):
            return None
        generation = USUAL_GENERATION.mean
        if "generation_time" in model.parameters:
            generation = model.typical("generation_time")
        ones = np.ones(len(y))
        few = Reports(np.arange(len(y)), ones, np.nansum(y, axis=1), ones).few(generation)
        if not few[-1]:
            return None
        middle_of_last_enough = int(np.flatnonzero(~few).max(initial=0)) - telling_days(generation) // 2
        return max(middle_of_last_enough, len(y) - _LONGEST_SPARSE, 0)

    def states(self, x: np.ndarray, theta: np.ndarray) -> "Marginal":
        """`Estimate.states` of one series, from draws x (draw, time, state) and theta (draw, parameter)."""
        quantities = derived(self.model.state_space, x, theta, self.schedule.inputs(self.model))
        return Marginal.of_draws(self.model.state_names, quantities)

    def gross(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """`Estimate.gross` of one series, from draws x and theta. It is None if no stream has outliers."""
        if not any(stream.outliers for stream in self.model.streams):
            return None
        batch = self.batch()
        chances = gross_chances(self.model.state_space, x, theta, batch.u, batch.y).mean(axis=0)
        chances = apply_lags(self.model, np.where(np.isnan(batch.y), np.nan, chances), 1)
        return chances * ~self.schedule.plausible_openings()

    def with_options(self, options: Mapping[str, Any]) -> "Problem":
        return dataclasses.replace(self, options=options)

    def only(self, row: int) -> "Problem":
        """The problem of the one series at this position."""
        return dataclasses.replace(
            self,
            schedule=dataclasses.replace(self.schedule, observed=self.schedule.observed[[row]]),
            replicates=[self.replicates[row]],
            truth=None if self.truth is None else self.truth.isel(replicate=[row]),
        )


@dataclass(frozen=True)
class Paths:
    """Joint draws for one series: theta (chain, draw, parameter) and x (chain, draw, time, state).

    `kind` says what they are, unless they are MCMC draws with their `sample_stats`.
    `own_jumps` says that each draw has abrupt changes of its own, where a model has them.
    """

    theta: np.ndarray
    x: np.ndarray
    sample_stats: xr.Dataset | None = None
    kind: str = "gaussian"
    own_jumps: bool = False


@dataclass(frozen=True)
class Marginal:
    """A distribution over `names`: mean (..., name), cov (..., name, name), and optionally
    quantiles (..., name, quantile) at QUANTILES. Without quantiles it is Gaussian."""

    names: Sequence[str]
    mean: np.ndarray
    cov: np.ndarray
    quantiles: np.ndarray | None = None

    @classmethod
    @np.errstate(all="ignore")  # An Estimate names an overflow by its status.
    def of_draws(cls, names: Sequence[str], draws: np.ndarray) -> "Marginal":
        """Summarise draws (draw, ..., name) as the marginal of a batch of one replicate."""
        mean = draws.mean(axis=0)
        centred = np.moveaxis(draws - mean, 0, -1)
        # These plotting positions make an interval's expected coverage right for any number of draws.
        position = np.clip(QUANTILES * (len(draws) + 1) - 1, 0, len(draws) - 1)
        below = np.minimum(position.astype(int), len(draws) - 2)
        ordered = np.sort(centred, axis=-1)
        quantiles = ordered[..., below] + (position - below) * (ordered[..., below + 1] - ordered[..., below])
        cov = centred @ centred.mT / (len(draws) - 1)
        return cls(names, mean[None], cov[None], (mean[..., None] + quantiles)[None])

    def is_finite(self) -> np.ndarray:
        """Whether all the numbers are finite, for each distribution along the leading axes."""
        matrices = [self.mean[..., None], self.cov, *([] if self.quantiles is None else [self.quantiles])]
        return np.all([np.isfinite(matrix).all(axis=(-2, -1)) for matrix in matrices], axis=0)

    def variables(self, dim: str, leading: tuple[str, ...]) -> dict[str, Any]:
        """The mean, covariance and quantiles as xarray variables, named like `state_mean` for "state"."""
        variables: dict[str, Any] = {
            dim: (dim, list(self.names)),
            f"{dim}_2": (f"{dim}_2", list(self.names)),
            f"{dim}_mean": ((*leading, dim), self.mean),
            f"{dim}_cov": ((*leading, dim, f"{dim}_2"), self.cov),
        }
        if self.quantiles is not None:
            variables[f"{dim}_quantiles"] = ((*leading, dim, "quantile"), self.quantiles)
            variables["quantile"] = ("quantile", QUANTILES)
        return variables


@dataclass(frozen=True)
class Estimate:
    """What an estimator returns, with a row for each replicate.

    status: (replicate,). Any status but "ok" is a failed fit.
    parameters, states: their distributions, along (replicate,) and (replicate, time).
    draws: (replicate, draw, parameter), nearly independent.
    innovations: (replicate, time, stream), standardised.
    diagnostics: {name: (replicate,)}.
    extras: further variables, as {name: (dims, values)}.
    paths: joint draws of the parameters and the states, if the problem asked for them.
    gross: (replicate, time, stream), the probability that each report is a gross error.
    method_used: (replicate,), where a method hands the work to another. For a single fit, `choice` says why.
    warnings: the method's doubts about its own answer, for a single fit.
    """

    status: np.ndarray
    parameters: Marginal | None = None
    states: Marginal | None = None
    draws: np.ndarray | None = None
    innovations: np.ndarray | None = None
    diagnostics: Mapping[str, np.ndarray] = field(default_factory=dict)
    extras: Mapping[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    paths: Paths | None = None
    gross: np.ndarray | None = None
    method_used: np.ndarray | None = None
    choice: str = ""
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        """No estimator may pass off a NaN as a good fit."""
        sound = np.ones(len(self.status), bool)
        if self.parameters:
            sound &= self.parameters.is_finite()
        if self.states:
            # An estimator of one day's state leaves the other days wholly NaN.
            finite, blank = self.states.is_finite(), np.isnan(self.states.mean).all(axis=2)
            one_day = (finite.sum(axis=1) == 1) & (finite | blank).all(axis=1) & (self.innovations is None)
            sound &= finite.all(axis=1) | one_day
        object.__setattr__(self, "status", np.where(sound | (self.status != "ok"), self.status, "diverged"))

    def to_dataset(self, problem: Problem) -> xr.Dataset:
        """The estimate as the Dataset that is stored, without its paths."""
        variables: dict[str, Any] = {"status": ("replicate", self.status.astype(object)), **self.extras}
        if self.parameters:
            variables |= self.parameters.variables("parameter", ("replicate",))
        if self.states:
            variables |= self.states.variables("state", ("replicate", "time"))
        if self.draws is not None:
            variables["parameter_draws"] = (("replicate", "draw", "parameter"), self.draws)
        if self.innovations is not None:
            variables["innovations"] = (("replicate", "time", "stream"), self.innovations)
        if self.method_used is not None:
            variables["method_used"] = ("replicate", self.method_used.astype(object))
        if self.gross is not None:
            variables["gross_error_probability"] = (("replicate", "time", "stream"), self.gross)
        variables |= {
            name: ("replicate", np.asarray(value, float)) for name, value in self.diagnostics.items()
        }
        coords = {"replicate": list(problem.replicates), "time": problem.schedule.time}
        return xr.Dataset(variables, {**coords, "stream": problem.model.stream_names})


Estimator = Callable[[Problem], Estimate]


def join(parts: Sequence[Any]) -> Any:
    """Join the estimates of single replicates into one for the batch. A part that some lack is NaN there."""
    first = next((part for part in parts if part is not None), None)
    if first is None or isinstance(first, Paths | list | tuple | str):
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate([np.full(first.shape, np.nan) if part is None else part for part in parts])
    if isinstance(first, Mapping):
        names = dict.fromkeys(name for part in parts for name in part or {})
        return {name: join([(part or {}).get(name) for part in parts]) for name in names}
    fields = {name: join([getattr(part, name, None) for part in parts]) for name in vars(first)}
    return type(first)(**fields)


def row_of(part: Any, row: int) -> Any:
    """One replicate of an Estimate. It undoes `join`."""
    if isinstance(part, np.ndarray):
        return part[[row]]
    if isinstance(part, Mapping):
        return {name: row_of(value, row) for name, value in part.items()}
    if isinstance(part, Estimate | Marginal):
        return type(part)(**{name: row_of(value, row) for name, value in vars(part).items()})
    return part


def one_by_one(estimate: Estimator) -> Estimator:
    """Turn an estimator of a single replicate into one that fits a batch, a replicate at a time."""
    return lambda problem: join([estimate(problem.only(row)) for row in range(len(problem))])
