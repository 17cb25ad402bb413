"""Series on one daily grid, and the parameters that they share."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayessir.forecasting.dynamics import AVERAGE_INCIDENCE, AVERAGE_PREVALENCE
from bayessir.forecasting.preparation import Blocks
from bayessir.methods.shared.laplace import NegativeLogPosterior
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model.definition import Model
from bayessir.model.forcing import TIME_OF_YEAR, YEAR
from kalman.batch import Batch
from kalman.gaussian import passes
from kalman.posterior import newton

# The grid starts this many days before the first report's period, so that the first state can be unsure.
LEAD_IN = 3


@dataclass(frozen=True)
class Panel:
    """Several series on one daily grid, which are fitted with shared parameters.

    y: (series, day, 1), the values up to the origin.
    u: (series, day, input), the inputs on to the last forecast.
    own: each series' values of the parameters that set its scale and its start.
    factors: each series' factors on shared parameters.
    """

    model: Model
    y: np.ndarray
    u: np.ndarray
    own: Mapping[str, np.ndarray]
    factors: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray) -> "Panel":
        """The panel of the chosen series only."""
        own, factors = ({k: values[rows] for k, values in each.items()} for each in (self.own, self.factors))
        return Panel(self.model, self.y[rows], self.u[rows], own, factors)

    def input(self, name: str) -> np.ndarray:
        """A view (series, day) of the input with this name, through which it can be set."""
        return self.u[..., list(self.model.state_space.inputs).index(name)]

    def batch(self, theta: np.ndarray) -> Batch:
        """Every series at each row of shared parameters, the series changing fastest."""
        full, space, count = np.repeat(theta, len(self), axis=0), self.model.state_space, len(theta)
        for name, values in self.own.items():
            full[:, space.index([name])[0]] = np.tile(values, count)
        for name, values in self.factors.items():
            full[:, space.index([name])[0]] *= np.tile(values, count)
        copies = (count if len(self) > 1 else 1, 1, 1)
        return Batch(np.tile(self.y, copies), full, np.tile(self.u[:, : self.y.shape[1]], copies))

    def filtered(self, batch: Batch, *outputs: str) -> list[np.ndarray]:
        """Run the Kalman filter on a batch, and return the named outputs, such as "mean"."""
        space = self.model.state_space
        start = passes.fixed_start(space, batch.theta)
        return passes.forward_pass(space, outputs)(start, batch.theta, batch.y, batch.u)[1:]


def _start(model: Model, blocks: Blocks, first: int) -> dict[str, float]:
    """The scale that makes the series' average the model's, and the state on the day `first`."""
    stream, waning = model.streams[0], float(model.parameters["waning"])  # type: ignore[arg-type]
    least = 0.5 * stream.family.counts
    rates = blocks.steady_rates(10 * least) + least / blocks.spans
    average, before = np.average(rates, weights=blocks.spans), blocks.ends < first
    remembered = blocks.spans * np.exp(-waning * (first - blocks.ends).clip(0)) * before
    spent = AVERAGE_INCIDENCE * remembered @ (rates / average - (waning > 0)) if stream.new else 0
    return {
        stream.own("fraction"): average / (AVERAGE_INCIDENCE if stream.new else AVERAGE_PREVALENCE),
        "i0": AVERAGE_PREVALENCE * rates[min(before.sum(), len(rates) - 1)] / average,
        "s0": min(float(model.parameters["rested"]) - spent, 1),  # type: ignore[arg-type]
    }


def panel_of(
    model: Model, series: Sequence[Blocks], days: np.ndarray, origin: int, known: Mapping[str, np.ndarray]
) -> Panel:
    """Lay out the series on the `days`. `known` has further inputs on them, as (day,) or (series, day)."""
    names, stream, first = model.state_space.inputs, model.streams[0], int(days[0])
    y, u = (
        np.full((len(series), origin - first + 1, 1), np.nan),
        np.zeros((len(series), len(days), len(names))),
    )
    starts = [_start(model, blocks, first) for blocks in series]
    panel = Panel(model, y, u, {name: np.array([own[name] for own in starts]) for name in starts[0]})
    everyday = {
        "day": days - first,
        TIME_OF_YEAR: days / YEAR % 1,
        stream.own("share"): 1,
        stream.own("restart"): 1,
    }
    for name, values in (everyday | dict(known)).items():
        if name in names:
            panel.input(name)[:] = values
    for k, blocks in enumerate(series):
        kept = blocks.ends - blocks.spans >= first + LEAD_IN
        ends, spans = blocks.ends[kept] - first, blocks.spans[kept]
        y[k, ends, 0] = blocks.values[kept]
        panel.input(stream.own("share"))[k, ends] = blocks.share[kept]
        panel.input(stream.own("doubt"))[k, ends] = blocks.doubt[kept]
        if not stream.family.counts:
            panel.input(stream.own("limit"))[k, ends] = (blocks.values * blocks.under)[kept]
        odd, steps = (marks[kept] for marks in blocks.oddities(stream.family.counts))
        panel.input(stream.own("lasting"))[k, ends] = ~odd
        panel.input("shift")[k, ends[:-1][steps[1:]]] = 1
        if stream.new:
            inside = np.repeat(ends - np.cumsum(spans - 1), spans - 1) + np.arange((spans - 1).sum())
            panel.input(stream.own("restart"))[k, inside] = 0
    return panel


class _Pooled(NegativeLogPosterior):
    """Minus the log posterior of the parameters that a panel's series share."""

    def __init__(self, panel: Panel, parameters: ParameterSpace) -> None:
        super().__init__(panel.model.state_space, parameters, panel.batch(parameters.typical[None]))
        self.panel = panel

    def series_at(self, theta: np.ndarray, rows: np.ndarray) -> Batch:
        return self.panel.batch(theta)

    def in_shared(self, slopes: np.ndarray) -> np.ndarray:
        for name, values in self.panel.factors.items():
            slopes[..., self.space.index([name])[0]] *= values
        return super().in_shared(slopes)


@dataclass(frozen=True)
class Shared:
    """The Laplace approximation to the shared parameters' posterior, on their unconstrained scale."""

    parameters: ParameterSpace
    point: np.ndarray
    root: np.ndarray
    log_evidence: float = -np.inf

    @classmethod
    def before_data(cls, model: Model) -> "Shared":
        """A Gaussian that matches the priors' medians and central 68% intervals."""
        space = ParameterSpace(model)
        low, middle, high = space.prior_points(np.tile([[0.159], [0.5], [0.841]], len(space.names)))
        return cls(space, middle, np.diag((high - low) / 2))

    @property
    def theta(self) -> np.ndarray:
        """All the model's parameters at the centre, (1, parameter)."""
        return self.parameters.theta(self.point[None])

    def starting_from(self, other: "Shared") -> "Shared":
        """A copy centred where `other` is, in the parameters that both have."""
        found = dict(zip(other.parameters.names, other.point, strict=True))
        point = [found.get(name, own) for name, own in zip(self.parameters.names, self.point, strict=True)]
        return dataclasses.replace(self, point=np.array(point))

    def fitted(self, panel: Panel, iterations: int) -> "Shared":
        """The approximation after at most this many Newton steps on the panel, or itself if those fail."""
        best = newton.minimise(_Pooled(panel, self.parameters), self.point[None], iterations)
        if not np.isfinite(best.root).all():
            return self
        # Where the posterior is flat at its mode, the approximation must not be wider than the prior.
        prior = Shared.before_data(panel.model).root
        directions, widths, _ = np.linalg.svd(np.linalg.solve(prior, best.root[0]))
        root = prior @ directions * np.minimum(widths, 1)
        volume = np.linalg.slogdet(root * np.sqrt(2 * np.pi))[1] + self.parameters.log_normaliser
        return Shared(self.parameters, best.point[0], root, float(volume - best.value[0]))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw all the model's parameters, (count, parameter), in pairs on either side of the mode."""
        normals = rng.standard_normal((-(-count // 2), len(self.point)))
        return self.parameters.theta(self.point + np.concatenate([normals, -normals])[:count] @ self.root.T)
