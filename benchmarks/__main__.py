"""python -m benchmarks [PART ...]

Parts: filters particle_filters released large_fit samplers scaling commands, and only if named, big_study.
Every figure is a ratio, or stands beside its peer, within this one run. Caches start empty.
"""

import importlib
import os
import sys
import tempfile

PARTS = ("filters", "particle_filters", "released", "large_fit", "samplers", "scaling", "commands")

if __name__ == "__main__":
    chosen = sys.argv[1:] or PARTS
    if not set(chosen) <= {*PARTS, "big_study"}:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as caches:
        os.environ.update(
            BAYESSIR_CACHE=caches, NUMBA_CACHE_DIR=caches, PYTENSOR_FLAGS=f"base_compiledir={caches}"
        )
        for part in chosen:
            print(f"\n{part}", flush=True)
            importlib.import_module(f"benchmarks.{part}").main()
