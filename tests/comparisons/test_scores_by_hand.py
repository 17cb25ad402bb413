"""Scores and verdicts of cases that are small enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from bayessir.data import HUB_QUANTILES
from bayessir.methods.protocol import LEVELS, Marginal
from comparisons.scoring import evidence, forecasts, scores, verdicts
from comparisons.scoring.metrics import measure

TRUE = np.array([[1.0, 1.2, 1.4, 0.9], [1.0, 1.1, 1.2, 1.3], [1.0, 1.1, 1.2, 1.3]])
ERROR = np.array([[0.1, -0.5, 0.0, 0.2], [0.3, 0.1, -0.1, 0.1], [0, 0, 0, 0]])
SD = 0.2


@pytest.fixture(scope="module")
def scored():
    """Three replicates of four days, of which the third failed."""
    marginal = Marginal(["R_t"], (TRUE + ERROR)[..., None], np.full((3, 4, 1, 1), SD**2))
    days = ("replicate", "time")
    innovations = np.array([[0, 4, -2.5, 1], [-3.5, 0, 0, 1], [9, 9, 9, 9]])[..., None]
    estimates = xr.Dataset(
        {"status": ("replicate", ["ok", "ok", "diverged"]), **marginal.variables("state", days)}
        | {"innovations": ((*days, "stream"), innovations)},
        {"time": range(4)},
    )
    truth = xr.Dataset(
        {"states": ((*days, "state"), TRUE[..., None]), "planted": (days, [[0, 1, 1, 0]] * 3)},
        {"state": ["R_t"], "time": range(4)},
    )
    study = {"initial_day": 1, "scored_days": (0, 4), "forecast_from": 2, "focus": ["R_t"]}
    return scores.of(truth, estimates, study, ["R_t"])


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (("R_t", "bias", None), [-0.05, 0.1, 0]),
        (("R_t", "rmse", None), [0.075, 0.03, 0]),
        (("R_t", "median_rmse", None), [0.075, 0.03, 0]),
        (("R_t", "mean", None), [1.075, 1.25, 1.15]),
        (("R_t", "sd", None), [SD] * 3),
        (("R_t", "width", 0.95), [2 * 1.959964 * SD] * 3),
        (("R_t", "coverage", 0.5), [0.5, 0.75, 0]),
        (("R_t", "coverage", 0.95), [0.75, 1, 0]),
        (("forecast", "bias", None), [0.1, 0, 0]),
        (("last_R_t", "bias", None), [0.2, 0.1, 0]),
        (("last_R_t", "right_call_rate", None), [0, 1, 0]),
        (("initial_state", "nees", None), [6.25, 0.25, np.nan]),
        (("states", "nees_per_dof", None), [1.875, 0.75, np.nan]),
        (("states", "chi2_coverage", 0.95), [0.75, 1, 0]),
        (("innovations", "nis", None), [23.25 / 4, 13.25 / 4, np.nan]),
        (("innovation_flags", "sensitivity", None), [0.5, 0, 1]),
        (("innovation_flags", "false_alarm_rate", None), [0, 0.5, 1]),
        (scores.FAILED, [0, 0, 1]),
    ],
    ids=str,
)
def test_each_score(scored, key, expected):
    assert_allclose(scored[key], expected, atol=1e-6)


def test_the_interval_score_is_twice_the_mean_pinball_loss(scored):
    chances = np.array([0.5, *((1 + side * level) / 2 for level in LEVELS for side in (-1, 1))])
    excess = ERROR[..., None] + SD * stats.norm.ppf(chances)
    assert_allclose(
        scored["R_t", "interval_score", None], 2 * (((excess > 0) - chances) * excess).mean((1, 2))
    )


def test_a_measure_has_its_standard_error():
    assert measure(np.array([1, 3, np.nan, 8.0])) == pytest.approx((4, (13 / 3) ** 0.5, 3))
    assert measure(np.array([1, 3, 8.0]), "rmse") == pytest.approx((2, (13 / 3) ** 0.5 / 4, 3))


def test_the_baselines_spread_as_their_steps_say():
    totals = np.expm1(np.cumsum([9, -3, *[0.1, -0.1] * 4]))
    expected = np.expm1(6 + 0.2 * stats.norm.ppf(HUB_QUANTILES))
    assert_allclose(forecasts.log_baseline(totals, 4), expected)
    assert_allclose(forecasts.flat_baseline(np.array([25, 15.0]), 2)[[0, 11, -1]], [0, 15, 34.4])


def test_a_backtests_table_sets_each_method_against_the_baselines():
    """Each forecast is a single value, so its score is its absolute error."""
    values = {"ours": [110, 100, 130], "baseline": [120, 140, 160], "log-baseline": [50, 50, 50]}
    rows = [
        {"stream": "s", "method": method, "origin": origin, "horizon": 1, "observed": 100, "seconds": 1}
        | {"status": "ok", **{f"q{level:g}": value for level in HUB_QUANTILES}}
        for method, own in values.items()
        for origin, value in enumerate(own)
    ]
    table = pd.DataFrame(rows)
    found = forecasts.table(table).query("method == 'ours' and target == 'forecast'")
    value, logs = (
        found.groupby("metric")["value"].mean(),
        {m: np.log1p(v) - np.log(101) for m, v in values.items()},
    )
    assert_allclose(value[["wis", "relative_wis", "coverage"]], [40 / 3, 1 / 3, 1 / 3])
    assert value["relative_log_wis"] == pytest.approx(logs["ours"].sum() / logs["baseline"].sum())
    assert value["log_wis_over_log_baseline"] == pytest.approx(
        -logs["ours"].sum() / logs["log-baseline"].sum()
    )
    error = stats.sem(np.array([10, 0, 30]) - np.array([20, 40, 60]) / 3) / 40
    assert found.query("metric == 'relative_wis'")["mcse"].item() == pytest.approx(error)
    table.loc[1, "status"] = "failed"
    failed = forecasts.table(table).query("method == 'ours' and metric == 'coverage'")
    assert (failed["value"] == 0).all() and (failed["failed"] == 1).all()


def holding(count, failures=0, **shortfalls):
    """Scores whose intervals hold each target as often as they claim, less its {level: shortfall}."""
    place = (np.arange(count) + 0.5) / count
    found = {scores.FAILED: 1.0 * (np.arange(count) >= count - failures)}
    for target, own in shortfalls.items():
        found |= {(target, "coverage", level): 1.0 * (place < level - own.get(level, 0)) for level in LEVELS}
    return found


@pytest.mark.parametrize(
    ("count", "shortfalls", "name"),
    [
        (40, {}, "undecided"),
        (100, {}, "calibrated"),
        (50_000, {0.95: 0.015, 0.5: -0.015}, "calibrated"),
        (50_000, {0.95: 0.025}, "overconfident"),
        (50_000, {0.5: -0.025}, "conservative"),
        (50_000, {0.5: -0.025, 0.68: 0.025}, "overconfident"),
        # Each of five tests has a risk of 0.5%. Of 200, 19 misses or more have a chance of 0.6%, and 20 0.3%.
        (200, {0.95: 0.045}, "calibrated"),
        (200, {0.95: 0.05}, "overconfident"),
    ],
)
def test_each_verdict_begins_where_the_rule_says(count, shortfalls, name):
    assert verdicts.judge(holding(count, a=shortfalls), ["a"]).name == name


def test_a_verdict_names_its_evidence():
    found = holding(5000, a={}, b={0.95: 0.04, 0.5: 0.2}, c={0.5: 0.1, 0.68: 0.3}, d={0.9: 0.1})
    verdict = verdicts.judge(found, ["a", "b", "absent"])
    assert verdict.trigger[:2] == verdict.weakest[:2] == ("b", 0.95)
    assert verdict.least_coverage == pytest.approx(stats.beta.ppf(0.025, 4550, 451))
    assert [own[:2] for own in verdict.elsewhere] == [("c", 0.68), ("d", 0.9)]
    assert (verdict.replicates, verdict.failed) == (5000, 0)


@pytest.mark.parametrize(("failures", "blamed"), [(16, False), (17, True)])
def test_failures_are_blamed_from_the_binomial_limit(failures, blamed):
    assert (stats.binom.sf(failures - 1, 200, 0.05) < 0.025) == blamed
    assert (verdicts.judge(holding(200, failures, a={}), ["a"]).name == "often fails") == blamed


def test_a_score_is_clearly_lower_from_two_standard_errors():
    noise = np.tile([-1.0, 1.0], 8)
    for multiple, clear in ((1.9, False), (2.1, True), (-3, False)):
        higher = np.append(noise + multiple * stats.sem(noise), [np.nan, 50])
        assert evidence.clearly_lower(np.zeros(17), higher) == clear
    assert evidence.clearly_lower(np.zeros(40), np.append(np.ones(39), 1e6))


@pytest.mark.parametrize(("held", "count"), [(380, 400), (80, 100), (88, 100), (93, 100), (187, 200)])
def test_the_replicates_asked_for_are_those_that_binomial_limits_need(held, count):
    def limit(share, n, risk):
        """Clopper and Pearson's lower limit, after a run of bad luck."""
        unlucky = n * share - stats.norm.ppf(verdicts._POWER) * np.sqrt(n * share * (1 - share))
        return stats.beta.ppf(risk, unlucky, n - unlucky + 1)

    def settled(share, n):
        blamed = limit(1 - share, n, verdicts.RISK / len(LEVELS)) > 0.05 and share < 0.95 - verdicts.SLACK
        return blamed or limit(share, n, verdicts.RISK) > verdicts.FLOOR

    needed = next(n for n in range(count + 10, 9999, 10) if settled(0.95, n) and settled(held / count, n))
    assert verdicts.replicates_needed(1.0 * (np.arange(count) < held), 1) == needed


def test_the_joint_region_is_of_the_two_rates_if_both_are_estimated():
    assert scores.joint_parameters(["i0", "gamma", "beta"]) == ["beta", "gamma"]
    assert scores.joint_parameters(["i0", "beta"]) == ["i0", "beta"]
