"""`run`: truth, then estimates, then metrics and the report."""

import os
import tempfile
from collections.abc import Sequence

from comparisons import studies
from comparisons.design.study import Study
from comparisons.results import Results, in_memory, load
from comparisons.running import pools, runner
from comparisons.studies import reports
from kalman.errors import InputError, expect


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
) -> Results:
    """Run a study: simulate its outbreaks, fit each by every method, and score the fits against the truth.

    Parameters
    ----------
    study
        A `Study`, the name of a built-in study, or the path of a TOML file.
    replicates
        The number of outbreaks, by default the study's own.
    methods
        The names of the only methods to run. A built-in one that the study lacks joins its main setting.
    seed
        A whole number, from which the outbreaks and the methods' random draws follow.
    out
        A folder for truth.nc, estimates.nc, metrics.csv and report.html. The same call resumes a broken run
        there. Without it the results are kept in memory only.
    truth
        Earlier results, or their folder, whose outbreaks to fit in place of new ones. Unless you give
        `replicates`, no more are fitted than it holds.
    workers
        The number of processes on this machine, by default one for each core.
    scheduler
        The address of a Dask scheduler, to run there instead.
    time_limit
        The seconds that one fit may take. A fit that raises, crashes or runs past it is recorded as failed.
    overwrite
        Whether to replace another run that `out` holds.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    Results
        `Results`, which print as a summary. Their `metrics` are a DataFrame with every score.

    Examples
    --------
    >>> import bayessir, comparisons
    >>> truth = bayessir.sir(100_000, noise="none", beta=0.4, gamma=0.2, i0=50, dispersion=0.01)
    >>> model = truth.with_parameters(beta="LogNormal(mu=-1, sigma=0.5)")
    >>> setting = comparisons.Setting("matched", model, ["kalman-ml"])
    >>> study = comparisons.Study("small", truth, [setting], days=40)
    >>> results = comparisons.run(study, replicates=3, workers=1)
    >>> results.estimates["matched/kalman-ml"]["parameter_mean"].values.round(1).tolist()
    [[0.4], [0.4], [0.4]]
    """
    expect("study", study, Study | str | os.PathLike, "a Study, a built-in study's name or a TOML file")
    expect("out", out, str | os.PathLike | None, "a path")
    expect("truth", truth, Results | str | os.PathLike | None, "earlier results, or their folder")
    study = study if isinstance(study, Study) else studies.find(os.fspath(study))
    reused = {} if truth is None else runner.truths_in(truth)
    if reused and replicates is None:
        replicates = min(study.replicates, *(stored.sizes["replicate"] for stored in reused.values()))
    study = study.with_replicates(replicates)
    study = study if methods is None else study.only([methods] if isinstance(methods, str) else methods)
    if not (isinstance(time_limit, int | float) and 0 < time_limit < 1e9):
        raise InputError(f"The time limit is {time_limit!r}. Give seconds, above 0.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        runner.completed(
            study,
            out or scratch,
            seed=seed,
            reused=reused,
            pool=lambda: pools.cluster(scheduler) if scheduler else pools.local(workers),
            time_limit=time_limit,
            overwrite=overwrite,
            progress=progress,
        ) as folder,
    ):
        if out is None:
            return in_memory(folder)
        results = load(folder)
        reports.write_report(results, folder)
        return results
