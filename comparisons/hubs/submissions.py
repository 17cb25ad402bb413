"""A round's file: which cells it has, and their values."""

import dataclasses
import datetime
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayessir.forecasting import MOST_SAMPLES, SAMPLES, Choices
from bayessir.model import DAYS_OF_WEEK, PROXY
from bayessir.reading import same_label, some
from comparisons.hubs import calendars
from comparisons.hubs.matching import Labels, Match
from comparisons.hubs.quantities import bounds
from comparisons.hubs.rounds import Round
from comparisons.hubs.tasks import Target, Task, allowed, required
from kalman.errors import InputError


@dataclass(frozen=True)
class Cell:
    """The forecast for one combination of task ids. `quantiles` are by level."""

    ids: Mapping[str, str]
    target: Target
    quantiles: Mapping[float, float]
    samples: np.ndarray
    mean: float

    def key(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(self.ids[column] for column in columns)


class _OtherGroup(InputError):
    """A task is about other locations or groups than the data are."""


def _sample_rule(task: Task) -> Mapping[str, Any]:
    return task.outputs["sample"]["output_type_id_params"]


def _sample_count(task: Task) -> int:
    """Our usual number, or the nearest that the hub allows."""
    least = _sample_rule(task).get("min_samples_per_task", SAMPLES)
    if least > MOST_SAMPLES:
        raise InputError(f"The hub wants {least:,} samples, and we give up to {MOST_SAMPLES:,}.")
    return max(least, min(SAMPLES, _sample_rule(task).get("max_samples_per_task", least)))


def _values(task: Task, kind: str, cell: Cell, numbers: range) -> Iterator[tuple[Any, Any]]:
    """Each (output_type_id, value). Tails are cut off at the target's bounds."""
    rule = task.outputs[kind]["value"]
    (low, high), median = bounds(cell.target, rule), cell.quantiles[0.5]
    if not low <= median <= high:
        raise InputError(
            f"The median for {', '.join(cell.ids.values())} is {median:,.6g}, outside the hub's {low:g} to "
            f"{high:g}. Our model knows no such bound. Leave those data out with --where."
        )
    pairs: Any
    if kind == "sample":
        pairs = zip(numbers, cell.samples, strict=False)
    elif kind == "quantile":
        levels = sorted(allowed(task.outputs[kind]["output_type_id"]))
        pairs = [(level, cell.quantiles[level]) for level in levels]
    else:
        mean = cell.mean if low <= cell.mean <= high else cell.samples.clip(low, high).mean()
        pairs = [("NA", median if kind == "median" else mean)]
    for label, value in pairs:
        value = min(max(value, low), high)
        yield label, round(value) if rule["type"] == "integer" or value % 1 == 0 else value


@dataclass(frozen=True)
class Submission:
    """What is to be filed for a round whose horizon 0 ends on `zero`. `by` is the data's --by column."""

    round: Round
    zero: datetime.date
    matches: Sequence[Match]
    by: str | None
    samples: bool

    def __post_init__(self) -> None:
        if self.by and not self.place:
            ids = some(self.round.columns, 12)
            raise InputError(f"The hub has no task id {self.by!r}, and no locations. Its ids: {ids}.")
        if self.samples and not any("sample" in task.outputs for task in self._tasks(*self.matches)):
            raise InputError("The hub takes no samples for these targets. Leave out --samples.")

    @property
    def place(self) -> str | None:
        """The task id that the data's locations stand for."""
        names = (self.by, self.by.lower(), "location") if self.by else ()
        return next((name for name in names if name in self.round.columns), None)

    def _tasks(self, *matches: Match) -> list[Task]:
        names = [match.target.name for match in matches]
        pairs = self.round.offered
        return list(
            dict.fromkeys(task for task, own in pairs if own.name in names and not task.obstacle(own))
        )

    def _outputs(self, task: Task) -> list[str]:
        """From version 4 of the schema, a kind of output that a file has at all is required throughout."""
        anywhere = {kind for own in self._tasks(*self.matches) for kind in own.written(self.samples)}
        forced = [kind for kind, spec in task.outputs.items() if kind in anywhere and "is_required" in spec]
        return list(dict.fromkeys([*task.written(self.samples), *forced]))

    def choices_for(self, match: Match, choices: Choices, last: datetime.date, period: int) -> Choices:
        """The horizon, weeks, levels and samples that a target needs, from reports of `period` days."""
        target, tasks = match.target, self._tasks(match)
        ends = [end for task in tasks for end in calendars.ends(task, target, self.zero).values()]
        if not ends:
            raise InputError(f"The hub lists no dates for {target.name!r} in round {self.round.name}.")
        if target.unit == 1 and period > 1:
            raise InputError(f"The hub asks for daily values, and the reports cover {period} days each.")
        week_ending = DAYS_OF_WEEK[self.zero.weekday()] if target.unit == 7 else None
        if choices.week_ending not in (None, week_ending):
            raise InputError("The hub sets the days or weeks itself. Leave out --week-ending.")
        if week_ending and period == 1 and match.kind == PROXY:
            raise InputError(
                f"The hub's {target.name!r} is for a whole week, and daily shares or rates do not add up "
                f"to that. Give a value for each week that ends on {week_ending}."
            )
        if week_ending and period > 1 and (period != 7 or last.weekday() != self.zero.weekday()):
            raise InputError(
                f"The hub's weeks end on {week_ending}, and the last report covers {period} days up to "
                f"{DAYS_OF_WEEK[last.weekday()]} {last}. If its date starts the week, say --dated start. If "
                "the hub's weeks end on another day, give the end of horizon 0 with --horizon-zero."
            )
        asked = [allowed(t.outputs["quantile"]["output_type_id"]) for t in tasks if "quantile" in t.outputs]
        counts = [_sample_count(task) for task in tasks if "sample" in self._outputs(task)]
        return dataclasses.replace(
            choices,
            days=max(choices.days, (max(ends) - last).days),
            week_ending=week_ending,
            levels=np.unique(np.concatenate([choices.levels, *asked]).astype(float)),
            samples=max([choices.samples, *counts]),
        )

    def _shared_ids(self, task: Task, target: Target, labels: Labels) -> dict[str, str]:
        """The task ids that are the same on all of a target's rows."""
        ids = dict.fromkeys(self.round.columns, "NA") | {**self.round.fixed, **target.keys}
        settled = (*self.round.fixed, *target.keys, "horizon", self.place, task.end_column)
        for name in (name for name in task.ids if name not in settled):
            values, said = list(map(str, allowed(task.ids[name]))), labels.get(name.lower())
            chosen = same_label(said, values) if said else None
            if said and values and not chosen:
                raise _OtherGroup(
                    f"The data's {name} is {said!r}, and for {target.name!r} the hub has {some(values)}. Use "
                    "the hub's own labels."
                )
            if len(values) > 1 and (not chosen or set(map(str, required(task.ids[name]))) - {chosen}):
                raise _OtherGroup(
                    f"The hub wants a forecast for each {name} ({some(values)}). Give the data a column of "
                    f"that name, and use --by {name}, or --where {name}=VALUE where one will do."
                )
            ids[name] = chosen or next(iter(values), "NA")
        return ids

    def _listed(self, task: Task) -> list[str]:
        return list(map(str, allowed(task.ids.get(self.place)))) if self.place else [""]

    def _cells(self, task: Task, target: Target, own: xr.Dataset, labels: Labels) -> Iterator[Cell]:
        ids, listed = self._shared_ids(task, target, labels), self._listed(task)
        places: dict[str, int] = {}
        for k, name in enumerate(map(str, own["location"].values)):
            if (known := same_label(name, listed)) is not None and own["status"].values[k] == "ok":
                if known in places:
                    raise InputError(f"Two of the data's labels mean the hub's {known!r}. Use only that.")
                places[known] = k
        if not places:
            raise _OtherGroup(
                f"For {target.name!r} the hub needs {self.place} to be {some(listed) or 'blank'}, and those "
                "have no forecast."
            )
        days = own["time"].values.astype("datetime64[D]").tolist()
        ends = {h: end for h, end in calendars.ends(task, target, self.zero).items() if end in days}
        quantiles, samples, means = (own[name].values for name in ("quantiles", "samples", "expected"))
        for (name, k), (horizon, end) in itertools.product(places.items(), ends.items()):
            if not np.isnan(means[k, (t := days.index(end))]):
                varying = {"horizon": str(horizon), self.place: name, task.end_column: str(end)}
                levels = dict(zip(own["quantile"].values, quantiles[k, t], strict=True))
                head = ids | {column: text for column, text in varying.items() if column}
                yield Cell(head, target, levels, samples[k, t], means[k, t])

    def _free_ids(self, task: Task) -> list[str]:
        """All but the end date, and any others that the hub says follow from the rest."""
        return [name for name in task.ids if name not in (task.end_column, *task.derived)]

    def _kept_to(self, task: Task) -> list[str]:
        """The ids that one sample keeps to, by default all. It is a joint draw over the rest."""
        return [n for n in self._free_ids(task) if n in _sample_rule(task).get("compound_taskid_set", [n])]

    def _even(self, task: Task, cells: Sequence[Cell]) -> list[Cell]:
        """Each of a task's samples must span the same cells, so those that only some have are left out."""
        kept_to = self._kept_to(task)
        spanned = [name for name in self._free_ids(task) if name not in kept_to]
        spans: dict[tuple[str, ...], set[tuple[str, ...]]] = {}
        for cell in cells:
            spans.setdefault(cell.key(kept_to), set()).add(cell.key(spanned))
        if not (common := set.intersection(*spans.values())):
            raise InputError(
                f"The hub wants every sample to span the same {some(spanned)}, and these forecasts have none "
                "in common. Choose fewer with --target or --where."
            )
        return [cell for cell in cells if cell.key(spanned) in common]

    def _check_required(self, task: Task, cells: Sequence[Cell]) -> None:
        """Whatever a file has of a task, it must have for every required value of each of its ids."""
        columns = self._free_ids(task)
        present = dict.fromkeys(cell.key(columns) for cell in cells)
        for (k, name), key in itertools.product(enumerate(columns), present):
            for value in map(str, required(task.ids[name])):
                if (wanted := (*key[:k], value, *key[k + 1 :])) not in present:
                    advice = (
                        "The data have that date already. To nowcast it, give past versions with --reported; "
                        "or check --round."
                        if name == "horizon"
                        else "Add its data."
                    )
                    raise InputError(
                        f"The hub requires {name} to be {value} too, and there is no forecast for "
                        f"{', '.join(wanted)}. {advice}"
                    )

    def _rows(self, task: Task, cells: Sequence[Cell], first: int) -> tuple[list[list[Any]], int]:
        """Samples are numbered from `first`, as no two tasks may share one. Also returns the next number."""
        outputs, rows = self._outputs(task), []
        sampled = "sample" in outputs
        kept_to, count = (self._kept_to(task), _sample_count(task)) if sampled else ([], 0)
        rule = _sample_rule(task) if sampled else {}
        paths = {key: k for k, key in enumerate(dict.fromkeys(cell.key(kept_to) for cell in cells))}
        if rule.get("type") == "character":
            count = min(count, (10 ** min(rule.get("max_length", 18), 18) - first) // len(paths))
            if count < rule.get("min_samples_per_task", 1):
                raise InputError(
                    f"The hub allows {rule['max_length']} characters for a sample's name, too few to number "
                    "them all. Submit fewer locations."
                )
        for cell, kind in itertools.product(cells, outputs):
            start, head = first + count * paths[cell.key(kept_to)], cell.key(self.round.columns)
            rows += [[*head, kind, *pair] for pair in _values(task, kind, cell, range(start, start + count))]
        return rows, first + count * len(paths)

    def table(
        self, forecasts: Sequence[xr.Dataset], labels: Sequence[Labels]
    ) -> tuple[pd.DataFrame, list[str]]:
        """The round's rows, and warnings. Each match has a forecast, and labels that its data share."""
        cells: dict[Task, list[Cell]] = {}
        warnings = []
        for match, own, shared in zip(self.matches, forecasts, labels, strict=True):
            tasks, refusals, count = self._tasks(match), [], 0
            for task in tasks:
                try:
                    found = list(self._cells(task, match.target, own, shared))
                except _OtherGroup as refusal:
                    refusals.append(refusal)
                    if task.is_required or len(refusals) == len(tasks):
                        raise
                    continue
                cells.setdefault(task, []).extend(found)
                count += len(found)
            if not count:
                raise InputError(
                    f"The data for {match.target.name!r} have all the dates of round {self.round.name}. "
                    "Nothing is left to forecast. Check --round, or end the data with --to."
                )
            listed = [name for task in tasks for name in self._listed(task)]
            names = map(str, own["location"].values)
            if strangers := [name for name in names if same_label(name, dict.fromkeys(listed)) is None]:
                warnings.append(
                    f"Not submitted for {match.target.name!r}, as the hub does not list them: "
                    f"{some(strangers, 20)}."
                )
        rows, number = [], 1
        for task in self.round.tasks:
            if not (found := cells.get(task, [])):
                if task.is_required:
                    raise InputError(
                        f"The hub requires a task for {task.targets[0].name!r} that these data do not give. "
                        + (task.obstacle(task.targets[0]) or "Check --round and the hub's tasks.json.")
                    )
                continue
            if "sample" in self._outputs(task) and len(even := self._even(task, found)) < len(found):
                warnings.append(
                    f"Left out {len(found) - len(even)} forecast(s) for horizons or locations that others "
                    "lack, as the hub wants all samples to span the same."
                )
                found = even
            self._check_required(task, found)
            own_rows, number = self._rows(task, found, number)
            rows += own_rows
        columns = [*self.round.columns, "output_type", "output_type_id", "value"]
        return pd.DataFrame(rows, columns=columns, dtype=object), warnings
