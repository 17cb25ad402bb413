"""Runvik and others (2020), sections 4.2 and 4.3: the same estimators on the full Markov chain."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayessir import sources
from bayessir.common import generator
from bayessir.data import daily
from bayessir.methods import METHODS, typical_values
from bayessir.papers import LUMPED, Network, synthetic_populations
from bayessir.simulation import simulate_on
from comparisons.design.study import Scenario, Scope, Study
from comparisons.running.study_steps import problem_for
from comparisons.studies.initialization.design import DAY, DAYS, SCOPE, START, matched, published
from kalman.batch import as_floats
from kalman.errors import expect

_SEEDED = 3
_OUTBREAKS = 5
_RESTARTS = 15
_EXACT = sources.initialization().with_parameters(**START, model_sd=0, sd_cases=0)


def _outbreak(network: Network, replicate: int, seed: int) -> np.ndarray:
    """(time, region, state). The largest regions start as the linear study does."""
    start = np.zeros((len(network.populations), len(LUMPED)))
    start[:_SEEDED, :4] = list(START.values())
    return network.run(start, DAYS, generator(seed, replicate, "network"))[0]


def _as_truth(paths: Mapping[int, np.ndarray], seed: int) -> xr.Dataset:
    theta = typical_values(_EXACT)
    return simulate_on(
        _EXACT, daily(_EXACT, DAYS), list(paths), seed, lambda replicate, _: (theta, paths[replicate])
    )


def _region(network: Network, region: int, replicates: Sequence[int], seed: int) -> xr.Dataset:
    return _as_truth(
        {replicate: _outbreak(network, replicate, seed)[:, region] for replicate in replicates}, seed
    )


def _restart(network: Network, study: Study, truths: Mapping[str, xr.Dataset], seed: int) -> xr.Dataset:
    """Estimate every region, then run the chain on from each method's estimate, and from the truth."""
    settings = {
        m: s for s in reversed(study.settings) for m in s.methods if m in ("rts", "ols", "nnls", "nls")
    }
    methods = [m for m in METHODS if m in settings]
    outbreaks = min(_OUTBREAKS, study.replicates)
    restarts = min(_RESTARTS, max(study.replicates, 2))
    starts = np.zeros((1 + len(methods), outbreaks, len(network.populations), len(LUMPED)))
    failed = np.zeros(starts.shape[:3])
    for outbreak in range(outbreaks):
        path = _outbreak(network, outbreak, seed)
        starts[0, outbreak] = path[DAY]
        # A region with no case by the last day is taken as free of the disease, as in the paper.
        reached = np.flatnonzero(path[-1, :, -1] > 0)
        truth = _as_truth({int(region): path[:, region] for region in reached}, seed)
        for k, method in enumerate(methods, 1):
            estimate = METHODS[method].load()(problem_for(settings[method], method, truth, seed))
            failed[k, outbreak, reached] = estimate.status != "ok"
            starts[k, outbreak, reached] = estimate.states.mean[:, DAY] if estimate.states else np.nan
    ends = np.empty((*starts.shape[:2], restarts, *starts.shape[2:]))
    for k, outbreak, run in np.ndindex(ends.shape[:3]):
        ends[k, outbreak, run] = network.run(
            starts[k, outbreak], DAYS, generator(seed, run, f"restart {k} {outbreak}")
        )[0][-1]
    variables = {
        "start": (("source", "outbreak", "region", "state"), starts),
        "failed": (("source", "outbreak", "region"), failed),
        "end": (("source", "outbreak", "run", "region", "state"), ends),
    }
    return xr.Dataset(variables, {"source": ["truth", *methods], "state": list(LUMPED)})


def network_study(populations: Mapping[str, float] | None = None) -> Study:
    """Build the study `initialization-network` for regions of your own.

    Parameters
    ----------
    populations
        {region's name: number of people}. By default the regions are synthetic.

    Returns
    -------
    Study
        A `Study`, to give to `run`.
    """
    expect("populations", populations, Mapping | None, "{name: people}")
    given = dict(synthetic_populations() if populations is None else populations)
    sizes = as_floats("populations", list(given.values()))
    order = np.argsort(-sizes, kind="stable")
    names = [str(list(given)[k]) for k in order]
    network = Network(sizes[order], _EXACT.parameters)
    note = (
        f"The rates drive the full Markov chain on {len(names)} regions of "
        f"{', '.join(f'{size:.0f}' for size in sizes[order])} people."
    )
    exact = dataclasses.replace(_EXACT, name="Markov chain, lumped")
    truths = {
        name: Scenario(exact, daily(exact, DAYS), functools.partial(_region, network, k), note * (k == 0))
        for k, name in enumerate(names[:_SEEDED])
    }
    models = {
        published: sources.initialization(model_sd=math.sqrt(2), sd_cases=math.sqrt(0.5)),
        matched: sources.initialization(step="exact", model_sd=0),
    }
    suffixes = {name: f"-{name}" if k > 0 else "" for k, name in enumerate(truths)}
    return Study(
        "initialization-network",
        truths,
        [
            make(make.__name__ + suffix, model, name)
            for name, suffix in suffixes.items()
            for make, model in models.items()
        ],
        replicates=200,
        description=(
            "The truth is the continuous-time Markov chain of Runvik and others (2020), with nine "
            f"compartments and three age groups in each of {len(names)} "
            f"{'synthetic' if populations is None else 'given'} regions. The paper gives no commuting "
            "matrix or hospital rates, so we chose them: commuting follows a gravity model on an invented "
            "map. Each region is estimated alone with the linear model, which ignores commuting. In "
            "published that model has the paper's one Euler step a day and its allowance for model error. "
            "In matched it has the exact step, expm(A), and no allowance. The settings published and "
            f"matched are {names[0]}, the largest. The truth is whole people; the filters and the PyMC twin "
            "use the normal approximation of the flows."
        ),
        scope=Scope(
            "Does the initialization hold on a network?",
            "network",
            shown=["published"],
            slow_share=0.2,
            slow_shares={"matched": 0.65},
            extras={"restart": functools.partial(_restart, network)},
            **SCOPE,
        ),
    )


def study() -> Study:
    return network_study()
