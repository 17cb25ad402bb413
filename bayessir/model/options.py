"""The options of the built-in models, each declared once: its default, its check, its flag and its key in a
study file. Importing them is free, so the command line can list them at once."""

import argparse
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bayessir.model.diseases import DISEASES
from bayessir.model.kinds import LIKELIHOODS, TRANSMISSIONS, WALKS
from kalman.errors import expect, unknown

if TYPE_CHECKING:
    from bayessir.model.parts import Stream

_SWITCH = argparse.BooleanOptionalAction


def _option(
    default: Any = None,
    *,
    must_be: tuple[Any, str] | None = None,
    in_file: str | None = None,
    flags: Sequence[str] = (),
    **flag: Any,
) -> Any:
    """`must_be` is a type and its name in words, and `in_file` what a study file gives for the option.

    `flag` has the arguments of argparse's `add_argument`, and `flags` the names, if not the option's own.
    """
    metadata = {"must_be": must_be, "in_file": in_file, "flags": flags, "flag": flag}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Told:
    """What a user can tell both a built-in model and `forecast`. None leaves the choice open."""

    disease: str | None = _option(
        in_file="text", metavar="NAME", help=f"a published generation time and delays: {', '.join(DISEASES)}"
    )
    generation_time: Any = _option(
        in_file="[mean, sd]",
        flags=("--generation-time", "--serial-interval"),
        metavar="MEAN,SD",
        help="days from one infection to the next",
    )
    delay: Any = _option(
        in_file="[mean, sd], or a table of those by stream",
        action="append",
        metavar="[KIND=]MEAN,SD",
        help="days from infection to the date in the file; 0,0 for none; repeatable",
    )
    immune: Any = _option(
        in_file="a number, or a prior in quotes",
        metavar="SHARE",
        help="the share that is immune at the start: a number or a prior",
    )
    likelihood: str | None = _option(
        in_file="text",
        choices=LIKELIHOODS,
        help="default: negbin; normal for beds; lognormal for a proxy; binomial with --tested",
    )
    weekday: bool | None = _option(
        in_file="true or false",
        action=_SWITCH,
        help="a weekday effect; default: on for four weeks or more of dated daily new counts",
    )
    outliers: bool | None = _option(
        in_file="true or false",
        action=_SWITCH,
        help="allow for gross errors in the reports; default: on but for prevalence, recovered and antibody",
    )
    season: bool | None = _option(
        must_be=(bool | None, "True or False"), action=_SWITCH, help="transmission follows the time of year"
    )

    def __post_init__(self) -> None:
        for declared in dataclasses.fields(self):
            if must_be := declared.metadata.get("must_be"):
                expect(declared.name, getattr(self, declared.name), *must_be)

    def told(self) -> dict[str, Any]:
        """The options that `Told` declares, by name."""
        return {declared.name: getattr(self, declared.name) for declared in dataclasses.fields(Told)}


@dataclass(frozen=True, kw_only=True)
class Options(Told):
    """The options of a built-in model, which `bayessir.sir` describes."""

    observe: "str | Stream | Sequence[str | Stream]" = _option("prevalence", in_file="a list")
    transmission: str = _option("constant", in_file="text", choices=TRANSMISSIONS, help="default: {usual}")
    walk: str | None = _option(
        in_file="text",
        choices=WALKS,
        help="the steps of varying transmission; default: jumps, which allows abrupt changes",
    )
    covariates: str | Sequence[str] = _option(
        (),
        must_be=(str | list | tuple, "a list of the names of columns"),
        flags=("--covariate",),
        action="append",
        metavar="COLUMN",
        help="a known input that moves transmission, such as the weather; repeatable",
    )
    noise: str | None = _option(in_file="text")
    integrator: str | None = _option(in_file="text")
    steps: int | None = _option(in_file="a whole number")
    small_jumps: bool = False
    contacts: Any = None
    commuting: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transmission not in TRANSMISSIONS:
            raise unknown("transmission", self.transmission, TRANSMISSIONS)

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> tuple["Options", dict[str, Any]]:
        """The options among these keywords, and the rest, which name parameters."""
        names = {declared.name for declared in dataclasses.fields(cls)}
        rest = {name: value for name, value in keywords.items() if name not in names}
        return cls(**{name: value for name, value in keywords.items() if name in names}), rest


def declared(part: str) -> dict[str, Any]:
    """One part of each option's declaration, such as "in_file", for the options that have it."""
    return {own.name: own.metadata[part] for own in dataclasses.fields(Options) if own.metadata.get(part)}
