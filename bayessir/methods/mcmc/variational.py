"""`advi`: PyMC's variational fit of any build that `nuts` has, compiled once for each kind of model."""

import warnings
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayessir.common.seeds import whole_number
from bayessir.methods.mcmc import whitened
from bayessir.methods.mcmc.methods import chosen_build, target_of
from bayessir.methods.mcmc.sampler import BUILDS
from bayessir.methods.mcmc.target import Target
from bayessir.methods.protocol import (
    FIT_DRAWS,
    Estimate,
    Marginal,
    Paths,
    Problem,
    of_one,
    one_by_one,
    thinned,
)
from bayessir.methods.shared.laplace import check_free, innovations_at, posterior_mode
from kalman.errors import unknown
from kalman.gaussian import iterated
from kalman.model import StateSpaceModel, per_model

# Each family: Adam's first and last learning rate and its steps in a study. A single fit takes more,
# and a whitened build, which starts near its answer, fewer.
_FAMILIES = {"mean-field": (pm.ADVI, 0.05, 5e-4, 3000), "full-rank": (pm.FullRankADVI, 1e-2, 2e-4, 10_000)}
_STAGES = 20
_FIRST_NOISE_SD = 0.5
# In nats, between the last two fifths of the steps.
_SETTLED_LOSS = 1
# Were the log weights normal, this sd would leave one effective draw in ten.
_POOR_WEIGHT_SD = 1.5

Data = Mapping[str, np.ndarray]


class _Fitter:
    """PyMC's own step of Adam on the evidence bound. `pm.fit` would compile it anew for each series."""

    def __init__(self, target: Target, family: str, build: str, data: Data) -> None:
        self.model, self.names = BUILDS[build][1](target, data), target.parameters.names
        self.rate = pytensor.shared(np.float64(0))
        inference = _FAMILIES[family][0](model=self.model, random_seed=0)
        self.group = inference.approx.groups[0]
        self.step = inference.objective.step_function(
            obj_optimizer=pm.adam(learning_rate=self.rate), score=True, compile_kwargs={"mode": "NUMBA"}
        )
        self.step.trust_input = True
        updated = [given.variable for given in self.step.maker.inputs if given.update is not None]
        self.updated = {variable: variable.get_value() for variable in updated}
        self.places = {
            rv.name: self.group.ordering[self.model.rvs_to_values[rv].name][1] for rv in self.model.free_RVs
        }
        if build == "plain":
            self.columns = [self.places[name].start for name in self.names]
            self.forward, self.backward = self._mapped("forward"), self._mapped("backward")

    def _mapped(self, direction: str) -> Any:
        """PyMC's transforms, over (draw, parameter)."""
        given, columns = pt.dmatrix(), []
        for k, rv in enumerate(self.model[name] for name in self.names):
            transform = self.model.rvs_to_transforms[rv]
            mapped = (
                getattr(transform, direction)(given[:, k], *rv.owner.inputs) if transform else given[:, k]
            )
            columns.append(mapped)
        return pytensor.function([given], pt.stack(columns, axis=1), mode="FAST_COMPILE")

    def restart(self, data: Data, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> None:
        pm.set_data({name: data[name] for name in data if name in self.model.named_vars}, model=self.model)
        for variable, first in self.updated.items():
            variable.set_value(rng.spawn(1)[0] if isinstance(first, np.random.Generator) else first)
        shared, rho = self.group.shared_params, np.log(np.expm1(sd))
        shared["mu"].set_value(mean)
        if "rho" in shared:
            shared["rho"].set_value(rho)
        else:
            shared["L_tril"].set_value(np.diag(rho)[np.tril_indices(len(rho))])

    def losses(self, steps: int, rate: float) -> np.ndarray:
        """Take `steps` steps of Adam. Each one's loss is log q − log p at one draw from the Gaussian q."""
        self.rate.set_value(rate)
        return np.array([self.step() for _ in range(steps)], float)

    def gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of q, and a root of its covariance."""
        values = {name: variable.get_value() for name, variable in self.group.shared_params.items()}
        if "rho" in values:
            return values["mu"], np.diag(np.logaddexp(0, values["rho"]))
        root = np.zeros((len(values["mu"]),) * 2)
        root[np.tril_indices_from(root)] = values["L_tril"]
        np.fill_diagonal(root, np.logaddexp(0, root.diagonal()))
        return values["mu"], root


@per_model
def _fitters(space: StateSpaceModel) -> dict[Any, _Fitter]:
    return {}


def _fitter(target: Target, family: str, build: str, data: Data) -> _Fitter:
    priors = [(name, p.text(), p.lower, p.upper) for name, p in target.model.priors.items()]
    key, known = (family, build, target.batch.y.shape, *priors), _fitters(target.space)
    if key not in known:
        known[key] = _Fitter(target, family, build, data)
    return known[key]


def _start(problem: Problem, target: Target, fitter: _Fitter) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian's first mean and sd: narrow, and at the mode, since Adam is slow to get there."""
    if "whitened" in fitter.places:
        return np.zeros(fitter.group.ddim), np.full(fitter.group.ddim, _FIRST_NOISE_SD)
    space, parameters, batch = target.space, target.parameters, target.batch
    best = problem.mode or posterior_mode(space, parameters, batch)
    noise = iterated.find_mode(space, batch.at(parameters.theta(best.point)), 1e-2).v
    mean, sd = np.zeros(fitter.group.ddim), np.full(fitter.group.ddim, _FIRST_NOISE_SD)
    mean[fitter.places["process_noise"]] = np.nan_to_num(noise).ravel()
    mean[fitter.columns] = fitter.forward(parameters.values(best.point))[0]
    sd[fitter.columns] = np.nan_to_num(np.linalg.norm(best.root[0], axis=1), nan=1).clip(1e-6, 1) / 10
    return mean, sd


def _draws(target: Target, build: str, data: Data, fitter: _Fitter, flat: np.ndarray) -> list[np.ndarray]:
    """theta (draw, parameter) and x (draw, time, state), for draws of all the build's variables."""
    space, parameters, batch = target.space, target.parameters, target.batch
    theta = np.tile(batch.theta, (len(flat), 1))
    place = fitter.places.get("process_noise" if build == "plain" else "whitened_noise", slice(0))
    noise = flat[:, place].reshape(len(flat), batch.y.shape[1], space.noises)
    if build == "plain":
        theta[:, parameters.columns] = fitter.backward(flat[:, fitter.columns])
        return [theta, iterated.follow_noise(space, batch.at(theta), noise)]
    points = whitened.points_of(target, data, flat[None, :, fitter.places["whitened"]])[0]
    theta[:, parameters.columns] = parameters.values(points)
    return [theta, whitened.trajectories(target, build, data, theta, noise)[0]]


@one_by_one
@np.errstate(all="ignore")
def advi(problem: Problem) -> Estimate:
    """Fit a Gaussian to the joint posterior of the parameters and the noise, by PyMC's ADVI."""
    rng = problem.rng(0, "advi")
    family = problem.options.get("family", "mean-field")
    if family not in _FAMILIES:
        raise unknown("family", family, _FAMILIES)
    _, first_rate, last_rate, steps = _FAMILIES[family]
    build = chosen_build(problem)
    steps = (3 if problem.with_paths else 1) * (steps if build == "plain" else steps // 3)
    steps = whole_number("iterations", problem.options.get("iterations", steps), 200, 10**7)
    target = target_of(problem)
    space, parameters, batch = target.space, target.parameters, target.batch
    check_free(parameters)
    data = BUILDS[build][0](target)
    if not np.isfinite(data.get("guide", 0)).all():
        return Estimate(np.array(["no-finite-start"]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=numba.NumbaWarning)
        fitter = _fitter(target, family, build, data)
        fitter.restart(data, *_start(problem, target, fitter), rng)
        each = 10 if problem.rehearsal else steps // _STAGES
        losses = np.array(
            [fitter.losses(each, rate) for rate in np.geomspace(first_rate, last_rate, _STAGES)]
        )
    mean, root = fitter.gaussian()
    if not (np.isfinite(losses[-1]).all() and np.isfinite(root).all()):
        return Estimate(np.array(["diverged"]))
    flat = mean + rng.standard_normal((FIT_DRAWS, len(mean))) @ root.T
    theta, x = _draws(target, build, data, fitter, flat)
    values = theta[:, parameters.columns]
    before, last = losses[-8:-4].ravel(), losses[-4:].ravel()
    # The smaller variance, or one wild draw would excuse any fall.
    fall, error = before.mean() - last.mean(), np.sqrt(2 * min(before.var(), last.var()) / len(last))
    numbers = {"elbo": -last.mean(), "log_weight_sd": last.std()}
    warning = (
        f"The Gaussian of advi is a poor stand-in for this posterior (its log weights have an sd of "
        f"{last.std():.1f}), so its intervals may be far too narrow. Use auto or nuts."
    )
    return Estimate(
        np.array(["ok" if abs(fall) < _SETTLED_LOSS + 2 * error else "not-converged"]),
        Marginal.of_draws(parameters.names, values),
        problem.states(x, theta),
        thinned(values)[None],
        innovations_at(space, batch.at(np.median(theta, axis=0)[None])) if problem.with_paths else None,
        of_one(**numbers),
        paths=Paths(theta[None], x[None]) if problem.with_paths else None,
        gross=problem.gross(x, theta),
        warnings=[warning] if last.std() > _POOR_WEIGHT_SD else [],
    )
