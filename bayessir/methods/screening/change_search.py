"""Finds the abrupt changes in a series, by the filter's likelihood of one of each shape on each day.

Jumps in transmission and passing changes in reporting compete for the same reports. A restless walk, or a
wave that runs out of people, will already have explained a change in some way. So changes are proposed under
a calm walk, with and without depletion. The parameters are then fitted again, and the changes stay if the
evidence, by Laplace's method, favours them. One report cannot vouch for a change, so the last is left out.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bayessir.methods.protocol import Problem
from bayessir.methods.screening.change_posterior import ChangePosterior
from bayessir.methods.shared.laplace import NegativeLogPosterior, best_start
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model import jumps
from bayessir.model.parts import JUMP, without_group
from kalman.batch import Batch
from kalman.gaussian import likelihood, passes
from kalman.posterior import newton

# In days: how long the filter follows a jump and a passing change, and how far either may move.
_HORIZON, _PASSING_HORIZON, _REACH = 84, 28, 14
# The prior's quantile at which a walk counts as calm.
_CALM = 0.3
_MOST_ROUNDS = 8
# Twice the gain in log density at which a search for the mode may stop.
_NEAR_ENOUGH = 1e-3
# Up to this many jumps, each one's absence is judged with the parameters fitted again.
_MOST_REFITTED = 4

Places = list[tuple[int, int]]  # (position among the shapes, first day)


class _Candidate(NamedTuple):
    places: Places
    mode: newton.Minimum | None
    theta: np.ndarray
    log_evidence: float


class _Search:
    def __init__(self, problem: Problem, parameters: ParameterSpace) -> None:
        self.model, self.parameters, self.space = problem.model, parameters, problem.model.state_space
        self.whole = problem.batch().to_last_observation()
        self.days, self.shapes = self.whole.y.shape[1], jumps.shapes_of(self.model)
        y = self.whole.y.copy()
        y[0, self.days - 1 - np.isfinite(y[0, ::-1]).argmax(axis=0), np.arange(y.shape[2])] = np.nan
        self.batch = dataclasses.replace(self.whole, y=y)
        self.chances = jumps.daily_chances(self.model, parameters.typical[None])[0]
        self.log_chances = np.log(self.chances)

    def given(self, starts: np.ndarray) -> Batch:
        return dataclasses.replace(self.batch, u=jumps.with_changes(self.model, self.batch.u, starts[None]))

    def with_changes(self, places: Places) -> Batch:
        starts = np.zeros((len(self.shapes), self.days))
        for place in places:
            starts[place] += 1
        return self.given(starts)

    def log_odds(
        self, theta: np.ndarray, places: Places, near: int | None = None, small: bool = True
    ) -> np.ndarray:
        """(shape, day): the log odds of one more change there against none, on all days or `near` one."""
        batch, start = self.with_changes(places), passes.fixed_start(self.space, theta)
        final, history = passes.forward_pass(self.space, ("carry",))(start, theta, batch.y, batch.u)
        totals, days = np.append(history[0, :, -1], final[0, -1]), np.arange(self.days)
        days = days if near is None else days[np.abs(days - near) <= _REACH]
        odds = np.full((len(self.shapes), self.days), -np.inf)
        for k, shape in enumerate(self.shapes):
            if shape.small and not small:
                continue
            horizon = min(_horizon(shape), self.days)
            # Each trial takes up the filter on its own day, or as late as leaves it a whole horizon.
            firsts = np.minimum(days, self.days - horizon)
            y, u = (sliding_window_view(each[0], horizon, axis=0)[firsts].mT for each in (batch.y, batch.u))
            since = np.arange(horizon) - (days - firsts)[:, None]
            within = (since >= 0) & (since < shape.width)
            u[..., list(self.space.inputs).index(shape.input)] += shape.height * within
            ends = passes.forward_pass(self.space, ())(history[0, firsts], theta, y, u)[0]
            odds[k, days] = ends[:, -1] - totals[firsts + horizon] + self.log_chances[k]
        return np.where(np.isfinite(odds), odds, -np.inf)

    def each_given_the_others(self, theta: np.ndarray, places: Places) -> list[np.ndarray]:
        return [self.log_odds(theta, places[:k] + places[k + 1 :], day) for k, (_, day) in enumerate(places)]

    def placed_again(self, theta: np.ndarray, places: Places) -> Places:
        """Each change in turn moves to its best place given the others, or goes if it is not wanted."""
        kept: Places = []
        for k, (_, day) in enumerate(places):
            odds = self.log_odds(theta, kept + places[k + 1 :], day)
            kept += [_best(odds)] if special.logsumexp(odds) > 0 else []
        return kept

    def proposed(self, theta: np.ndarray, places: Places) -> Places:
        """Changes are added while any is more likely than not. Those far apart can be added at once."""
        for _ in range(_MOST_ROUNDS):
            odds, count = self.log_odds(theta, places, small=False), len(places)
            while special.logsumexp(odds[:, _around(_best(odds)[1], _REACH)]) > 0:
                shape, day = _best(odds)
                places = [*places, (shape, day)]
                odds[:, _around(day, _horizon(self.shapes[shape]))] = -np.inf
            if len(places) == count:
                break
            places = self.placed_again(theta, places) if count else places
        return sorted(places, key=lambda place: place[1])

    def calmed(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        for name in {"drift", "reversion", getattr(self.model.jumping, "sd", None)} & set(self.model.priors):
            (k,) = self.space.index([str(name)])
            theta[:, k] = np.minimum(theta[:, k], self.model.priors[str(name)].quantile(_CALM))
        return theta

    def boundless(self, theta: np.ndarray) -> np.ndarray:
        """With a thousand times the population, the same outbreak uses up nobody to speak of."""
        return theta * [1000 if without_group(k) in ("N", "removed0") else 1 for k in self.model.parameters]

    def fitted(
        self, batch: Batch, starts: list[np.ndarray]
    ) -> tuple[newton.Minimum | None, np.ndarray, float]:
        """The best mode from these starts, its parameters, and the log evidence but for a constant."""
        if not self.parameters.names:
            return None, batch.theta, float(likelihood.log_likelihood(self.space, batch)[0])
        points = self.parameters.points(np.concatenate(starts)[:, self.parameters.columns])
        modes = newton.minimise(
            NegativeLogPosterior(self.space, self.parameters, batch), points, settled=_NEAR_ENOUGH
        )
        evidence = np.nan_to_num(np.linalg.slogdet(modes.root)[1] - modes.value, nan=-np.inf, posinf=-np.inf)
        k = np.lexsort([modes.value, modes.status != "ok"])[:1]
        best = newton.Minimum(*(part[k] for part in modes))
        return (
            best,
            self.parameters.theta(best.point),
            float(np.where(best.status == "ok", evidence[k], -np.inf)[0]),
        )

    def candidate(self, places: Places, starts: list[np.ndarray]) -> _Candidate:
        """The evidence is averaged over each change's place."""
        mode, theta, evidence = self.fitted(self.with_changes(places), starts)
        for place, odds in zip(places, self.each_given_the_others(theta, places), strict=True):
            evidence += special.logsumexp(odds) - odds[place] + self.log_chances[place[0]]
        return _Candidate(places, mode, theta, evidence if np.isfinite(evidence) else -np.inf)

    def settled(self, places: Places, calm: np.ndarray) -> _Candidate:
        starts = [calm]
        if self.parameters.names:
            objective = NegativeLogPosterior(self.space, self.parameters, self.with_changes(places))
            starts.append(self.parameters.theta(best_start(objective)))
        first = self.candidate(places, starts)
        again = self.proposed(first.theta, self.placed_again(first.theta, places))
        return first if again == places else max(first, self.candidate(again, [first.theta]), key=_evidence)

    def pruned(self, best: _Candidate, plain: _Candidate) -> tuple[_Candidate, np.ndarray]:
        """The candidate without its jumps that are less likely than not, and the log odds of each change.

        Without a jump the drift would be greater, so its absence is judged with the parameters fitted again.
        """
        while True:
            places = best.places
            judged = [k for k, (shape, _) in enumerate(places) if self.shapes[shape].input == JUMP]
            judged = judged if len(judged) <= _MOST_REFITTED else []
            rests = [places[:k] + places[k + 1 :] for k in judged]
            fewer = [self.candidate(rest, [best.theta]) if rest else plain for rest in rests]
            if not fewer or _evidence(rival := max(fewer, key=_evidence)) < best.log_evidence:
                break
            best = rival
        if best.log_evidence <= plain.log_evidence:
            return plain, np.empty(0)
        log_odds = np.array(
            [special.logsumexp(own) for own in self.each_given_the_others(best.theta, places)]
        )
        log_odds[judged] = [best.log_evidence - own.log_evidence for own in fewer]
        return best, np.minimum(log_odds, best.log_evidence - plain.log_evidence)


def _best(odds: np.ndarray) -> tuple[int, int]:
    shape, day = np.unravel_index(odds.argmax(), odds.shape)
    return int(shape), int(day)


def _horizon(shape: jumps.Shape) -> int:
    return _HORIZON if shape.input == JUMP else _PASSING_HORIZON


def _around(day: int, reach: int) -> slice:
    return slice(max(day - reach, 0), day + reach + 1)


def _evidence(candidate: _Candidate) -> float:
    return candidate.log_evidence


def _posterior(search: _Search, best: _Candidate, log_odds: np.ndarray, length: int) -> ChangePosterior:
    found = np.zeros((len(best.places), len(search.shapes), length))
    for k, odds in enumerate(search.each_given_the_others(best.theta, best.places)):
        found[k, :, : search.days] = special.softmax(odds) * special.expit(log_odds[k])
    odds = np.exp(search.log_odds(best.theta, best.places).clip(max=50))
    # Changes on neighbouring days would explain the same reports, so they exclude one another.
    rivals = np.convolve(odds.sum(axis=0), np.ones(2 * _REACH + 1))[_REACH:-_REACH]
    prior = np.repeat(search.chances[:, None], length, axis=1)
    further = prior.copy()
    further[:, : search.days] = odds / np.maximum(1 + rivals - (2 * _REACH + 1) * search.chances.sum(), 1)
    return ChangePosterior(search.shapes, found, further, prior)


@np.errstate(all="ignore")
def with_changes_found(problem: Problem) -> Problem:
    """The problem of one series, with its `changes` found and its posterior's `mode` given them.

    The search starts from the problem's own mode, which should be that without any change.
    """
    parameters = ParameterSpace(problem.model)
    search = _Search(problem, parameters)
    theta = parameters.theta(problem.mode.point) if problem.mode else search.batch.theta
    plain = search.candidate([], [theta])
    calm, tried = search.calmed(plain.theta), [plain.places]
    for trial in (search.boundless(calm), calm):
        if (places := search.proposed(trial, [])) not in tried:
            tried.append(places)
    best = max((search.settled(places, calm) for places in tried[1:]), key=_evidence, default=plain)
    best, log_odds = search.pruned(best, plain)
    posterior = _posterior(search, best, log_odds, len(problem.schedule.time))
    starts = posterior.summary()
    without_last = search.given(starts[:, : search.days])
    whole = dataclasses.replace(without_last, y=search.whole.y)
    mode, theta, evidence = search.fitted(whole, [best.theta])
    totals = [likelihood.log_likelihood(search.space, own.at(theta))[0] for own in (whole, without_last)]
    change = best.log_evidence - (evidence - totals[0] + totals[1])
    change += np.log1p(-search.chances.sum()) * search.days + posterior.further[:, : search.days].sum()
    return dataclasses.replace(
        problem,
        schedule=problem.schedule.with_changes(problem.model, starts),
        changes=dataclasses.replace(posterior, log_evidence_change=float(change)),
        mode=mode,
    )
