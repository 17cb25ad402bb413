"""Runs every example in the README and docs/, today's and each release's, with few replicates and draws."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import bayessir
import comparisons
import kalman
from comparisons.cli.flags import parser
from tests.in_r import in_r

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {
    "audit": ["--methods", "kalman-ml"],
    "fit": ["--draws", "50", "--tune", "50", "--target-accept", "0.8"],
}


def blocks(page):
    return re.findall(r"^```(python|toml|sh|r)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def released_pages():
    """Those whose examples are not run anyway, in their order, by a page of today or of a later release."""
    run = [blocks(page) for page in PAGES]
    for release in ("57ff7b0", "1568ecd", "6cfed7f"):
        for page in sorted((ROOT / f"tests/examples-{release}").glob("*.md")):
            own = blocks(page)
            if not any([block for block in other if block in own] == own for other in run):
                run.append(own)
                yield pytest.param(page, id=f"{release}/{page.name}", marks=pytest.mark.slow)


# The tutorial has the samplers and ArviZ's plots, which is what differs between the Pythons.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "tutorial.md" else pytest.mark.slow)
        for page in PAGES
        if blocks(page) and page.name != "r.md"
    ]
    + list(released_pages()),
)
def test_examples_run(page, command, monkeypatch, undrawn):
    outbreak = bayessir.sir(
        1e6, observe="incidence", noise="none", beta=0.3, gamma=0.2, i0=300, dispersion=0.02
    )
    cases = bayessir.simulate(outbreak, 41)["observed"].values.ravel()
    pd.DataFrame({"date": pd.date_range("2024-01-01", periods=42), "cases": cases}).to_csv(
        "cases.csv", index=False
    )

    def small_run(study, run=comparisons.run, **options):
        results = run(study, **options | {"replicates": 1})
        assert not any("reason" in fits for fits in results.estimates.leaves)
        return results

    monkeypatch.setattr(comparisons, "run", small_run)
    names = {}
    for language, text in blocks(page):
        if "epydemix" in text:
            pytest.importorskip("epydemix")
        if language == "r":
            in_r("cat('installed')")
        if language == "python":
            exec(text, names)
        elif language in ("toml", "r"):
            Path(text.split()[1]).write_text(text)
        for words in [
            shlex.split(line, comments=True) for line in text.splitlines() if line.startswith("bayessir ")
        ]:
            status, _, errors = command(*words[1:], *SMALL.get(words[1], []))
            assert status == 0, errors
    if page.name == "outside.md":
        theirs, ours = (names["scored"].scores["matched", method] for method in ("EpiEstim", "cori"))
        for key in (("R_t", "interval_score", None), ("R_t", "coverage", 0.95), ("R_t", "median_rmse", None)):
            assert theirs[key] == pytest.approx(ours[key], rel=1e-6)
        assert names["results"].scores["matched", "kalman-ml"]["R_t", "median_rmse", None] < 0.15**2


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_paths_that_a_page_names_exist(page):
    paths = re.findall(r"[` ]((?:kalman|bayessir|comparisons|tests|examples)/[\w./-]*\w)", prose(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize(
    "name", ["compare", "fit", "inspect", "audit", "forecast", "backtest", "scenario", "report", "list"]
)
def test_help_leads_with_an_example_that_parses_and_a_few_flags(command, name):
    text = command(name, "--help")[1]
    example = re.search(r"For example:\s+bayessir (.+)", text)[1]
    assert parser().parse_args(shlex.split(example)).command == name
    first_group = text.split("\n\n")[3]
    assert len(re.findall(r"^  --", first_group, re.MULTILINE)) <= 7


def test_the_version_is_the_same_everywhere(command):
    version = bayessir.__version__
    assert kalman.__version__ == comparisons.__version__ == version
    assert command("--version")[1] == f"bayessir {version}\n"
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"## {version}\n" in (ROOT / "CHANGELOG.md").read_text()
    stored = bayessir.simulate(bayessir.sir(100), 2).attrs["package_versions"]
    assert json.loads(stored)["bayessir"] == version
