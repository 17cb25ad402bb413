"""`run`: truth, then estimates, then metrics and the report."""

import dataclasses
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import cloudpickle
import xarray as xr

from bayessir import storage
from bayessir.seeds import whole_number
from comparisons import folders, studies
from comparisons.description import describe, digest, identify
from comparisons.results import Results, in_memory, load, stored_truths
from comparisons.running import pools
from comparisons.running.chunks import ChunkedRun
from comparisons.study import Study
from kalman.errors import InputError, expect


def _reusable(source: Any, study: Study) -> dict[str, xr.Dataset]:
    if source is None:
        return {}
    if isinstance(source, Results):
        truths = source.truths
    else:
        path = Path(source)
        truths = stored_truths(storage.open_tree(path / "truth.nc" if path.is_dir() else path))
    for name, scenario in study.scenarios.items():
        truth = truths.get(name)
        stored = {} if truth is None else json.loads(truth.attrs["settings"])["truths"][name]
        if truth is None or any(stored[key] != value for key, value in identify(scenario).items()):
            raise InputError(
                "The stored truth comes from another model, or other days, than this study's. Leave out "
                "--truth."
            )
        if truth.sizes["replicate"] < study.replicates:
            raise InputError(
                f"The stored truth has {truth.sizes['replicate']} replicates. Ask for no more with "
                "--replicates."
            )
    return truths


def run(
    study: Study | str | os.PathLike[str] = "prevalence",
    *,
    replicates: int | None = None,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    truth: Results | str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float = 600,
    overwrite: bool = False,
    progress: bool = False,
    _numbered: bool = False,
) -> Results:
    """Run a `Study`, a built-in study by name, or a TOML file.

    out: a folder for truth.nc, estimates.nc, metrics.csv and report.html. The same call resumes a broken run
        there. Without it the results are kept in memory only.
    truth: earlier results, or their folder, whose outbreaks to fit in place of new ones.
    workers: processes on this machine, by default one a core. scheduler: the address of a Dask scheduler.
    time_limit: seconds for one fit. A fit that raises, crashes or runs past it is recorded as failed.
    """
    expect("study", study, Study | str | os.PathLike, "a Study, a built-in study's name or a TOML file")
    expect("out", out, str | os.PathLike | None, "a path")
    expect("truth", truth, Results | str | os.PathLike | None, "earlier results, or their folder")
    study = study if isinstance(study, Study) else studies.find(os.fspath(study))
    study = study if replicates is None else dataclasses.replace(study, replicates=replicates)
    study = study if methods is None else study.only([methods] if isinstance(methods, str) else methods)
    if not (isinstance(time_limit, int | float) and 0 < time_limit < 1e9):
        raise InputError(f"The time limit is {time_limit!r}. Give seconds, above 0.")
    reused = _reusable(truth, study)
    description = describe(study, whole_number("The seed", seed, 0), reused)
    identity = digest([description, metadata.version("bayessir")])
    try:
        # Unpickling ignores the tail, which lets a worker tell this run from the last.
        pickled = cloudpickle.dumps(study) + uuid.uuid4().bytes
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to a worker ({error}). Open files and locks inside your function."
        ) from None
    with (
        tempfile.TemporaryDirectory() as scratch,
        folders.claimed(Path(out or scratch), identity, overwrite, _numbered) as folder,
    ):
        if not (folder / "estimates.nc").exists():
            with pools.cluster(scheduler) if scheduler else pools.local(workers) as pool:
                steps = ChunkedRun(study, description, pickled, folder, pool, time_limit, progress)
                if not (folder / "truth.nc").exists():
                    steps.write_truth(reused)
                steps.write_estimates()
        shutil.rmtree(folder / folders.CHUNKS, ignore_errors=True)
        if out is None:
            return in_memory(folder)
        results = load(folder)
        results.write_report(folder)
        return results
