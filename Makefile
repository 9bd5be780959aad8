PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PARALLEL := --dist loadfile --no-loadscope-reorder
PARALLEL_PYTEST := $(BIN)/pytest $(PARALLEL)
KERNELS := $(shell grep -rl --include='*.py' '^@kernel' monitor storage)
FLOORS := .venv-floors

# Without bytecode on disk, each of the tests' processes would compile every module anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-kafka broker test test-long test-fast test-floors lint precompile kafka-jars engine-record pins bench bench-books bench-detection bench-exploration soak soak-delivery

demo: $(INSTALLED)
	@$(BIN)/coverwatch demo

demo-kafka: $(INSTALLED)
	@$(BIN)/python -m tests.support.servers.broker -- sh -c '$(BIN)/coverwatch demo --kafka "$$COVERWATCH_TEST_KAFKA"'

# A temporary Kafka broker for the tutorial. It needs Java 17 and Maven.
broker: $(INSTALLED)
	@$(BIN)/python -m tests.support.servers.broker -- sh -c 'echo "Kafka is at $$COVERWATCH_TEST_KAFKA. Ctrl-C stops it."; exec tail -f /dev/null'

# More workers than cores, since many tests wait for a daemon. They share one broker.
test: $(INSTALLED)
	@$(MAKE) --no-print-directory --jobs 3 lint precompile kafka-jars
	$(BIN)/python -m tests.support.servers.broker --optional -- $(PARALLEL_PYTEST) --numprocesses 4 -m "not long"

test-long: precompile kafka-jars
	$(BIN)/python -m tests.support.servers.broker --optional -- $(PARALLEL_PYTEST) --numprocesses 4 -m long

test-fast: precompile
	$(PARALLEL_PYTEST) --numprocesses 2 -m "not (broker or browser or database or slow)"

# On the lowest versions that pyproject.toml allows. Needs uv. A numba cache suits only one version.
test-floors: export NUMBA_CACHE_DIR := $(abspath $(FLOORS))/numba
test-floors: $(FLOORS)/installed
	$(FLOORS)/bin/python -m tests.support.precompile
	$(FLOORS)/bin/pytest $(PARALLEL) --numprocesses 3 -m "not (broker or browser or slow)" $(ARGS)

precompile: .venv/precompiled

.venv/precompiled: $(INSTALLED) $(KERNELS)
	$(BIN)/python -m tests.support.precompile
	@touch $@

kafka-jars: $(INSTALLED)
	@$(BIN)/python -c 'from tests.support.servers.broker import fetch_jars_if_needed; fetch_jars_if_needed()'

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-books: $(INSTALLED)
	@$(BIN)/python -m tests.benchmarks.books $(ARGS)

bench-detection: $(INSTALLED)
	@$(BIN)/python -m tests.benchmarks.detection $(ARGS)

bench-exploration: $(INSTALLED)
	@$(BIN)/python -m tests.benchmarks.exploration

bench: $(INSTALLED)
	@$(BIN)/python -m tests.benchmarks.speed $(ARGS)

MINUTES ?= 20
SEED ?= 1
soak: $(INSTALLED)
	@$(BIN)/python -m tests.benchmarks.soak --minutes $(MINUTES) --seed $(SEED)

# The part of the soak test that checks who is told what.
soak-delivery: $(INSTALLED)
	@$(BIN)/python -m tests.benchmarks.schedules $(ARGS)

# Run it after raising ENGINE_VERSION.
engine-record: $(INSTALLED)
	$(BIN)/python -m tests.support.engine_record

# Needs uv. Run it after changing the dependencies in pyproject.toml.
pins:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate -q -o requirements.txt

$(INSTALLED): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Coverwatch needs Python 3.11 or newer: run make PYTHON=python3.11")'
	@echo "Installing into .venv; this takes a minute or two the first time." >&2
	@$(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --requirement requirements.txt --editable .
	@touch $@

# The tests' own tools have no floors, so they are added afterwards, around the versions chosen.
$(FLOORS)/installed: pyproject.toml
	uv venv --quiet --clear --python 3.11 $(FLOORS)
	uv pip compile pyproject.toml --resolution lowest-direct --python $(FLOORS) --only-binary :all: --no-header --no-annotate -q -o $(FLOORS)/floors.txt
	uv pip install --quiet --python $(FLOORS) --constraint $(FLOORS)/floors.txt --editable '.[dev]'
	@touch $@
