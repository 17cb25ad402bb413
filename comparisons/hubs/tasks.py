"""The parts of a hub's tasks.json: its modelling tasks, their targets and their kinds of output."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayessir.model import PROXY, is_new
from bayessir.reading import some
from kalman.errors import InputError

_DAYS_IN = {"day": 1, "week": 7}
_ENDS = ("target_end_date", "target_date")
_GIVEN = ("quantile", "median", "mean", "sample")
# The words by which a target's name shows what it counts. The first that match decide.
_WORDS = {"deaths": "death|mortal", "icu": r"\bicu|intensive", "hospital": "hosp|admission"}
_BEDS = r"\bbeds?\b|occupan|census|\bcurrent"
_RELATIVE = {
    "percentage": r"percent|per cent|\bpct|%",
    "proportion": r"\bprop|share|fraction|probabilit",
    "rate": r"\brates?\b|(\bper\b|/)(?! *(day|week|wk))|100 ?k\b|100,?000",
}


def load(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path} ({error}). Give --hub the folder that holds hub-config."
        ) from None
    if not isinstance(found, dict):
        raise InputError(f"{path} holds no JSON object. Restore it from the hub.")
    return found


def required(choice: Mapping[str, Any] | None) -> list[Any]:
    return [value for value in (choice or {}).get("required") or [] if value not in (None, "NA")]


def allowed(choice: Mapping[str, Any] | None) -> list[Any]:
    return required(choice) + [v for v in (choice or {}).get("optional") or [] if v not in (None, "NA")]


def measure_in(text: str) -> str | None:
    """Whether units, or a column's name, speak of a "percentage", a "proportion" or a "rate"."""
    words = text.lower().replace("_", " ")
    return next((measure for measure, form in _RELATIVE.items() if re.search(form, words)), None)


@dataclass(frozen=True)
class Target:
    """An entry of `target_metadata`. `keys` are the values of the task ids that stand for it.

    kind: the kind of stream that its name and units suggest, or None if it is no step-ahead number.
    unit: the days in a step of its horizon, or None if those are neither days nor weeks.
    """

    name: str
    keys: Mapping[str, str]
    units: str
    kind: str | None
    unit: int | None

    @classmethod
    def of(cls, about: Mapping[str, Any]) -> "Target":
        # Before version 4 of the schema, a key's value could be a list of one.
        keys = {
            k: str(v[0] if isinstance(v, list) else v) for k, v in (about.get("target_keys") or {}).items()
        }
        units, kind = str(about.get("target_units", "")), None
        words = f"{about['target_id']} {about.get('target_name', '')}".lower().replace("_", " ")
        numeric = about.get("target_type") in ("continuous", "discrete")
        if numeric and about.get("is_step_ahead") and not re.search(r"\bcum", words):
            kind = next((kind for kind, form in _WORDS.items() if re.search(form, words)), "incidence")
            if re.search(_BEDS, words):
                kind = {"hospital": "hospital-beds", "icu": "icu-beds"}.get(kind, "prevalence")
            kind = PROXY if measure_in(units) else kind
        return cls(str(about["target_id"]), keys, units, kind, _DAYS_IN.get(about.get("time_unit", "")))

    @property
    def names(self) -> list[str]:
        """Hubs' own files call a target by its id, or by the value of its key."""
        return list(dict.fromkeys([self.name, *(self.keys.values() if len(self.keys) == 1 else [])]))

    def takes(self, kind: str) -> bool:
        """Whether data of this kind may be filed as this target, given that the user has named it."""
        if self.kind is None or kind == self.kind:
            return kind == self.kind
        if kind == PROXY:  # such as a concentration, whose units are no count and yet no share
            return not re.search(
                r"count|number|case|admi|hosp|death|visit|people|pat|bed|^$", self.units.lower()
            )
        return is_new(kind) and is_new(self.kind) and "incidence" in (kind, self.kind)


@dataclass(frozen=True, eq=False)
class Task:
    """An entry of `model_tasks`. In `ids`, the round's own id has one value, which is required.

    The `derived` ids follow from the others, as an end date does from the horizon.
    """

    ids: Mapping[str, Any]
    outputs: Mapping[str, Any]
    targets: list[Target]
    derived: Sequence[str] = ()

    @property
    def end_column(self) -> str | None:
        return next((name for name in _ENDS if name in self.ids), None)

    @property
    def horizons(self) -> list[int]:
        return sorted(map(int, allowed(self.ids.get("horizon"))))

    @property
    def required_outputs(self) -> list[str]:
        """From version 4 of the schema an output says so itself. Before, its ids did."""
        return [
            kind
            for kind, own in self.outputs.items()
            if own.get("is_required", own.get("output_type_id_params", {}).get("is_required"))
            or ("is_required" not in own and (own.get("output_type_id") or {}).get("required"))
        ]

    @property
    def is_required(self) -> bool:
        """As in hubValidations: only if an output, and each id that is not derived, has required values."""
        free = [own for name, own in self.ids.items() if allowed(own) and name not in self.derived]
        return bool(self.required_outputs) and all(map(required, free))

    def demands(self, target: Target) -> bool:
        """Whether a file with any rows of this task must have this target."""
        return all(value in map(str, required(self.ids[name])) for name, value in target.keys.items())

    def written(self, samples: bool) -> list[str]:
        """The required kinds of output, quantiles or else the first that we give, and samples if asked."""
        offered = [kind for kind in _GIVEN if kind in self.outputs]
        asked = ["sample"] if samples and "sample" in offered else []
        return list(dict.fromkeys([*self.required_outputs, *offered[:1], *asked]))

    def obstacle(self, target: Target) -> str | None:
        """Why we cannot give this target in this task."""
        if lacking := [kind for kind in self.written(False) or self.outputs if kind not in _GIVEN]:
            return f"For {target.name!r} the hub asks for the output {lacking[0]!r}; we give {some(_GIVEN)}."
        if target.kind is None:
            return (
                f"The hub's {target.name!r} is no number for each day or week ahead. We give no peaks, "
                "categories or running totals."
            )
        if target.unit is None or not self.horizons:
            return f"The hub's {target.name!r} has no `horizon` in days or weeks, and we give no other kind."
        return None
