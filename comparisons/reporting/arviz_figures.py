"""ArviZ's own diagnostic plots, as pictures."""

import warnings
from typing import Any

import numpy as np
import scipy
import xarray as xr

from comparisons.reporting import style
from comparisons.reporting.document import Picture
from comparisons.reporting.ranks import plot_ranks

_MOST_PARAMETERS = 6


def figure_of(plot: str, tree: xr.DataTree, height: float, labels: tuple[str, str], **options: Any) -> Any:
    """Draw `arviz_plots.<plot>`, label its axes, and take the figure out of pyplot's keeping."""
    import arviz_plots
    from matplotlib import pyplot

    size = {"figsize": (style.WIDTH, height), "layout": "constrained"}
    with warnings.catch_warnings(action="ignore"), pyplot.ioff():
        collection = getattr(arviz_plots, plot)(tree, backend="matplotlib", figure_kwargs=size, **options)
    figure = collection.viz["figure"].item()
    pyplot.close(figure)
    for axis in figure.axes:
        axis.tick_params(labelsize=8.5)
        axis.set_title(axis.get_title(), fontsize=10)
        # Only the energy plot's panel of BFMI comes with a label of its own that must stay.
        own = axis.get_title() == "BFMI"
        axis.set_xlabel("BFMI" if own else labels[0], fontsize=9.5)
        axis.set_ylabel("chain" if own else labels[1], fontsize=9.5)
        axis.yaxis.set_visible(True)
    return figure


def _chain_ranks(posterior: xr.Dataset) -> Any:
    from bayessir.methods import r_hat_and_ess as diagnostics

    draws = np.stack([values.values for values in posterior.values()], axis=-1)
    chains, length = draws.shape[:2]
    step = int(
        np.clip(chains * length / np.nan_to_num(diagnostics(draws)[1].min(), nan=1), 1, length / 20 + 1)
    )
    kept = draws[:, ::step]
    ranks = (scipy.stats.rankdata(np.concatenate(kept), axis=0) - 0.5).reshape(kept.shape) / kept[..., 0].size
    panels = {str(name): list(ranks[..., k]) for k, name in enumerate(posterior)}
    # A chain is ranked among its own draws too, which narrows its scatter.
    return plot_ranks(
        panels, [f"C{k}" for k in range(chains)], "rank among all chains", (1 - 1 / chains) ** 0.5
    )


def convergence(fit: xr.DataTree, method: str) -> list[Picture]:
    posterior = fit["posterior"].to_dataset()
    names = [name for name, values in posterior.items() if values.ndim == 2 and np.ptp(values.values) > 0][
        :_MOST_PARAMETERS
    ]
    tree = xr.DataTree.from_dict(
        {"posterior": posterior[names], "sample_stats": fit["sample_stats"].to_dataset()}
    )
    columns = 4 if len(names) == 4 else 3
    height, grid = 2.2 * -(-len(names) // columns), {"col_wrap": columns}
    pictures = [
        Picture(
            f"{method}-trace",
            figure_of("plot_trace", tree, height, ("draw", "value"), **grid),
            f"Trace of {method}, one colour a chain. Chains that mix well overlap and show no trend. Ticks "
            "mark divergences.",
        ),
        Picture(
            f"{method}-rank",
            _chain_ranks(posterior[names]),
            f"Ranks of each chain's draws among all those of {method}, thinned to be nearly independent. "
            "If the chains agree, a line stays within the grey envelope 19 times in 20.",
        ),
    ]
    if "energy" not in fit["sample_stats"]:
        return pictures
    return [
        *pictures,
        Picture(
            f"{method}-energy",
            figure_of("plot_energy", tree, 2.6, ("energy, centred", "density")),
            f"Energy of {method}. The sampler explores well when the two densities match, and the BFMI is "
            "above 0.3.",
        ),
    ]
