"""python -m benchmarks [filters] [samplers] [scaling] [commands] [big_study]

Every figure is a ratio, or stands beside its peer, within this one run. Caches start empty.
"""

import importlib
import os
import sys
import tempfile

PARTS = ("filters", "samplers", "scaling", "commands", "big_study")

if __name__ == "__main__":
    chosen = sys.argv[1:] or PARTS
    if not set(chosen) <= set(PARTS):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as caches:
        os.environ.update(
            BAYESSIR_CACHE=caches, NUMBA_CACHE_DIR=caches, PYTENSOR_FLAGS=f"base_compiledir={caches}"
        )
        for part in chosen:
            print(f"\n{part}", flush=True)
            importlib.import_module(f"benchmarks.{part}").main()
