"""Every command that takes --scheduler, on a Dask cluster on this machine."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from comparisons.cli.flags import parser
from comparisons.running import spreading

distributed = pytest.importorskip("distributed")

DATA = ["counts.csv", "--observe", "incidence=n", "--population", "100000"]
QUICK = ["--methods", "kalman-ml"]
# Each command's words, and the table that must not depend on where it ran.
COMMANDS = {
    "forecast": ([*DATA, "--by", "place"], "forecast.csv"),
    "backtest": ([*DATA, "--by", "place", "--forecast", "7"], "metrics.csv"),
    "fit": ([*DATA, "--by", "place", *QUICK], "summary.csv"),
    "compare": (["prevalence", "--replicates", "2", *QUICK], "metrics.csv"),
    "audit": (["fitted", "--replicates", "2", *QUICK], "metrics.csv"),
}


@pytest.fixture(scope="module")
def address():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        yield cluster.scheduler_address


def test_no_command_that_takes_a_scheduler_is_left_out():
    (commands,) = [action.choices for action in parser()._actions if action.dest == "command"]
    assert {name for name, own in commands.items() if "--scheduler" in own.format_help()} == set(COMMANDS)


def test_a_cluster_takes_jobs_from_a_generator_and_leaves_them_as_they_are(address):
    jobs = [(len, "abc"), {"key": [1]}, "text"]
    with spreading.spread(None, address) as spread:
        assert list(spread(repr, (job for job in jobs))) == list(map(repr, jobs))
        assert list(spread(repr, [])) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_a_cluster_gives_the_same_numbers_as_this_machine(command, undrawn, address, name):
    days, rng = np.arange(42), np.random.default_rng(0)
    waves = {
        place: rng.poisson(900 / np.cosh((days - peak) / 9) ** 2) for place, peak in (("a", 22), ("b", 26))
    }
    table = pd.DataFrame(waves).rename_axis("day").melt(ignore_index=False, var_name="place", value_name="n")
    table.to_csv("counts.csv")
    if name == "audit":
        assert command("fit", *DATA, "--where", "place=a", *QUICK, "--out", "fitted")[0] == 0
    (words, file), found = COMMANDS[name], []
    for out, flags in (("here", ["--workers", "1"]), ("there", ["--scheduler", address])):
        status, _, errors = command(name, *words, *flags, "--out", out)
        assert status == 0, errors
        rows = pd.read_csv(Path(out, file)).drop(columns="seconds", errors="ignore").to_csv().splitlines()
        found.append([row for row in rows if "seconds" not in row])
    assert found[0] == found[1] and len(found[0]) > 4
