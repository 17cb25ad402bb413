"""Runs the notebook for PyMC users, as written."""

import json
from pathlib import Path

import pytest
from matplotlib import pyplot


@pytest.mark.slow
def test_the_notebook_runs_and_bears_out_its_text():
    names = {}
    for cell in json.loads((Path(__file__).parents[1] / "docs/pymc-workflow.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    pyplot.close("all")
    assert names["fit"].attrs["status"] == "ok" and (names["loo"].pareto_k > 0.7).sum() <= 1
    assert set(names["scores"].index) == {"sir", "seir"} and names["scores"].notna().all(axis=None)
    assert 42 / 50 < names["after"] < names["before"] - 0.005
