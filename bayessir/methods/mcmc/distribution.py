"""`StateSpace`: a whole series as one PyMC distribution, whose log density is the Kalman filter's."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from bayessir.common.arguments import Data
from bayessir.methods.mcmc import internals
from bayessir.methods.mcmc.layout import Layout
from bayessir.methods.mcmc.plain import prior_variable
from bayessir.model.definition import Model
from bayessir.model.jumps import with_random_jumps
from bayessir.model.priors import Prior
from bayessir.reading.series.interface import as_series
from bayessir.simulation import starting_state
from kalman import outputs
from kalman.batch import as_floats
from kalman.errors import InputError, expect
from kalman.gaussian.passes import initial_state
from kalman.model import StateSpaceModel
from kalman.monte_carlo.sampling import simulate_path

Tensor: TypeAlias = ArrayLike | pt.TensorVariable

# The simulator is compiled code of its own, so calling it through Python costs nothing.
warnings.filterwarnings("ignore", "Numba will use object mode to run bayessir.StateSpace's")


def first_states(layout: Layout, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw (row, state) of the first state for each row of values."""
    theta, mean, cov = np.split(values, np.cumsum(layout.sizes())[:2], axis=1)
    if not layout.has_mean:
        mean = starting_state(layout.model, theta) if layout.model else initial_state(layout.space, theta)[0]
    if not layout.has_cov:
        return mean
    variances, directions = np.linalg.eigh(cov.reshape(*mean.shape, -1))
    return (
        mean
        + (directions @ (np.sqrt(variances.clip(0)) * rng.standard_normal(mean.shape))[..., None])[..., 0]
    )


class SeriesVariable(internals.RandomVariable):
    """The reports of a `layout`, given its values and inputs. `added` has the reports' shape, and holds what
    is added to the model's own counts, or NaN where no report is due."""

    __props__ = (*internals.RandomVariable.__props__, "layout")
    _print_name = ("StateSpace", "\\operatorname{StateSpace}")

    def __init__(self, layout: Layout, **properties: Any) -> None:
        self.layout, core = layout, "(t)" if layout.flat else "(t,s)"
        usual = {"name": "state_space", "signature": f"(p),(g,i),{core}->{core}", "dtype": "float64"}
        super().__init__(**usual | properties)

    def __str__(self) -> str:
        return "bayessir.StateSpace"

    def rng_fn(self, rng: np.random.Generator, values: Any, u: Any, added: Any, size: Any) -> np.ndarray:
        layout, space = self.layout, self.layout.space
        core = added.shape[-1:] if layout.flat else added.shape[-2:]
        batch = np.broadcast_shapes(values.shape[:-1], u.shape[:-2]) if size is None else tuple(size)
        count, days = int(np.prod(batch)), core[0] + layout.lead
        values = np.broadcast_to(values, (*batch, values.shape[-1])).reshape(count, values.shape[-1])
        u = np.broadcast_to(u, (*batch, *u.shape[-2:])).reshape(count, *u.shape[-2:])[:, :days]
        theta, x = values[:, : len(space.parameters)], np.empty((count, days, len(space.states)))
        for k, start in enumerate(first_states(layout, values, rng)):
            own = with_random_jumps(layout.model, u[[k]], theta[[k]], rng) if layout.model else u[[k]]
            x[k] = simulate_path(space, start, theta[k], own[0], rng)
        reports = layout.as_reports(outputs.observe(space, x, theta, u, rng, capped=True))
        return reports.reshape(*batch, *core) + added


@internals.log_density_of(SeriesVariable)
def _log_density(op: SeriesVariable, reports: Any, values: Any, u: Any, added: Any) -> Any:
    layout, own = op.layout, reports - added
    y = layout.aligned(own[..., None] if layout.flat else own)
    u, in_inputs = u[..., : y.shape[-2], :], internals.is_random(u)
    batch = tuple(
        pt.broadcast_arrays(values.sum(axis=-1), y.sum(axis=(-2, -1)), u.sum(axis=(-2, -1)))[0].shape
    )

    def by_series(array: Any, axes: int, shareable: bool) -> Any:
        core = tuple(array.shape)[-axes:]
        if shareable and all(array.broadcastable[:-axes]):
            return array.reshape((1, *core))
        return pt.broadcast_to(array, (*batch, *core)).reshape((pt.prod(batch, dtype="int64"), *core))

    arrays = by_series(values, 1, False), by_series(y, 2, True), by_series(u, 2, not in_inputs)
    return layout.likelihood(in_inputs)(*arrays)[0].reshape(batch, ndim=len(batch))


@internals.support_point_of(SeriesVariable)
def _support_point(op: SeriesVariable, variable: Any) -> Any:
    return pt.ones_like(variable)


def _is_array(observed: Any) -> bool:
    return isinstance(observed, list | tuple | np.ndarray | pt.TensorVariable | xr.DataArray)


def _of_table(model: Model, observed: Any) -> tuple[Layout, np.ndarray, np.ndarray, np.ndarray]:
    """The layout, the reports, the inputs and what is added, for data as `fit` takes them."""
    layout = Layout(model.state_space, model, as_series(observed, model))
    schedule = layout.schedule()
    model = schedule.summed(model)
    reports = schedule.observed if len(schedule.observed) > 1 else schedule.observed[0]
    layout = dataclasses.replace(layout, space=model.state_space, model=model)
    return layout, reports, schedule.inputs(model)[0], schedule.added()


def _of_array(layout: Layout, reports: np.ndarray) -> Layout:
    """The layout with the reports' axes settled, and a start early enough for the first report."""
    streams = layout.space.streams
    flat = streams == 1 and (reports.ndim == 1 or reports.shape[-1] != 1)
    y = reports[..., None] if flat else reports
    if y.ndim < 2 or y.shape[-1] != streams or not y.size:
        raise InputError(
            f"`observed` has shape {reports.shape}. Give (..., time, {streams}), with some times."
        )
    for k, family in enumerate(layout.space.trace.families):
        own = y[..., k][np.isfinite(y[..., k])]
        if not family.signed and (wrong := own[own <= 0 if family.positive else own < 0]).size:
            raise InputError(f"Stream {k} cannot be {wrong[0]:g}. Mark that report as missing (NaN).")
    firsts = np.isfinite(y).reshape(-1, *y.shape[-2:]).any(axis=0).argmax(axis=0)
    return dataclasses.replace(layout, flat=flat, lead=int(max(0, *(layout.lags - firsts))))


def _values(name: str, layout: Layout, parameters: Mapping[str, Any], mean: Any, cov: Any) -> Any:
    """(..., value): the parameters in the model's order, and then the first state's mean and covariance."""
    model, space = layout.model, layout.space
    given = dict(model.parameters) if model else {}
    for key, value in parameters.items():
        if model and isinstance(value, str | Prior):
            changed = model.with_parameters(**{key: value})
            given |= {own: changed.parameters[own] for own in model.parameters_called(key)}
        else:
            names = (model and model.parameters_called(key)) or [key]
            space.index(names)
            given |= dict.fromkeys(names, getattr(value, "values", value))
    if missing := [key for key in space.parameters if key not in given]:
        raise InputError(f"No value for {', '.join(missing)}. Give every parameter of the model.")
    parts = []
    for key in space.parameters:
        if isinstance(value := given[key], Prior):
            context = pm.modelcontext(None)
            value = prior_variable(
                f"{name}_{key}" if context.name_for(key) in context.named_vars else key, value
            )
        parts.append(pt.as_tensor(value).astype("float64")[..., None])
    states = len(space.states)
    for what, value, shape in (("mean", mean, (states,)), ("cov", cov, (states, states))):
        if value is not None:
            value = pt.as_tensor(value).astype("float64")
            core = value.type.shape[-len(shape) :]
            if len(core) < len(shape) or not set(core) <= {None, states}:
                raise InputError(
                    f"`{what}` has shape {value.type.shape}. Give {shape}, after any series' axes."
                )
            parts.append(value.reshape((*tuple(value.shape)[: -len(shape)], int(np.prod(shape)))))
    if not parts:
        return pt.zeros(0)
    batch = tuple(pt.broadcast_arrays(*(part[..., 0] for part in parts))[0].shape)
    return pt.concatenate([pt.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)


class StateSpace(pm.Distribution):
    """A PyMC distribution over whole series, with the states integrated out by the Kalman filter.

    Its log density is that of `kalman.filter`, one value for each series, and its draws are the simulator's.
    `draw_states` gives the states after sampling.

    Parameters
    ----------
    name : str
        The variable's name.
    model : bayessir.Model or kalman.StateSpaceModel
        The dynamics and the streams, which are taken as they stand.
    parameters : dict, optional
        A number, an array or any PyTensor expression for each parameter. They broadcast over the series. One
        that is not given keeps a `Model`'s value, or gets its prior as a new variable. Values outside a
        `Model`'s ranges have a log density of minus infinity.
    observed : array, pm.Data, or any data that `fit` takes
        An array is (..., time, stream), and its leading axes are independent series. A lone stream needs no
        axis. NaN is missing, and so is infinity, which `pm.Data` allows. Without `observed`, give `shape` or
        `dims`.
    inputs : dict, optional
        Each input's values, as (..., time) or one number. Row k drives the step from time k to k + 1. A
        `kalman.StateSpaceModel` also takes an array (..., time, input). Data from `read` bring their own.
    mean, cov : array, optional
        The distribution of the first state, as for `kalman.filter`.
    **keywords
        As for any PyMC distribution, such as `dims`.

    Examples
    --------
    >>> import bayessir, pymc as pm
    >>> model = bayessir.sir(10_000, noise="none", gamma=0.2, i0=20, dispersion=0.01)
    >>> counts = bayessir.simulate(model.with_parameters(beta=0.4), 30, replicates=3)["observed"].values
    >>> with pm.Model() as regions:
    ...     beta = pm.LogNormal("beta", -1, 0.5, shape=3)
    ...     ill = bayessir.StateSpace("ill", model, {"beta": beta}, observed=counts)
    >>> pm.logp(ill, counts).eval({beta: [0.4, 0.4, -1.0]}).round()[2]
    np.float64(-inf)
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        model: Model | StateSpaceModel,
        parameters: Mapping[str, Tensor] | None = None,
        *,
        observed: Data | pt.TensorVariable | None = None,
        inputs: Mapping[str, Tensor] | Tensor | None = None,
        mean: Tensor | None = None,
        cov: Tensor | None = None,
        dims: str | Sequence[str | None] | None = None,
        shape: int | Sequence[int] | None = None,
        **keywords: object,
    ) -> pt.TensorVariable:
        context = pm.modelcontext(None)
        if isinstance(observed, xr.DataArray) and dims is None:
            dims = observed.dims
            for dim in (dim for dim in dims if dim not in context.coords):
                context.add_coord(dim, observed[dim].values)
        dims = (dims,) if isinstance(dims, str) else dims
        if observed is None and shape is None and dims is not None:
            shape = tuple(context.dim_lengths[dim] for dim in dims)
        variable, reports = _variable(name, model, parameters, observed, inputs, mean, cov, shape)
        return context.register_rv(variable, name, observed=reports, dims=dims, **keywords)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        model: Model | StateSpaceModel,
        parameters: Mapping[str, Tensor] | None = None,
        *,
        shape: int | Sequence[int],
        inputs: Mapping[str, Tensor] | Tensor | None = None,
        mean: Tensor | None = None,
        cov: Tensor | None = None,
    ) -> pt.TensorVariable:
        """The distribution of reports of this shape outside any model, for `pm.draw` and `pm.logp`."""
        return _variable("series", model, parameters, None, inputs, mean, cov, shape)[0]


def _variable(
    name: str, model: Any, parameters: Any, observed: Any, inputs: Any, mean: Any, cov: Any, shape: Any
) -> tuple[Any, Any]:
    """The random variable, and its reports as a PyTensor variable, if there are any."""
    expect("model", model, Model | StateSpaceModel, "a bayessir.Model or a kalman.StateSpaceModel")
    expect("parameters", parameters, Mapping | None, "a dictionary, by name")
    layout = Layout(model.state_space, model) if isinstance(model, Model) else Layout(model, None)
    if observed is not None and not _is_array(observed) and layout.model:
        if inputs is not None:
            raise InputError("Those data bring their own inputs, as columns. Leave out `inputs`.")
        layout, observed, u, added = _of_table(model, observed)
        reports = pt.as_tensor(observed)
        lengths = tuple(reports.shape)
    else:
        if observed is None and shape is None:
            raise InputError("Give `observed`, or else the `shape` or `dims` of the reports.")
        if observed is None:
            reports, lengths = None, tuple(shape) if np.iterable(shape) else (shape,)
            sample = np.ones(
                [int(pt.as_tensor(length).eval(mode=internals.UNCOMPILED)) for length in lengths]
            )
        else:
            given = observed if isinstance(observed, pt.TensorVariable) else None
            sample = as_floats(
                "observed", observed if given is None else given.eval(mode=internals.UNCOMPILED)
            )
            reports = pt.as_tensor(sample) if given is None else given
            lengths = tuple(reports.shape)
        layout = _of_array(layout, sample)
        times = lengths[-1 if layout.flat else -2]
        u, added = (
            layout.inputs(inputs, times),
            pt.zeros((times,) if layout.flat else (times, layout.space.streams)),
        )
    if mean is None and layout.space.initial is None:
        raise InputError("The model has no `initial` function, so give the `mean` of the initial state.")
    layout = dataclasses.replace(layout, has_mean=mean is not None, has_cov=cov is not None)
    values, size = _values(name, layout, parameters or {}, mean, cov), lengths[: -1 if layout.flat else -2]
    if max(values.ndim - 1, u.ndim - 2) > len(size):
        raise InputError(
            f"The parameters or inputs have more axes than the {len(size)} that the reports have for their "
            "series. Give each a value for each series, or one for all."
        )
    return internals.new_variable(SeriesVariable(layout), values, u, added, size=size), reports
