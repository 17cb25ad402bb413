"""Runs every example in the README and docs/, today's and each release's, with few replicates and draws."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import bayessir
import comparisons
import kalman
from tests.in_r import in_r

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {
    "audit": ["--methods", "kalman-ml"],
    "fit": ["--draws", "50", "--tune", "50", "--target-accept", "0.8"],
}


def blocks(page):
    return re.findall(r"^```(python|toml|sh|r)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def released_pages():
    """Those with examples that today's page of the same name no longer runs."""
    today = {page.name: blocks(page) for page in PAGES}
    for page in sorted((ROOT / "tests").glob("examples-*/*.md")):
        if blocks(page) != today.get(page.name, [])[: len(blocks(page))]:
            yield pytest.param(page, id=f"{page.parent.name}/{page.name}", marks=pytest.mark.slow)


# The tutorial has the samplers and ArviZ's plots, which is what differs between the Pythons.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "tutorial.md" else pytest.mark.slow)
        for page in PAGES
        if blocks(page)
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


def anchors(page):
    """The names by which links refer to the page's headings, as GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((path, anchor))
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_paths_that_a_page_names_exist(page):
    paths = re.findall(r"[` ]((?:kalman|bayessir|comparisons|tests|examples)/[\w./-]*\w)", prose(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_reference_lists_every_flag(command):
    listed = set(re.findall(r"--[a-z-]+", (ROOT / "docs/reference.md").read_text()))
    for name in ("compare", "fit", "inspect", "audit", "forecast", "backtest", "scenario", "report", "list"):
        flags = set(re.findall(r"--[a-z-]*[a-z](?![a-z-])", command(name, "--help")[1]))
        assert "--help" in flags
        assert flags <= listed


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    assert [
        name
        for package in (kalman, bayessir, comparisons)
        for name in package.__all__
        if f"{name}`" not in text
    ] == []
