import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bayessir
from bayessir import sources
from bayessir.data.schedule import daily
from bayessir.methods.shared.parameter_space import typical_values
from bayessir.model import recipes
from bayessir.papers.network import Network, commuting, synthetic_populations
from bayessir.simulation import simulate_on
from kalman import InputError
from kalman.gaussian.passes import initial_state
from kalman.outputs import Linearisation


def first_step(model):
    theta = typical_values(model)[None]
    return Linearisation(
        model.state_space, initial_state(model.state_space, theta)[0][None], theta, np.zeros((1, 1, 2))
    )


@pytest.mark.parametrize(("beta", "error"), [(0.4, 1e-5), (2.5, 2e-3), (5, 2e-2)])
def test_the_default_integrator_follows_the_differential_equations(beta, error):
    found = bayessir.simulate(bayessir.sir(763, noise="none", beta=beta, gamma=0.5, i0=1), 14)[
        "states"
    ].values[0]

    def slope(_, x):
        return [-beta * x[0] * x[1] / 763, beta * x[0] * x[1] / 763 - 0.5 * x[1]]

    exact = integrate.solve_ivp(slope, (0, 14), [762, 1], t_eval=np.arange(15), rtol=1e-11, atol=1e-11).y
    assert_allclose(found[:, 1], exact[1], rtol=error)


def test_seir_and_sird_follow_theirs():
    values = {"noise": "none", "beta": 0.6, "gamma": 0.2, "i0": 10}
    seir = bayessir.simulate(bayessir.seir(1000, sigma=0.3, **values), 30)["states"].values[0]
    flows = np.array([[-1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1]])
    exact = integrate.odeint(
        lambda x, _: flows @ [0.6 * x[0] * x[2] / 1000, 0.3 * x[1], 0.2 * x[2]], seir[0], np.arange(31)
    )
    assert_allclose(seir, exact, rtol=1e-3, atol=1e-3)
    end = bayessir.simulate(bayessir.sird(1000, mu=0.05, **values), 30)["states"].isel(replicate=0, time=-1)
    assert float(end.sel(state="D") / end.sel(state="R")) == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        sources.initialization(I_start=80, A_start=60, E_start=200, phi_start=90, model_sd=0),
        sources.multinomial(
            S_start=900, I_start=300, R_start=200, eta_S=0.2, eta_I=0.3, d_S=0.1, d_I=0.2, mu_S=0.05
        ),
        sources.sensors(beta=0.3, gamma=0.1, i0=1e6),
    ],
    ids=["poisson", "multinomial", "normal"],
)
def test_the_derived_q_is_the_covariance_of_simulated_steps(model):
    steps = (
        bayessir.simulate(model, 1, 8000)["states"].sel(time=1, state=list(model.state_space.states)).values
    )
    local = first_step(model)
    Q = local.G[0, 0] @ local.G[0, 0].T
    sd = np.sqrt(np.diag(Q)) + 1e-6
    assert_allclose((steps.mean(axis=0) - local.following[0, 0]) / sd, 0, atol=0.05)
    assert_allclose(np.cov(steps.T) / np.outer(sd, sd), Q / np.outer(sd, sd), atol=0.06)


def test_the_printed_q_leaves_out_the_inflow():
    values = {"S_start": 900, "I_start": 3000, "R_start": 200, "eta_S": 0.02, "eta_I": 0.01, "d_R": 0.1}
    derived, printed = (
        first_step(sources.multinomial(printed=choice, **values)).G[0, 0] for choice in (False, True)
    )
    assert_allclose(
        derived @ derived.T - printed @ printed.T,
        np.diag([0, 900 * 0.02 * 0.98, 3000 * 0.01 * 0.99]),
        atol=1e-4,
    )


def test_a_delay_keeps_every_count_and_has_its_mean():
    streams = [
        bayessir.Stream(name, flow=("S", "I"), likelihood="normal", delayed=name == "late")
        for name in ("now", "late")
    ]
    model = bayessir.sir(1e6, observe=streams, noise="none", beta=0.6, gamma=0.2, i0=1, sd=0, delay=9)
    now, late = bayessir.simulate(model, 250)["observed"].values[0].T
    assert late.sum() == pytest.approx(now.sum(), rel=1e-5)
    assert np.arange(251) @ (late - now) / now.sum() == pytest.approx(9, abs=1e-3)
    assert late[1] / late[0] == pytest.approx(np.exp(0.4), rel=1e-3)


def test_weekly_counts_sum_the_days_and_weekdays_scale_them():
    stream = bayessir.Stream("cases", flow=("S", "I"), likelihood="normal")
    model = bayessir.sir(1e4, observe=stream, noise="none", beta=0.5, gamma=0.2, i0=5, sd=0)
    days, schedule = bayessir.simulate(model, 28)["observed"].values.ravel(), daily(model, 28)
    schedule.period[7::7] = 7
    assert_allclose(
        simulate_on(model, schedule, [0], 0)["observed"].values.ravel()[7::7],
        days[1:].reshape(4, 7).sum(axis=1),
    )
    effects = dict.fromkeys(["tuesday", "wednesday", "thursday", "friday", "saturday"], 0)
    weekly = bayessir.sir(
        1e4,
        observe=dataclasses.replace(stream, weekday=True),
        noise="none",
        beta=0.5,
        gamma=0.2,
        i0=5,
        sd=0,
        monday=0.5,
        **effects,
    )
    dated = dataclasses.replace(
        daily(model, 28),
        time=np.arange("2024-01-01", "2024-01-30", dtype="datetime64[D]").astype("datetime64[s]"),
    )
    assert_allclose(
        np.log(simulate_on(weekly, dated, [0], 0)["observed"].values.ravel() / days)[:7],
        [0.5, 0, 0, 0, 0, 0, -0.5],
        atol=1e-12,
    )


def test_a_lag_shows_an_earlier_day():
    truth = bayessir.simulate(sources.sensors(observe="deaths", sd=0), 40).isel(replicate=0)
    assert_allclose(truth["observed"].values[18:, 0], 1.4583e-5 * truth["states"].sel(state="I").values[:-18])


def test_a_replicate_depends_only_on_the_seed_and_its_index():
    model = bayessir.sir(1000)
    few, one = bayessir.simulate(model, 10, 4, seed=3), simulate_on(model, daily(model, 10), [2], 3)
    assert few.sel(replicate=[2]).equals(one)
    assert not few.equals(bayessir.simulate(model, 10, 4, seed=4))


def test_a_recipe_rebuilds_a_built_in_model_and_no_other():
    model = bayessir.seir(
        500, observe=["incidence", "recovered"], transmission="varying", beta="Gamma(2, 4, lower=0.1)"
    )
    assert recipes.fingerprint(recipes.from_recipe(recipes.recipe(model))) == recipes.fingerprint(model)
    assert (
        recipes.recipe(dataclasses.replace(model, flows=[*model.flows, bayessir.Flow("R", "S", 0.01)]))
        is None
    )


def test_the_network_keeps_everyone_and_leaves_at_the_exact_rate():
    populations = np.array(list(synthetic_populations().values()))
    assert_allclose(commuting(populations).sum(axis=1), 1)
    start = np.zeros((21, 5))
    start[0, 2] = 50_000
    path, people = Network(populations, sources.initialization(beta=0).parameters).run(
        start, 20, np.random.default_rng(0)
    )
    assert people.min() >= 0
    assert_allclose(people.sum(axis=(1, 2)), populations, atol=2)
    assert (people[0].sum(axis=0) > 0).all()
    assert path[5, 0, 2] == pytest.approx(50_000 * np.exp(-5 / 6.2), rel=0.02)
    assert path[-1, 1:, 3].min() > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bayessir.sir(0), "population"),
        (lambda: bayessir.sir(float("nan")), "finite"),
        (lambda: bayessir.sir(100, i0=200), "i0 is 200"),
        (lambda: bayessir.sir(100, beta=-1), "beta is -1"),
        (lambda: bayessir.sir(100, betta=1), "Did you mean 'beta'"),
        (lambda: bayessir.sir(100, observe="cases"), "kind of observation"),
        (lambda: bayessir.sir(100, observe=[]), "at least one stream"),
        (lambda: bayessir.sir(100, noise="binomial", integrator="rk4"), "euler"),
        (lambda: bayessir.simulate(bayessir.sir(100), 0), "days is 0"),
        (lambda: bayessir.simulate(bayessir.sir(100), seed=-1), "seed"),
        (lambda: bayessir.simulate(bayessir.sir(100, likelihood="binomial")), "tested"),
        (lambda: bayessir.simulate(bayessir.sir(100), 5000, 10**7), "memory"),
    ],
)
def test_impossible_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
