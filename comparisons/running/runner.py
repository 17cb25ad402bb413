"""`run`: truth, then estimates, then metrics and the report."""

import dataclasses
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import xarray as xr
from tqdm import tqdm

from bayessir import storage
from bayessir.seeds import whole_number
from comparisons import folders, studies
from comparisons.description import describe, digest, identify
from comparisons.results import EXAMPLE, EXTRAS, Results, load, stored_truths
from comparisons.running import pools
from comparisons.running.merging import merge
from comparisons.running.tasks import Task
from comparisons.study import Study
from kalman.errors import InputError

# Chunks depend on the study alone, never on the workers, so that every run of it gives the same numbers.
_SLOW_CHUNK = 5
_CHUNK_DAYS = 50_000
_REPLICATES_FOR_EXTRAS = 500


class _Piece(NamedTuple):
    path: Path
    fits: int
    task: Callable[[], Task]


def _ranges(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def _is_whole(path: Path) -> bool:
    try:
        with xr.open_datatree(path, engine="h5netcdf"):
            return True
    except (OSError, ValueError, KeyError):
        return False


@dataclasses.dataclass(frozen=True)
class _Run:
    study: Study
    description: dict[str, Any]
    pickled: bytes
    folder: Path
    pool: pools.Pool
    time_limit: float
    progress: bool

    @property
    def seed(self) -> int:
        return self.description["seed"]

    def _piece(
        self, name: str, fits: int, function: str, arguments: Callable[[], list[Any]], **how: Any
    ) -> _Piece:
        path = self.folder / folders.CHUNKS / f"{name}.nc"
        return _Piece(path, fits, lambda: Task(self.pickled, function, arguments(), **how))

    def _complete(self, name: str, chunked: Mapping[str, list[_Piece]], whole: Mapping[str, _Piece]) -> None:
        pieces = [*whole.values(), *(piece for group in chunked.values() for piece in group)]
        (self.folder / folders.CHUNKS).mkdir(exist_ok=True)
        missing = [piece for piece in pieces if not _is_whole(piece.path)]
        total, left = (sum(piece.fits for piece in some) for some in (pieces, missing))
        refresh = 0.2 if sys.stderr.isatty() else 20
        style = {
            "desc": f"{self.study.name}: {name}",
            "unit": "",
            "mininterval": refresh,
            "smoothing": 0.05,
            "miniters": 1,
        }
        with tqdm(total=total, initial=total - left, disable=not self.progress, **style) as bar:
            for piece, result in self.pool.results((piece, piece.task()) for piece in missing):
                storage.save(result, piece.path)
                bar.update(piece.fits)
        attrs = storage.provenance(self.seed, self.description) | {
            "title": f"{name.capitalize()} of simulated outbreaks"
        }
        groups = {
            group: ([p.path for p in parts], sum(p.fits for p in parts)) for group, parts in chunked.items()
        }
        merge(
            self.folder / f"{name}.nc",
            attrs | {"starts_at_first_time": 1},
            groups,
            {g: p.path for g, p in whole.items()},
        )

    def write_truth(self, reused: Mapping[str, xr.Dataset]) -> None:
        chunked: dict[str, list[_Piece]] = {}
        for k, (name, scenario) in enumerate(self.study.scenarios.items()):
            group = chunked[self.description["truths"][name]["group"]] = []
            for rows in _ranges(self.study.replicates, max(1, _CHUNK_DAYS // len(scenario.schedule.time))):
                arguments = [name, rows, self.seed]
                group.append(self._piece(f"truth-{k}-{rows.start}", len(rows), "simulate", arguments.copy))
                if reused:
                    group[-1].path.parent.mkdir(exist_ok=True)
                    storage.save(
                        reused[name].isel(replicate=slice(rows.start, rows.stop)).drop_encoding(),
                        group[-1].path,
                    )
        self._complete("truth", chunked, {})

    def _fits(self, truths: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, str, list[_Piece]]]:
        for index, setting in enumerate(self.study.settings):
            truth = truths[self.study.truth_of(setting)]
            for k, (method, estimator) in enumerate(setting.methods.items()):

                def arguments(
                    rows: range, index: int = index, method: str = method, truth: Any = truth
                ) -> Any:
                    return lambda: [
                        index,
                        method,
                        truth.isel(replicate=slice(rows.start, rows.stop)).load(),
                        self.seed,
                    ]

                slow = setting.is_slow(method)
                how = {"time_limit": self.time_limit, "built_in": not callable(estimator), "singly": slow}
                size = _SLOW_CHUNK if slow else max(1, _CHUNK_DAYS // truth.sizes["time"])
                pieces = [
                    self._piece(
                        f"fits-{index}-{k}-{rows.start}", len(rows), "estimate", arguments(rows), **how
                    )
                    for rows in _ranges(self.study.count(setting, method), size)
                ]
                yield (
                    "chunked",
                    self.description["settings"][setting.name]["methods"][method]["group"],
                    pieces,
                )
                if estimator == "nuts":
                    yield "example", EXAMPLE, [self._piece("example", 0, "example", arguments(range(1)))]

    def write_estimates(self) -> None:
        with storage.open_tree(self.folder / "truth.nc") as tree:
            truths = stored_truths(tree)
            fits = list(self._fits(truths))
            whole = {group: pieces[0] for kind, group, pieces in reversed(fits) if kind == "example"}
            for name in self.study._scope.extras:

                def arguments(name: str = name) -> list[Any]:
                    first = {
                        k: truth.isel(replicate=slice(_REPLICATES_FOR_EXTRAS)).load()
                        for k, truth in truths.items()
                    }
                    return [name, first, self.seed]

                whole[f"{EXTRAS}/{name}"] = self._piece(f"extra-{name}", 0, "extra", arguments)
            self._complete(
                "estimates", {group: pieces for kind, group, pieces in fits if kind == "chunked"}, whole
            )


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
    study = study if isinstance(study, Study) else studies.find(os.fspath(study))
    study = study if replicates is None else dataclasses.replace(study, replicates=replicates)
    study = study if methods is None else study.only([methods] if isinstance(methods, str) else methods)
    if not (isinstance(time_limit, int | float) and 0 < time_limit < 1e9):
        raise InputError(f"The time limit is {time_limit!r}. Give seconds, above 0.")
    reused = _reusable(truth, study)
    description = describe(study, whole_number("The seed", seed, 0), reused)
    identity = digest([description, metadata.version("bayessir")])
    try:
        pickled = cloudpickle.dumps(study)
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
                steps = _Run(study, description, pickled, folder, pool, time_limit, progress)
                if not (folder / "truth.nc").exists():
                    steps.write_truth(reused)
                steps.write_estimates()
        shutil.rmtree(folder / folders.CHUNKS, ignore_errors=True)
        results = load(folder)
        if out is None:
            return results._in_memory()
        results.write_report(folder)
        return results
