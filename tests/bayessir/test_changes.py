"""The parts that find and describe odd reports and abrupt changes, on cases with known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayessir
from bayessir.fitting import problem_of
from bayessir.methods.screening import change_search, stretches
from bayessir.methods.screening.change_posterior import ChangePosterior
from bayessir.methods.screening.stretches import GROSS, LASTING, PASSING, Stretch
from bayessir.methods.shared.parameter_space import ParameterSpace
from bayessir.model import jumps
from kalman.gaussian import likelihood

MODEL = bayessir.sir(observe="incidence", transmission="varying", disease="covid")


def searched(counts):
    problem = problem_of(MODEL, np.random.default_rng(0).poisson(counts))
    parameters = ParameterSpace(problem.model)
    return change_search._Search(problem, parameters), parameters.typical[None]


def filtered(search, places, theta):
    return likelihood.log_likelihood(search.space, search.with_changes(places).at(theta))[0]


def test_a_changes_evidence_is_summed_over_where_it_may_lie():
    search, theta = searched(np.where(np.arange(26) < 15, 900, 500))
    found = search.candidate([(0, 11)], [theta])
    *_, at_its_place = search.fitted(search.with_changes([(0, 11)]), [theta])
    ratios = [
        chance * np.exp(filtered(search, [(k, day)], found.theta) - filtered(search, [(0, 11)], found.theta))
        for k, chance in enumerate(search.chances)
        for day in range(search.days)
    ]
    assert found.log_evidence == pytest.approx(at_its_place + np.log(np.sum(ratios)), abs=1e-3)


def test_rival_places_for_a_sure_change_share_one_chance():
    search, theta = searched(900 * np.exp(-0.2 * np.maximum(np.arange(26) - 15, 0)))
    without = search.candidate([], [theta])._replace(theta=theta)
    assert np.exp(search.log_odds(theta, [])).sum() > 100
    further = change_search._posterior(search, without, np.empty(0), search.days).further
    assert further.sum() == pytest.approx(1, abs=0.02)


def test_a_change_moves_the_odds_by_the_whole_filters_likelihood():
    """The search takes up the filter in the middle, for all days at once. This reruns it for each."""
    search, theta = searched(np.where(np.arange(26) < 15, 900, 500))

    def rerun(places):
        return filtered(search, places, theta)

    odds = search.log_odds(theta, [(0, 4)])
    direct = [
        [rerun([(0, 4), (shape, day)]) - rerun([(0, 4)]) for day in range(search.days)]
        for shape in range(len(search.shapes))
    ]
    assert_allclose(odds, direct + np.log([0.0025, 0.0025, 0.025, 0.0025, 0.0025])[:, None], atol=1e-6)
    assert np.isnan(search.batch.y[0, -1, 0]) and np.isfinite(search.batch.y[0, -2, 0])
    assert np.flatnonzero(np.isfinite(search.log_odds(theta, [], near=3)[0])).tolist() == list(range(18))


def test_each_shape_adds_its_share_on_its_own_days():
    shapes = jumps.shapes_of(MODEL.for_fitting())
    expected = [(1, 1), (7, 1 / 7), (1, 1 / 16), (3, 1), (8, 1)]
    for k, (width, height) in enumerate(expected):
        starts = np.zeros((len(shapes), 15))
        starts[k, 4] = 1
        shares = jumps.shares_of(starts, shapes)
        assert_allclose(shares[shapes[k].input], [0] * 4 + [height] * width + [0] * (11 - width))
        assert sum(own.sum() for own in shares.values()) == pytest.approx(width * height)


def test_a_posterior_of_changes_gives_their_days_and_chances():
    found = np.zeros((2, 2, 20))
    found[0, 0, 5], found[0, 1, 8], found[1, 0, 17] = 0.3, 0.6, 0.4
    prior = np.full((2, 20), 0.02)
    further = np.where(np.arange(20) < 10, 0.5, 2) * prior
    posterior = ChangePosterior(jumps.JUMPS, found, further, prior)
    (likely,) = posterior.likely(jumps.JUMP)
    assert_allclose(likely, found[0])
    assert posterior.days(likely, 0.5, [0.1, 0.3, 0.4, 0.9]).tolist() == [6, 6, 12, 12]
    assert posterior.days(np.roll(likely, 10, axis=1), 1, [0.9]).tolist() == [19]
    assert_allclose(posterior.summary() - found.sum(axis=0), [[0.0025] * 10 + [0.04] * 10] * 2)
    draws = posterior.drawn(20_000, np.random.default_rng(0))
    assert_allclose(draws.mean(axis=0), found.sum(axis=0) + further, atol=0.015)


def test_a_day_without_a_report_breaks_no_run():
    reported, lasting = np.arange(9) != 4, np.isin(np.arange(9), [2, 3, 5, 8])
    found = stretches.account(reported, np.arange(9) == 1, lasting, LASTING)
    assert [own[:3] for own in found] == [(GROSS, 1, 1), (LASTING, 2, 5), (LASTING, 8, 8)]


def passing(**by_day):
    """Each day's (share of the draws, factor) is given under its name, such as d3."""
    logs = np.zeros((10, 20))
    for name, (share, factor) in by_day.items():
        logs[: round(10 * share), int(name[1:])] = np.log(factor)
    return stretches.passing_runs(np.ones(20, bool), logs)


def test_a_passing_change_has_its_days_its_chance_and_its_depth():
    (dip,) = passing(d3=(0.6, 0.7), d6=(0.9, 0.4), d7=(1, 1.5))
    assert dip[:3] == (PASSING, 3, 6) and dip[3:] == pytest.approx((0.9, 0.4))
    assert [own[1:3] for own in passing(d3=(0.6, 0.7), d7=(0.9, 1.3))] == [(3, 3), (7, 7)]
    assert passing(d3=(0.5, 0.5), d9=(1, 0.85), d12=(1, 1.2), d18=(0.3, 0.5), d19=(0.2, 0.5)) == []
    assert passing(d19=(0.3, 0.5)) == [Stretch(PASSING, 19, 19, 0.3, 0.5)]


@pytest.mark.parametrize(
    ("first", "end", "doubted", "period", "marked"),
    [
        (15, 30, 4, 1, range(11, 23)),
        (15, 30, 3, 1, []),
        (15, 19, 4, 1, []),
        (26, 30, 4, 1, range(22, 30)),
        (25, 29, 4, 1, []),
        (2, 30, 4, 1, range(10)),
        (15, 30, 2, 7, range(13, 19)),
        (15, 30, 1, 14, []),
    ],
)
@pytest.mark.parametrize("factor", [3, 0.3])
def test_a_run_lasts_if_it_is_long_and_stays(first, end, doubted, period, marked, factor):
    days = np.arange(30)
    y = np.where((days >= first) & (days < end), 100 * factor, 100.0)
    doubtful = (days >= first) & (days < first + doubted)
    found = stretches.lasting_runs(doubtful, y, np.full(30, 100.0), np.full(30, period))
    assert np.flatnonzero(found).tolist() == list(marked)


@pytest.mark.parametrize(
    ("level", "factor", "doubt", "steps"),
    [(1e4, 2.3, 0, [8]), (1e4, 1 / 2.3, 0, [8]), (1e4, 1.9, 0, []), (20, 2.3, 0, []), (1e4, 2.3, 0.01, [])],
)
def test_a_step_must_be_abrupt_beyond_chance(level, factor, doubt, steps):
    values = level * np.where(np.arange(16) < 8, 1, factor) * np.where(np.arange(16) == 3, 1.3, 1)
    odd, found = stretches.standing_out(values, values, np.full(16, doubt), True)
    assert np.flatnonzero(odd).tolist() == [0, 3, 15] and np.flatnonzero(found).tolist() == steps


def test_a_steep_rise_is_neither_odd_nor_a_step():
    values = 1e4 * 3.0 ** np.arange(10)
    odd, steps = stretches.standing_out(values, values, np.zeros(10), True)
    assert not odd[1:-1].any() and not steps.any()
