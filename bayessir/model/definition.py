"""The model: written once, and read by the simulator, the filters and PyMC alike."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from bayessir.common.seeds import whole_number
from bayessir.common.wording import FitWarning
from bayessir.model import priors
from bayessir.model import streams as stream_parts
from bayessir.model.lowering import Lowering
from bayessir.model.parts import WHOLE, Flow, Quantity, Stream, Walk, in_group, without_group
from bayessir.model.priors import ParameterValue, Prior
from kalman.engine.graph import Expr
from kalman.errors import InputError, expect, unknown
from kalman.model import Named, StateSpaceModel, per_model

EULER_MULTINOMIAL = "euler-multinomial"
# Each integrator, with the steps that it takes in a day unless told, and the most.
_STEPS = {"rk4": (2, 24), "euler": (1, 1), "daily": (1, 1), EULER_MULTINOMIAL: (1, 1440)}
INTEGRATORS = tuple(_STEPS)
# A prior that loses more than this share to the cut at 0 is warned of.
_MOST_LOST = 0.05
SUPERSPREADING = (1e-3, 1e6)  # its range
# One abrupt change in 200 days, which typically halves or doubles the parameter.
_JUMPS = {"jump_chance": 0.005, "jump_size": 0.7}


def usual_integrator(noises: Collection[str], steps: object) -> str:
    """The integrator for flows with these kinds of noise, where the user names none."""
    if set(noises) <= {"none", "lognormal"}:
        return "rk4"
    return EULER_MULTINOMIAL if set(noises) <= set(WHOLE) and steps not in (None, 1) else "euler"


def steps_a_day(integrator: str, steps: Any) -> int:
    """The number of steps that an integrator takes in a day: `steps` once checked, or else its default."""
    if integrator not in INTEGRATORS:
        raise unknown("integrator", integrator, INTEGRATORS)
    usual, most = _STEPS[integrator]
    if most == 1 and steps not in (None, 1):
        raise InputError(
            f'`steps` is {steps}, but the integrator "{integrator}" takes one step a day. Leave it out, '
            f'or use "{EULER_MULTINOMIAL}" for whole people, or "rk4" for lognormal noise or none.'
        )
    return usual if steps is None else whole_number("`steps`", steps, 1, most)


def without_idle_steps(options: dict[str, Any]) -> dict[str, Any]:
    """Stored options without `steps`, if their integrator always takes one step a day.

    Files and pickles from earlier releases hold a number of steps even then, which `Model` would refuse.
    """
    return options | {"steps": None} if _STEPS[options["integrator"]][1] == 1 else options


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An epidemic model made of compartments, flows between them, and observed streams.

    Sizes are in people, and times in days. Wherever a size, a rate or an sd is asked for, give a number, a
    name, or a function of the model's names such as `lambda m: m.I / m.N`.

    Parameters
    ----------
    compartments
        {name: size on the first day}. One size may be None, for the rest of the parameter N.
    flows, streams
        A list of each `Flow` that moves people, and a list of each `Stream` that is observed.
    parameters
        {name: a number, which is fixed, or a prior, which is estimated}. The streams' own parameters get weak
        priors unless they are given here.
    name
        What reports call the model.
    ranges
        {parameter: (lower, upper)}. A parameter that is not listed is positive.
    integrator, steps
        "rk4" solves the differential equations in `steps` steps a day (2 unless given), on the log scale.
        "euler-multinomial" moves whole people in `steps` steps a day (1 unless given), with rates as hazards,
        as pomp does. "euler" takes one step a day in people, with rates as chances, and "daily" one on the
        log scale, with rates as hazards. The default is "rk4" if the flows' noise allows it, and otherwise
        "euler", or "euler-multinomial" for whole people in several `steps`.
    walks
        A `Walk` for each parameter that drifts over time.
    disturbances
        {state: the sd of noise that is added to it each day}.
    auxiliaries
        Further states, as {name: (first value, next day's value)}.
    tallies
        Running totals, as {name: (first value, the compartment whose arrivals it counts)}.
    derived
        {name: a further quantity to report over time}.
    summaries
        {name: a function of the parameters to report}, such as R0.
    process_covariance
        A function that gives the covariance matrix of a day's noise in the compartments. It replaces the
        flows' own noise in the filters and PyMC, but not in the simulator.
    inputs
        Names of known quantities, which the data give for each day and any function may use. The name
        "time_of_year" needs no data, and runs from 0 on 1 January to 1. Nor need the names "day", the days
        since the start, and "weekday", from 0 for Monday, be listed.
    groups
        The names of the groups, which a built-in model sets. Its other names then end like I[young].
    totals
        Names for sums of compartments, such as {"I": ["I1", "I2"]}. A total is reported in place of its
        parts, and any function or stream may use it.

    Examples
    --------
    >>> from bayessir import Flow, Model, Stream
    >>> model = Model(
    ...     {"S": 990, "I": 10, "R": None},
    ...     [Flow("S", "I", "beta", contact=lambda m: m.I / m.N), Flow("I", "R", "gamma")],
    ...     [Stream("cases", flow=("S", "I"), likelihood="poisson")],
    ...     {"N": 1000, "beta": "LogNormal(mu=-1, sigma=0.5)", "gamma": 0.2},
    ... )
    >>> model.state_names, model.stream_names, list(model.priors)
    (['S', 'I', 'R'], ['cases'], ['beta'])
    """

    compartments: Mapping[str, Quantity | None]
    flows: Sequence[Flow]
    streams: Sequence[Stream]
    parameters: Mapping[str, Any]  # each a number or a `Prior`, once the model is built
    _: KW_ONLY
    name: str = "custom"
    integrator: str | None = None
    steps: int | None = None
    walks: Sequence[Walk] = ()
    disturbances: Mapping[str, Quantity] = field(default_factory=dict)
    auxiliaries: Mapping[str, tuple[Quantity, Quantity]] = field(default_factory=dict)
    tallies: Mapping[str, tuple[Quantity, str]] = field(default_factory=dict)
    derived: Mapping[str, Quantity] = field(default_factory=dict)
    summaries: Mapping[str, Callable[[Named], Expr]] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    process_covariance: Callable[[Named], Sequence[Sequence[Expr]]] | None = None
    inputs: Sequence[str] = ()
    groups: Sequence[str] = ()
    totals: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # Parameters whose priors are defaults, which `fit` scales to the data.
    _defaults: frozenset[str] = frozenset()
    # Streams of new counts that some data sum over more than a day.
    _summed: frozenset[str] = frozenset()
    # Streams whose latest reports, in some data, are not yet complete.
    _incomplete: frozenset[str] = frozenset()
    # Streams in which some data mark cases that were infected elsewhere.
    _imported: frozenset[str] = frozenset()
    # Streams that have a limit of detection in some data.
    _censored: frozenset[str] = frozenset()
    # The dispersion of the number whom a case infects, if the user gave it. Only the chance of an end uses
    # it.
    _superspreading: float | None = None
    # Whether a step reads the inputs of the day on which it ends, as a file gives them.
    _inputs_ahead: bool = False
    # Set where a built-in model leaves its walk open: the default priors that go with the jumps of a fit.
    _with_jumps: Mapping[str, Prior] | None = None
    # Parameters that a user may expect and that this model lacks, each with the reason.
    _refused: Mapping[str, str] = field(default_factory=dict)
    # The options that a built-in model was made with, so that a stored fit can make it again.
    _options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self._check_types()
        self._check_inputs()
        self._check_structure()
        given = dict(self.parameters)
        brought = {k: v for stream in self.streams for k, v in stream_parts.default_priors(stream).items()}
        brought |= _JUMPS if self.jumping else {}
        values = {name: self._checked(name, value) for name, value in (given | brought | given).items()}
        self._settle_integrator()
        object.__setattr__(self, "parameters", values)
        object.__setattr__(self, "_defaults", self._defaults | (set(brought) - set(given)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        vars(self).update(without_idle_steps(state))
        for part in dataclasses.fields(self):
            if part.name not in state and part.default_factory is not dataclasses.MISSING:
                vars(self)[part.name] = part.default_factory()

    def _check_types(self) -> None:
        for name in (
            "compartments",
            "parameters",
            "disturbances",
            "auxiliaries",
            "tallies",
            "derived",
            "summaries",
            "ranges",
            "totals",
        ):
            expect(name, getattr(self, name), Mapping, "a dictionary, by name")
        for name, kind in (("flows", Flow), ("streams", Stream), ("walks", Walk)):
            expect(name, getattr(self, name), list | tuple, f"a list of {kind.__name__}s")
            for k, part in enumerate(getattr(self, name)):
                expect(f"{name}[{k}]", part, kind, f"a bayessir.{kind.__name__}")

    def _check_inputs(self) -> None:
        expect("inputs", self.inputs, list | tuple, "a list of names")
        taken = {"day", "weekday", *self.parameters, *self.compartments, *self.auxiliaries, *self.tallies}
        for name in self.inputs:
            expect("an input", name, str, "a name")
            if name in taken:
                raise InputError(f"The model has another use for {name!r}. Give that input another name.")
            taken.add(name)

    def _check_structure(self) -> None:
        for end in (end for flow in self.flows for end in (flow.source, flow.target)):
            if end is not None and end not in self.compartments:
                raise unknown("compartment", end, self.compartments)
        names = [stream.name for stream in self.streams]
        if not names or len(set(names)) < len(names):
            raise InputError(f"A model needs at least one stream, and each name once; got {names}.")
        for part in (
            part for parts in self.totals.values() for part in parts if part not in self.compartments
        ):
            raise unknown("compartment", part, self.compartments)
        for stream in self.streams:
            if stream.flow is not None and not any(self.counts(stream, flow) for flow in self.flows):
                raise unknown("flow", stream.flow, [(flow.source, flow.target) for flow in self.flows])
        if sum(walk.steps == "jumps" for walk in self.walks) > 1:
            raise InputError('Only one walk can have steps="jumps". Give the others normal or heavy steps.')
        if list(self.compartments.values()).count(None) > max(len(self.groups), 1):
            raise InputError(
                "Only one compartment can be the rest of the population. Give the others' sizes."
            )

    def _settle_integrator(self) -> None:
        noises = {flow.noise for flow in self.flows} | ({"normal"} if self.process_covariance else set())
        object.__setattr__(self, "integrator", self.integrator or usual_integrator(noises, self.steps))
        if self.on_log_scale and usual_integrator(noises, None) != "rk4":
            raise InputError(
                "Normal, binomial and Poisson flows need Euler steps. Use integrator='euler', or for whole "
                f"people '{EULER_MULTINOMIAL}'."
            )
        if self.integrator == EULER_MULTINOMIAL and not noises <= set(WHOLE):
            raise InputError(
                f'"{EULER_MULTINOMIAL}" moves whole people, with noise of their own. Give every flow '
                'noise="binomial" or "poisson", and leave out any `process_covariance`.'
            )
        if self.integrator == EULER_MULTINOMIAL and any(
            f.sd != 0 and f.noise == "poisson" for f in self.flows
        ):
            raise InputError('Only a binomial flow has gamma noise. Leave out `sd`, or say noise="binomial".')
        steps_a_day(str(self.integrator), self.steps)

    def range_of(self, name: str) -> tuple[float, float]:
        """The least and the greatest value that a parameter may have."""
        brought = {k: v for stream in self.streams for k, v in stream_parts.ranges(stream).items()}
        brought |= {"jump_chance": (0, 0.1)} if self.jumping else {}
        return self.ranges.get(name) or brought.get(name) or (0.0, math.inf)

    def _checked(self, name: str, given: Any) -> Prior | float:
        value, (lower, upper) = priors.parse(given, name), self.range_of(name)
        if isinstance(value, Prior):
            cut = value.within(lower, upper, name)
            # A prior that has been cut already, as in a copy of the model, was warned of then.
            if name not in self.ranges and value.lower < 0 == cut.lower and cut.lost > _MOST_LOST:
                warnings.warn(
                    f"A parameter is positive unless `ranges` says otherwise, so {cut.lost:.0%} of the prior "
                    f"{value} of {name} is cut off. If it may be negative, give the model "
                    f"ranges={{{name!r}: (-math.inf, math.inf)}}. If not, give it a prior that is positive.",
                    FitWarning,
                    stacklevel=5,
                )
            return cut
        if not lower <= value <= upper:
            raise InputError(f"{name} is {value:g}. Give a value from {lower:g} to {upper:g}.")
        return value

    def __repr__(self) -> str:
        routes = [(self.reported_as(flow.source), self.reported_as(flow.target)) for flow in self.flows]
        flows = ", ".join(f"{source or ''}->{target or ''}" for source, target in routes if source != target)
        streams = ", ".join(f"{stream.name} ({stream.likelihood})" for stream in self.streams)
        return "\n  ".join(
            [f"Model {self.name}: {flows}", f"observes {streams}", *self.describe_parameters()]
        )

    def describe_parameters(self) -> list[str]:
        """A line for each parameter: "beta ~ PRIOR" if it is estimated, or "gamma = 0.2" if it is fixed."""
        return [
            f"{name} ~ {value}" if isinstance(value, Prior) else f"{name} = {value:g}"
            for name, value in self.parameters.items()
        ]

    def reported_as(self, compartment: str | None) -> str | None:
        """The total that a compartment belongs to, or else its own name."""
        return next((name for name, parts in self.totals.items() if compartment in parts), compartment)

    def counts(self, stream: Stream, flow: Flow) -> bool:
        """Whether the stream counts the people who take this flow."""
        sources, targets = ((end, self.reported_as(end)) for end in (flow.source, flow.target))
        return bool(flow.counted and stream.flow and stream.flow[0] in sources and stream.flow[1] in targets)

    @property
    def people(self) -> list[str]:
        """The compartments as they are reported, with totals in place of their parts."""
        return list(dict.fromkeys(str(self.reported_as(name)) for name in self.compartments))

    @property
    def steps_a_day(self) -> int:
        return steps_a_day(str(self.integrator), self.steps)

    @property
    def multinomial(self) -> bool:
        """Whether the model moves whole people in Euler-multinomial steps."""
        return self.integrator == EULER_MULTINOMIAL

    @property
    def on_log_scale(self) -> bool:
        """Whether the state holds the logarithms of the compartments."""
        return self.integrator in ("rk4", "daily")

    @property
    def jumping(self) -> Walk | None:
        """The walk that has abrupt changes, if there is one."""
        return next((walk for walk in self.walks if walk.steps == "jumps"), None)

    @functools.cached_property
    def state_space(self) -> StateSpaceModel:
        """This model as a `kalman.StateSpaceModel`, which the functions of `kalman` take."""
        return Lowering(self).state_space()

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each parameter that is estimated, by name."""
        return {name: value for name, value in self.parameters.items() if isinstance(value, Prior)}

    def typical(self, name: str) -> float:
        """A parameter's fixed value, or its prior's median."""
        value = self.parameters[name]
        return float(value.quantile(0.5)) if isinstance(value, Prior) else value

    @property
    def state_names(self) -> list[str]:
        """The names of the quantities that are reported over time, such as S, I, R and R_t."""
        return list(self.state_space.trace.derived)

    @property
    def stream_names(self) -> list[str]:
        return [stream.name for stream in self.streams]

    def parameters_called(self, name: str) -> list[str]:
        """The parameters that a name stands for: itself, or else that of each stream or group."""
        meant = [*(stream.own(name) for stream in self.streams), *(in_group(name, g) for g in self.groups)]
        return (
            [name] if name in self.parameters else [k for k in dict.fromkeys(meant) if k in self.parameters]
        )

    def _for_each_group(self, name: str, value: Any) -> dict[str, Any]:
        """{parameter: value}, where the value may be a mapping or a list by group."""
        meant = self.parameters_called(name)
        if not self.groups or not (hasattr(value, "items") or np.ndim(value)):
            return dict.fromkeys(meant, value)
        if not hasattr(value, "items") and len(value) != len(self.groups):
            raise InputError(
                f"{name} has {len(value)} values. Give one, or one for each of {list(self.groups)}."
            )
        changes: dict[str, Any] = {}
        for group, own in value.items() if hasattr(value, "items") else zip(self.groups, value, strict=True):
            if str(group) not in self.groups:
                raise unknown("group", group, self.groups)
            if not (names := [k for k in meant if k == in_group(without_group(k), str(group))]):
                raise InputError(f"All groups share one {name}. Give it one value or prior.")
            changes |= dict.fromkeys(names, own)
        return changes

    def with_parameters(self, /, **values: ParameterValue) -> "Model":
        """A copy with these parameters fixed to numbers or given priors.

        The bare name of a stream's parameter, such as `delay`, stands for that of every stream. Where each
        group has its own, as of `i0` and `fraction`, give one value for all, or a list or mapping by group.
        `superspreading`, the dispersion of the number whom a case infects, serves only a fit's chance that
        an outbreak is over.
        """
        changes: dict[str, Prior | str | float] = {}
        superspreading = self._superspreading
        if "superspreading" in values and not self.parameters_called("superspreading"):
            superspreading, _ = priors.typical(
                "superspreading", values.pop("superspreading"), *SUPERSPREADING
            )
        for name, value in values.items():
            if not self.parameters_called(name):
                if name in self._refused:
                    raise InputError(self._refused[name])
                raise unknown("parameter", name, self.parameters)
            changes |= self._for_each_group(name, value)
        changed = dataclasses.replace(
            self,
            parameters={**self.parameters, **changes},
            _defaults=self._defaults - set(changes),
            _superspreading=superspreading,
        )
        # Values are run-time arguments, so the copy shares everything that was compiled.
        vars(changed)["state_space"] = self.state_space
        return changed

    def summing(self, names: frozenset[str]) -> "Model":
        """A copy that can sum these streams over several days."""
        return self if names <= self._summed else self._variant(_summed=names)

    def awaiting(self, names: frozenset[str]) -> "Model":
        """A copy that can be told what share of each count of these streams has been reported so far."""
        return self if names <= self._incomplete else self._variant(_incomplete=names)

    def importing(self, names: frozenset[str]) -> "Model":
        """A copy that can be told how many of these streams' cases were infected elsewhere."""
        return self if names <= self._imported else self._variant(_imported=names)

    def censoring(self, names: frozenset[str]) -> "Model":
        """A copy that can be told the limit of detection of each report of these streams."""
        for stream in (own for own in self.streams if own.name in names and own.family.counts):
            raise InputError(
                f"A limit of detection is for measurements, and {stream.name} has the likelihood "
                f"{stream.likelihood}. Use lognormal or normal."
            )
        return self if names <= self._censored else self._variant(_censored=names)

    def with_inputs_ahead(self) -> "Model":
        """A copy in which each day's inputs drive the step that ends on that day."""
        return self if self._inputs_ahead else self._variant(_inputs_ahead=True)

    def for_fitting(self, outliers: bool | None = None, jumps: bool = True, unsteady: bool = True) -> "Model":
        """A copy in which the choices that the user left open are made as suits real data.

        Streams that do not set `outliers` get this value, which by default is on for those that count a flow.
        With `jumps`, a built-in walk whose steps were not chosen gets jumps. With `unsteady`, new counts
        that have gross errors get passing changes in reporting too, wherever those could pass for jumps.
        """
        if jumps and self._with_jumps and [walk.steps for walk in self.walks] in (["normal"], ["jumps"]):
            calm = {name: prior for name, prior in self._with_jumps.items() if name in self._defaults}
            return self._variant(
                walks=[dataclasses.replace(self.walks[0], steps="jumps", small_jumps=True)],
                parameters={name: calm.get(name, value) for name, value in self.parameters.items()},
                _options=self._options and {**self._options, "walk": "jumps", "small_jumps": True},
                _with_jumps=None,
            ).for_fitting(outliers, unsteady=unsteady)
        chosen = [stream.flow is not None if outliers is None else outliers for stream in self.streams]
        streams = [
            dataclasses.replace(stream, outliers=value)
            if stream.outliers is None and (value or stream.flow)
            else stream
            for stream, value in zip(self.streams, chosen, strict=True)
        ]
        if unsteady and self.jumping:
            streams = [
                dataclasses.replace(own, unsteady=True)
                if own.unsteady is None and own.new and own.outliers
                else own
                for own in streams
            ]
        return self._with_streams(streams)

    def with_holidays(self) -> "Model":
        """A copy in which holidays move the reports of new counts."""
        return self._with_streams([dataclasses.replace(own, holidays=own.new) for own in self.streams])

    def _with_streams(self, streams: list[Stream]) -> "Model":
        return self if streams == list(self.streams) else self._variant(streams=streams)

    def _variant(self, **changes: Any) -> "Model":
        """Each variant of a model is traced and compiled once, however many fits ask for it."""
        changed = dataclasses.replace(self, **changes)
        faults = [(stream.outliers, stream.unsteady, stream.holidays) for stream in changed.streams]
        key = (
            changed._summed,
            changed._incomplete,
            changed._imported,
            changed._censored,
            changed._inputs_ahead,
            bool(changed.jumping),
            *faults,
        )
        vars(changed)["state_space"] = _variants(self.state_space).setdefault(key, changed.state_space)
        return changed


@per_model
def _variants(space: StateSpaceModel) -> dict[Any, StateSpaceModel]:
    return {}


def check_model(model: object) -> None:
    """Raise InputError unless `model` is a `Model`."""
    expect("model", model, Model, "a model, such as bayessir.sir(1000)")
