"""python -m benchmarks [--one-core] [PART ...]

Parts: filters particle_filters large_fit samplers scaling state_space scenarios commands forecasts, and
only if named, nowcasts and big_study.
Every figure is a ratio, or stands beside its peer, within this one run. Caches start empty.
--one-core (Linux) keeps every side to one core and counts processor time, which a busy machine sways less.
It does not suit the last four, which time other processes, or nothing.
"""

import importlib
import os
import sys
import tempfile

PARTS = ("filters", "particle_filters", "large_fit", "samplers", "scaling", "state_space", "scenarios")
OF_PROCESSES = ("commands", "forecasts", "nowcasts", "big_study")

if __name__ == "__main__":
    one_core = "--one-core" in sys.argv
    offered = PARTS if one_core else PARTS + OF_PROCESSES
    chosen = [word for word in sys.argv[1:] if word != "--one-core"] or [
        p for p in offered if p not in ("nowcasts", "big_study")
    ]
    if not set(chosen) <= set(offered):
        sys.exit(__doc__)
    if one_core:
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        os.environ.update(BENCHMARKS_ONE_CORE="1", NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as caches:
        os.environ.update(
            BAYESSIR_CACHE=caches, NUMBA_CACHE_DIR=caches, PYTENSOR_FLAGS=f"base_compiledir={caches}"
        )
        for part in chosen:
            print(f"\n{part}", flush=True)
            importlib.import_module(f"benchmarks.{part}").main()
