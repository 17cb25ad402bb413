# The compiled engine, a fit and a study, on each system. `.ci/run` has the whole suite, on Linux.
name: systems

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      MPLBACKEND: Agg
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install -e ".[test]"
      # The other tests of comparisons send POSIX signals.
      - run: python -m pytest -q -n 2 -m "not slow" tests/kalman tests/bayessir tests/comparisons/test_windows.py
      - run: bayessir fit --example boarding-school --methods kalman-ml --out fit
      - run: bayessir compare --methods kalman-ml --replicates 20 --workers 2 --out study
