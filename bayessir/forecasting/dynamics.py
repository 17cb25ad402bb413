"""The forecasts' model: an SIRS epidemic in shares of the people at risk, and the priors of its variants.

    R(t) = (1 + baseline + walk + season − caution·level + immunity·spare + loading·common) · S / S̄

`level` is the log of prevalence over its average, and `spare` the excess of susceptibles over their average.
Where a location follows the course that all share, both are measured from that course's own. The
infectious grow by 0.2 (R − 1) a day. So that a faster disease can fade faster, only the R(t) that is shown
is held above 0.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from bayessir.model import forcing
from bayessir.model.definition import Model
from bayessir.model.parts import Flow, Stream, Walk
from bayessir.model.priors import Prior, log_normal
from kalman.model import Named

STREAM = "reports"
RECOVERY = 0.2  # a day
WANING = 1 / 180
# The share infected on an average day. It is small, so that `immunity` alone says how soon a wave runs out.
AVERAGE_INCIDENCE = 0.03 / 365
AVERAGE_PREVALENCE = AVERAGE_INCIDENCE / RECOVERY
COMMON = ("common_excess", "common_growth", "common_level", "common_spare")
_WAVES = 6
# The sd of the first day's walk and log prevalence, and of log prevalence at an abrupt change.
_FIRST_WALK, _FIRST_LEVEL, _SHIFT = 0.15, 1.0, 1.5


def _normal(sd: float, mean: float = 0) -> Prior:
    return Prior("Normal", mu=mean, sigma=sd)


NOISE = {"drift": log_normal(0.02, 0.7), "jitter": log_normal(0.015, 0.7), "reversion": log_normal(0.03, 0.7)}
FEEDBACK = {"caution": log_normal(0.02, 1), "immunity": log_normal(5, 1)}
_RESTLESS = {"unrest": _normal(0.3)}
_WAVE = FEEDBACK | {"baseline": _normal(0.05)}
# The variants whose forecasts of the common course are mixed, by how well each has predicted.
MEMBERS: dict[str, dict[str, Prior]] = {
    "trend": {},
    "wave": _WAVE | _RESTLESS,
    "season": _WAVE | _RESTLESS | forcing.wave_priors(2, 0.1),
    "calendar": _WAVE | forcing.wave_priors(_WAVES, 0.1),
}
OUTBREAK = "outbreak"
SEASONAL = ("season", "calendar")
LOCAL = NOISE | {"loading": _normal(0.3, 1), "reversion": log_normal(0.05, 0.7)}


def member(name: str, days: int) -> Mapping[str, Any]:
    """The priors of a variant, for reports that span so many days.

    In the variant OUTBREAK, immunity lasts, and the cases so far may have cut R(t) by next to nothing or by
    several units. So a wave can bend by running out of people, where the others would need a restless walk.
    """
    if name != OUTBREAK:
        return MEMBERS[name]
    spent = AVERAGE_INCIDENCE * min(days, 365)
    bend = {"exhaustion": log_normal(0.1 / spent, 2.5), "decline": log_normal(3, 1.2)}
    return bend | {"baseline": _normal(1.2, 0.4), "waning": 0.0}


def _level(m: Named) -> Any:
    return ca.log(m.I / AVERAGE_PREVALENCE)


def _spare(m: Named) -> Any:
    return m.S - m.rested


def _positive(value: Any) -> Any:
    return (value + ca.sqrt(value**2 + 0.01)) / 2


@dataclass(frozen=True)
class _Reproduction:
    """Growth is linear in R, so a normal walk in R gives forecasts with log-normal tails and no heavier."""

    covariates: forcing.Forcing
    common: str
    shown: bool = False

    def __call__(self, m: Named) -> Any:
        excess = m.baseline + m.walk + forcing.season(m, _WAVES) + m.loading * m[self.common]
        excess -= m.caution * (_level(m) - m.loading * m.common_level)
        excess += m.immunity * (_spare(m) - m.loading * m.common_spare)
        # As in SIR, where log S falls in step with the removed. The excess ends at −decline.
        depth = _positive(m.baseline) + m.decline
        excess += depth * ca.expm1(-m.exhaustion * (m.R - (1 - m.s0 - m.i0)) / depth)
        reproduction = _positive(1 + excess) if self.shown else 1 + excess
        return reproduction * self.covariates.factor(m) * m.S / m.rested

    def rate(self, m: Named) -> Any:
        return RECOVERY * self(m)


def _unrest(m: Named) -> Any:
    """Noise may be greater while the disease is common."""
    return ca.exp(2 * m.unrest * ca.tanh(_level(m) / 2))


def _walk_sd(m: Named) -> Any:
    return m.drift * _unrest(m) + _FIRST_WALK * (m.day == 0)


def _level_sd(m: Named) -> Any:
    return m.jitter * _unrest(m) + _FIRST_LEVEL * (m.day == 0) + _SHIFT * m.shift


def _pull(m: Named) -> Any:
    return -m.reversion * m.walk


def covariate_input(position: int) -> str:
    """The model's name for the covariate at this position, which is the same whatever the user calls it."""
    return f"covariate{position}"


@functools.cache
def model_for(new: bool, likelihood: str, covariates: int) -> Model:
    """The forecasts' SIRS model for one stream, with every parameter fixed until `with_priors` frees some.

    `new` counts follow recoveries, and so lag infections by five days. `covariates` is their number.
    """
    known = forcing.Forcing(0, [covariate_input(k) for k in range(covariates)])
    real = ["walk", "baseline", "loading", "unrest", *forcing.wave_priors(_WAVES, 1), *known.parameters]
    signal: dict[str, Any] = {"flow": ("I", "R")} if new else {"level": "I"}
    stream = Stream(STREAM, **signal, likelihood=likelihood, partial=True, outliers=True)
    fixed = dict.fromkeys([*real, *NOISE, *FEEDBACK], 0.0)
    fixed |= {
        "exhaustion": 0.0,
        "decline": 1.0,
        "N": 1.0,
        "s0": 1.0,
        "i0": AVERAGE_PREVALENCE,
        stream.own("fraction"): 1.0,
    }
    fixed |= {"waning": WANING, "rested": 1 - AVERAGE_INCIDENCE / WANING}
    return Model(
        {"S": "s0", "I": "i0", "R": None},
        [
            Flow("S", "I", _Reproduction(known, "common_growth").rate, pool="I"),
            Flow("I", "R", RECOVERY),
            Flow("R", "S", "waning"),
        ],
        [stream],
        fixed,
        name="forecast",
        steps=1,
        walks=[Walk("walk", _walk_sd, log=False, trend=_pull)],
        disturbances={"I": _level_sd},
        derived={"R_t": _Reproduction(known, "common_excess", shown=True), "level": _level, "spare": _spare},
        inputs=[forcing.TIME_OF_YEAR, "shift", *COMMON, *known.inputs],
        ranges=dict.fromkeys(real, (-math.inf, math.inf))
        | {stream.own("fraction"): (0, math.inf), "reversion": (0, 1)},
        _summed=frozenset([STREAM] if new else []),
        _incomplete=frozenset([STREAM]),
        _censored=frozenset([] if stream.family.counts else [STREAM]),
    )


def spread_name(model: Model) -> str | None:
    """The name of the parameter that sets the noise of reports, or None if they are Poisson."""
    stream = model.streams[0]
    return stream.own(stream.family.spread[0]) if stream.family.spread else None


def with_priors(model: Model, priors: Mapping[str, Any], pooled: bool, effects: Sequence[Prior]) -> Model:
    """The model with these `priors`, the covariates' `effects`, and default priors for its noise.

    Reports that are `pooled` over locations are expected to scatter less than one location's.
    """
    squared = model.streams[0].family.counts
    scatter = log_normal(0.003 if pooled else 0.02, 1.5) if squared else log_normal(0.15, 1)
    own = {name: scatter for name in [spread_name(model)] if name}
    own |= {forcing.covariate_names(covariate_input(k))[0]: prior for k, prior in enumerate(effects)}
    return model.with_parameters(**NOISE | own | dict(priors))
