# Each target builds what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
RAY_VENV ?= .venv-ray
GYMNAX_VENV ?= .venv-gymnax
LOWEST_VENV ?= .venv-lowest

.PHONY: demo docs test test-checked test-lowest test-ray test-gymnax lint

# The paper's Example 1: every policy ranked by cost and by worst case, and a page with figures.
demo: .venv/base.stamp
	$(BIN)/consensus-gym benchmark --preset MassSpring-v0 --no-unseen \
		--episodes 20 --budget 24 --output out --overwrite

# The manual, in out/site. Any warning fails the build.
docs: .venv/docs.stamp
	rm -rf out/site
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir out/doctrees docs out/site
	@echo "Open out/site/index.html"

# One process for each core, so one thread for each process.
test test-lowest: export OMP_NUM_THREADS = 1
test test-lowest: export OPENBLAS_NUM_THREADS = 1
test test-lowest: export MKL_NUM_THREADS = 1
test: .venv/dev.stamp
# The same suite, with every dependency at the lowest version that pyproject.toml allows.
# NumPy 1.26 needs PYTHON to be 3.11 or 3.12.
test-lowest: BIN := $(LOWEST_VENV)/bin
test-lowest: $(LOWEST_VENV)/lowest.stamp
test test-lowest:
	@# First episodes compile the simulator's builds into the cache that the test processes share.
	$(BIN)/consensus-gym evaluate MassSpring-v0 --episodes 8 > /dev/null & \
	$(BIN)/consensus-gym evaluate MassSpring-v0 --episodes 1 \
		--policy static --policy scripts/law_pi.py:law > /dev/null; wait
	$(BIN)/python -m pytest -n auto --dist worksteal $(PYTEST_ARGS)

# Each kind of loop in a plain Numba build that checks every index. It compiles sooner unoptimised.
test-checked: .venv/dev.stamp
	CONSENSUS_GYM_CHECKED=1 NUMBA_OPT=0 $(BIN)/python -m pytest tests/checked $(PYTEST_ARGS)

# Ray looks for outside addresses as it starts, so it gets a network with only loopback.
# This needs Linux, with `ip` and `unshare`.
test-ray: $(RAY_VENV)/ray.stamp
	unshare --net --map-root-user sh -c \
		'ip link set lo up && OMP_NUM_THREADS=1 exec $(RAY_VENV)/bin/python -m pytest tests/ray'

test-gymnax: $(GYMNAX_VENV)/gymnax.stamp
	$(GYMNAX_VENV)/bin/python -m pytest tests/gymnax

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

.venv/docs.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	@touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@

$(LOWEST_VENV)/lowest.stamp: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST_VENV)
	$(PYTHON) .ci/lowest.py > $(LOWEST_VENV)/lowest.txt
	$(LOWEST_VENV)/bin/python -m pip install --quiet \
		--constraint $(LOWEST_VENV)/lowest.txt --editable ".[dev]"
	@touch $@

# RLlib pins gymnasium, so Ray has an environment of its own.
$(RAY_VENV)/ray.stamp: pyproject.toml
	$(PYTHON) -m venv --clear $(RAY_VENV)
	$(RAY_VENV)/bin/python -m pip install --quiet torch==2.13.0
	$(RAY_VENV)/bin/python -m pip install --quiet --editable ".[ray]" pytest
	@touch $@

# So does gymnax.
$(GYMNAX_VENV)/gymnax.stamp: pyproject.toml
	$(PYTHON) -m venv --clear $(GYMNAX_VENV)
	$(GYMNAX_VENV)/bin/python -m pip install --quiet --editable ".[gymnax]" pytest
	@touch $@
