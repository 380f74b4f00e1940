PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := .venv-newest
RELEASED := 2aa0543
CUDA = jax-cuda13-pjrt==$$v jax-cuda13-plugin==$$v nvidia-cuda-nvcc nvidia-nvvm
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# Bytecode is written on first import, which costs less than compiling every package on install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-exhaustive test-optimised test-all test-newest test-newest-quick test-h100 h100 api lint docs notebooks benchmark

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m "not (slow or exhaustive or optimised)"

test-slow: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m exhaustive

# One test of each kind of step, with the code generation that users get.
test-optimised: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 BELLMANJAX_OPTIMISE=1 $(BIN)/python $(PYTEST) --dist load -m optimised

test-all: test test-slow test-exhaustive test-optimised

# The whole suite on the newest Python here, with the newest JAX that it can install.
test-newest: $(NEWEST)/bin/python
	$< -m pip install --quiet --no-compile --upgrade jax jaxlib --editable ".[dev]"
	OPENBLAS_NUM_THREADS=1 $< $(PYTEST)

test-newest-quick: $(NEWEST)/.test
	$(NEWEST)/bin/python -m pytest -q -m quick $$(grep -rl --include="*.py" mark.quick tests)

# XLA's GPU compiler needs no card. It compiles a sample on the oldest and the newest JAX.
test-h100: $(VENV)/cuda $(NEWEST)/cuda
	for venv in $(VENV) $(NEWEST); do \
		PYTHONPATH=$$venv/cuda $$venv/bin/python -m pytest -q --noconftest tests/backend/h100.py & \
		jobs="$$jobs $$!"; \
	done; for job in $$jobs; do wait $$job || exit 1; done

h100: $(VENV)/cuda
	PYTHONPATH=$< $(BIN)/python -m benchmarks.speed.h100

# The plugin stays off the usual path, where JAX would warn that it finds no GPU.
$(VENV)/cuda: $(VENV)/.dev
$(NEWEST)/cuda: $(NEWEST)/.test
$(VENV)/cuda $(NEWEST)/cuda:
	v=$$($(@D)/bin/python -c "import jaxlib.version as v; print(v.__version__)") && \
		$(@D)/bin/python -m pip install --quiet --no-compile --no-deps --upgrade --target $@ $(CUDA)

# Fails if a name or an argument that the user docs of the last release show is gone.
api: $(VENV)/.dev
	$(BIN)/python .ci/api.py $(RELEASED)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

$(NEWEST)/.test: pyproject.toml | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --upgrade jax jaxlib --editable ".[test]"
	touch $@

$(NEWEST)/bin/python:
	$$($(PYTHON) .ci/newest_python.py) -m venv $(NEWEST)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each extra is installed once, and again when the requirements change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
