"""Work that is timed in a process of its own, from empty caches, by this code or by an earlier commit's."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import clock, seconds, timed

ROOT = Path(__file__).parents[1]


def run(job: str, code: Path = ROOT, limit: float = np.inf) -> dict[str, Any]:
    """What `job` returns, when it imports the packages in `code`. It is empty after `limit` seconds."""
    with tempfile.TemporaryDirectory() as caches:
        settings = {
            "BAYESSIR_CACHE": caches,
            "NUMBA_CACHE_DIR": caches,
            "PYTENSOR_FLAGS": f"base_compiledir={caches}",
        }
        settings["PYTHONPATH"] = os.pathsep.join(map(str, [code, ROOT]))
        words = [sys.executable, "-P", "-m", "benchmarks.jobs", job, str(code), str(limit)]
        done = subprocess.run(words, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _varying() -> tuple[Any, np.ndarray]:
    """Reported cases with varying transmission, and 150 days simulated from that model."""
    import bayessir

    # The earlier commit makes no allowance for gross errors, so neither side does.
    options = {"outliers": False} if hasattr(bayessir.Stream, "outliers") else {}
    model = bayessir.sir(1e6, observe="incidence", transmission="varying", **options)
    true = {"beta": 0.3, "gamma": 0.2, "i0": 100, "drift": 0.03, "reversion": 0.02}
    true |= {"fraction_incidence": 0.3, "delay_incidence": 5, "dispersion_incidence": 0.02}
    return model, bayessir.simulate(model.with_parameters(**true), 149, seed=1)["observed"].values[0]


def _answer(fit: Any) -> dict[str, Any]:
    draws = fit["posterior"]["R0"]
    return {"status": fit.attrs["status"], "mean": float(draws.mean()), "sd": float(draws.std())}


def kalman_ml() -> dict[str, Any]:
    import bayessir

    model, y = _varying()
    found = timed(lambda: bayessir.fit(model, y, "kalman-ml"), 7, patience=np.inf)
    return {"cold": found.cold, "warm": found.warm, **_answer(found.result)}


def nuts() -> dict[str, Any]:
    import bayessir

    model, y = _varying()
    _, cold = seconds(lambda: bayessir.fit(model, y, "nuts", draws=50, tune=50, target_accept=0.8))
    fits, total = seconds(lambda: [bayessir.fit(model, y, "nuts", seed=seed) for seed in range(2)])
    ess = sum(float(fit["estimate"]["ess"]) for fit in fits)
    return {"cold": cold, "warm": total / len(fits), "rate": ess / total, **_answer(fits[0])}


def smoother() -> dict[str, Any]:
    from benchmarks.gaussian_models import CASES

    (mean, cov), cold = seconds(lambda: CASES[24].ours(smoothing=True))
    return {"cold": cold, "status": "ok", "mean": mean[0, 50, 0], "sd": cov[0, 50, 0, 0] ** 0.5}


def regions() -> dict[str, Any]:
    import bayessir
    from benchmarks.regions import TRUE, coupled, outbreak

    model = coupled(16)
    data = outbreak(model)
    fit, cold = seconds(lambda: bayessir.fit(model, data, "kalman-ml"))
    draws = fit["posterior"]
    errors = [float(abs(draws[name].mean() - value) / draws[name].std()) for name, value in TRUE.items()]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"cold": cold, "status": fit.attrs["status"], "error": max(errors), "gigabytes": peak / 1e9}


def _stop_at(deadline: float) -> None:
    while clock() < deadline:
        time.sleep(0.5)
    print("{}", flush=True)
    os._exit(0)


if __name__ == "__main__":
    import kalman

    name, code, limit = sys.argv[1:]
    assert Path(kalman.__file__).is_relative_to(code), "another copy of the code was imported"
    kalman.smooth  # noqa: B018 - imports the engine before any clock starts
    warnings.simplefilter("ignore", UserWarning)  # the caller checks the status of each fit that counts
    threading.Thread(target=_stop_at, args=[clock() + float(limit)], daemon=True).start()
    print(json.dumps({job.__name__: job for job in (kalman_ml, nuts, smoother, regions)}[name]()))
