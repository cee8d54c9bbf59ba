# Each target makes its own virtual environment, so Python 3.11 or later is all that is needed.
PYTHON ?= python3
VENV ?= .venv
# The newest version of JAX that gets hints to XLA; see jaxfts/compiling/switch.py.
NEWEST_JAX = 0.12.1
BIN = $(VENV)/bin
# Tests share compiled sweeps through the disk, and take one core each.
TEST_ENV = JAX_COMPILATION_CACHE_DIR=$(CURDIR)/.jax_cache JAXFTS_CACHE_DIR=$(CURDIR)/.jax_cache \
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: forecast test test-thorough test-slow test-smoke test-oldest test-newest test-installed \
	lint docs benchmark gpu-compiler

forecast: $(VENV)/.core
	$(BIN)/jaxfts forecast --out out

test: lint
	$(TEST_ENV) $(BIN)/pytest -n auto --dist loadfile --durations 10

test-thorough: $(VENV)/.dev
	$(TEST_ENV) $(BIN)/pytest -n auto --dist loadfile --durations 10 -m 'thorough and not slow'

test-slow: $(VENV)/.dev
	$(TEST_ENV) $(BIN)/pytest -m slow

# For another dependency stack: make test-smoke PYTHON=python3.13 VENV=.venv-3.13
test-smoke: $(VENV)/.test
	$(TEST_ENV) $(BIN)/pytest -m smoke

# The same set with every dependency at its lower bound, which needs Python 3.11.
test-oldest: .venv-oldest/.test
	$(TEST_ENV) .venv-oldest/bin/pytest -m smoke -W ignore::DeprecationWarning

# And with the newest of the JAX versions that get hints, which needs Python 3.12 or later.
test-newest: .venv-newest/.test
	$(TEST_ENV) .venv-newest/bin/pytest -m smoke

# The README's commands, from the wheel in a fresh environment: make test-installed WITH=python3.13
WITH ?= $(PYTHON)
test-installed: $(VENV)/.dev
	INSTALL_WITH=$(WITH) $(BIN)/pytest -m installed -rP

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A warning is an error. With JAXFTS_QUICK=1 the notebooks run at small size.
SITE ?= build/docs
docs: $(VENV)/.docs
	$(TEST_ENV) $(BIN)/sphinx-build --fail-on-warning --conf-dir docs . $(SITE)/html --doctree-dir $(SITE)/doctrees

benchmark: $(VENV)/.dev gpu-compiler
	$(BIN)/python -m benchmarks.run --out out/benchmark

# XLA's GPU compiler, which needs Linux and 600 MB but no GPU. Without it the benchmark says so.
gpu-compiler: $(VENV)/.dev
	-test -d $(VENV)/gpu-compiler || { \
	  version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	  $(BIN)/python -m pip install --quiet --no-deps --target $(VENV)/gpu-compiler \
	    jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12; }

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@

.venv-oldest/.test: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile --constraint .venv-oldest/constraints.txt --editable ".[test]"
	@touch $@

.venv-newest/.test: pyproject.toml Makefile
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --no-compile jax==$(NEWEST_JAX) jaxlib==$(NEWEST_JAX) --editable ".[test]"
	@touch $@
