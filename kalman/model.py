"""A state-space model, written once as plain functions and traced into expressions."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import casadi as ca

from kalman.engine.graph import Expr, column, holds_nan, symbol
from kalman.errors import InputError, expect, unknown
from kalman.families import Family

_ADVICE = (
    "Check its arguments, and that `noises` covers every v that it uses. It is called on symbols, so use "
    "casadi.exp, casadi.if_else and the like in place of `math` and `if`."
)


class Named:
    """Symbols that are read by position, by name or as attributes: `x[0]`, `x["S"]`, `x.S`."""

    def __init__(self, values: Mapping[str, Expr]) -> None:
        self._values = dict(values)

    def __getitem__(self, key: int | str) -> Expr:
        if isinstance(key, int):
            return list(self._values.values())[key]
        if key not in self._values:
            raise unknown("name in the model", key, self._values)
        return self._values[key]

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Expr]:
        return iter(self._values.values())


def named(names: Sequence[str], values: Any) -> Named:
    return Named({name: values[k] for k, name in enumerate(names)})


# In the law of a jump, these stand in place of a binomial's trials.
POISSON, GAMMA = -1, -2


class Exact(Protocol):
    """A transition for simulation and particle filters, where the Gaussian one is an approximation.

    If it has an attribute `steps`, it draws its jumps that many times a day.
    """

    @property
    def jumps(self) -> int:
        """How many draws a step makes."""

    def laws(self, x: Named, theta: Named, v: Any, u: Named, counts: Any) -> Sequence[tuple[Expr, Expr]]:
        """Each draw's law: (trials, probability), (POISSON, mean), or (GAMMA, variance) with a mean of 1.

        A law may depend on the step's earlier `counts`. With several steps, x is still the state at the start
        of the day, and `counts` goes on with each jump's total over the earlier steps.
        """

    def apply(self, x: Named, theta: Named, v: Any, u: Named, counts: Any) -> Sequence[Expr]:
        """The next state, from each jump's total over the day."""


def steps_of(exact: Exact | None) -> int:
    return getattr(exact, "steps", 1)


class Trace(NamedTuple):
    x: Expr
    theta: Expr
    v: Expr
    u: Expr
    following: Expr
    families: Sequence[Family]
    initial: Expr
    derived: Mapping[str, Expr]


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """A model x[k+1] = transition(x[k], theta, v[k], u[k]), y[k] ~ observation(x[k], theta, u[k]).

    The units, and the length of a step, are the caller's own. The functions are called once, on symbols, so
    use arithmetic and CasADi's functions, and not `if` or `math`. They can read x, theta and u by position or
    by name: `x[0]`, `x["S"]` or `x.S`.

    Parameters
    ----------
    states, parameters, inputs
        The names of the elements of x, of theta, and of the known inputs u.
    transition
        A function that returns the next state, as a list with one expression for each state.
    observation
        A function that returns a list with one distribution for each stream, such as `Normal`.
    noises
        The length of v, a list of independent standard normals that are drawn anew at each step.
    initial
        A function of theta that returns x[0], where the parameters fix it.
    derived
        A function of (x, theta, u) that returns {name: quantity to report}, by default the states.
    exact
        An `Exact` transition for simulation and particle filters, if `transition` only approximates it.
    """

    states: Sequence[str]
    transition: Callable[..., Sequence[Expr]]
    observation: Callable[..., Sequence[Family]]
    parameters: Sequence[str] = ()
    noises: int = 0
    inputs: Sequence[str] = ()
    initial: Callable[..., Sequence[Expr]] | None = None
    derived: Callable[..., Mapping[str, Expr]] | None = None
    exact: Exact | None = None

    @functools.cached_property
    def trace(self) -> Trace:
        """The model's functions as CasADi expressions, from calling each once on symbols."""
        try:
            t = self._traced()
            arguments = [value for family in t.families for value in family.arguments()]
            whole = column([t.following, t.initial, *arguments, *t.derived.values()])
        except InputError:
            raise
        except Exception as error:  # the functions are the user's, and may raise anything
            cause = f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}"
            raise InputError(f"A function of the model failed ({cause}). {_ADVICE}") from error
        if holds_nan([t.x, t.theta, t.v, t.u], whole):
            raise InputError(f"A function of the model gives NaN, as `math` does on a symbol. {_ADVICE}")
        return t

    def _traced(self) -> Trace:
        names = [*self.states, *self.parameters, *self.inputs]
        if not self.states or len(set(names)) < len(names):
            raise InputError(f"A model needs at least one state, and a name for one thing only; got {names}.")
        x, theta, u = (symbol(len(names)) for names in (self.states, self.parameters, self.inputs))
        v = symbol(self.noises)
        xs = named(self.states, x)
        thetas = named(self.parameters, theta)
        us = named(self.inputs, u)
        following = column(self.transition(xs, thetas, ca.vertsplit(v), us))
        initial = column(self.initial(thetas)) if self.initial else ca.SX.zeros(len(self.states))
        if following.numel() != x.numel() or initial.numel() != x.numel():
            raise InputError(
                f"`transition` and `initial` must return {x.numel()} values, one for each state."
            )
        families = list(self.observation(xs, thetas, us))
        if not families or not all(isinstance(family, Family) for family in families):
            raise InputError("`observation` must return a list of distributions, such as kalman.Normal.")
        derived = self.derived(xs, thetas, us) if self.derived else dict(zip(self.states, xs, strict=True))
        return Trace(x, theta, v, u, following, families, initial, derived)

    @property
    def streams(self) -> int:
        """The number of observed series."""
        return len(self.trace.families)

    @functools.cached_property
    def _memory(self) -> dict[Any, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def index(self, names: Sequence[str]) -> list[int]:
        """The positions of these parameters."""
        expect("estimate", names, list | tuple, "a list of the parameters' names")
        for name in names:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        return [list(self.parameters).index(name) for name in names]


Builder = TypeVar("Builder", bound=Callable[..., Any])


def per_model(build: Builder) -> Builder:
    """Remember `build(model, *options)` for as long as the model lives."""

    @functools.wraps(build)
    def remembered(model: StateSpaceModel, *options: Any) -> Any:
        key = (build, *options)
        if key not in model._memory:
            model._memory[key] = build(model, *options)
        return model._memory[key]

    return cast(Builder, remembered)


@per_model
def without_noise(model: StateSpaceModel) -> StateSpaceModel:
    """The same model with v = 0."""
    transition, zeros = model.transition, [0.0] * model.noises
    return dataclasses.replace(
        model, noises=0, exact=None, transition=lambda x, theta, v, u: transition(x, theta, zeros, u)
    )


@per_model
def augment(model: StateSpaceModel, names: tuple[str, ...]) -> StateSpaceModel:
    """The same model with the parameters `names` appended to the state, as constants."""
    model.index(names)
    kept = [name for name in model.parameters if name not in names]

    def original(x: Named, theta: Named) -> tuple[Named, Named]:
        values = {name: x[name] if name in names else theta[name] for name in model.parameters}
        return named(model.states, x), Named(values)

    def derived(x: Named, theta: Named, u: Named) -> Mapping[str, Expr]:
        states, values = original(x, theta)
        return model.derived(states, values, u) if model.derived else {s: states[s] for s in model.states}

    return StateSpaceModel(
        states=(*model.states, *names),
        parameters=kept,
        noises=model.noises,
        inputs=model.inputs,
        transition=lambda x, theta, v, u: [
            *model.transition(*original(x, theta), v, u),
            *(x[n] for n in names),
        ],
        observation=lambda x, theta, u: model.observation(*original(x, theta), u),
        derived=derived,
    )
