"""A study: shared truth, and the settings under which methods meet it."""

import contextlib
import copy
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.common import whole_number
from bayessir.data import LONGEST_FIT, Schedule, daily
from bayessir.methods import METHODS, RESERVED, Problem, dynamic_priors, method_named
from bayessir.model import Model
from bayessir.simulation import simulate_on
from comparisons.design import tables
from comparisons.design.outside_estimates import Layout, OutsideEstimates
from comparisons.design.outside_truth import GIVEN, Outbreaks, OutsideTruth
from kalman.errors import InputError, expect, unknown

MOST_REPLICATES = 10_000_000
# Slow methods never run on fewer replicates than this, unless the whole study does.
_FEWEST_SLOW = 20
_USUAL_DAYS, _USUAL_REPLICATES = 100, 200

# It returns a dictionary of estimates, a PyMC model or a DataTree.
OwnMethod = Callable[[Model, xr.Dataset], object]
Method: TypeAlias = str | OwnMethod | pd.DataFrame | os.PathLike[str]
Truth: TypeAlias = (
    Model | Callable[[np.random.Generator], pd.DataFrame] | pd.DataFrame | str | os.PathLike[str]
)


@contextlib.contextmanager
def place(where: str) -> Iterator[None]:
    """Within this context, the message of an InputError is prefixed with `where` the input was."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__


@dataclass(frozen=True)
class Scenario:
    """One source of truth. `make(replicates, seed)` replaces plain simulation of the model."""

    model: Model
    schedule: Schedule
    make: Callable[[Sequence[int], int], xr.Dataset] | None = None
    note: str = ""

    @property
    def stream_names(self) -> list[str]:
        return self.model.stream_names

    @property
    def state_names(self) -> list[str]:
        return self.model.state_names

    @property
    def parameter_names(self) -> list[str]:
        return list(self.model.parameters)

    def simulate(self, replicates: Sequence[int], seed: int) -> xr.Dataset:
        if self.make:
            return self.make(replicates, seed)
        return simulate_on(self.model, self.schedule, replicates, seed)


@dataclass(frozen=True, init=False)
class Setting:
    """A group of methods in a study, with the model that they are given. Only these are ranked together.

    Parameters
    ----------
    name
        What the results call the setting. A report's answer is about the first whose name starts with
        "matched", or else the first of all.
    model
        The `Model`, with the priors and noise levels that every method here is given.
    methods
        A list of built-in names and your own functions `f(model, data)`, or {name: either}. Under a name, a
        method may also be another tool's results: a DataFrame, or the path of a CSV file, with the columns
        `replicate`, `target`, `day` (blank for a parameter), `quantile` and `value`.
    options
        {method: {option: value}}, for built-in methods.
    truth
        The name of the study's truth to fit, by default the first.
    """

    name: str
    model: Model
    methods: Mapping[str, Any]  # each a built-in name, a function or `OutsideEstimates`
    options: Mapping[str, Mapping[str, Any]]
    truth: str | None

    def __init__(
        self,
        name: str,
        model: Model,
        methods: Sequence[str | OwnMethod] | Mapping[str, Method],
        *,
        options: Mapping[str, Mapping[str, object]] = MappingProxyType({}),
        truth: str | None = None,
    ) -> None:
        if not (isinstance(name, str) and name and isinstance(model, Model)):
            raise InputError("A setting starts with a name and a model: Setting('matched', model, ['nuts']).")
        expect("methods", methods, Iterable | Callable, "a list of names and functions, or {name: table}")
        expect("options", options, Mapping, "{method: {option: value}}")
        vars(self).update(name=name, model=model, options=dict(options), truth=truth)
        vars(self).update(methods=self._by_name(methods))

    def _by_name(self, methods: Any) -> dict[str, Any]:
        if not isinstance(methods, Mapping):
            listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
            if any(isinstance(method, tables.Table) for method in [methods, *listed]):
                raise InputError("A table of results needs a name. Give the methods as {name: table}.")
            methods = {
                m if isinstance(m, str) else getattr(m, "__name__", type(m).__name__): m for m in listed
            }
            if len(methods) < len(listed):
                raise InputError(f"Two methods of {self.name!r} share a name. Give them as {{name: method}}.")
        if not methods:
            raise InputError(f"The setting {self.name!r} has no method. Give at least one.")
        methods = dict(methods)
        for name, method in methods.items():
            if isinstance(method, tables.Table) or (isinstance(method, str) and method.endswith(".csv")):
                with place(f"The table {name!r}"):
                    method = methods[name] = OutsideEstimates.of(method)
            if not (callable(method) or isinstance(method, OutsideEstimates)):
                method_named(method).check(method, self.options.get(name, {}))
            elif name in RESERVED or name in self.options:
                raise InputError(
                    f"Your own method {name!r} has a built-in method's name or has options. It may have "
                    "neither."
                )
        for name in self.options:
            if name not in methods:
                raise unknown(f"method in the options of {self.name!r}", name, methods)
        return methods

    @property
    def tables(self) -> dict[str, OutsideEstimates]:
        """The methods that are tables of another tool's results, by name."""
        return {name: own for name, own in self.methods.items() if isinstance(own, OutsideEstimates)}

    def is_oracle(self, name: str) -> bool:
        """Whether the method is told part of the truth. It is not if the model fixes every rate anyway."""
        return (
            isinstance(self.methods[name], str)
            and METHODS[self.methods[name]].oracle
            and bool(dynamic_priors(self.model))
        )

    def is_slow(self, name: str) -> bool:
        """Whether the method fits one replicate at a time, as a user's own function does."""
        method = self.methods[name]
        return METHODS[method].slow if isinstance(method, str) else callable(method)


@dataclass(frozen=True)
class Scope:
    """What a built-in study adds to the common machinery.

    report: the folder in comparisons.studies whose report.py adds to its report.
    focus: the targets that its verdicts rest on. shown: the settings that the common figures draw.
    initial_day: the day of the target `initial_state`. scored_days: the range over which states are scored.
    forecast_from: the first day of the target `forecast`, which is the first state in focus.
    slow_share: the share of the replicates that one-at-a-time methods fit. slow_shares: by setting, where
        it differs. method_shares: by method, slow or not, in place of both.
    assess(problem, truth, estimates): further variables that need both a fit and its truth.
    extras: {name: f(study, truths, seed)}, each stored beside the estimates.
    """

    title: str = ""
    report: str | None = None
    focus: Sequence[str] = ()
    shown: Sequence[str] = ()
    initial_day: int = 0
    scored_days: tuple[int, int | None] = (0, None)
    forecast_from: int | None = None
    slow_share: float = 1.0
    slow_shares: Mapping[str, float] = field(default_factory=dict)
    method_shares: Mapping[str, float] = field(default_factory=dict)
    assess: Callable[[Problem, xr.Dataset, xr.Dataset], xr.Dataset] | None = None
    extras: Mapping[str, Callable[["Study", Mapping[str, xr.Dataset], int], xr.Dataset]] = field(
        default_factory=dict
    )


@dataclass(frozen=True)
class Study:
    """A comparison of methods on outbreaks whose truth is known, for `run` to carry out.

    Parameters
    ----------
    name
        What the results call the study.
    truth
        The source of the outbreaks, or {name: source} for several. A source is one of three things. A `Model`
        is simulated, and its parameters that have priors are drawn anew for each replicate. A function of a
        NumPy Generator returns one outbreak as a DataFrame, with `day`, a column for each stream, and one for
        each state or parameter that it knows; only those are scored. A DataFrame or a CSV file holds many
        such outbreaks, with a column `replicate`.
    settings
        A list of `Setting` objects, each of which fits the outbreaks by its own model and methods.
    days
        The last day of each outbreak. By default it is 100 for a model, and otherwise the source's last.
    replicates
        The number of outbreaks, by default 200, or all of a table's.
    tested
        The number of people tested each day, which a binomial stream needs.
    description
        A paragraph for the report.
    scope
        Further choices, for the built-in studies only.

    Examples
    --------
    >>> import bayessir, comparisons
    >>> model = bayessir.sir(10_000, beta="LogNormal(mu=-1, sigma=0.2)")
    >>> setting = comparisons.Setting("matched", model, ["kalman-ml", "augmented"])
    >>> study = comparisons.Study("mine", model, [setting])
    >>> study.days, study.replicates
    (100, 200)
    """

    name: str
    truth: Truth | Mapping[str, Truth]
    settings: Sequence[Setting]
    _: KW_ONLY
    days: int | None = None
    replicates: int = None  # type: ignore[assignment]
    tested: int | None = None
    description: str = ""
    scope: Scope = field(default_factory=Scope, repr=False)

    def __post_init__(self) -> None:
        expect("settings", self.settings, list | tuple, "a list of Settings")
        names = [setting.name for setting in self.settings if isinstance(setting, Setting)]
        if not names or len(set(names)) < len(self.settings):
            raise InputError(f"A study needs a list of Settings, each with a name of its own; got {names}.")
        given = {name: _opened(name, value) for name, value in self._given.items()}
        object.__setattr__(self, "truth", given if isinstance(self.truth, Mapping) else given["truth"])
        if self.days is not None:
            whole_number("days", self.days, 1, LONGEST_FIT - 1)
        elif not any(isinstance(value, Outbreaks) for value in given.values()):
            object.__setattr__(self, "days", _USUAL_DAYS)
        for setting in self.settings:
            if self.truth_of(setting) not in given:
                raise unknown(f"truth in the setting {setting.name!r}", self.truth_of(setting), given)
        sizes = [len(own.labels) for own in map(self.layout, self.scenarios) if own.labels is not None]
        if self.replicates is None:
            object.__setattr__(self, "replicates", min(sizes, default=_USUAL_REPLICATES))
        if whole_number("replicates", self.replicates, 1, MOST_REPLICATES) > min(sizes, default=math.inf):
            raise InputError(f"The truth's table has {min(sizes):,} replicates. Ask for no more.")
        for setting in self.settings:
            self._check(setting)

    def _check(self, setting: Setting) -> None:
        scenario = self.scenarios[self.truth_of(setting)]
        for stream in setting.model.stream_names:
            if stream not in scenario.stream_names:
                raise InputError(
                    f"The setting {setting.name!r} observes {stream}, but its truth has only "
                    f"{scenario.stream_names}."
                )
        for name, table in setting.tables.items():
            with place(f"The table {name!r}"):
                table.positions(self.layout(self.truth_of(setting)))
        if isinstance(scenario, Scenario):
            return
        for name in filter(setting.is_oracle, setting.methods):
            raise InputError(
                f"{name} is an oracle, which is told the parameters or states of our own simulation. Leave "
                f"it out of {setting.name!r}, or fix the model's rates."
            )
        known, model = [*scenario.state_names, *scenario.parameter_names], setting.model
        if not (setting.tables or set(known) & {*model.state_names, *model.priors}):
            raise InputError(
                f"The truth knows {', '.join(known)}, and the setting {setting.name!r} estimates none of "
                f"them. Give the truth a column for one of {', '.join([*model.state_names, *model.priors])}."
            )

    @property
    def _given(self) -> Mapping[str, Any]:
        return self.truth if isinstance(self.truth, Mapping) else {"truth": self.truth}

    @functools.cached_property
    def scenarios(self) -> dict[str, Scenario | OutsideTruth]:
        """Each truth by name, in the form that makes or holds its outbreaks."""
        tested = None if self.tested is None else whole_number("tested", self.tested, 1)
        found: dict[str, Scenario | OutsideTruth] = {}
        for name, value in self._given.items():
            if isinstance(value, Model):
                value = Scenario(value, daily(value, self.days or _USUAL_DAYS, tested))
            elif isinstance(value, Outbreaks):
                models = [setting.model for setting in self.settings if self.truth_of(setting) == name]
                if not models:
                    continue  # only a model can say what its columns are
                with place(_title(name)):
                    value = OutsideTruth(value, models, self.days, tested)
            found[name] = value
        return found

    def layout(self, truth: str) -> Layout:
        """The days, targets and replicates of a truth, which a table of results must match."""
        own = self.scenarios[truth]
        targets = {"state": own.state_names, "parameter": own.parameter_names}
        return Layout(own.schedule.time, targets, own.labels if isinstance(own, OutsideTruth) else None)

    def with_replicates(self, count: int | None) -> "Study":
        """The study as it will be run, with `count` replicates unless that is None.

        Tables of results are checked here, since only now is it known which simulated replicates they may
        have.
        """
        study = self if count is None else dataclasses.replace(self, replicates=count)
        for setting in (own for own in self.settings if self.layout(self.truth_of(own)).labels is None):
            for name, table in setting.tables.items():
                with place(f"The table {name!r}"):
                    table.check_numbering(study.replicates, max(study.replicates, self.replicates))
        return study

    def for_workers(self) -> "Study":
        """A copy to send to workers, without the tables, which may be large and which they never read."""
        light, settings = copy.copy(self), [copy.copy(setting) for setting in self.settings]
        for setting in settings:
            vars(setting)["methods"] = {k: v for k, v in setting.methods.items() if k not in setting.tables}
        scenarios = {k: own for k, own in self.scenarios.items() if self.layout(k).labels is None}
        kept = {name: None if isinstance(own, Outbreaks) else own for name, own in self._given.items()}
        truth = kept if isinstance(self.truth, Mapping) else kept["truth"]
        vars(light).update(truth=truth, settings=settings, scenarios=scenarios)
        return light

    def truth_of(self, setting: Setting) -> str:
        """The name of the truth that a setting fits."""
        return setting.truth or next(iter(self._given), "truth")

    def count(self, setting: Setting, method: str) -> int:
        """How many replicates the method fits."""
        share = (
            self.scope.slow_shares.get(setting.name, self.scope.slow_share) if setting.is_slow(method) else 1
        )
        share = self.scope.method_shares.get(method, share)
        return min(self.replicates, max(math.ceil(share * self.replicates), _FEWEST_SLOW))

    def only(self, methods: Sequence[str]) -> "Study":
        """A copy with these methods alone. A built-in one that the study lacks joins its main setting."""
        present = {name for setting in self.settings for name in setting.methods}
        for name in methods:
            if name not in present | set(METHODS):
                raise unknown("method", name, dict.fromkeys([*METHODS, *sorted(present)]))
        main = main_setting([setting.name for setting in self.settings])
        settings = []
        for setting in self.settings:
            kept = {name: method for name, method in setting.methods.items() if name in methods}
            kept |= {name: name for name in methods if name not in present and setting.name == main}
            options = {name: value for name, value in setting.options.items() if name in kept}
            settings += [dataclasses.replace(setting, methods=kept, options=options)] if kept else []
        if not settings:
            raise InputError("No method was chosen. Name at least one.")
        return dataclasses.replace(self, settings=settings)


def _title(truth: str) -> str:
    return "The truth" if truth == "truth" else f"The truth {truth!r}"


def _opened(name: str, truth: Any) -> Any:
    """A file is read, and a function tried, once for a study and all its copies."""
    if isinstance(truth, Model | Scenario | Outbreaks | OutsideTruth):
        return truth
    expect("truth", truth, GIVEN, "a model, a function, a table of outbreaks, or {name: any of these}")
    with place(_title(name)):
        return Outbreaks.of(truth)


def main_setting(names: Sequence[str]) -> str:
    """The setting that a report's answer is about."""
    return next((name for name in names if name.startswith("matched")), names[0])
