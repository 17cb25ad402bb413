PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Without bytecode on disk, every worker process would compile all that it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: report test docs reports benchmarks

# The main study, in about three minutes on two cores.
report: $(VENV)/with-core
	$(BIN)/bayessir compare

test: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist worksteal -q

# A broken link is a warning, and any warning fails the build.
docs: $(VENV)/with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . site
	cp site/README.html site/index.html

# Writes reports/ anew, in about an hour on two cores. After a break it resumes; delete results/reports to start afresh.
reports: $(VENV)/with-core
	$(BIN)/bayessir compare all --out results/reports
	$(BIN)/bayessir report results/reports --markdown reports

benchmarks: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

# With LOWEST=1, each package is held to its lower bound in pyproject.toml. Give that a VENV of its own.
$(VENV)/lowest.txt: pyproject.toml $(BIN)/uv
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9a-z.]+' $< | sed -E 's/"//; s/(\[.*\])?>=/==/' > $@

PINS = $(if $(LOWEST),$(VENV)/lowest.txt)
PACKAGES = $(if $(PINS),--constraint $(PINS)) -e '.$(if $(filter core,$*),,[$*])'
# uv installs in seconds where pip takes minutes. pip is the fallback for an index that only pip knows.
$(VENV)/with-%: pyproject.toml $(BIN)/uv $(PINS)
	$(BIN)/uv pip install --quiet --python $(BIN)/python $(PACKAGES) || $(BIN)/pip install --quiet $(PACKAGES)
	touch $@
