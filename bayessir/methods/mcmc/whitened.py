"""The fast builds, in coordinates where the posterior is nearly a standard normal.

"guided" has exactly the plain build's posterior (see kalman.gaussian.guide). So has "reguided", which works
the guide out afresh for each value of the parameters: an evaluation costs more, but it follows a curved
posterior, as when noise levels are estimated. "marginal" has the filter's likelihood.
Whatever differs between replicates is a `pm.Data`, so one compilation serves a whole study.
"""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayessir.methods.mcmc.density import Density
from bayessir.methods.mcmc.internals import PartOfModel
from bayessir.methods.mcmc.replay import replay
from bayessir.methods.mcmc.target import Target
from bayessir.methods.shared.laplace import posterior_mode
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.methods.shared.whitening import Whitening, shares
from kalman.engine.graph import Expr, column, split, symbol, unflat
from kalman.engine.scan import Scan
from kalman.gaussian import iterated
from kalman.gaussian.guide import law_symbols, riccati_pass, rollout_pass
from kalman.gaussian.passes import forward_pass
from kalman.model import StateSpaceModel

Data = Mapping[str, np.ndarray]


def marginal_data(target: Target) -> dict[str, np.ndarray]:
    """The data of the "marginal" build: the reports, the priors' numbers, and a Laplace approximation.

    The approximation is what whitens the parameters.
    """
    parameters, batch = target.parameters, target.batch
    best = target.mode or posterior_mode(target.space, parameters, batch)
    # Where the mode is flat or was not found, a direction is given no more room than a wide prior would.
    lengths = np.linalg.norm(best.root[0], axis=0)
    root = best.root[0] * np.minimum(1, 3 / lengths) if np.isfinite(lengths).all() else np.eye(len(lengths))
    reference, whitening = parameters.values(best.point[0]), Whitening(parameters, best.point, root[None])
    arguments = [value for prior in parameters.priors for value in [*prior.arguments.values(), 0][:2]]
    constants = [
        parameters.typical,
        best.point[0],
        root,
        reference,
        parameters.offset,
        parameters.scale,
        arguments,
        whitening.stretch,
        whitening.shear,
    ]
    # PyMC refuses NaN in data, and the compiled steps take any value that is not finite as missing.
    observed = np.where(np.isnan(batch.y[0]), np.inf, batch.y[0])
    return {
        "constants": np.concatenate([np.ravel(part) for part in constants]),
        "rows": np.column_stack([observed, batch.u[0]]),
        "centre": best.point[0],
        "root": root,
    }


def guided_data(target: Target) -> dict[str, np.ndarray]:
    """The data of a guided build: those of `marginal_data`, and the guide at the posterior's mode."""
    data, parameters = marginal_data(target), target.parameters
    batch = target.batch.at(parameters.theta(data["centre"][None]))
    mode = iterated.find_mode(target.space, batch, tolerance=1e-4)
    guide = iterated.guide_at(target.space, batch, mode.x, mode.v, parameters.columns)[0]
    return data | {"guide": guide, "rows": np.column_stack([guide, data["rows"]])}


def _change(value: Any, reference: Any, signed: bool, log: Callable[[Any], Any]) -> Any:
    """The guide's δ. Positive parameters act by their ratios, so it is linear in their logarithm."""
    return value - reference if signed else reference * log(value / reference)


def points_of(target: Target, values: Data, whitened: np.ndarray) -> np.ndarray:
    """The parameters' points for draws (chain, draw, parameter) of the variable `whitened`."""
    return Whitening(target.parameters, values["centre"][None], values["root"][None]).points(whitened)


def _unwhiten(parameters: ParameterSpace, whitened: Expr, constants: Expr) -> tuple[Expr, Expr, Expr]:
    """theta, the log prior of `whitened` up to a constant, and the estimated parameters at the mode."""
    p, bent = len(parameters.names), shares(parameters)
    theta, centre, root, reference, offset, scale, arguments, stretch, shear = split(
        constants, len(parameters.typical), p, p * p, p, p, p, 2 * p, len(bent), p * len(bent)
    )

    def value_and_log_slope(k: int, point: Expr) -> tuple[Expr, Expr]:
        if parameters.real[k]:
            return offset[k] + scale[k] * point, 0
        sharpness = float(parameters.sharpness[k])
        bend = ca.log1p(ca.exp(sharpness * point)) / sharpness if sharpness else 0
        return offset[k] + scale[k] * ca.exp(point - bend), point - bend * (1 + sharpness)

    moves, log_prior = unflat(root, p, p) @ whitened, 0
    ratios = column(value_and_log_slope(k, centre[k] + moves[k])[0] / reference[k] for k in bent)
    if bent:
        moves += unflat(shear, p, len(bent)) @ (ca.log(ratios) * stretch - moves[bent])
    for k, prior in enumerate(parameters.priors):
        value, log_slope = value_and_log_slope(k, centre[k] + moves[k])
        theta[parameters.columns[k]] = value
        log_prior += prior.log_density_of(value, [arguments[2 * k], arguments[2 * k + 1]]) + log_slope
    return theta, log_prior, reference


def _stages(space: StateSpaceModel, p: int, build: str) -> list[Scan]:
    """The passes of a build, over (link, z, a row of data), with (theta, δ) fixed."""
    n, q, guided = len(space.states), space.noises, build != "marginal"
    theta = symbol(len(space.parameters))
    delta = symbol(p)
    z = symbol(q * guided)
    guide = law_symbols(space, p)[0] if guided else symbol(0)
    y = symbol(space.streams)
    u = symbol(len(space.inputs))
    fixed, row, none = column([theta, delta]), column([guide, y, u]), symbol(0)

    def stage(
        scan: Scan, link: Expr, arguments: list[Expr], writes: Callable[..., Expr] = lambda *_: none
    ) -> Scan:
        carry = symbol(scan.input_sizes[0])
        results = scan.step.call([carry, *arguments])
        written, following = writes(*results), results[0]
        if written.numel() and not scan.reverse:
            following[-1] = 0  # only the last stage's log density is wanted, so no other computes it
        return Scan(carry, fixed, [link, z, row], following, [carry, written], scan.reverse)

    if build == "marginal":
        return [stage(forward_pass(space, ()), none, [theta, y, u])]
    if build == "guided":
        return [stage(rollout_pass(space, p), none, [fixed, z, guide, y, u])]
    path = symbol(2 * n + q)
    fresh = law_symbols(space, 0)[0]
    still = ca.SX.zeros(q)

    def trajectory(following: Expr, x: Expr, v: Expr) -> Expr:
        return column([x, v, following[:n]])

    return [
        stage(rollout_pass(space, p), none, [fixed, still, guide, y, u], trajectory),
        stage(riccati_pass(space, ()), path, [theta, *split(path, n, q, n), y, u], lambda _, law: law),
        stage(rollout_pass(space, 0), fresh, [theta, z, fresh, y, u]),
    ]


def trajectories(
    target: Target, build: str, values: Data, theta: np.ndarray, z: np.ndarray
) -> list[np.ndarray]:
    """The states and the process noise of draws of a guided build."""
    space, batch = target.space, target.batch.at(theta)
    parameters, guide = target.parameters, values["guide"][None]
    changes = zip(
        theta.T[parameters.columns], parameters.values(values["centre"]), parameters.signed, strict=True
    )
    delta = np.column_stack([_change(*change, np.log) for change in changes])
    if build == "reguided":
        x, v = iterated.roll_out(space, batch, guide, np.zeros_like(z[:1]), delta)
        guide, delta = iterated.guide_at(space, batch, x, v), delta[:, :0]
    return iterated.roll_out(space, batch, guide, z, delta)


def model_of(build: str, target: Target, values: Data, open_to_do: bool = False) -> pm.Model:
    """The PyMC model of a fast build, whose whole log density is one compiled `Density`.

    If `open_to_do`, the density takes each parameter from its named variable, at some cost in speed, so that
    `pm.do` can replace it. The whitened variable behind it then only follows that parameter's prior.
    """
    space, parameters, t = target.space, target.parameters, target.space.trace
    p = len(parameters.names)
    shape = (len(values["rows"]), space.noises * (build != "marginal"))
    point, named, constants = symbol(p), symbol(p * open_to_do), symbol(len(values["constants"]))
    theta, log_prior, reference = _unwhiten(parameters, point, constants)
    unwhitened = theta[parameters.columns]
    if open_to_do:
        theta[parameters.columns] = named
    pairs = zip(
        ca.vertsplit(theta[parameters.columns]), ca.vertsplit(reference), parameters.signed, strict=True
    )
    delta, stages = column(_change(*pair, _log_of_positive) for pair in pairs), _stages(space, p, build)
    first = ca.substitute(t.initial, t.theta, theta)
    carries = [ca.SX.zeros(stage.input_sizes[0]) for stage in stages]
    for stage, carry in zip(stages, carries, strict=True):
        if not stage.reverse:
            carry[: first.numel()], carry[-1] = first, log_prior
    with PartOfModel() as model:
        data: Any = {name: pm.Data(name, values[name]) for name in ("constants", "rows")}
        whitened = pm.Flat("whitened", shape=p)
        z = pm.Flat("whitened_noise", shape=shape) if shape[1] else pt.zeros(shape)
        free = replay(unwhitened, [point, constants], [whitened, data["constants"]])
        free = [pm.Deterministic(name, value) for name, value in zip(parameters.names, free, strict=True)]
        density = Density(column([point, named]), constants, column([*carries, theta, delta]), stages)
        given = pt.concatenate([whitened, pt.stack(free)]) if open_to_do else whitened
        pm.Potential("log_density", density(given, z, data["constants"], data["rows"])[0])
    return model


def _log_of_positive(ratio: Expr) -> Expr:
    """`pm.do` may set a positive parameter to 0, and the guide must stay finite there."""
    return ca.log(ca.fmax(ratio, 1e-300))
