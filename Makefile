PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Bytecode is written on first import, which costs less than compiling every package on install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs notebooks benchmark

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each extra is installed once, and again when the requirements change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
