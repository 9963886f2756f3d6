# Every target sets up what it needs, in .venv. Choose the interpreter with `make PYTHON=python3.13 …`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs package bench field

demo: $(VENV)/.runtime
	$(BIN)/nestedoco demo

# With two workers on two cores, BLAS threads would only spin.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/zensical build --strict

package: $(VENV)/.dev
	.ci/check-package $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(CASES)

field: $(VENV)/.field
	$(BIN)/python -m benchmarks.field $(CASES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime

$(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	touch $@ $(VENV)/.runtime

$(VENV)/.field: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[field]'
	$(BIN)/python -m pip install --quiet --no-deps rotorpy pcgym  # their equations need none of their many dependencies
	touch $@ $(VENV)/.runtime
