"""The built-in methods by name. Their modules load on first use, so that listing them imports nothing."""

import importlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from kalman.errors import InputError, expect, unknown

if TYPE_CHECKING:
    from bayessir.methods.protocol import Estimator


_OPTION_KINDS: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(["guesses", "sd"], (Mapping, "a value for each parameter, by name")),
    **dict.fromkeys(["build", "output", "noise", "weights", "family"], (str, "a name")),
    "iterations": (numbers.Integral, "a whole number"),
    **dict.fromkeys(["truncate", "alpha", "beta", "kappa", "inflation"], (numbers.Real, "a number")),
    "priors": (bool, "True or False"),
    "eta": (numbers.Real | str, 'a number, or "ls"'),
}


@dataclass(frozen=True)
class Method:
    """A built-in method: where its code is, and how studies and reports treat it.

    location: "module:function" within bayessir.methods.
    summary, options: a line that describes it, and the names of its options.
    oracle: whether a study tells it part of the truth.
    slow: whether it fits one replicate at a time.
    mark: its colour and marker in figures, so that colour never stands alone. The colours are from the
        palettes of Okabe and Ito and of Paul Tol.
    preference: where several fits give a posterior, that with the lowest number is the one reported.
    exact: whether its posterior is the model's own, against which others can be judged. For whole people,
        only that of pmmh is.
    process_noise: false if it fits the model without that noise.
    in_audit: whether an audit runs it unasked, if it has a preference.
    fits_model: false if it reads only the generation time and the delay from the model, so that no search of
        the model need come before it.
    """

    location: str
    summary: str
    options: tuple[str, ...] = ()
    oracle: bool = False
    slow: bool = False
    mark: tuple[str, str] | None = None
    preference: int | None = None
    exact: bool = False
    process_noise: bool = True
    in_audit: bool = True
    fits_model: bool = True

    def load(self) -> "Estimator":
        """Import the estimator. If it fits the model, it is made to look for a walk's jumps first."""
        from bayessir.methods.screening.screen import minding_jumps

        module, _, function = self.location.partition(":")
        estimator = getattr(importlib.import_module(f"bayessir.methods.{module}"), function)
        return minding_jumps(estimator) if self.fits_model else estimator

    def check(self, method: str, options: Mapping[str, Any]) -> None:
        """Raise InputError for an option that the method lacks, or that has the wrong type."""
        for name, value in options.items():
            if name not in self.options:
                raise unknown(f"option of {method}", name, self.options)
            kinds, wanted = _OPTION_KINDS.get(name, (object, ""))
            if not isinstance(value, kinds):
                raise InputError(f"The option {name} of {method} is {value!r}. Give {wanted}.")


_PRIOR = ("initial_mean", "initial_cov")
_WINDOW = ("day", "first", "truncate")
_SAMPLER = ("draws", "tune", "chains", "target_accept")

METHODS = {
    "auto": Method(
        "auto:auto",
        "the cheapest of kalman-ml, kalman-smc and MCMC that passes its checks",
        mark=("#222255", "*"),
        preference=2,
    ),
    "ekf": Method(
        "filters.gaussian:ekf",
        "extended Kalman filter, given the parameters",
        _PRIOR,
        oracle=True,
        mark=("#999933", "<"),
    ),
    "eks": Method(
        "filters.gaussian:eks",
        "extended Kalman smoother, given the parameters",
        _PRIOR,
        oracle=True,
        mark=("#332288", ">"),
    ),
    "wls": Method(
        "filters.gaussian:wls",
        "weighted least squares, given the states",
        ("eta",),
        oracle=True,
        mark=("#666666", "X"),
    ),
    "iterative-wls": Method(
        "filters.gaussian:iterative_wls",
        "smoother and weighted least squares in turn",
        (*_PRIOR, "guesses", "eta", "iterations"),
        mark=("#e69f00", "^"),
        preference=6,
    ),
    "augmented": Method(
        "filters.gaussian:augmented",
        "smoother with the parameters in the state",
        (*_PRIOR, "guesses", "sd"),
        mark=("#cc79a7", "v"),
        preference=5,
    ),
    "rts": Method(
        "filters.hidden_states:rts",
        "Rauch-Tung-Striebel smoother with an observability check",
        _PRIOR,
        mark=("#117733", "h"),
    ),
    "ols": Method(
        "filters.hidden_states:ols",
        "one day's state by least squares; linear models",
        _WINDOW,
        mark=("#cc6677", "p"),
    ),
    "nnls": Method(
        "filters.hidden_states:nnls",
        "one day's state by non-negative least squares",
        _WINDOW,
        mark=("#aa4499", "d"),
    ),
    "nls": Method(
        "filters.hidden_states:nls",
        "non-negative least squares, weighted by its own noise covariance",
        (*_WINDOW, "weights"),
        mark=("#997700", "H"),
    ),
    "rate-update": Method(
        "filters.rate_update:rate_update",
        "linear filter that re-estimates both rates daily",
        ("output", "noise"),
        mark=("#661100", "8"),
    ),
    "cori": Method(
        "renewal.cori:cori",
        "R(t) over a sliding window, as in EpiEstim",
        ("window", "shift"),
        mark=("#cc3311", "D"),
        fits_model=False,
    ),
    "epifilter": Method(
        "renewal.epifilter:epifilter",
        "R(t) by Parag's smoother on a grid",
        ("eta", "window", "shift"),
        mark=("#7755cc", "^"),
        fits_model=False,
    ),
    "particle": Method(
        "particles.particle:particle",
        "bootstrap particle filter, given the parameters",
        ("particles",),
        oracle=True,
        slow=True,
        mark=("#882255", "*"),
    ),
    "ukf": Method(
        "filters.joint_filters:ukf",
        "unscented filter and smoother with the parameters in the state",
        ("alpha", "beta", "kappa"),
        mark=("#ddaa33", "<"),
        preference=7,
        in_audit=False,
    ),
    "enkf": Method(
        "filters.joint_filters:enkf",
        "ensemble adjustment filter and smoother with the parameters in the state",
        ("members", "inflation"),
        mark=("#774411", ">"),
        preference=7,
        in_audit=False,
    ),
    "if2": Method(
        "particles.if2:if2",
        "iterated filtering on the exact transition",
        ("iterations", "particles", "priors"),
        slow=True,
        mark=("#6699cc", "d"),
        preference=4,
        in_audit=False,
    ),
    "pmmh": Method(
        "particles.pmmh:pmmh",
        "particle MCMC on the exact transition",
        ("draws", "particles"),
        slow=True,
        mark=("#ee3377", "*"),
        preference=2,
        exact=True,
        in_audit=False,
    ),
    "kalman-ml": Method(
        "filters.kalman_ml:kalman_ml",
        "filter likelihood and priors, with a Laplace covariance",
        ("guesses",),
        mark=("#009e73", "s"),
        preference=3,
    ),
    "kalman-smc": Method(
        "filters.smc:kalman_smc",
        "filter likelihood and priors, by tempered sequential Monte Carlo",
        ("particles",),
        mark=("#44aa99", "<"),
        preference=3,
        in_audit=False,
    ),
    "nuts": Method(
        "mcmc.methods:nuts",
        "PyMC over parameters and latent states",
        (*_SAMPLER, "build"),
        slow=True,
        mark=("#0072b2", "o"),
        preference=1,
        exact=True,
    ),
    "nuts-marginal": Method(
        "mcmc.methods:nuts_marginal",
        "PyMC over parameters, with the filter's likelihood",
        _SAMPLER,
        slow=True,
        mark=("#56b4e9", "P"),
        preference=2,
    ),
    "advi": Method(
        "mcmc.variational:advi",
        "PyMC's variational fit, mean-field or full-rank",
        ("build", "family", "iterations"),
        slow=True,
        mark=("#994455", "h"),
        preference=8,
        in_audit=False,
    ),
    "nuts-ode": Method(
        "mcmc.methods:nuts_ode",
        "PyMC with no process noise",
        _SAMPLER,
        slow=True,
        mark=("#d55e00", "D"),
        preference=4,
        process_noise=False,
    ),
}
# No function of a user's may have these names. It may have any other, so that a new method breaks no program.
RESERVED = (
    *("ekf", "eks", "wls", "iterative-wls", "augmented", "rts", "ols", "nnls", "nls", "rate-update"),
    *("particle", "kalman-ml", "nuts", "nuts-marginal", "nuts-ode"),
)
PREFERRED = sorted(
    (name for name in METHODS if METHODS[name].preference), key=lambda name: METHODS[name].preference or 0
)


def method_named(name: str) -> Method:
    """The built-in method of this name. It raises InputError if there is none."""
    expect("method", name, str, 'one name, such as "kalman-ml"')
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
