"""The two fits: of the course that all locations share, and of each location's departures from it."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayessir.forecasting import dynamics, noise, trajectories
from bayessir.forecasting.disease import Disease
from bayessir.forecasting.dynamics import COMMON, RECOVERY, covariate_input
from bayessir.forecasting.pooling import LEAD_IN, Panel, Shared, panel_of
from bayessir.forecasting.preparation import Blocks, Place
from bayessir.forecasting.trajectories import Smoothed
from bayessir.model.definition import Model
from bayessir.model.priors import Prior
from kalman import outputs
from kalman.batch import Batch
from kalman.errors import InputError
from kalman.posterior.resampling import resampled

DRAWS = 1200
# How many sets of parameters stand for a posterior: of each variant of the common course, and of a location.
_COMMON_SETS, _LOCAL_SETS = 24, 12
# Shared parameters are well known from this many locations, so more cost nothing.
_MOST_POOLED = 56
WHOLE_YEAR = 364  # days
# However long the record, it tells the recurring variants apart as so many reports would.
_TELLING_REPORTS = 3


@dataclass(frozen=True)
class Setup:
    """What all the fits of one stream have in common.

    days, origin: the days from the common grid's first to the last forecast, and the day of the last report.
    kept: how many days up to the origin are smoothed and shown.
    given, effects: the user's priors and fixed values, and the priors of the covariates' effects.
    lag: the days by which the covariates that drive a step of this stream precede that step's start.
    kind, dated: the stream's name, and whether its days are dates.
    disease: what the user told of the disease.
    """

    model: Model
    days: np.ndarray
    origin: int
    kept: int
    given: Mapping[str, Any]
    effects: Sequence[Prior]
    lag: int
    kind: str
    dated: bool
    disease: Disease

    @property
    def ahead(self) -> int:
        """The number of days from the origin to the last forecast."""
        return int(self.days[-1]) - self.origin

    def priors(self, own: Mapping[str, Any], pooled: bool) -> Model:
        """The model with one variant's `own` priors, and the user's in place of any of those."""
        return dynamics.with_priors(self.model, dict(own) | dict(self.given), pooled, self.effects)


@dataclass(frozen=True)
class Common:
    """The fitted course that all locations share, with draws of its future.

    past: the smoothed past, with rows of parameters from every variant of the model.
    rows, future: each draw's row in `past`, and its states from the origin on.
    history, ahead: (day, COMMON) and (draw, day, COMMON), the inputs by which locations follow this course.
    covariates: (day, covariate), their mean over the locations.
    without_last: how much higher the last R(t) would be without the last report.
    """

    past: Smoothed
    rows: np.ndarray
    future: np.ndarray
    history: np.ndarray
    ahead: np.ndarray
    covariates: np.ndarray
    without_last: float


def _named(covariates: np.ndarray) -> dict[str, np.ndarray]:
    return {covariate_input(k): covariates[..., k] for k in range(covariates.shape[-1])}


def _as_inputs(model: Model, x: np.ndarray, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """(row, day, COMMON). Growth is R(t) − 1 with the day's jitter, but for abrupt changes of level."""
    derived = outputs.derived(model.state_space, x, theta, u)
    reproduction, level, spare = (derived[..., model.state_names.index(k)] for k in ("R_t", "level", "spare"))
    growth = np.diff(level, axis=1, append=level[:, -1:]) / RECOVERY
    abrupt = u[..., list(model.state_space.inputs).index("shift")] > 0
    return np.stack([reproduction - 1, np.where(abrupt, reproduction - 1, growth), level, spare], axis=-1)


def _log_weights(evidence: Mapping[str, float], reports: int) -> np.ndarray:
    """Each variant's weight, from its log evidence.

    Whether one wave's exhaustion explains the record is a question that the evidence can settle. The other
    variants differ in what they expect of a future unlike the past, so they share their weight more evenly.
    """
    logs, recurring = np.array(list(evidence.values())), np.array([k != dynamics.OUTBREAK for k in evidence])
    if recurring.any():
        shares = special.log_softmax(logs[recurring] * min(_TELLING_REPORTS / reports, 1))
        logs[recurring] = special.logsumexp(logs[recurring]) + shares
    return logs


def common_course(
    setup: Setup, blocks: Blocks, covariates: np.ndarray, members: Sequence[str], pooled: bool, rng: Any
) -> Common:
    """Fit each variant of the model in `members` to the shared course, and draw its future.

    Each variant's search starts where the last one ended, and its part of the draws follows its evidence.
    """
    centred = covariates - covariates[: len(covariates) - setup.ahead].mean(axis=0)
    panel = panel_of(setup.model, [blocks], setup.days, setup.origin, _named(centred))
    length, parts, fitted, history = panel.y.shape[1], [], None, None
    evidence = {}
    for member in members:
        priors = dynamics.member(member, int(blocks.spans.sum()) if setup.model.streams[0].new else length)
        panel = dataclasses.replace(panel, model=setup.priors(priors, pooled))
        start = Shared.before_data(panel.model)
        # The outbreak's parameters lie far from their priors' centres, and from the other variants'.
        far = member == dynamics.OUTBREAK
        fitted = start.fitted(panel, 25) if far else start.starting_from(fitted or start).fitted(panel, 8)
        if history is None:
            batch = panel.batch(fitted.theta)
            history = _as_inputs(
                setup.model, trajectories.smoothed(panel, batch, length).mean, batch.theta, batch.u
            )[0]
        chances = noise.weights(noise.evidence(panel, fitted)[0], noise.PRIOR)
        theta = noise.drawn(panel, fitted, chances, _COMMON_SETS, rng)
        part = trajectories.smoothed(panel, panel.batch(fitted.theta).at(theta), setup.kept).sound()
        if len(part.theta):
            parts.append(part.at(np.arange(_COMMON_SETS) % len(part.theta)))
            evidence[member] = max(fitted.log_evidence, -1e300)
    if not parts or history is None or not np.isfinite(history).all():
        raise InputError("The fit's numbers left their valid range. Check the counts and any priors given.")
    log_weights = _log_weights(evidence, len(blocks.ends))
    theta_of_best = np.median(parts[int(np.argmax(log_weights))].theta, axis=0)[None]
    without_last = float(trajectories.without_last_report(panel, theta_of_best)[0])
    past = Smoothed(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
    past = past.at(resampled(np.repeat(log_weights, _COMMON_SETS), rng))
    rows, u = rng.permutation(DRAWS) % len(past.theta), panel.u[:, length - 1 :]
    future = trajectories.futures(setup.model.state_space, past, rows, u[:, :-1], rng)
    ahead = _as_inputs(setup.model, future, past.theta[rows], u)[:, :-1]
    return Common(past, rows, future, history, ahead, covariates, without_last)


@dataclass(frozen=True)
class Local:
    """The locations' shared parameters, and how common each multiple of the noise is among them."""

    setup: Setup
    common: Common
    model: Model
    first: int
    shared: Shared
    frequencies: np.ndarray

    def panel(self, places: Sequence[Place]) -> Panel:
        """These locations as a panel, with the common course and their own covariates as inputs."""
        setup, skipped = self.setup, self.first - int(self.setup.days[0])
        days, history = setup.days[skipped:], self.common.history[skipped:]
        known = dict(zip(COMMON, np.pad(history, ((0, setup.ahead), (0, 0))).T, strict=True))
        covariates = np.array([place.inputs(days - setup.lag) for place in places])
        known |= _named(covariates - self.common.covariates[skipped:])
        return panel_of(self.model, [place.blocks for place in places], days, setup.origin, known)

    def pasts(
        self, places: Sequence[Place], rngs: Sequence[Any]
    ) -> Iterator[tuple[Smoothed, np.ndarray, float]]:
        """Each location's sound rows of parameters, its inputs from the origin on (draw, day, input), and how
        much higher its last R(t) would be without its last report."""
        panel, space = self.panel(places), self.model.state_space
        chances = noise.weights(noise.evidence(panel, self.shared), self.frequencies)
        theta = np.concatenate(
            [
                noise.drawn(panel.take(np.array([k])), self.shared, chances[k], _LOCAL_SETS, rng)
                for k, rng in enumerate(rngs)
            ]
        )
        # A location's own average is partly made of the very wave that is said to return to it, which
        # overstates the pull. So half of the draws do without.
        theta[::2, space.index([name for name in dynamics.FEEDBACK if name not in self.setup.given])] = 0
        length = panel.y.shape[1]
        y, u = (np.repeat(each[:, :length], _LOCAL_SETS, axis=0) for each in (panel.y, panel.u))
        past = trajectories.smoothed(panel, Batch(y, theta, u), self.setup.kept)
        for k, without_last in enumerate(trajectories.without_last_report(panel, self.shared.theta)):
            u = np.repeat(panel.u[[k], length - 1 : -1], DRAWS, axis=0)
            u[..., [list(space.inputs).index(name) for name in COMMON]] = self.common.ahead
            yield past.at(np.arange(k * _LOCAL_SETS, (k + 1) * _LOCAL_SETS)).sound(), u, without_last


def local_fit(setup: Setup, common: Common, places: Sequence[Place], window: int) -> Local:
    """Fit how the locations depart from the common course, over the last `window` days.

    It fits the parameters that they share, then how they differ in noise, and then those parameters again.
    """
    by_size = sorted(places, key=lambda place: (place.blocks.rates.mean(), place.name))
    sample = np.unique(np.linspace(0, len(places) - 1, _MOST_POOLED).round().astype(int))
    first = max(setup.origin - window - LEAD_IN, int(setup.days[0]))
    feedback = dynamics.FEEDBACK if setup.origin - setup.days[0] >= WHOLE_YEAR else {}
    model = setup.priors(dynamics.LOCAL | feedback, pooled=False)
    local = Local(setup, common, model, first, Shared.before_data(model), noise.PRIOR)
    panel = local.panel([by_size[k] for k in sample])
    (each,) = panel.filtered(panel.batch(local.shared.theta), "log_likelihood")
    if not (sound := np.flatnonzero(np.isfinite(each.sum(axis=(1, 2))))).size:
        return local
    panel = panel.take(sound)
    shared = local.shared.fitted(panel, 3)
    multiples = noise.weights(noise.evidence(panel, shared), noise.PRIOR) @ noise.LOG_MULTIPLES
    shared = shared.fitted(dataclasses.replace(panel, factors=noise.factors(panel, multiples)), 3)
    return dataclasses.replace(
        local, shared=shared, frequencies=noise.frequencies(noise.evidence(panel, shared))
    )
