"""Runs R with a package that Debian has, such as r-cran-epiestim."""

import shutil
import subprocess

import pytest

_ABSENT = 77


def in_r(code, needs="require(EpiEstim)"):
    """What the code prints. Without R, or if the condition `needs` is false there, the test is skipped."""
    script = f"if (!({needs})) quit(status = {_ABSENT}); {code}"
    run = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True
    )
    if not run or run.returncode == _ABSENT:
        pytest.skip(f"this needs R, with {needs}")
    assert run.returncode == 0, run.stderr
    return run.stdout
