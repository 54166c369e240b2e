# Every target builds the environment it needs. Choose the interpreter with PYTHON=python3.13
# and a folder for its environment with VENV=.venv313.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow lint bench experiments experiments-quick

demo: $(VENV)/.data
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.data $(VENV)/.bench
	$(BIN)/python -m benchmarks

experiments: $(VENV)/.data
	$(BIN)/python -m experiments

# In a new folder each time, since a run resumes from whatever it finds.
experiments-quick: $(VENV)/.data
	$(BIN)/python -m experiments --quick --out "$$(mktemp -d)"

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp file for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
