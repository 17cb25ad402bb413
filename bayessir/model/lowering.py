"""From compartments and flows to x' = f(x, theta, v), y ~ p(h(x, theta))."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca

from bayessir.model import movement, streams
from bayessir.model.parts import Stream, evaluate, in_group, without_group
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
    names = ["day", "weekday"]
    names += [stream.own("restart") for stream in model.streams if stream.name in model._summed]
    names += [stream.own("tested") for stream in model.streams if stream.family.tested]
    names += [stream.own("lasting") for stream in model.streams if stream.outliers]
    awaited = [stream for stream in model.streams if stream.name in model._incomplete]
    return [*names, *(stream.own(role) for stream in awaited for role in ("share", "doubt")), *model.inputs]


class Lowering:
    """The state vector holds compartments, auxiliaries, tallies, walks and the streams' own states.

    With "rk4", whatever feeds a flow or a stream is held as its logarithm: exponential growth is then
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
        self.states = [*self.held, *model.auxiliaries, *model.tallies, *walks, *hidden]
        self.logged = {walk.state for walk in model.walks if walk.log}
        if model.integrator == "rk4":
            self.logged |= {str(flow.source) for flow in model.flows if flow.source in self.held} | set(
                hidden
            )
        self.noises: list[Any] = [k for k, flow in enumerate(model.flows) if flow.noise != "none"]
        if model.process_covariance:
            self.noises = [("covariance", name) for name in self.held]
        self.noises += [*model.walks, *model.disturbances, *(s for s in model.streams if s.stay)]
        self.whole = [k for k, flow in enumerate(model.flows) if flow.whole]
        self.jumps = len(self.whole)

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
            exact=self if self.model.integrator == "euler" else None,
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
        return Named(names | dict(values))

    def _read(self, x: Named) -> dict[str, Any]:
        return self._decode({name: x[name] for name in self.states})

    def _flow_noise(self, v: Sequence[Any]) -> list[Any]:
        return [v[self.noises.index(k)] if k in self.noises else 0 for k in range(len(self.model.flows))]

    def _signal(self, stream: Stream, names: Named, amounts: Sequence[Any]) -> Any:
        if stream.flow is None:
            return evaluate(stream.level or 0.0, names)
        routes = zip(self.model.flows, amounts, strict=True)
        return sum(people for flow, people in routes if (flow.source, flow.target) == tuple(stream.flow))

    def initial(self, theta: Named) -> list[Any]:
        model = self.model
        first = {name: model.compartments[name] or 0.0 for name in self.held}
        first |= {name: pair[0] for name, pair in {**model.auxiliaries, **model.tallies}.items()}
        values = {name: evaluate(size, theta) for name, size in first.items()}
        values |= {walk.state: theta[walk.parameter] for walk in model.walks}
        names = self._names(values, theta, None)
        amounts = [movement.amount(flow, names, 0) for flow in model.flows]
        for stream in model.streams:
            signal = self._signal(stream, names, amounts)
            growth = self._growth(stream, values, theta)
            values |= streams.first_values(stream, names, signal, growth, model.integrator == "rk4")
        return [self._encode(name, values[name]) for name in self.states]

    def _growth(self, stream: Stream, values: Values, theta: Named) -> Any:
        """The relative growth of the stream's signal, per day, at these values."""
        sizes = {name: symbol(1) for name in self.held}
        names = self._names({**values, **sizes}, theta, None)
        amounts = [movement.amount(flow, names, 0) for flow in self.model.flows]
        net = movement.moved(dict.fromkeys(self.held, 0), self.model.flows, amounts)
        signal = ca.SX(self._signal(stream, names, amounts))
        held = column(sizes.values())
        growth = ca.jtimes(signal, held, column(net.values())) / (signal + _LEAST_PEOPLE)
        return ca.substitute(growth, held, column(values[name] for name in self.held))

    def transition(self, x: Named, theta: Named, v: Sequence[Any], u: Named) -> list[Any]:
        model, values = self.model, self._read(x)
        names = self._names(values, theta, u)
        if model.integrator == "rk4":
            held, amounts = self._integrate(x, theta, v, u)
        else:
            people = [*self.held, *self.rest, *model.auxiliaries]
            softened = {name: movement.soft_positive(names[name]) for name in people}
            positive = self._names(values | softened, theta, u)
            amounts = movement.gaussian_amounts(model.flows, names, positive, self._flow_noise(v))
            held = movement.moved({name: values[name] for name in self.held}, model.flows, amounts)
            if model.process_covariance:
                L, d, _ = factorise(ca.blockcat(model.process_covariance(positive)))
                errors = L @ (ca.sqrt(d + 1e-30) * column(v[: len(self.held)]))
                held = {name: held[name] + errors[k] for k, name in enumerate(self.held)}
        return self._complete(x, theta, v, u, held, amounts)

    def _integrate(self, x: Named, theta: Named, v: Sequence[Any], u: Named) -> tuple[Values, list[Any]]:
        """The held compartments after a day, as the state holds them, and each flow's total."""
        flows, values, count = self.model.flows, self._read(x), len(self.held)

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
        end = ca.vertsplit(movement.runge_kutta(slope, start, self.model.steps))
        return dict(zip(self.held, end, strict=False)), end[count:]

    def _complete(
        self, x: Named, theta: Named, v: Sequence[Any], u: Named, held: Values, amounts: Sequence[Any]
    ) -> list[Any]:
        """The whole next state, given the compartments and the day's flows."""
        model, values = self.model, self._read(x)
        names, following = self._names(values, theta, u), dict(held)
        following |= {name: evaluate(update, names) for name, (_, update) in model.auxiliaries.items()}
        for name, (_, target) in model.tallies.items():
            arrivals = (
                people for flow, people in zip(model.flows, amounts, strict=True) if flow.target == target
            )
            following[name] = values[name] + sum(arrivals)
        for walk in model.walks:
            step = evaluate(walk.trend, names) + evaluate(walk.sd, names) * walk.step(
                v[self.noises.index(walk)]
            )
            following[walk.state] = x[walk.state] + step
        tomorrow = self._names(self._decode(following), theta, u)
        for stream in model.streams:
            signal = self._signal(stream, tomorrow, amounts)
            chance = v[self.noises.index(stream)] if stream.stay else 0
            advanced = streams.advance(stream, stream.name in model._summed, names, signal, chance)
            following |= {name: self._encode(name, value) for name, value in advanced.items()}
        for name, sd in model.disturbances.items():
            following[name] = Named(following)[name] + evaluate(sd, names) * v[self.noises.index(name)]
        return [following[name] for name in self.states]

    def observation(self, x: Named, theta: Named, u: Named) -> list[Family]:
        names = self._names(self._read(x), theta, u)
        model, signed = self.model, self.model.integrator == "euler"
        return [
            streams.distribution(s, s.name in model._summed, names, signed, s.name in model._incomplete)
            for s in model.streams
        ]

    def derived(self, x: Named, theta: Named, u: Named) -> dict[str, Any]:
        model, names = self.model, self._names(self._read(x), theta, u)
        shown = [
            *model.compartments,
            *model.auxiliaries,
            *model.tallies,
            *(walk.state for walk in model.walks),
        ]
        return {name: names[name] for name in shown} | {
            k: evaluate(q, names) for k, q in model.derived.items()
        }

    def laws(self, x: Named, theta: Named, v: Any, u: Named, counts: Any) -> list[tuple[Any, Any]]:
        names = self._names(self._read(x), theta, u)
        return movement.laws(self.model.flows, names, dict(zip(self.whole, counts, strict=True)))

    def apply(self, x: Named, theta: Named, v: Any, u: Named, counts: Any) -> list[Any]:
        """The simulator's step: whole people where the flows say so, and no compartment below zero."""
        model, names = self.model, self._names(self._read(x), theta, u)
        drawn = dict(zip(self.whole, counts, strict=True))
        noise = self._flow_noise(v)
        amounts = [drawn.get(k, movement.amount(flow, names, noise[k])) for k, flow in enumerate(model.flows)]
        amounts = movement.limited({name: names[name] for name in model.compartments}, model.flows, amounts)
        held = movement.moved({name: names[name] for name in self.held}, model.flows, amounts)
        following = zip(self.states, self._complete(x, theta, v, u, held, amounts), strict=True)
        return [ca.fmax(value, 0) if name in self.held else value for name, value in following]
