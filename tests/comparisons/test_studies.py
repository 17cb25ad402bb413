import re

import pandas as pd
import pytest

import bayessir
import comparisons
from comparisons.design.study import Scope
from comparisons.reporting.document import with_error
from comparisons.reporting.study import audit, findings, parts, report
from comparisons.studies import STUDIES

pytestmark = pytest.mark.slow
KALMAN = "ekf,eks,iterative-wls,augmented,kalman-ml,rts,ols,nnls,nls,rate-update"


def assert_plain(headline):
    """Two sentences at most, with no standard error and no variable's name."""
    assert 1 <= len(re.findall(r"[.?!](?: |$)", headline)) <= 2, headline
    assert len(headline.split()) <= 70 and not re.search("[±_]", headline), headline


def test_every_study_runs_and_reports(command, tmp_path, undrawn):
    (tmp_path / "regions.csv").write_text("name;population\nA/1;900 000\n<B>;500 000\nC;200 000\nD;90 000\n")
    status, output, errors = command(
        "compare",
        "all",
        "--replicates",
        2,
        "--methods",
        KALMAN,
        "--populations",
        "regions.csv",
        "--out",
        "all",
    )
    assert status == 0, errors
    assert output.count("this run") >= 8
    # pooling has only methods of its own, so these leave it out.
    names = [name for name in STUDIES if name != "pooling"]
    for name in names:
        assert f'href="{name}/report.html"' in (tmp_path / "all/index.html").read_text()
        metrics = pd.read_csv(tmp_path / "all" / name / "metrics.csv")
        assert list(metrics) == [
            "study",
            "setting",
            "method",
            "target",
            "metric",
            "level",
            "value",
            "mcse",
            "n",
            "failed",
        ]
        assert {"rmse", "coverage", "seconds"} <= set(metrics["metric"])
        # That truth knows R(t) alone, so it has no joint region.
        assert ("chi2_coverage" in set(metrics["metric"])) == (name != "reproduction-number")
    headlines = re.findall(r">([^>]*)</td></tr>", (tmp_path / "all/index.html").read_text())
    assert len(headlines) == len(names)
    for headline in headlines:
        assert_plain(headline)


def test_the_referee_compares_the_filters_on_the_same_outbreaks():
    model = bayessir.sir(1000, noise="binomial", likelihood="poisson", beta=0.5, gamma=0.2, i0=10)
    setting = comparisons.Setting("matched", model, ["ekf", "particle"])
    study = comparisons.Study("few", model, [setting], days=20, replicates=40, scope=Scope(slow_share=0.5))
    results = comparisons.run(study)
    exact, gaussian = (results.pair("matched", m)[1]["log_likelihood"] for m in ("particle", "ekf"))
    lead = exact - gaussian  # xarray aligns the replicates
    assert len(exact) < len(gaussian)
    error = float(lead.std(ddof=1)) / 20**0.5
    assert parts.referee_table(results)[0].rows == [["matched", with_error(float(lead.mean()), error), "20"]]


def test_an_audit_flags_the_ode_shortcut_under_strong_process_noise():
    model = bayessir.sir(50_000, i0=20, noise_beta=0.4, noise_gamma=0.4, dispersion=0.003)
    data = bayessir.simulate(model.with_parameters(beta=0.6, gamma=0.2), 45).isel(replicate=0)
    data["observed"][10:13] = float("nan")
    results = comparisons.run(
        comparisons.audit_study(bayessir.fit(model, data)), replicates=24, methods=["kalman-ml", "nuts-ode"]
    )
    assert (
        results.truth["observed"]
        .isnull()
        .all("replicate")
        .equals(data["observed"].isnull().drop_vars("replicate"))
    )
    assert findings.verdict_of(results, "matched", "nuts-ode") == "overconfident"
    held = [
        findings.measured(results, "matched", method, "I", "coverage", 0.95).value
        for method in ("nuts-ode", "kalman-ml")
    ]
    assert held[0] < 0.8 < 0.9 < held[1]
    assert_plain(report.headline(results, audit))


def test_an_audit_names_the_prior_that_makes_an_exact_method_overconfident(monkeypatch):
    truth = bayessir.sir(50_000, i0=20, noise="none", beta=0.6, gamma=0.2, dispersion=0.1)
    wide = truth.with_parameters(beta="LogNormal(-0.5, 0.5)", gamma="LogNormal(-1.6, 0.5)")
    models = {"right": wide, "wrong": wide.with_parameters(dispersion="LogNormal(-6, 0.1)")}
    settings = [comparisons.Setting(name, model, ["kalman-ml"]) for name, model in models.items()]
    results = comparisons.run(comparisons.Study("priors", truth, settings, days=45), replicates=60)
    # With no process noise it is all but exact, and far quicker than a sampler.
    monkeypatch.setattr(comparisons.Results, "exact_method", lambda *_: "kalman-ml")
    (hint,) = (line for line in audit.conclusions(results) if "exact posterior" in line)
    assert "prior of dispersion_prevalence, which its 95% intervals hold 0.0%" in hint
    assert "overconfident (" in str(results)
