"""Liu, Hendeby and Gustafsson (2022), equations 4 to 8: what each stream adds."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayessir import sources
from comparisons.design.study import Scope, Setting, Study
from comparisons.studies.prevalence import design as prevalence

STREAMS = ("prevalence", "antibody", "deaths", "icu", "hospital")
# The streams of each matched setting.
COMBINATIONS = {
    "matched": STREAMS,
    **{f"matched-{stream}": (stream,) for stream in STREAMS},
    **{f"matched-prevalence+{stream}": ("prevalence", stream) for stream in STREAMS[1:]},
}


def _bounds(study: Study, truths: Mapping[str, xr.Dataset], seed: int) -> xr.Dataset:
    """The last day's bound on the rates, from the matched prior's moments."""
    variances = []
    for streams in COMBINATIONS.values():
        model = sources.sensors(observe=streams)
        spread = {name: prior.moments[1] for name, prior in model.priors.items()}
        cov = spread["i0"] ** 2 * np.array([[1, -1], [-1, 1]])
        bound = prevalence.cramer_rao(model, truths["truth"], cov, [spread["beta"], spread["gamma"]])
        variances.append(np.einsum("bii->bi", bound.cov[:, -1, -2:, -2:]))
    coords = {"setting": list(COMBINATIONS), "parameter": ["beta", "gamma"]}
    return xr.Dataset({"variance": (("setting", "outbreak", "parameter"), np.array(variances))}, coords)


def study() -> Study:
    options = prevalence.PUBLISHED_OPTIONS
    settings = [
        Setting(
            "published",
            sources.sensors(observe=STREAMS, **prevalence.FILTER_NOISE),
            list(options),
            options=options,
        )
    ]
    for name, streams in COMBINATIONS.items():
        others = ["iterative-wls", "augmented", "nuts"] if len(streams) != 2 else []
        settings.append(Setting(name, sources.sensors(observe=streams), ["kalman-ml", *others]))
    return Study(
        "sensors",
        sources.sensors(observe=STREAMS, **prevalence.TRUE),
        settings,
        days=prevalence.DAYS,
        replicates=200,
        description=(
            "The wave of Liu, Hendeby and Gustafsson (2022), seen through the streams that their paper "
            "leaves for later: antibody surveys, and deaths, ICU and hospital counts as known, delayed "
            "fractions of the infectious. The paper gives only the fraction of deaths; the other "
            "fractions, the delays and the noise levels are our choices, and the ranking of streams "
            "follows from them. The settings published and matched fuse all five."
        ),
        scope=Scope(
            "What does each stream of counts add?",
            "sensors",
            shown=["published"],
            slow_share=0.15,
            slow_shares={"matched": 1},
            extras={"bounds": _bounds},
        ),
    )
