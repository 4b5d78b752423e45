# Each target sets up what it needs in $(VENV).
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --editable
BUILD_FILES := pyproject.toml $(wildcard setup.py emstream/models/compiled/c/*)

.PHONY: demo test lint docs benchmark

demo: $(VENV)/.with-plot
	$(BIN)/emstream demo

test: $(VENV)/.with-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-dev
	$(BIN)/python -m emstream_cli.reference > docs/options.md

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.with-%: $(BUILD_FILES) | $(BIN)/uv
	$(INSTALL) '.[$*]'
	touch $@
