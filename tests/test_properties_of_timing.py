"""What must hold for any generation time, jumps and steps. The examples are the same on every run."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayessir
from bayessir.model import jumps
from bayessir.model.delays import delay_chances
from bayessir.model.intervals import Interval
from bayessir.model.stages import Stages, generation_chances

quick = settings(max_examples=12, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**31)
intervals = st.builds(lambda mean, ratio: Interval(mean, ratio * mean), st.floats(3, 25), st.floats(0.3, 1.1))


def mean_and_sd(chances, days):
    mean = chances @ days
    return mean, np.sqrt(chances @ (days - mean) ** 2)


@quick
@given(intervals)
def test_stages_and_delays_keep_their_mean_and_sd(interval):
    days = np.arange(2000)
    assert_allclose(mean_and_sd(generation_chances(interval, 2000), days + 1), interval, rtol=1e-6)
    mean, sd = mean_and_sd(delay_chances(interval, 2000), days)
    assert_allclose(mean, interval.mean, rtol=1e-6)
    # No delay is wider than one stage with no lag, and whole days leave gaps among the narrow ones.
    assert_allclose(sd, min(interval.sd, np.sqrt(mean**2 + mean)), rtol=2e-3, atol=0.6 * (interval.sd < 2.5))


@quick
@given(intervals, st.floats(0.4, 8))
def test_growth_and_r_solve_the_renewal_equation(interval, R):
    rate = Stages.matching(interval, 1).growth(np.array(R))
    discounts = np.exp(np.minimum(-rate * np.arange(1, 20_001), 700))
    assert_allclose(R * generation_chances(interval, 20_000) @ discounts, 1, rtol=1e-4)


@quick
@given(intervals, st.sampled_from([bayessir.sir, bayessir.seir]), seeds)
def test_stages_and_jumps_lose_nobody(interval, build, seed):
    model = build(
        1e5, generation_time=interval, transmission="varying", walk="jumps", jump_chance=0.05, i0=20
    )
    states = bayessir.simulate(model, 40, 3, seed=seed)["states"]
    people = states.sel(state=[name for name in "SEIR" if name in states["state"]])
    assert people.min() >= -1e-6
    assert_allclose(people.sum("state"), 1e5, rtol=1e-9)


@quick
@given(seeds)
def test_a_jump_adds_one_share_of_variance_whatever_its_width(seed):
    starts = np.random.default_rng(seed).random((4, 2, 60)) < 0.05
    starts[..., -max(jumps.WIDTHS) :] = False
    assert_allclose(jumps.shares_of(starts, jumps.JUMPS)["jump"].sum(axis=1), starts.sum(axis=(1, 2)))


@quick
@given(st.sampled_from([1, 3, 12]), st.floats(0, 30), st.sampled_from([0, 0.5]), seeds)
def test_whole_people_stay_whole_at_any_rate_and_number_of_steps(steps, beta, noise, seed):
    how = {"noise": "binomial", "integrator": "euler-multinomial", "steps": steps}
    model = bayessir.sir(300, beta=beta, gamma=2, i0=3, **how | ({"noise_beta": noise} if noise else {}))
    states = bayessir.simulate(model, 15, 3, seed=seed)["states"].sel(state=list("SIR"))
    assert (states >= 0).all() and (states == states.round()).all() and (states.sum("state") == 300).all()
    assert (states.sel(state="S").diff("time") <= 0).all()
