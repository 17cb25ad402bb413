import os
from pathlib import Path

import pytest

# Two test processes share two cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def one_worker_by_default(monkeypatch):
    """A second one would import and compile everything again, on a core that another test is using."""
    monkeypatch.setattr("comparisons.running.pools.cores", lambda: 1)


@pytest.fixture
def shared():
    """Third-party files that the project may not carry. Each test of them has a twin on our own input."""
    folder = Path(os.environ.get("BAYESSIR_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the third-party files are not here")
    return folder


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `bayessir ...` in a scratch folder, and gives (status, output, errors)."""
    from comparisons.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Builds each report's figures but skips their pixels, which take most of a report's time."""
    monkeypatch.setattr("comparisons.reporting.render._png", lambda *_: b"")
