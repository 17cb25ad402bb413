"""Finds a walk's abrupt changes, by the filter's likelihood of a jump on each day.

A restless walk, or a wave that runs out of people, will already have explained a change after a fashion. So
jumps are proposed under a calm walk, with and without depletion. The parameters are then fitted again, and
the jumps stay if the evidence, by Laplace's method, favours them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bayessir.methods.protocol import Problem
from bayessir.methods.screening.jump_posterior import JumpPosterior
from bayessir.methods.shared.laplace import NegativeLogPosterior, best_start
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model import jumps
from bayessir.model.parts import JUMP, without_group
from kalman.batch import Batch
from kalman.gaussian import likelihood, passes
from kalman.posterior import newton

# In days: how long the filter follows a jump, and how far its day may move when it is placed again.
_HORIZON, _REACH = 84, 14
# The prior's quantile at which a walk counts as calm.
_CALM = 0.3
_MOST_ROUNDS = 8
# Up to this many jumps, each one's absence is judged with the parameters fitted again.
_MOST_REFITTED = 4

Places = list[tuple[int, int]]  # (position among the widths, first day)


class _Candidate(NamedTuple):
    places: Places
    mode: newton.Minimum | None
    theta: np.ndarray
    log_evidence: float


class _Search:
    def __init__(self, problem: Problem, parameters: ParameterSpace) -> None:
        self.model, self.parameters, self.space = problem.model, parameters, problem.model.state_space
        self.batch = problem.batch().to_last_observation()
        self.days = self.batch.y.shape[1]
        self.chance = float(parameters.typical[self.space.index(["jump_chance"])[0]])

    def given(self, shares: np.ndarray) -> Batch:
        return dataclasses.replace(self.batch, u=jumps.with_shares(self.model, self.batch.u, shares[None]))

    def with_jumps(self, places: Places) -> Batch:
        starts = np.zeros((len(jumps.WIDTHS), self.days))
        for place in places:
            starts[place] += 1
        return self.given(jumps.shares_of(starts))

    def log_odds(self, theta: np.ndarray, places: Places, near: int | None = None) -> np.ndarray:
        """(width, day): the log odds of one more jump there against none, on all days or those `near` one."""
        batch, horizon = self.with_jumps(places), min(_HORIZON, self.days)
        start = passes.fixed_start(self.space, theta)
        final, history = passes.forward_pass(self.space, ("carry",))(start, theta, batch.y, batch.u)
        days = np.arange(self.days)
        days = days if near is None else days[np.abs(days - near) <= _REACH]
        # Each trial takes up the filter on its own day, or as late as leaves it a whole horizon.
        firsts = np.minimum(days, self.days - horizon)
        y, u = (sliding_window_view(each[0], horizon, axis=0)[firsts].mT for each in (batch.y, batch.u))
        without = np.append(history[0, :, -1], final[0, -1])[firsts + horizon]
        since, odds = (
            np.arange(horizon) - (days - firsts)[:, None],
            np.full((len(jumps.WIDTHS), self.days), -np.inf),
        )
        for k, width in enumerate(jumps.WIDTHS):
            inputs = u.copy()
            inputs[..., list(self.space.inputs).index(JUMP)] += ((since >= 0) & (since < width)) / width
            ends = passes.forward_pass(self.space, ())(history[0, firsts], theta, y, inputs)[0]
            odds[k, days] = ends[:, -1] - without + np.log(self.chance / len(jumps.WIDTHS))
        return np.where(np.isfinite(odds), odds, -np.inf)

    def each_given_the_others(self, theta: np.ndarray, places: Places) -> list[np.ndarray]:
        return [self.log_odds(theta, places[:k] + places[k + 1 :], day) for k, (_, day) in enumerate(places)]

    def placed_again(self, theta: np.ndarray, places: Places) -> Places:
        """Each jump in turn moves to its best place given the others, or goes if it is not wanted."""
        kept: Places = []
        for k, (_, day) in enumerate(places):
            odds = self.log_odds(theta, kept + places[k + 1 :], day)
            kept += [_best(odds)] if special.logsumexp(odds) > 0 else []
        return kept

    def proposed(self, theta: np.ndarray, places: Places) -> Places:
        """Jumps are added while any is more likely than not. Those far apart can be added at once."""
        for _ in range(_MOST_ROUNDS):
            odds, count = self.log_odds(theta, places), len(places)
            while special.logsumexp(odds[:, _around((place := _best(odds))[1], _REACH)]) > 0:
                places, odds[:, _around(place[1], _HORIZON)] = [*places, place], -np.inf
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
        modes = newton.minimise(NegativeLogPosterior(self.space, self.parameters, batch), points)
        evidence = np.nan_to_num(np.linalg.slogdet(modes.root)[1] - modes.value, nan=-np.inf, posinf=-np.inf)
        k = np.lexsort([modes.value, modes.status != "ok"])[:1]
        best = newton.Minimum(*(part[k] for part in modes))
        return (
            best,
            self.parameters.theta(best.point),
            float(np.where(best.status == "ok", evidence[k], -np.inf)[0]),
        )

    def candidate(self, places: Places, starts: list[np.ndarray]) -> _Candidate:
        """The evidence is averaged over each jump's place."""
        mode, theta, evidence = self.fitted(self.with_jumps(places), starts)
        for place, odds in zip(places, self.each_given_the_others(theta, places), strict=True):
            evidence += special.logsumexp(odds) - odds[place] + np.log(self.chance / len(jumps.WIDTHS))
        return _Candidate(places, mode, theta, evidence if np.isfinite(evidence) else -np.inf)

    def settled(self, places: Places, calm: np.ndarray) -> _Candidate:
        starts = [calm]
        if self.parameters.names:
            objective = NegativeLogPosterior(self.space, self.parameters, self.with_jumps(places))
            starts.append(self.parameters.theta(best_start(objective)))
        first = self.candidate(places, starts)
        again = self.proposed(first.theta, self.placed_again(first.theta, places))
        return first if again == places else max(first, self.candidate(again, [first.theta]), key=_evidence)

    def pruned(self, best: _Candidate, plain: _Candidate) -> tuple[_Candidate, np.ndarray]:
        """The candidate without its jumps that are less likely than not, and the log odds of the others."""
        while 1 < len(places := best.places) <= _MOST_REFITTED:
            fewer = [self.candidate(places[:k] + places[k + 1 :], [best.theta]) for k in range(len(places))]
            if _evidence(rival := max(fewer, key=_evidence)) < best.log_evidence:
                return best, best.log_evidence - np.array(
                    [max(_evidence(own), plain.log_evidence) for own in fewer]
                )
            best = rival
        if len(places) == 1:
            return best, np.array([best.log_evidence - plain.log_evidence])
        return best, np.array(
            [special.logsumexp(own) for own in self.each_given_the_others(best.theta, places)]
        )


def _best(odds: np.ndarray) -> tuple[int, int]:
    width, day = np.unravel_index(odds.argmax(), odds.shape)
    return int(width), int(day)


def _around(day: int, reach: int) -> slice:
    return slice(max(day - reach, 0), day + reach + 1)


def _evidence(candidate: _Candidate) -> float:
    return candidate.log_evidence


def _posterior(search: _Search, best: _Candidate, log_odds: np.ndarray, length: int) -> JumpPosterior:
    found = np.zeros((len(best.places), len(jumps.WIDTHS), length))
    for k, odds in enumerate(search.each_given_the_others(best.theta, best.places)):
        found[k, :, : search.days] = special.softmax(odds)
    odds = np.exp(search.log_odds(best.theta, best.places).clip(max=50))
    # Jumps on neighbouring days would explain the same reports, so they exclude one another.
    rivals = np.convolve(odds.sum(axis=0), np.ones(2 * _REACH + 1))[_REACH:-_REACH]
    further = np.full(found.shape[1:], search.chance / len(jumps.WIDTHS))
    further[:, : search.days] = odds / np.maximum(1 + rivals - (2 * _REACH + 1) * search.chance, 1)
    return JumpPosterior(found, special.expit(log_odds), further)


@np.errstate(all="ignore")
def with_jumps_found(problem: Problem) -> Problem:
    """The problem of one series, with its `jumps` found and its posterior's `mode` given them.

    The search starts from the problem's own mode, which should be that without any jump.
    """
    parameters = ParameterSpace(problem.model)
    search = _Search(problem, parameters)
    theta = parameters.theta(problem.mode.point) if problem.mode else search.batch.theta
    plain = search.candidate([], [theta])
    calm, tried, best = search.calmed(plain.theta), [plain.places], plain
    for trial in (search.boundless(calm), calm):
        if (places := search.proposed(trial, [])) not in tried:
            best, tried = max(best, search.settled(places, calm), key=_evidence), [*tried, places]
    best, log_odds = search.pruned(best, plain)
    posterior = _posterior(search, best, log_odds, len(problem.schedule.time))
    shares = posterior.shares(search.chance)
    mode, _, evidence = search.fitted(search.given(shares[: search.days]), [best.theta])
    change = (
        best.log_evidence
        - evidence
        + np.log1p(-search.chance) * search.days
        + posterior.further[:, : search.days].sum()
    )
    return dataclasses.replace(
        problem,
        schedule=dataclasses.replace(problem.schedule, jump_shares=shares),
        jumps=dataclasses.replace(posterior, log_evidence_change=float(change)),
        mode=mode,
    )
