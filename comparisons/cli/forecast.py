"""`bayessir forecast`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from bayessir.common import storage
from bayessir.forecasting import forecast_locations, long_table, remarks
from bayessir.reading import WHOLE
from comparisons.cli import hub_inputs, inputs
from comparisons.design.description import digest
from comparisons.hubs.rounds import Round
from comparisons.hubs.submissions import Submission
from comparisons.hubs.teams import Team
from comparisons.reporting import render
from comparisons.reporting.document import Document, Findings, Table
from comparisons.reporting.forecast import report
from comparisons.running import folders, spreading

# Up to this many locations, the engine's own threads are quicker than starting processes.
_FEW_LOCATIONS = 200
# The status of a location in a stream for which it has no data at all.
_ABSENT = "absent"


def redraw(forecasts: xr.Dataset, folder: Path, page: bool = True) -> Document:
    unnamed = ["location"] if WHOLE in forecasts["location"].values else []
    render.write_csv(long_table(forecasts).drop(columns=unnamed), folder / "forecast.csv")
    summary = report.summary(forecasts).drop(columns=unnamed)
    render.write_csv(summary[summary["status"] != _ABSENT], folder / "summary.csv")
    document = report.document(forecasts)
    if page:
        render.write_html(document, folder / "report.html")
    return document


def _joined(parts: Sequence[xr.Dataset], submission: Submission) -> xr.Dataset:
    """A stream for each target. Those of one long table are named after their targets."""
    names = [match.target.name if match.rows else match.kind for match in submission.matches]
    numbered = [own.assign_coords(sample=range(own.sizes["sample"])) for own in parts]
    whole = xr.concat(numbered, "stream", join="outer", fill_value={"status": _ABSENT, "note": ""})
    return whole.assign_coords(stream=names).drop_vars("sample")


def _submit(team: Team, chosen: Round, table: str, folder: Path) -> str:
    path = folder / chosen.folder / team.name / f"{chosen.name}-{team.name}.csv"
    about = folder / "model-metadata" / f"{team.name}.yml"
    for parent in (path.parent, about.parent):
        folders.make(parent)
    storage.write_bytes(path, table.encode())
    if not about.exists():  # the user may have filled it in
        storage.write_bytes(about, team.metadata().encode())
    return f"Submission for the round {chosen.name}: {path}\nMetadata to fill in: {about}"


def run(arguments: Namespace) -> None:
    hub_inputs.check_flags(arguments)
    choices, submission = inputs.choices_of(arguments, arguments.forecast, arguments.week_ending), None
    if arguments.hub:
        team = Team.named(arguments.team, Path(arguments.hub))
        submission, jobs = hub_inputs.prepare(arguments, choices)
    else:
        jobs = [hub_inputs.Job(*inputs.locations_of(arguments, inputs.source_of(arguments)), choices)]
    facts = [
        fact for job in jobs for fact in (inputs.fingerprint(job.locations), job.sizes, vars(job.choices))
    ]
    out = Path(arguments.out or folders.default(f"forecast-{Path(arguments.file).stem}"))
    most = max(len(job.locations.series) for job in jobs)
    few = most <= _FEW_LOCATIONS and arguments.workers is None and not arguments.scheduler
    with folders.claimed(out, digest(["forecast", *facts]), arguments.overwrite, not arguments.out) as folder:
        with spreading.spread(1 if few else arguments.workers, arguments.scheduler) as spread:
            strict = spreading.strictly(spread)
            parts = [forecast_locations(job.locations, job.sizes, job.choices, strict) for job in jobs]
        forecasts = _joined(parts, submission) if submission and len(parts) > 1 else parts[0]
        for line in remarks(forecasts):
            inputs.say(f"warning: {line}")
        if submission:
            streams = [own.isel(stream=0) for own in parts]
            table, warnings = submission.table(streams, [job.labels for job in jobs])
        notes = dict.fromkeys(line for job in jobs for line in inputs.notes_by_location(job.locations))
        about = {"source": Path(arguments.file).name, "line": arguments.command_line, "notes": list(notes)}
        forecasts.attrs["command"] = json.dumps(about)
        storage.save(forecasts, folder / "forecast.nc")
        if submission:
            filed = _submit(team, submission.round, table.to_csv(index=False, lineterminator="\n"), folder)
        document = redraw(forecasts, folder, arguments.report)
    # Every file is written by now, so a fault in printing loses nothing.
    for block in document.blocks:
        if isinstance(block, Findings | Table):
            print(render.as_text(block) if isinstance(block, Table) else "\n".join(block.items), end="\n\n")
    if submission:
        for line in warnings:
            inputs.say(f"warning: {line}")
        targets = ", ".join(repr(match.target.name) for match in submission.matches)
        print(
            f"Filed as {targets}, with horizon 0 ending on {submission.zero:%A} {submission.zero}.\n{filed}"
        )
    print(inputs.where_to_look(folder, arguments.report))
