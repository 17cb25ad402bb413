"""Each built-in study's main conclusion, by value, at a small size."""

import dataclasses
import re

import pytest

import bayessir
import comparisons
from comparisons import studies
from comparisons.reporting.fit import against_exact
from comparisons.reporting.study import answers, findings, report
from comparisons.studies import reports
from comparisons.studies.messy_counts.report import extra_error

pytestmark = pytest.mark.slow


def run(name, methods, replicates, *settings):
    """With only these settings, if any are named, and only their truths."""
    study = studies.find(name)
    if settings:
        kept = [setting for setting in study.settings if setting.name in settings]
        truths = {study.truth_of(s): study.scenarios[study.truth_of(s)] for s in kept}
        study = dataclasses.replace(
            study, settings=kept, truth=truths if len(study.scenarios) > 1 else study.truth
        )
    return comparisons.run(study, methods=methods, replicates=replicates)


def value(results, setting, method, target, metric="rmse"):
    level = 0.95 if "coverage" in metric or metric == "posterior_held" else None
    return findings.measured(results, setting, method, target, metric, level).value


def headline(results):
    return report.headline(results, reports.own_part(results))


def test_prevalence():
    results = run("prevalence", ["iterative-wls", "kalman-ml"], 500)
    for rate, printed in (("beta", 0.0098), ("gamma", 0.0007)):
        assert value(results, "published", "iterative-wls", rate) == pytest.approx(printed, rel=0.2)
    for level, printed in {0.5: 0.512, 0.68: 0.676, 0.9: 0.854, 0.95: 0.888, 0.99: 0.958}.items():
        held = findings.measured(
            results, "published", "iterative-wls", "initial_state", "chi2_coverage", level
        )
        assert held.value == pytest.approx(printed, abs=0.08)
        held = findings.measured(results, "matched", "kalman-ml", "parameters", "chi2_coverage", level)
        assert held.value == pytest.approx(level, abs=3 * (level * (1 - level) / 500) ** 0.5)
    assert value(results, "matched", "kalman-ml", "beta") < 0.0093
    assert findings.verdict_of(results, "matched", "iterative-wls") == "overconfident"
    assert headline(results).startswith("Use kalman-ml")


def test_initialization():
    results = run("initialization", ["rts", "ols", "nls"], 200)
    assert value(results, "published", "rts", "I") < 10 < 100 < value(results, "published", "nls", "I")
    for setting in ("published", "published-truncated", "matched"):
        for method in ("ols", "nls"):
            assert value(results, setting, method, "states", "chi2_coverage") >= 0.9
    assert results.recommendations["matched"].method == "rts"


def test_initialization_network():
    results = run("initialization-network", ["rts", "nnls"], 150, "published", "matched")
    assert value(results, "published", "rts", "E", "bias") > 15
    assert abs(value(results, "matched", "rts", "E", "bias")) < 6
    for state in "IAE":
        assert value(results, "matched", "rts", state, "coverage") == pytest.approx(0.95, abs=0.04)
    assert [found.method for found in results.recommendations.values()] == [None, "rts"]
    assert headline(results).startswith("Yes")
    assert "no shift exceeds chance" in reports.own_part(results).conclusions(results)[-1]


def test_multinomial():
    results = run("multinomial", ["ekf"], 100)
    assert value(results, "published", "ekf", "states", "chi2_coverage") == pytest.approx(0.95, abs=0.02)
    assert value(results, "published-printed-q", "ekf", "states", "chi2_coverage") < 0.2
    assert headline(results).startswith("Yes")


def test_varying_beta():
    results = run("varying-beta", ["ekf", "eks"], 60)
    assert headline(results).startswith("Only while the wave lasts")
    assert (
        value(results, "matched", "eks", "beta_t") < 0.1 < 0.3 < value(results, "published", "eks", "beta_t")
    )
    assert value(results, "matched", "eks", "beta_t", "coverage") > 0.95


def test_rate_tracking():
    results = run("rate-tracking", ["rate-update", "ekf"], 100)
    assert value(results, "published-consistent", "rate-update", "beta_t") < 0.015
    assert value(results, "published", "rate-update", "beta_t") > 0.03
    clean = float(results.pair("published-consistent", "rate-update")[1]["flagged"][:, 40:].mean())
    planted = value(results, "published-consistent-planted", "rate-update", "flags", "false_alarm_rate")
    assert 0.4 < clean < planted - 0.2
    assert [results.recommendations[s].method for s in ("matched", "matched-planted")] == ["ekf", None]
    estimates = results.pair("matched-planted", "ekf")[1]
    away = estimates["state_mean"].sel(state="beta_t", time=slice(40, None)).max("time") > 1
    assert away.any() and (estimates["status"][away] == "diverged").all()
    assert findings.shown(results, "matched-planted", "ekf", "beta_t", "rmse").startswith(
        "runs away (typically 0.01"
    )


def test_sensors():
    results = run("sensors", ["kalman-ml"], 100)
    alone, fused = (value(results, s, "kalman-ml", "beta") for s in ("matched-prevalence", "matched"))
    assert 0.6 < fused / alone < 0.9
    assert value(results, "matched-antibody", "kalman-ml", "beta") > 2 * alone


def test_messy_counts():
    results = run("messy-counts", ["kalman-ml"], 12)
    error = {s: findings.measured(results, s, "kalman-ml", "R_t", "rmse").value for s, _ in results.fits()}
    cost = extra_error(results, "matched-clean", "plain-clean", "kalman-ml")
    assert cost.value < 0.05 + 2 * cost.mcse
    assert error["matched-holiday-dips"] < 0.7 * error["plain-holiday-dips"]
    for fault in ("backlogs", "typing-errors", "silent-weekends"):
        assert error[f"matched-{fault}"] < 1.15 * error["plain-clean"] < 0.85 * error[f"plain-{fault}"]
        assert findings.measured(results, f"matched-{fault}", "kalman-ml", "flags", "sensitivity").value > 0.9
    assert findings.measured(results, "matched-clean", "kalman-ml", "flags", "false_alarm_rate").value < 0.01
    high = [
        value(results, f"{s}-high-last-report", "kalman-ml", "last_R_t", "bias") for s in ("matched", "plain")
    ]
    assert high[0] < high[1] - 0.02


def test_calibration():
    results = run("calibration", ["iterative-wls", "kalman-ml"], 150, "matched")
    assert headline(results).startswith("The test of a true posterior is passed by kalman-ml. It is failed")
    assert value(results, "matched", "kalman-ml", "beta", "coverage") == pytest.approx(0.95, abs=0.04)
    # One situation has one recommendation, and before the peak it is that of the study regimes.
    results = run("calibration", ["kalman-ml"], 150, "matched", "matched-before-peak")
    table = answers.verdict_frame(results, report.advisers(reports.own_part(results)))
    assert "matched-before-peak" not in set(table["setting"][table["recommended"]])


def test_a_few_exact_posteriors_tell_what_coverage_needs_hundreds_for():
    results = run("prevalence", ["iterative-wls", "kalman-ml", "nuts"], 4, "matched")
    assert value(results, "matched", "kalman-ml", "beta", "posterior_held") == pytest.approx(0.95, abs=0.02)
    assert value(results, "matched", "iterative-wls", "beta", "posterior_held") < 0.7


def test_the_exact_posterior_judges_one_real_fit():
    fits = {method: bayessir.fit(*bayessir.example(), method) for method in ("kalman-ml", "nuts", "nuts-ode")}
    (table,) = against_exact.table(fits)
    beta = dict(zip(table.header, next(row for row in table.rows if row[0] == "beta"), strict=True))
    assert int(beta["nuts-ode"][:-1]) < 75 < 85 < int(beta["kalman-ml"][:-1])
    assert against_exact.table({"kalman-ml": fits["kalman-ml"]}) == []


def test_reported_counts():
    results = run("reported-counts", ["kalman-ml"], 80, "matched-normal-steps", "matched-from-model")
    fit = "matched-normal-steps", "kalman-ml"
    assert value(results, *fit, "R_t", "coverage") == pytest.approx(0.95, abs=0.025)
    assert value(results, *fit, "I", "coverage") < 0.85
    assert value(results, "matched-from-model", "kalman-ml", "I", "coverage") > 0.88
    assert {"I", "parameters"} <= {fault.target for fault in results.verdicts[fit].elsewhere}
    too_large = re.search(r"(\d+) of the \d+ such fits", reports.own_part(results).conclusions(results)[0])
    assert 10 < int(too_large[1]) < 30


def test_reproduction_number():
    case = "fast-steps-large"
    results = run("reproduction-number", ["kalman-ml", "cori", "epifilter"], 10, case)
    for rival in ("cori", "epifilter"):
        assert (
            value(results, case, rival, "R_t", "coverage")
            < 0.8
            < value(results, case, "kalman-ml", "R_t", "coverage")
        )
        assert (
            findings.compare(results, (case, "kalman-ml"), (case, rival), "R_t", "interval_score")
            == "lower than"
        )


def test_regimes():
    low, papers = "process-noise-low", "published-process-noise-low"
    results = run("regimes", ["iterative-wls", "kalman-ml"], 150, "matched", "told-low", low, papers)
    assert [found.method for found in results.recommendations.values()] == [
        "kalman-ml",
        "kalman-ml",
        None,
        None,
    ]
    assert (
        value(results, papers, "iterative-wls", "beta")
        < 0.02
        < 0.5
        < value(results, low, "iterative-wls", "beta")
    )
    assert set(results.pair(low, "iterative-wls")[1]["status"].values) == {"far-from-data"}


def test_wrong_model():
    study = studies.find("wrong-model")
    kept = [s for s in study.settings if s.name in ("matched", "exposed-stage")]
    # Three outbreaks are checked, where the study checks thirty.
    extras = {
        name: lambda study, truths, seed, check=check: check(
            study, {key: truth.isel(replicate=slice(3)) for key, truth in truths.items()}, seed
        )
        for name, check in study.scope.extras.items()
    }
    scope, truths = (
        dataclasses.replace(study.scope, extras=extras),
        {s.name: study.truth[s.name] for s in kept},
    )
    small = dataclasses.replace(study, settings=kept, truth=truths, scope=scope)
    results = comparisons.run(small, methods=["kalman-ml"], replicates=100)
    for target in ("R0", "expected_reports"):
        assert value(results, "matched", "kalman-ml", target, "coverage") > 0.85
    assert value(results, "exposed-stage", "kalman-ml", "R0", "coverage") < 0.3
    assert value(results, "exposed-stage", "kalman-ml", "R0", "bias") < -0.3
    assert headline(results).startswith("In 1 of the 1 cases tried, a wrong model")
    assert "false alarm in 0 of 3" in reports.own_part(results).conclusions(results)[0]


@pytest.mark.parametrize("name", ["exposed-stage", "gamma-period", "reporting-change", "two-groups"])
def test_each_wrong_model_has_the_final_size_of_its_R0(name):
    model = studies.find("wrong-model").truth[name].model.with_parameters(R0=2, gamma=0.25, i0=1, noise=0)
    states = bayessir.simulate(model, 300)["states"].isel(replicate=0).to_pandas()
    assert states.filter(regex="^S").iloc[-1].sum() / 1e5 == pytest.approx(0.2032, abs=1e-3)
    if name == "reporting-change":
        share = states["expected_reports"] / states["I"]
        assert share[21] / share[20] == pytest.approx(2) and share[20] == pytest.approx(share[0])


def test_pooling():
    results = run("pooling", None, 12)
    held = {
        method: sum(value(results, "matched", method, f"beta{k}", "coverage") for k in (1, 2, 3)) / 3
        for method in ("pooled", "as-one")
    }
    assert held["pooled"] > 0.8 and held["as-one"] < 0.75
