"""The published figures, and the stages and delays that stand for them, against independent answers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayessir.model.delays import Delay, delay_chances
from bayessir.model.diseases import DISEASES
from bayessir.model.intervals import Interval
from bayessir.model.stages import MOST_STAGES, Stages, generation_chances
from bayessir.model.timing import timing_of, usual_delay, usual_share
from kalman import InputError

# The serial interval, the incubation period, and the times from onset, as the papers print them.
PUBLISHED = {
    "covid": [(4.7, 2.9), (5.6, 3.9), {"hospital": (6.6, 4.9), "deaths": (20.2, 11.6)}],
    "influenza": [(2.51, 1.55), (1.52, 0.66), {}],
    "measles": [(11.7, 2.9), (12.8, 2.7), {}],
    "mpox": [(8.5, 5.0), (5.6, 4.4), {}],
    "ebola": [(14.2, 9.6), (10.3, 8.2), {"deaths": (8.2, 6.4)}],
    "rsv": [(7.5, 1.9), (4.5, 1.0), {}],
}


@pytest.mark.parametrize("name", DISEASES)
def test_a_delay_runs_from_infection_through_the_onset(name):
    serial, (mean, sd), from_onset = PUBLISHED[name]
    waits = {"hospital": 5, "icu": 7, "deaths": 13}
    timing = timing_of(None, None, name, ["incidence", "hospital-beds", *waits])
    assert timing.generation == serial and timing.delays["incidence"] == (mean, sd)
    assert str(timing.means["hospital-beds"]) == str(timing.means["hospital"])
    for kind, wait in waits.items():
        if kind in from_onset:
            later, spread = from_onset[kind]
            assert_allclose(timing.delays[kind], [mean + later, math.sqrt(sd**2 + spread**2)])
        else:
            prior = timing.means[kind].arguments
            assert kind not in timing.delays
            assert_allclose([prior["mu"], prior["sigma"]], [math.log(mean + wait), 0.2])


def test_what_is_told_replaces_only_its_own_part():
    timing = timing_of((3, 1), {"deaths": (20, 8)}, "covid", ["incidence", "deaths"])
    assert timing.generation == (3, 1) and timing.delays == {"incidence": (5.6, 3.9), "deaths": (20, 8)}
    assert timing_of(None, (7, 3), "covid", ["incidence", "icu"]).means == {
        "incidence": 7,
        "icu": 7,
        "generation_time": 4.7,
    }
    assert timing_of(None, 7, None, ["incidence"]).delays == {}
    with pytest.raises(InputError, match="No stream"):
        timing_of(None, 7, None, [])


def test_the_usual_delays_and_shares_are_those_of_the_manual():
    kinds = ["incidence", "hospital", "icu", "deaths", "icu-beds", "proxy"]
    assert [usual_delay(kind) for kind in kinds] == [5, 10, 12, 18, 12, 5]
    assert [usual_share(kind) for kind in kinds] == [0.3, 0.03, 0.003, 0.007, 0.003, 0.3]


def moments(chances, first):
    days = first + np.arange(len(chances))
    return chances.sum(), chances @ days, np.sqrt(chances @ days**2 - (chances @ days) ** 2)


@pytest.mark.parametrize("given", [(4.7, 2.9), (2.51, 1.55), (11.7, 2.9), (14.2, 9.6), (5, 7), (9, 12)])
def test_the_daily_chances_have_the_generation_time_and_its_growth(given):
    chances, stages = generation_chances(Interval(*given), 2000), Stages.matching(Interval(*given), 1)
    assert_allclose(moments(chances, 1), [1, *given], rtol=1e-6)
    assert_allclose([stages.mean, stages.sd], given, rtol=1e-6)
    for R in (0.8, 1.0, 2.5):
        growth = stages.growth(R)
        assert R * chances @ np.exp(-growth * np.arange(1, 2001)) == pytest.approx(1, rel=1e-4)
        assert stages.reproduction(np.array(growth)) == pytest.approx(R)
    assert stages.reproduction(np.array(-5.0)) == 0


def test_stages_in_continuous_time_are_an_erlang_distribution():
    stages = Stages.matching(Interval(6, 3), 0)
    assert_allclose([*stages.stays, *stages.shares], [1.5] * 4 + [0, 0, 0, 1], atol=1e-6)
    assert stages.growth(16.0) == pytest.approx(1 / 1.5)
    assert_allclose(stages.occupancy(16.0), 1.5 / 2 ** np.arange(1, 5))
    assert stages.scaled(2).mean == pytest.approx(12)
    assert len(Stages.matching(Interval(60, 1), 0).stays) == MOST_STAGES


def test_no_stage_is_shorter_than_a_step():
    stages = Stages.matching(Interval(6, 3), 1)
    assert min(stages.scaled(stages.shortest_mean / 6).stays) == pytest.approx(1, abs=0.01)
    for mean in (1.1, 2.5, 3.7):
        narrow = Stages.matching(Interval(mean, 0), 1)
        assert min(narrow.stays) >= 1 and narrow.mean == pytest.approx(mean)


@pytest.mark.parametrize("mean", [0, 1, 1.52, 4.5, 5.6, 12.8, 25.8])
@pytest.mark.parametrize("spread", [0, 0.1, 0.25, 0.5, 0.7, 1])
def test_the_daily_chances_have_the_delay(mean, spread):
    interval = Interval(mean, spread * mean)
    chances = delay_chances(interval, 800)
    total, found, sd = moments(chances, 0)
    assert_allclose([total, found], [1, mean], atol=1e-6)
    # A narrow delay is matched only to within about half a day, or to the scatter of its fraction of a day.
    assert sd == pytest.approx(interval.sd, abs=1e-6 if interval.sd >= 2.5 else 1.02)
    assert np.flatnonzero(chances)[0] == Delay.matching(interval).lag


def test_the_lags_are_those_of_the_manual():
    assert [Delay.matching(Interval(*PUBLISHED[name][1])).lag for name in ("covid", "measles")] == [1, 10]
