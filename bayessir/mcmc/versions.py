"""Everything that differs between PyMC 5 (Python 3.11) and PyMC 6."""

from typing import Any

import pytensor.graph
import xarray as xr


class Op(pytensor.graph.Op):
    """An Op whose gradient is its `pullback`, which PyTensor 2 knows as `L_op`."""

    if not hasattr(pytensor.graph.Op, "pullback"):

        def L_op(self, *arguments: Any) -> Any:
            return self.pullback(*arguments)


def group(trace: Any, name: str) -> xr.Dataset:
    """A group of what nutpie returns: a DataTree, or with ArviZ 0 an InferenceData."""
    return trace[name].to_dataset() if isinstance(trace, xr.DataTree) else trace[name]


def data_names(compiled: Any) -> set[str]:
    """The `pm.Data` that a model compiled by nutpie uses."""
    if hasattr(compiled, "shared_var_keys"):
        return {variable.name for variable in compiled.shared_var_keys}
    return set(compiled.shared_data)
