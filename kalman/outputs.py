"""What follows from given states: derived quantities, expected observations and random observations."""

import casadi as ca
import numpy as np

from kalman.engine import algebra
from kalman.engine.graph import Expr, column, symbol, unflat
from kalman.engine.scan import NO_CARRY, Scan, pointwise
from kalman.families import masked
from kalman.gaussian.step import linearised_transition
from kalman.model import StateSpaceModel, per_model

_LARGEST = 1e15


@per_model
def _quantities(model: StateSpaceModel, kind: str) -> Scan:
    t = model.trace
    values = {
        "derived": t.derived.values(),
        "expected": [family.expected() for family in t.families],
        "arguments": [value for family in t.families for value in family.arguments()],
    }
    return pointwise(t.theta, [t.x, t.u], [column(values[kind])])


def derived(model: StateSpaceModel, x: np.ndarray, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """(replicate, time, quantity)."""
    return _quantities(model, "derived")(NO_CARRY, theta, x, u)[1]


def expected(model: StateSpaceModel, x: np.ndarray, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The mean of each observation, (replicate, time, stream)."""
    return _quantities(model, "expected")(NO_CARRY, theta, x, u)[1]


def arguments(
    model: StateSpaceModel, x: np.ndarray, theta: np.ndarray, u: np.ndarray, capped: bool = False
) -> np.ndarray:
    """The arguments of each stream's family in turn, (replicate, time, argument).

    If `capped`, a location that is too large to draw from is held at that limit, and so keeps its rank.
    """
    values = _quantities(model, "arguments")(NO_CARRY, theta, x, u)[1]
    if capped:
        locations = np.cumsum([0, *(len(family.arguments()) for family in model.trace.families)])[:-1]
        values[..., locations] = values[..., locations].clip(-_LARGEST, _LARGEST)
    return values


def observe(
    model: StateSpaceModel,
    x: np.ndarray,
    theta: np.ndarray,
    u: np.ndarray,
    rng: np.random.Generator,
    capped: bool = False,
) -> np.ndarray:
    """Random observations (replicate, time, stream); NaN where the state has diverged, unless `capped`."""
    values = arguments(model, x, theta, u, capped)
    y = np.full((*values.shape[:2], model.streams), np.nan)
    ends = np.cumsum([len(family.arguments()) for family in model.trace.families])
    for stream, own in enumerate(np.split(np.moveaxis(values, -1, 0), ends[:-1])):
        usable = (np.abs(own[0]) <= _LARGEST) & np.isfinite(own).all(axis=0)
        y[usable, stream] = model.trace.families[stream].draw(rng, *own[:, usable])
    return y


def _of_reports(model: StateSpaceModel, y: Expr, quantity: str) -> list[Expr]:
    terms = []
    for stream, family in enumerate(model.trace.families):
        seen, value = masked(y[stream])
        terms.append(ca.if_else(seen, getattr(family, quantity)(family.predictor(), value), 0))
    return terms


def observation_log_density(model: StateSpaceModel, y: Expr) -> Expr:
    """log p(y | x) in the model's symbols. A missing value adds nothing."""
    return sum(_of_reports(model, y, "log_density"), ca.SX(0))


@per_model
def _each_report(model: StateSpaceModel, quantity: str) -> Scan:
    t, y = model.trace, symbol(model.streams)
    return pointwise(t.theta, [t.x, y, t.u], [column(_of_reports(model, y, quantity))])


def log_densities(
    model: StateSpaceModel, x: np.ndarray, theta: np.ndarray, u: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """log p(y | x) of each observation, (replicate, time, stream)."""
    return _each_report(model, "log_density")(NO_CARRY, theta, x, y, u)[1]


def gross_chances(
    model: StateSpaceModel, x: np.ndarray, theta: np.ndarray, u: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The probability, given x, that each observation is a gross error, (replicate, time, stream)."""
    return _each_report(model, "gross_chance")(NO_CARRY, theta, x, y, u)[1]


@per_model
def _delta_method(model: StateSpaceModel) -> Scan:
    t, n = model.trace, len(model.states)
    cov, values = symbol(n * n), column(t.derived.values())
    H = ca.jacobian(values, t.x)
    return pointwise(t.theta, [t.x, cov, t.u], [values, algebra.symmetric(H @ unflat(cov, n, n) @ H.T)])


def derived_gaussian(
    model: StateSpaceModel, mean: np.ndarray, cov: np.ndarray, theta: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the derived quantities, linearised at the states' mean."""
    _, values, spread = _delta_method(model)(NO_CARRY, theta, mean, cov.reshape(*mean.shape[:2], -1), u)
    return values, spread.reshape(*values.shape, -1)


@per_model
def _linearisation(model: StateSpaceModel) -> Scan:
    t = model.trace
    predictors = column(family.predictor() for family in t.families)
    weights = column(family.slopes(family.predictor(), family.expected())[1] for family in t.families)
    slopes = [ca.jacobian(predictors, t.x), ca.jacobian(predictors, t.theta), weights]
    transition = linearised_transition(model)(t.x, t.theta, t.v, t.u)
    return pointwise(t.theta, [t.x, t.v, t.u], [*transition, *slopes])


class Linearisation:
    """The model around states x (replicate, time, state) and noise v, which is 0 by default.

    `following` is f, with Jacobians `F`, `G` and `F_theta`. `H` and `H_theta` are the Jacobians of the
    streams' linear predictors, and `precision` is the Fisher information of each.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        x: np.ndarray,
        theta: np.ndarray,
        u: np.ndarray,
        v: np.ndarray | None = None,
    ) -> None:
        v = np.zeros((1, x.shape[1], model.noises)) if v is None else v
        _, self.following, *jacobians, self.precision = _linearisation(model)(NO_CARRY, theta, x, v, u)
        n = len(model.states)
        q = model.noises
        p = len(model.parameters)
        m = model.streams
        shapes = [(n, n), (n, q), (n, p), (m, n), (m, p)]
        self.F, self.G, self.F_theta, self.H, self.H_theta = (
            flat.reshape(*flat.shape[:2], *shape) for flat, shape in zip(jacobians, shapes, strict=True)
        )
