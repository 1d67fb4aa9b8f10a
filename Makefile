PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test gpu lint docs mutants install

run: $(VENV)/.installed  ## the offline default; pass settings as ARGS="lam=100 S=2"
	$(BIN)/python scripts/train.py $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

gpu: $(VENV)/.installed-dev  ## tests and times a CUDA device; see docs/large-data.md
	$(BIN)/python -m benchmarks.gpu --check
	$(BIN)/python -m pytest -m cuda
	$(BIN)/python -m benchmarks.gpu $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev  ## the site, in site/
	$(BIN)/mkdocs build

mutants: $(VENV)/.installed-dev  ## faults the checker on purpose; see docs/architecture.md
	$(BIN)/python tools/mutate.py $(ARGS)

install: $(VENV)/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[dev]"
	touch $@ $(VENV)/.installed
