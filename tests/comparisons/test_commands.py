import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayessir
import comparisons

STORED = Path(__file__).parent / "format-1"
FIT = ["--observe", "incidence", "--population", 1e6, "--methods", "kalman-ml"]


@pytest.fixture
def two_waves(tmp_path):
    day = np.arange(120)
    mean = 300 * np.exp(-(((day - 25) / 10) ** 2)) + 500 * np.exp(-(((day - 90) / 12) ** 2)) + 5
    table = {
        "date": pd.date_range("2024-01-01", periods=120),
        "=<img src=x>": np.random.default_rng(0).poisson(mean),
    }
    pd.DataFrame(table).to_csv(tmp_path / "<b>$waves$.csv", index=False)
    return "<b>$waves$.csv"


def test_help_and_list_import_nothing_heavy():
    script = (
        "import sys; from comparisons.cli import main; main([]); main(['list']); assert not {'numpy', "
        "'xarray'} & set(sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert all(
        name in output for name in ("backtest", "prevalence", "nuts-marginal", "seir", "boarding-school")
    )


def test_a_kalman_fit_and_its_report_leave_the_slowest_imports_out(tmp_path, two_waves):
    words = ["fit", two_waves, *map(str, FIT), "--transmission", "varying"]
    script = (
        "import sys; from comparisons.cli import main; assert not main(sys.argv[1:]); "
        "print(*{'numba', 'pymc', 'arviz_stats', 'arviz_plots', 'distributed'} & set(sys.modules), end='.')"
    )
    command = [sys.executable, "-c", script, *words]
    output = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert output.splitlines()[-1] == "."


def test_every_public_name_loads_has_a_docstring_and_changes_no_global_state():
    script = """
import os, warnings, matplotlib, numpy, pandas, xarray, numba, scipy.stats, jinja2, casadi
state = lambda: (dict(os.environ), list(warnings.filters), dict(dict.items(matplotlib.rcParams)))
before, with_pymc = state(), {"StateSpace", "draw_states"}
import kalman, bayessir, comparisons
for package in (kalman, bayessir, comparisons):
    assert all(getattr(package, name).__doc__ for name in set(package.__all__) - with_pymc)
assert state() == before
import pymc
before = state()
assert all(getattr(bayessir, name).__doc__ for name in with_pymc) and state()[::2] == before[::2]
added = [own for own in warnings.filters if own not in before[1]]
assert all("numba" in repr(own).lower() for own in added)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_ctrl_c_stops_a_command_even_inside_a_finalizer():
    script = """
import signal, comparisons.cli, comparisons.cli.list
class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
comparisons.cli.list.run = lambda _: [Unlucky() and None, print("carried on")]
comparisons.cli.main(["list"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.strip().startswith("bayessir: Stopped.")


def test_inspect_prints_the_series_and_explains_apart(command, two_waves):
    status, output, errors = command("inspect", two_waves, "--observe", "incidence", "--to", "2024-01-02")
    assert (status, output.splitlines()[0], len(output.splitlines())) == (0, "time,incidence", 3)
    assert "Time is in 'date'" in errors


@pytest.mark.slow
def test_constant_transmission_is_said_to_misfit_two_waves(command, two_waves, tmp_path):
    assert "does not fit" in command("fit", two_waves, *FIT)[1]
    status, output, errors = command(
        "fit", two_waves, *FIT, "--transmission", "varying", "--forecast", 7, "--fix", "delay=2"
    )
    assert status == 0
    assert "does not fit" not in output
    assert "rests on the prior" in " ".join(output.split())
    assert "delay_incidence = 2" in errors
    _, folder = sorted((tmp_path / "results").iterdir())
    assert "R0" in pd.read_csv(folder / "summary.csv")["parameter"].values
    forecast = pd.read_csv(folder / "forecast.csv")
    assert (len(forecast), forecast["target_end_date"].max()) == (7 * 23, "2024-05-06")
    assert (forecast.groupby("horizon")["value"].diff().dropna() >= 0).all()
    assert not any(tag in (folder / "report.html").read_text() for tag in ("<b>", "<img src=x>"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "prevalance"], "Did you mean 'prevalence'"),
        (["compare", "absent.toml"], "Cannot read"),
        (["compare", "--replicates", 0], "replicates is 0"),
        (["compare", "--methods", "nutz"], "Did you mean 'nuts'"),
        (["compare", "--seed", -1], "seed"),
        (["compare", "--workers", 0], "workers"),
        (["compare", "--time-limit", "nan"], "time limit"),
        (["compare", "--out", "one.csv/below"], "Cannot write"),
        (["fit"], "Give a file"),
        (["fit", "--example", "school"], "boarding-school"),
        (["fit", "--example", "boarding-school", "--population", 5], "own data and model"),
        (["fit", "--example", "boarding-school", "--prior", "beta"], "Write it as"),
        (["fit", "--example", "boarding-school", "--fix", "i0=1e9"], "i0 is"),
        (["fit", "one.csv", "--observe", "incidence"], "--population"),
        (["fit", "one.csv", *FIT], "only one time"),
        (["fit", "one.csv", "--observe", "cases"], "kind of observation"),
        (["inspect", "one.csv"], "--observe"),
        (["inspect", ".", "--observe", "deaths"], "is a folder with no Parquet parts"),
        (["inspect", "one.csv", "--observe", "deaths", "--from", "May"], "--from"),
        (["backtest", "few.csv", *FIT], "five weeks"),
        (["audit", "."], "no fit"),
        (["report", "absent"], "no stored results"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(command, tmp_path, words, message):
    (tmp_path / "one.csv").write_text("day,n\n1,4\n")
    (tmp_path / "few.csv").write_text("day,n\n1,4\n2,5\n")
    status, output, errors = command(*words)
    assert (status, output) == (2, "")
    assert message in errors


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "stored"))


def test_format_1_still_opens_whole(command, stored, undrawn):
    for name, table in (("study", "metrics.csv"), ("fit", "summary.csv"), ("backtest", "metrics.csv")):
        before = pd.read_csv(stored / name / table)
        assert command("report", stored / name, "--markdown", stored / "pages")[0] == 0
        after = pd.read_csv(stored / name / table)
        if name == "study":  # later releases add metrics
            after = after[after["metric"].isin(before["metric"])].reset_index(drop=True)
        pd.testing.assert_frame_equal(after, before)
        assert (stored / name / "report.html").exists()
    (stored / "README.md").write_text("mine")
    assert command("report", stored / "backtest", "--markdown", stored)[0] == 2
    assert command("report", stored / "backtest", "--markdown", stored / "README.md")[0] == 2
    assert (stored / "README.md").read_text() == "mine"
    study = comparisons.audit_study(stored / "fit")
    assert repr(study.settings[0].model) == repr(bayessir.example()[0])
    audit = ["audit", stored / "fit", "--methods", "kalman-ml", "--replicates", 4, "--out", stored / "audit"]
    assert command(*audit)[0] == 0
    assert (stored / "audit/report.html").exists()
    assert (
        json.loads(xr.load_datatree(stored / "fit/kalman-ml.nc").attrs["settings"])["model"]["name"] == "sir"
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [("cut", "damaged"), ("flipped", "damaged"), ("newer", "Upgrade"), ("gone", "does not exist")],
)
def test_a_damaged_or_newer_file_is_named(command, stored, fault, message):
    path = stored / "study/estimates.nc"
    content = path.read_bytes()
    if fault == "newer":
        with h5netcdf.File(path, "a") as file:
            file.attrs["format_version"] = 99
    elif fault == "gone":
        path.unlink()
    elif fault == "flipped":
        value = xr.load_dataset(path, group="matched/kalman-ml")["parameter_mean"].values[0, :1].tobytes()
        path.write_bytes(content.replace(value, bytes(8)))
    else:
        path.write_bytes(content[: len(content) // 2])
    status, _, errors = command("report", stored / "study")
    assert status == 2
    assert message in errors


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [1200, 380])
def test_a_report_fits_the_browser_and_loads_nothing(command, stored, tmp_path, width):
    command("report", stored / "study")
    # A frame gives any width, and lets a script outside measure a page that itself allows none.
    (tmp_path / "frame.html").write_text(f"""<iframe src="stored/study/report.html" width="{width}" onload="
        const page = contentDocument, pictures = [...page.images];
        page.querySelectorAll('details').forEach(section => section.open = true);
        document.title = JSON.stringify([
            page.documentElement.scrollWidth <= {width},
            pictures.length > 2 && pictures.every(p => p.naturalWidth > 0 && p.src.startsWith('data:')),
            [...page.querySelectorAll('figure')].every(f => f.querySelector('figcaption').innerText),
            contentWindow.performance.getEntriesByType('resource').length === 0,
        ])"></iframe>""")
    flags = [
        "--headless",
        *["--no-sandbox"] * (os.geteuid() == 0),  # root cannot start it otherwise
        "--disable-gpu",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    offline = [
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    page = subprocess.run(
        ["chromium", *flags, *offline, "--dump-dom", (tmp_path / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "<title>[true,true,true,true]</title>" in page.stdout
