"""A hub's rounds, and which of them a forecast is for."""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayessir.reading import some
from comparisons.hubs.tasks import Target, Task, allowed, load
from kalman.errors import InputError, unknown

_ORIGINS = ("reference_date", "origin_date", "forecast_date")
_LONGEST_WAIT = 42  # days from the data to the round
DAY = datetime.timedelta(1)


@dataclass(frozen=True)
class Round:
    """Files are taken from `opens` to `closes`, in the hub's `folder`. `columns` are all its task ids.

    date: the round's own, or its deadline if it is not `dated`. fixed: the task ids that the round settles.
    """

    name: str
    date: datetime.date
    dated: bool
    opens: datetime.date
    closes: datetime.date
    columns: list[str]
    fixed: Mapping[str, str]
    tasks: list[Task]
    formats: Sequence[str]
    folder: str

    @property
    def offered(self) -> list[tuple[Task, Target]]:
        return [(task, target) for task in self.tasks for target in task.targets]

    def is_overtaken(self, last: datetime.date) -> bool:
        """Whether data up to `last` already hold the first of what the round asks to have forecast."""
        steps = [h * (target.unit or 0) for task, target in self.offered for h in task.horizons if h >= 0]
        return last >= max(self.date + min(steps, default=0) * DAY, self.opens + DAY)

    def check(self) -> None:
        if "csv" not in self.formats:
            raise InputError(f"The round takes {some(self.formats)}, and we write only CSV.")
        # The hub's text becomes part of a path, and so must not lead out of the output folder.
        parts = (("model_output_dir", self.folder, r"([\w-][\w.-]*+/?)+"), ("round", self.name, r"[\w-]+"))
        for what, text, form in parts:
            if not re.fullmatch(form, text):
                raise InputError(f"The hub's {what}, {text!r}, is no plain name. Restore its hub-config.")


def _as_date(text: str) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        return None


def _task(spec: Mapping[str, Any], fixed: Mapping[str, Any], derived: Sequence[str]) -> Task:
    targets = [Target.of(about) for about in spec["target_metadata"]]
    task = Task(spec["task_ids"] | fixed, spec["output_type"], targets, derived)
    # Whatever is malformed should show now, while the error can name the file.
    for target in targets:
        task.obstacle(target)
        task.demands(target)
    return task


def _rounds_of(spec: Mapping[str, Any], admin: Mapping[str, Any], derived: Any) -> Iterator[Round]:
    """An entry of `rounds` is one round, or one for each value of a task id."""
    due, specs = spec["submissions_due"], spec["model_tasks"]
    variable = spec["round_id"] if spec["round_id_from_variable"] else None
    columns = list(dict.fromkeys(column for own in specs for column in own["task_ids"]))
    derived = list(spec.get("derived_task_ids", derived) or [])  # a round's own list replaces the hub's
    members: dict[str, list[Any]] = {}
    for own in specs:
        for name in allowed(own["task_ids"][variable]) if variable else [spec["round_id"]]:
            members.setdefault(str(name), []).append(own)
    for name, chosen in members.items():
        fixed = {variable: name} if variable else {}
        for column in (column for column in (*_ORIGINS, due.get("relative_to")) if column != variable):
            values = {str(value) for own in chosen for value in allowed(own["task_ids"].get(column))}
            if len(values) == 1 or name in values:
                fixed[column] = name if name in values else values.pop()
        date = next(filter(None, map(_as_date, [*fixed.values(), name])), None)
        if isinstance(due["end"], int):
            if (anchor := _as_date(fixed.get(due.get("relative_to"), "")) or date) is None:
                continue
            opens, closes = (anchor + due[edge] * DAY for edge in ("start", "end"))
        else:
            opens, closes = (datetime.date.fromisoformat(due[edge]) for edge in ("start", "end"))
        tasks = [_task(own, {variable: {"required": [name]}} if variable else {}, derived) for own in chosen]
        formats = spec.get("file_format") or admin.get("file_format", ["csv"])
        folder = str(admin.get("model_output_dir", "model-output"))
        yield Round(name, date or closes, bool(date), opens, closes, columns, fixed, tasks, formats, folder)


def read_rounds(hub: Path) -> list[Round]:
    """In the order of their dates."""
    path, admin = hub / "hub-config" / "tasks.json", hub / "hub-config" / "admin.json"
    tasks, settings = load(path), load(admin) if admin.exists() else {}
    try:
        found = [
            own
            for spec in tasks["rounds"]
            for own in _rounds_of(spec, settings, tasks.get("derived_task_ids"))
        ]
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path} is not in the hubverse's form ({error!r}). Restore it from the hub."
        ) from None
    if not found:
        raise InputError(f"{path} has no round with a date. Restore it from the hub.")
    return sorted(found, key=lambda own: own.date)


def named(rounds: Sequence[Round], name: str) -> Round:
    """By its id, or else by its date."""
    found = [own for own in rounds if own.name == name] or [own for own in rounds if str(own.date) == name]
    if not found and (date := _as_date(name)):
        nearest_two = sorted(own.name for own in sorted(rounds, key=lambda own: abs(own.date - date))[:2])
        raise InputError(
            f"The hub has no round {name}. Give --round {' or '.join(nearest_two)}, the nearest."
        )
    if not found:
        raise unknown("round", name, [own.name for own in reversed(rounds)])
    return found[0]


def nearest(rounds: Sequence[Round], today: datetime.date, last: datetime.date) -> Round:
    """The round whose own date is nearest to `today`, for data that end on `last`.

    A round that has passed counts only while it takes files, and gives way if the data have overtaken it.
    """
    near = [
        own
        for own in rounds
        if max(own.closes, own.date) >= today
        and abs(own.date - today).days <= (6 if own.is_overtaken(last) else _LONGEST_WAIT)
    ]
    if not near:
        later = [own for own in rounds if own.date >= today]
        other = f"The next is {later[0].name}" if later else f"The last was {rounds[-1].name}"
        raise InputError(
            f"The hub has no round that is open on {today}, as the data stand. {other}. Name one with "
            "--round."
        )
    return min(near, key=lambda own: (own.is_overtaken(last), abs(own.date - today), own.date < today))
