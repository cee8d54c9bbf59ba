# Each target makes its own virtual environment, so Python 3.11 or later is all that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Tests share compiled sweeps through the disk, and take one core each.
TEST_ENV = JAX_COMPILATION_CACHE_DIR=$(CURDIR)/.jax_cache JAXFTS_CACHE_DIR=$(CURDIR)/.jax_cache \
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: forecast test test-slow test-smoke lint benchmark

forecast: $(VENV)/.core
	$(BIN)/jaxfts forecast --out out

test: lint
	$(TEST_ENV) $(BIN)/pytest -n auto --dist loadfile --durations 10

test-slow: $(VENV)/.dev
	$(TEST_ENV) $(BIN)/pytest -m slow

# For another dependency stack: make test-smoke PYTHON=python3.13 VENV=.venv-3.13
test-smoke: $(VENV)/.test
	$(TEST_ENV) $(BIN)/pytest -m smoke

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks.run --out out/benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
