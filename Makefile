PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A file's tests share their fixtures and compiled code, so they stay together.
WORKERS := -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-rest test-quick lint benchmark

demo: $(VENV)/installed
	$(BIN)/jaxpolcal demo --overwrite

test: $(VENV)/installed-dev
	$(BIN)/pytest $(WORKERS) -m 'not slow'

test-all: $(VENV)/installed-dev
	$(BIN)/pytest $(WORKERS)

# What `make test` leaves out: the slow tests, and those that need PSRCHIVE on PATH.
test-rest: $(VENV)/installed-dev
	$(BIN)/pytest $(WORKERS) -m 'slow or psrchive'

test-quick: $(VENV)/installed
	$(BIN)/pip install --quiet hypothesis pytest pytest-timeout "sigpyproc; python_version >= '3.12'"
	$(BIN)/pytest -m quick tests/fitting tests/search tests/solver

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/compilations.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/verdicts.py
	$(BIN)/python benchmarks/surprises.py
	$(BIN)/python benchmarks/campaigns.py
	$(BIN)/python benchmarks/campaigns.py --speed 100 1000
	$(BIN)/python benchmarks/measurements.py
	$(BIN)/python benchmarks/many_runs.py
	$(BIN)/python benchmarks/many_calibrators.py
	$(BIN)/python benchmarks/search.py

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
