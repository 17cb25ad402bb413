"""The parts that a model is built from."""

import math
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import casadi as ca

from bayessir.model.kinds import LIKELIHOODS, WALKS
from kalman import families
from kalman.engine.graph import Expr
from kalman.errors import InputError, expect, unknown
from kalman.model import Named

# A number, a name, or a function of the model's names: lambda m: m.I / m.N
Quantity = float | str | Callable[[Named], Expr]

WHOLE = ("binomial", "poisson")
NOISES = ("none", "lognormal", "normal", "binomial", "poisson")
# The input that says how much of a jump's variance falls on each day's step.
JUMP = "jump"
# sinh(0.8 v) has a kurtosis of 11, about that of Student's t with five degrees of freedom.
_HEAVINESS = 0.8
# The parameters that a kind of stream has once for all groups, and those that each group has for itself.
_SHARED = (
    r"delay|dispersion|stay|turnover|gross|(mon|tues|wednes|thurs|fri|satur)day"
    r"|reporting|passing|\w*holiday\w*"
)
_BY_GROUP = ("fraction", "scale", "sd")


def in_group(name: str, group: str | None) -> str:
    """The name of a group's own version of something, such as I[young]. With no group it is `name`."""
    # A DataTree would read a slash in a variable's name as a path, so a bar stands in.
    return name if group is None else f"{name}[{group.replace('/', '|')}]"


def without_group(name: str) -> str:
    """A name without its group: I for I[young]."""
    return name.partition("[")[0]


def group_of(name: str) -> str:
    """A name's group: young for I[young], and "" for I."""
    return name.partition("[")[2][:-1]


def evaluate(quantity: Quantity, names: Named) -> Expr:
    """The value of a quantity, which is a number, one of the model's names, or a function of those names."""
    if isinstance(quantity, str):
        return names[quantity]
    return quantity(names) if callable(quantity) else quantity


@dataclass(frozen=True)
class Flow:
    """A movement of people between compartments, at rate × contact × pool people a day.

    `rate`, `contact`, `pool` and `sd` are each a number, a name, or a function of the model's names, such as
    `lambda m: m.I / m.N`.

    Parameters
    ----------
    source, target
        The names of two compartments. Either may be None, for people who enter or leave.
    rate
        Per person and day.
    contact
        A factor on the rate, such as the share of contacts who are infectious.
    pool
        The number of people on whom the rate acts. It is the source's size unless given.
    noise, sd
        With v a standard normal drawn anew each day, "lognormal" multiplies the rate by exp(sd v), and
        "normal" adds sd v to it. With "binomial" or "poisson", whole people move, which the Kalman filters
        and PyMC approximate by a normal. In Euler-multinomial steps, a binomial flow's `sd` is the intensity
        of gamma white noise on its rate: over t days, the time that the rate acts for has mean t and variance
        sd² t.
    counted
        False hides these people from every stream, even one that counts others on the same route.
    """

    source: str | None
    target: str | None
    rate: Quantity
    _: KW_ONLY
    contact: Quantity = 1.0
    pool: Quantity | None = None
    noise: str = "none"
    sd: Quantity = 0.0
    counted: bool = True

    def __post_init__(self) -> None:
        if self.noise not in NOISES:
            raise unknown("kind of noise", self.noise, NOISES)
        if self.source is None and self.pool is None:
            raise InputError(f"The flow into {self.target} has no source, so give its `pool`.")

    @property
    def whole(self) -> bool:
        """Whether the flow moves whole people."""
        return self.noise in WHOLE

    def exposed(self, names: Named) -> Expr:
        """The number of people on whom the rate acts: the pool, or else the source."""
        return evaluate(str(self.source) if self.pool is None else self.pool, names)

    def hazard(self, names: Named) -> Expr:
        """The daily rate for one person of the pool, before noise: rate × contact."""
        return evaluate(self.rate, names) * evaluate(self.contact, names)


@dataclass(frozen=True)
class Stream:
    """An observed series, which follows either a `level` or a `flow` of the model.

    Some options bring parameters into the model. Their names end in the stream's, as in `fraction_cases`.

    Parameters
    ----------
    name
        The series' name in the data.
    level
        What is counted on the day, as a name such as "I" or a function of the model's names.
    flow
        (source, target), such as ("S", "I"), to count the people who took that flow.
    likelihood
        "negbin", which brings `dispersion` (1 / phi); "normal" or "lognormal", which bring `sd`; "poisson";
        or "binomial", for positives among those tested, with the probability level / N.
    partial
        Whether only a share of the people is reported. It brings that share, `fraction`.
    scaled
        Whether the series is in units other than people. It brings `scale`, the units for each person.
    delayed
        Whether reports come late. It brings `delay`, the mean in days, spread over three stages.
    lag
        A fixed delay in whole days.
    stay
        Whether the series counts those who took the flow and have not yet left, as with beds in use. It
        brings `stay`, the mean in days, and `turnover`, which scales the noise of arrivals and departures.
    weekday
        Whether reports depend on the weekday. It brings the log effects `monday` to `saturday`.
    outliers
        Whether a report may be a gross error. It brings the chance of one, `gross`. By default it is on when
        a flow is fitted, and otherwise off.
    unsteady
        Whether the reporting has passing changes, such as a dip of some days that comes back. By default it
        is on when new counts with gross errors are fitted with jumps, and otherwise off.
    holidays
        Whether holidays move the reports, which `fit` turns on if the data name any. It brings the log
        effects `holiday`, `holiday_next` and `holiday_later`, and `holiday_sd`, by which holidays differ.
    group
        The stream's group, which a model with groups sets.
    portions
        Each stage's part of the delay, which a delay with a known sd sets. The mean `delay` then includes the
        `lag`.
    """

    name: str
    level: Quantity | None = None
    _: KW_ONLY
    flow: tuple[str | None, str] | None = None
    likelihood: str = "negbin"
    partial: bool = False
    delayed: bool = False
    weekday: bool = False
    lag: int = 0
    stay: bool = False
    scaled: bool = False
    outliers: bool | None = None
    group: str | None = None
    portions: tuple[float, ...] | None = None
    unsteady: bool | None = None
    holidays: bool = False

    def __post_init__(self) -> None:
        if (self.level is None) == (self.flow is None):
            raise InputError(f"Give the stream {self.name!r} either a `level` or a `flow`.")
        if self.likelihood not in LIKELIHOODS:
            raise unknown("likelihood", self.likelihood, LIKELIHOODS)
        if not isinstance(self.lag, int) or self.lag < 0:
            raise InputError(f"The lag of {self.name!r} is {self.lag}. Give whole days, 0 or more.")
        if self.stay and self.flow is None:
            raise InputError(f"The stream {self.name!r} has a stay, so give the `flow` that begins it.")
        expect("outliers", self.outliers, bool | None, "True, False or None")
        if self.holidays:
            object.__setattr__(self, "unsteady", True)

    @property
    def family(self) -> type[families.Family]:
        """The class in `kalman.families` of the stream's likelihood."""
        return getattr(families, LIKELIHOODS[self.likelihood])

    @property
    def new(self) -> bool:
        """Whether a report counts what is new since the last one, and so sums over its period."""
        return self.flow is not None and not (self.stay or self.scaled)

    @property
    def kind(self) -> str:
        """The stream's name without its group."""
        return self.name if self.group is None else without_group(self.name)

    @property
    def by_group(self) -> list[str]:
        """The names of those of the stream's possible parameters that each group has for itself."""
        return [self.own(role) for role in _BY_GROUP]

    def own(self, role: str) -> str:
        """The full name of one of this stream's parameters, states or inputs: delay_deaths for "delay"."""
        return f"{role}_{self.kind if re.fullmatch(_SHARED, role) else self.name}"


@dataclass(frozen=True)
class Walk:
    """Makes a parameter drift over time, as a random walk with one step a day.

    Parameters
    ----------
    parameter
        The name of the parameter, which becomes the walk's first value. The state PARAMETER_t holds its value
        on each day.
    sd, trend
        The sd and the mean of a day's step. Each is a number, a name, or a function of the model's names.
    log
        Whether the steps are taken on the log scale.
    steps
        "normal"; "heavy", for mostly smaller steps with a few far larger ones; or "jumps", for normal steps
        with rare abrupt changes. Jumps bring two parameters: `jump_chance`, the chance of a change on each
        day, and `jump_size`, the sd of a change.
    small_jumps
        Whether there are also jumps a quarter as large and five times as frequent, as real outbreaks have.
        `fit` turns them on for a built-in model.
    """

    parameter: str
    sd: Quantity
    log: bool = True
    trend: Quantity = 0.0
    steps: str = "normal"
    small_jumps: bool = False

    def __post_init__(self) -> None:
        if self.steps not in WALKS:
            raise unknown("kind of steps", self.steps, WALKS)

    def step(self, v: Expr) -> Expr:
        """Turn a standard normal `v` into one of this walk's steps, scaled to a variance of 1."""
        if self.steps != "heavy":
            return v
        growth = ca.exp(_HEAVINESS * v)
        return (growth - 1 / growth) / math.sqrt(2 * math.expm1(2 * _HEAVINESS**2))

    @property
    def state(self) -> str:
        """The name of the state that holds the walk's value, such as beta_t."""
        return f"{self.parameter}_t"
