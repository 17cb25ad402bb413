"""What 1568ecd and 57ff7b0 stored, from simulated counts and the boarding school, with fewer draws."""

import tarfile
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def stored(tmp_path):
    for path in Path(__file__).parent.glob("stored-*.tar.xz"):
        with tarfile.open(path) as archive:
            archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("name", ["forecast", "by", "models", "jump", "ended", "backtest"])
def test_it_redraws_with_the_same_tables(command, stored, name, undrawn):
    before = {path: pd.read_csv(path) for path in (stored / name).rglob("*.csv")}
    status, _, errors = command("report", name)
    assert status == 0, errors
    assert before and all((path.parent / "report.html").exists() for path in before)
    for path, table in before.items():
        pd.testing.assert_frame_equal(pd.read_csv(path), table, rtol=1e-6, obj=str(path))


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["by/locations/North*", "models/seir", "jump"])
def test_its_fits_are_audited(command, stored, pattern, undrawn):
    (folder,) = stored.glob(pattern)
    status, _, errors = command(
        "audit", folder, "--methods", "kalman-ml", "--replicates", 3, "--out", "audit"
    )
    assert status == 0, errors
    assert pd.read_csv("audit/metrics.csv").query("metric == 'coverage'")["value"].notna().any()


def test_its_fit_gives_a_scenario(command, stored, undrawn):
    status, output, errors = command("scenario", "jump", "--scale", "beta=0.7")
    assert status == 0 and "averts" in output, errors
