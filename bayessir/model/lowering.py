"""Turns compartments and flows into a state-space model, x' = f(x, theta, v) and y ~ p(h(x, theta))."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca

from bayessir.model import movement, reporting, streams
from bayessir.model.euler_multinomial import After, EulerMultinomial
from bayessir.model.forcing import TIME_OF_YEAR
from bayessir.model.parts import JUMP, Flow, Stream, evaluate, in_group, without_group
from kalman.engine.algebra import factorise
from kalman.engine.graph import column, symbol
from kalman.families import Family
from kalman.model import Named, StateSpaceModel

if TYPE_CHECKING:
    from bayessir.model.definition import Model

Values = Mapping[str, Any]

# In people: far below anything observable, and enough to keep the logarithm of an empty state finite.
_LEAST_PEOPLE = 1e-30


def input_names(model: "Model") -> list[str]:
    """The names of the state-space model's inputs, in order: those that the data need, then the user's."""
    names = ["day", "weekday"]
    names += [stream.own("restart") for stream in model.streams if stream.name in model._summed]
    names += [stream.own("tested") for stream in model.streams if stream.family.tested]
    names += [stream.own("lasting") for stream in model.streams if stream.outliers]
    names += [stream.own("imports") for stream in model.streams if stream.name in model._imported]
    names += [JUMP] * bool(model.jumping)
    names += dict.fromkeys(name for stream in model.streams for name in reporting.input_names(stream))
    names += [stream.own("limit") for stream in model.streams if stream.name in model._censored]
    awaited = [stream for stream in model.streams if stream.name in model._incomplete]
    names += [stream.own(role) for stream in awaited for role in ("share", "doubt")]
    return [*names, *model.inputs, *inputs_ahead(model).values()]


def inputs_ahead(model: "Model") -> dict[str, str]:
    """For each of the user's inputs that a step reads from its last day, the input that holds that value."""
    return {
        name: f"{name} (next day)" for name in model.inputs if model._inputs_ahead and name != TIME_OF_YEAR
    }


def _arriving(stream: Stream, names: Named) -> Any:
    """The imported infections a day, taking the same share of them to be reported as of local ones."""
    return names[stream.own("imports")] / (names[stream.own("fraction")] if stream.partial else 1)


def _imports(model: "Model", stream: Stream) -> Flow:
    """The flow of people infected elsewhere. They go on as others do, but the stream does not count them."""
    own = next(flow for flow in model.flows if model.counts(stream, flow))
    rate, noise = functools.partial(_arriving, stream), "poisson" if model.multinomial else "none"
    return Flow(own.source, own.target, rate, pool=1.0, noise=noise, counted=False)


class Lowering:
    """Translates a `Model` into the functions of a `kalman.StateSpaceModel`.

    The state vector holds compartments, auxiliaries, tallies, walks and the streams' own states. With "rk4"
    or "daily", whatever feeds a flow or a stream is held as its logarithm: exponential growth is then
    integrated exactly, and no estimate can go negative.
    """

    def __init__(self, model: "Model") -> None:
        self.model = model
        self.held = [name for name, size in model.compartments.items() if size is not None]
        self.rest = [name for name in model.compartments if name not in self.held]
        hidden = [
            name for stream in model.streams for name in streams.states(stream, stream.name in model._summed)
        ]
        walks = [walk.state for walk in model.walks]
        self.states = [*self.held, *model.auxiliaries, *model.tallies, *walks, *hidden, *self.unsteady]
        self.logged = {walk.state for walk in model.walks if walk.log}
        if model.on_log_scale:
            self.logged |= {*hidden, *(str(flow.source) for flow in self.flows if flow.source in self.held)}
        self.noises: list[Any] = [k for k, flow in enumerate(self.flows) if flow.noise != "none"]
        if model.process_covariance:
            self.noises = [("covariance", name) for name in self.held]
        self.noises += [
            *model.walks,
            *model.disturbances,
            *(s for s in model.streams if s.stay),
            *self.unsteady,
        ]
        self.whole = [k for k, flow in enumerate(self.flows) if flow.whole]
        self.jumps = self.multinomial.jumps if self.multinomial else len(self.whole)

    @functools.cached_property
    def unsteady(self) -> dict[str, Stream]:
        """The states that hold a level of reporting. The groups of one kind of stream share theirs."""
        return {stream.own("reporting"): stream for stream in self.model.streams if stream.unsteady}

    @functools.cached_property
    def flows(self) -> list[Flow]:
        """The model's flows, and one more for each stream that has imported cases."""
        model = self.model
        return [*model.flows, *(_imports(model, s) for s in model.streams if s.name in model._imported)]

    @functools.cached_property
    def multinomial(self) -> EulerMultinomial | None:
        """The model's Euler-multinomial steps, or None with any other integrator."""
        return EulerMultinomial(self.flows, self.steps) if self.model.multinomial else None

    @property
    def steps(self) -> int:
        return self.model.steps_a_day

    def state_space(self) -> StateSpaceModel:
        return StateSpaceModel(
            states=self.states,
            transition=self.transition,
            observation=self.observation,
            parameters=list(self.model.parameters),
            noises=len(self.noises),
            inputs=input_names(self.model),
            initial=self.initial,
            derived=self.derived,
            exact=None if self.model.on_log_scale else self,
        )

    def _encode(self, name: str, value: Any) -> Any:
        return ca.log(value + _LEAST_PEOPLE) if name in self.logged else value

    def _decode(self, x: Values) -> dict[str, Any]:
        return {name: ca.exp(value) if name in self.logged else value for name, value in x.items()}

    def _names(self, values: Values, theta: Named, u: Named | None) -> Named:
        """All that a rate may refer to. A walking parameter's name means its current value."""
        names = {name: theta[name] for name in self.model.parameters}
        names |= {name: u[name] if u else 0 for name in input_names(self.model)}
        names |= {walk.parameter: values[walk.state] for walk in self.model.walks}
        for name, group in zip(self.rest, [*self.model.groups, None], strict=False):
            own = [k for k in self.held if group is None or k == in_group(without_group(k), group)]
            names[name] = theta[in_group("N", group)] - sum(values[held] for held in own)
        names |= values
        return Named(
            names | {name: sum(names[k] for k in parts) for name, parts in self.model.totals.items()}
        )

    def _of_step(self, u: Named) -> Named:
        """The inputs as the step to the next day reads them."""
        ahead = inputs_ahead(self.model)
        return Named({name: u[ahead.get(name, name)] for name in input_names(self.model)})

    def _read(self, x: Named) -> dict[str, Any]:
        return self._decode({name: x[name] for name in self.states})

    def _flow_noise(self, v: Sequence[Any]) -> list[Any]:
        return [v[self.noises.index(k)] if k in self.noises else 0 for k in range(len(self.flows))]

    def _signal(self, stream: Stream, names: Named, amounts: Sequence[Any]) -> Any:
        if stream.flow is None:
            return evaluate(stream.level or 0.0, names)
        routes = zip(self.flows, amounts, strict=True)
        return sum(people for flow, people in routes if self.model.counts(stream, flow))

    def initial(self, theta: Named) -> list[Any]:
        """The state vector on the first day."""
        model = self.model
        first = {name: model.compartments[name] or 0.0 for name in self.held}
        first |= {name: pair[0] for name, pair in {**model.auxiliaries, **model.tallies}.items()}
        values = {name: evaluate(size, theta) for name, size in first.items()}
        values |= {walk.state: theta[walk.parameter] for walk in model.walks}
        values |= dict.fromkeys(self.unsteady, 0.0)
        names = self._names(values, theta, None)
        amounts = self._steady_amounts(names)
        for stream in model.streams:
            signal = self._signal(stream, names, amounts)
            growth = self._growth(stream, values, theta)
            values |= streams.first_values(stream, names, signal, growth, model.integrator == "rk4")
        return [self._encode(name, values[name]) for name in self.states]

    def _steady_amounts(self, names: Named) -> list[Any]:
        """The people who take each flow in a day, without noise."""
        if self.model.integrator == "daily":
            return self._by_hazards(names, [0] * len(self.flows))
        return [movement.amount(flow, names, 0) for flow in self.flows]

    def _by_hazards(self, names: Named, noise: Sequence[Any]) -> list[Any]:
        """A day's flows, where those out of one compartment compete for its people, and cannot empty it."""
        wanted = [movement.amount(flow, names, v) for flow, v in zip(self.flows, noise, strict=True)]
        amounts = []
        for flow, people in zip(self.flows, wanted, strict=True):
            if flow.source is not None:
                rivals = zip(self.flows, wanted, strict=True)
                hazard = sum(own for rival, own in rivals if rival.source == flow.source) / (
                    names[flow.source] + _LEAST_PEOPLE
                )
                people = people * -ca.expm1(-(hazard + 1e-12)) / (hazard + 1e-12)
            amounts.append(people)
        return amounts

    def _growth(self, stream: Stream, values: Values, theta: Named) -> Any:
        """The relative growth of the stream's signal, per day, at these values."""
        sizes = {name: symbol(1) for name in self.held}
        names = self._names({**values, **sizes}, theta, None)
        amounts = self._steady_amounts(names)
        net = movement.moved(dict.fromkeys(self.held, 0), self.flows, amounts)
        signal = ca.SX(self._signal(stream, names, amounts))
        held = column(sizes.values())
        growth = ca.jtimes(signal, held, column(net.values())) / (signal + _LEAST_PEOPLE)
        if self.model.integrator == "daily":
            growth = ca.log1p(ca.fmax(growth, -0.5))
        return ca.substitute(growth, held, column(values[name] for name in self.held))

    def transition(self, x: Named, theta: Named, v: Sequence[Any], u: Named) -> list[Any]:
        """The next day's state vector, driven by the standard normal noises `v`."""
        model, values, u = self.model, self._read(x), self._of_step(u)
        names = self._names(values, theta, u)
        if model.integrator == "rk4":
            held, amounts = self._integrate(x, theta, v, u)
        elif model.integrator == "daily":
            held, amounts = self._daily(x, theta, v, u)
        elif self.multinomial:
            plain, soft = (self._after(values, theta, u, softened) for softened in (False, True))
            amounts = self.multinomial.gaussian_amounts(plain, soft, self._flow_noise(v))
            held = movement.moved({name: values[name] for name in self.held}, self.flows, amounts)
        else:
            people = [*self.held, *self.rest, *model.auxiliaries]
            softened = {name: movement.soft_positive(names[name]) for name in people}
            positive = self._names(values | softened, theta, u)
            amounts = movement.gaussian_amounts(self.flows, names, positive, self._flow_noise(v))
            held = movement.moved({name: values[name] for name in self.held}, self.flows, amounts)
            if model.process_covariance:
                L, d, _ = factorise(ca.blockcat(model.process_covariance(positive)))
                errors = L @ (ca.sqrt(d + 1e-30) * column(v[: len(self.held)]))
                held = {name: held[name] + errors[k] for k, name in enumerate(self.held)}
        return self._complete(x, theta, v, u, held, amounts)

    def _after(self, values: Values, theta: Named, u: Named, softened: bool = False) -> After:
        """The names within a day that began at `values`. If `softened`, no compartment is below zero."""
        names = self._names(values, theta, u)

        def after(amounts: Sequence[Any]) -> Named:
            sizes = movement.moved({k: names[k] for k in self.model.compartments}, self.flows, amounts)
            sizes = {name: movement.soft_positive(size) if softened else size for name, size in sizes.items()}
            return self._names({**values, **sizes}, theta, u)

        return after

    def _integrate(self, x: Named, theta: Named, v: Sequence[Any], u: Named) -> tuple[Values, list[Any]]:
        """The held compartments after a day, as the state holds them, and each flow's total."""
        flows, values, count = self.flows, self._read(x), len(self.held)

        def slope(z: Any) -> Any:
            now = self._decode({name: z[k] for k, name in enumerate(self.held)})
            names = self._names(values | now, theta, u)
            rates = [
                movement.amount(*pair)
                for pair in zip(flows, [names] * len(flows), self._flow_noise(v), strict=True)
            ]
            net = movement.moved(dict.fromkeys(self.held, 0), flows, rates)
            return column([*(net[k] / now[k] if k in self.logged else net[k] for k in self.held), *rates])

        start = column([*(x[name] for name in self.held), *[0] * len(flows)])
        end = ca.vertsplit(movement.runge_kutta(slope, start, self.steps))
        return dict(zip(self.held, end, strict=False)), end[count:]

    def _daily(self, x: Named, theta: Named, v: Sequence[Any], u: Named) -> tuple[Values, list[Any]]:
        """Like `_integrate`, but in one step. The rates use each walk's value at noon, between two days'."""
        values = self._read(x)
        walked = self._walked(x, self._names(values, theta, u), v)
        noon = self._decode({name: (x[name] + later) / 2 for name, later in walked.items()})
        amounts = self._by_hazards(self._names(values | noon, theta, u), self._flow_noise(v))
        held = movement.moved({name: values[name] for name in self.held}, self.flows, amounts)
        # Rounding may take the last of a compartment that is all but empty.
        least = {name: 1e-9 * values[name] for name in self.held}
        return {name: self._encode(name, ca.fmax(held[name], least[name])) for name in held}, amounts

    def _walked(self, x: Named, names: Named, v: Sequence[Any]) -> dict[str, Any]:
        """Each walk's next value, as the state holds it."""
        following = {}
        for walk in self.model.walks:
            sd = evaluate(walk.sd, names)
            if walk.steps == "jumps":
                sd = ca.sqrt(sd**2 + names[JUMP] * names.jump_size**2 + 1e-30)
            step = evaluate(walk.trend, names) + sd * walk.step(v[self.noises.index(walk)])
            following[walk.state] = x[walk.state] + step
        return following

    def _complete(
        self, x: Named, theta: Named, v: Sequence[Any], u: Named, held: Values, amounts: Sequence[Any]
    ) -> list[Any]:
        """The whole next state, given the compartments and the day's flows."""
        model, values = self.model, self._read(x)
        names, following = self._names(values, theta, u), dict(held)
        following |= {name: evaluate(update, names) for name, (_, update) in model.auxiliaries.items()}
        for name, (_, target) in model.tallies.items():
            arrivals = (
                people for flow, people in zip(self.flows, amounts, strict=True) if flow.target == target
            )
            following[name] = values[name] + sum(arrivals)
        following |= self._walked(x, names, v)
        tomorrow = self._names(self._decode(following), theta, u)
        for stream in model.streams:
            signal = self._signal(stream, tomorrow, amounts)
            chance = v[self.noises.index(stream)] if stream.stay else 0
            advanced = streams.advance(stream, stream.name in model._summed, names, signal, chance)
            following |= {name: self._encode(name, value) for name, value in advanced.items()}
        for name, stream in self.unsteady.items():
            following[name] = reporting.next_level(stream, names, v[self.noises.index(name)])
        for name, sd in model.disturbances.items():
            following[name] = Named(following)[name] + evaluate(sd, names) * v[self.noises.index(name)]
        return [following[name] for name in self.states]

    def observation(self, x: Named, theta: Named, u: Named) -> list[Family]:
        """The distribution of each stream's report, given the state."""
        names = self._names(self._read(x), theta, u)
        model, signed = self.model, not self.model.on_log_scale
        return [
            streams.distribution(
                s,
                s.name in model._summed,
                names,
                signed,
                s.name in model._incomplete,
                s.name in model._censored,
            )
            for s in model.streams
        ]

    def derived(self, x: Named, theta: Named, u: Named) -> dict[str, Any]:
        """The quantities that are reported over time, by name, in their own units and not as logarithms."""
        model, names = self.model, self._names(self._read(x), theta, u)
        shown = [
            *model.people,
            *model.auxiliaries,
            *model.tallies,
            *(walk.state for walk in model.walks),
        ]
        return {name: names[name] for name in shown} | {
            k: evaluate(q, names) for k, q in model.derived.items()
        }

    def laws(self, x: Named, theta: Named, v: Any, u: Named, counts: Any) -> list[tuple[Any, Any]]:
        """The distribution of each whole-people draw of a step, as `kalman.model.Exact.laws` describes."""
        u = self._of_step(u)
        if self.multinomial:
            return self.multinomial.laws(self._after(self._read(x), theta, u), counts)
        names = self._names(self._read(x), theta, u)
        return movement.laws(self.flows, names, dict(zip(self.whole, counts, strict=True)))

    def apply(self, x: Named, theta: Named, v: Any, u: Named, counts: Any) -> list[Any]:
        """The simulator's step: whole people where the flows say so, and no compartment below zero."""
        u = self._of_step(u)
        model, names = self.model, self._names(self._read(x), theta, u)
        if self.multinomial:
            amounts = self.multinomial.amounts(counts)
        else:
            drawn, noise = dict(zip(self.whole, counts, strict=True)), self._flow_noise(v)
            amounts = [
                drawn.get(k, movement.amount(flow, names, noise[k])) for k, flow in enumerate(self.flows)
            ]
            amounts = movement.limited(
                {name: names[name] for name in model.compartments}, self.flows, amounts
            )
        held = movement.moved({name: names[name] for name in self.held}, self.flows, amounts)
        following = zip(self.states, self._complete(x, theta, v, u, held, amounts), strict=True)
        return [ca.fmax(value, 0) if name in self.held else value for name, value in following]
