"""A model of one population, repeated for age groups or regions that mix.

Each group has its own compartments, streams and starting numbers, named like I[young]. Rates are shared.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy

from bayessir.model.definition import Model
from bayessir.model.parts import Flow, Quantity, Stream, evaluate, in_group
from bayessir.model.priors import log_normal
from kalman.batch import as_floats
from kalman.engine.graph import column
from kalman.errors import InputError
from kalman.model import Named

MOST_GROUPS = 32
_OWN_PARAMETERS = ("N", "i0", "removed0")
# On the log scale an empty compartment cannot be filled, so a group starts with this many days' imports.
_LEAST_IMPORTS = 0.25


def _square(name: str, given: Any, groups: list[str]) -> np.ndarray:
    if hasattr(given, "columns") and set(map(str, given.index)) == set(map(str, given.columns)) == set(
        groups
    ):
        given = given.rename(index=str, columns=str).loc[groups, groups]
    elif hasattr(given, "columns") and not all(isinstance(label, int) for label in given.columns):
        raise InputError(f"The rows and columns of `{name}` must be named like the groups, {groups}.")
    matrix = as_floats(name, given)
    if matrix.shape != (len(groups),) * 2 or not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise InputError(
            f"`{name}` has shape {matrix.shape}, or a value that is negative or missing. Give {len(groups)} "
            f"rows of {len(groups)} numbers, 0 or more, in the order of the groups."
        )
    if not matrix.any(axis=1).all():
        empty = groups[int(matrix.any(axis=1).argmin())]
        raise InputError(
            f"The row of {empty!r} in `{name}` is all zeros. Give its own group's share at least."
        )
    return matrix


def mixing_of(sizes: Mapping[str, float], contacts: Any, commuting: Any) -> np.ndarray:
    """The mixing matrix C, such that the force of infection on group i is beta Σ C[i, j] I[j] / N[j].

    Its spectral radius is 1, so beta means what it does in one population, and R0 is still beta / gamma.
    """
    if (contacts is None) == (commuting is None):
        raise InputError("Populations by group need to be told how they mix. Give `contacts` or `commuting`.")
    if commuting is None:
        matrix = _square("contacts", contacts, list(sizes))
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        # A stored model's matrix is scaled already, and must come back with the same bits.
        return matrix if math.isclose(radius, 1) else matrix / radius
    shares, people = _square("commuting", commuting, list(sizes)), np.array(list(sizes.values()))
    shares = shares / shares.sum(axis=1, keepdims=True)
    present = np.maximum(people @ shares, 1e-300)
    return (shares / present) @ shares.T * people


class _Seen(Named):
    """The model's names, with some standing for others."""

    def __init__(self, names: Named, others: Mapping[str, Any]) -> None:
        self._names, self._others = names, others

    def __getitem__(self, key: int | str) -> Any:
        return evaluate(self._others[str(key)], self._names) if key in self._others else self._names[key]


@dataclass(frozen=True, eq=False)
class Within:
    """A quantity of the one-population model, as a group or the whole sees it."""

    quantity: Quantity
    others: Mapping[str, Any]

    def __call__(self, names: Named) -> Any:
        return evaluate(self.quantity, _Seen(names, self.others))


# Models that a release pickled refer to this name.
_Within = Within


@dataclass(frozen=True, eq=False)
class _Mixing:
    groups: tuple[str, ...]
    matrix: np.ndarray
    row: int = 0
    # Each group's people who transmit. Without it, they are its I.
    transmitting: tuple[Quantity, ...] = ()

    def _each(self, names: Named, name: str) -> Any:
        return column(names[in_group(name, group)] for group in self.groups)

    def _infectious(self, names: Named) -> Any:
        if not self.transmitting:
            return self._each(names, "I")
        return column(evaluate(quantity, names) for quantity in self.transmitting)

    def _met(self, names: Named, infectious: Any, matrix: np.ndarray) -> Any:
        return ca.sparsify(ca.DM(matrix)) @ (infectious / self._each(names, "N"))

    def contact(self, names: Named) -> Any:
        """The share of this group's contacts that are infectious."""
        return self._met(names, self._infectious(names), self.matrix[[self.row]])

    def seed(self, names: Named) -> Any:
        seeds, abroad = self._each(names, "i0"), self.matrix * (1 - np.eye(len(self.groups)))
        distances = scipy.sparse.csgraph.shortest_path(abroad > 0, unweighted=True)
        for _ in range(int(distances[np.isfinite(distances)].max())):
            imports = names.beta * self._each(names, "N") * self._met(names, seeds, abroad)
            seeds = ca.fmax(seeds, _LEAST_IMPORTS * imports)
        return seeds[self.row]

    def susceptible(self, names: Named) -> Any:
        """The S for which one population would have as many infections for each infectious person."""
        infectious = self._infectious(names)
        met = ca.dot(self._each(names, "S"), self._met(names, infectious, self.matrix))
        return names.N * met / (ca.sum1(infectious) + 1e-30)


def _flow_in(flow: Flow, group: str, own: Mapping[str, Any], mixing: _Mixing) -> Flow:
    return dataclasses.replace(
        flow,
        source=flow.source and in_group(flow.source, group),
        target=flow.target and in_group(flow.target, group),
        rate=Within(flow.rate, own),
        sd=Within(flow.sd, own),
        contact=mixing.contact if flow.source == "S" else Within(flow.contact, own),
    )


def _stream_in(stream: Stream, group: str, own: Mapping[str, Any]) -> Stream:
    level = own.get(stream.level) if isinstance(stream.level, str) else None
    return dataclasses.replace(
        stream,
        name=in_group(stream.name, group),
        level=level or (None if stream.level is None else Within(stream.level, own)),
        flow=stream.flow and (in_group(str(stream.flow[0]), group), in_group(stream.flow[1], group)),
        group=group,
    )


def in_groups(model: Model, sizes: Mapping[str, float], matrix: np.ndarray, transmitting: Quantity) -> Model:
    """Repeat a built-in model for groups of these `sizes`, which infect each other by the mixing `matrix`.

    `model` describes the whole population and still has its default priors. `transmitting` gives its number
    of people who transmit.
    """
    groups, local = tuple(sizes), (*model.compartments, *model.totals, *_OWN_PARAMETERS)
    names = {group: {name: in_group(name, group) for name in local} for group in groups}
    whole = _Mixing(groups, matrix, transmitting=tuple(Within(transmitting, own) for own in names.values()))
    compartments: dict[str, Any] = {}
    flows, ranges = [], dict(model.ranges)
    replaced = {*_OWN_PARAMETERS[1:], *(name for stream in model.streams for name in stream.by_group)}
    parameters = {name: value for name, value in model.parameters.items() if name not in replaced}
    for row, (group, size) in enumerate(sizes.items()):
        mixing, own = dataclasses.replace(whole, row=row), names[group]
        compartments |= {
            own[name]: None if first is None else Within(first, own | {"i0": mixing.seed})
            for name, first in model.compartments.items()
        }
        flows += [_flow_in(flow, group, own, mixing) for flow in model.flows]
        parameters |= {in_group(k, group): value for k, value in model.parameters.items() if k in replaced}
        parameters |= {own["N"]: size, own["i0"]: log_normal(max(size / 1e4, min(1, size / 10)), 2)}
        ranges |= {own[name]: (0, size) for name in _OWN_PARAMETERS}
        ranges[own["N"]] = (size, math.nextafter(size, math.inf))
    streams = [_stream_in(stream, group, names[group]) for stream in model.streams for group in groups]
    pooled = {"S": whole.susceptible}
    return dataclasses.replace(
        model,
        compartments=compartments,
        flows=flows,
        streams=streams,
        parameters=parameters,
        groups=groups,
        totals={
            own[k]: [own[part] for part in parts]
            for own in names.values()
            for k, parts in model.totals.items()
        },
        walks=[dataclasses.replace(walk, trend=Within(walk.trend, pooled)) for walk in model.walks],
        derived={name: Within(quantity, pooled) for name, quantity in model.derived.items()},
        ranges=ranges,
        _defaults=frozenset(parameters),
    )
