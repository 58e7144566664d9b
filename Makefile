# Each target builds what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

# The paper's Example 1: a table of the protocols against the target, and a figure.
demo: .venv/base.stamp
	$(BIN)/consensus-gym evaluate MassSpring-v0 --figure out/comparison.png

# One process for each core, so one thread for each process.
test: export OMP_NUM_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
test: export MKL_NUM_THREADS = 1
test: .venv/dev.stamp
	@# A first episode compiles the simulator into the cache that the test processes share.
	$(BIN)/consensus-gym simulate MassSpring-v0 > /dev/null
	$(BIN)/python -m pytest -n auto --dist worksteal $(PYTEST_ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@
