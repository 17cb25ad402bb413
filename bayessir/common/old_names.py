"""Modules under the names that they had in a release, which pickles and programs still use."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "bayessir.sources": "bayessir.papers.sources",
    "bayessir.network": "bayessir.papers.network",
    "bayessir.priors": "bayessir.model.priors",
    "bayessir.schedule": "bayessir.data.schedule",
    "bayessir.printing": "bayessir.fitting.printing",
    "bayessir.deferred": "bayessir.common.deferred",
}
_METHODS_BY_FOLDER = {
    "shared": "approximation convergence in_state laplace marginals parameter_space whitening",
    "filters": "gaussian hidden_states joint_filters kalman_ml rate_update smc",
    "particles": "branching filter_check if2 particle particle_posterior pmmh profiles surfaces",
    "renewal": "cori epifilter",
}
_MOVED |= {
    f"bayessir.methods.{name}": f"bayessir.methods.{folder}.{name}"
    for folder, names in _METHODS_BY_FOLDER.items()
    for name in names.split()
}


class _Finder:
    """Importing an old name gives the very module that has the new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


def install() -> None:
    """Make the modules' old names importable, so that `bayessir.priors` gives `bayessir.model.priors`."""
    sys.meta_path.append(_Finder())
