# Every target builds the environment it needs. Choose the interpreter with PYTHON=python3.13
# and a folder for its environment with VENV=.venv313. TESTS=tests/data runs only some tests.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
JOBS ?= 2
PYTEST := -m pytest -n $(JOBS) --dist loadfile
NEWER_PYTHONS := $(foreach v,3.14 3.13 3.12,python$v $(wildcard $(HOME)/.pyenv/versions/$v.*/bin/python))
QUICKEST := tests/data tests/formats/test_schema.py tests/formats/test_storage.py \
	tests/models/test_joint_priors.py tests/runtime tests/test_interface.py

.PHONY: install demo test test-slow validate test-oldest test-newest lint docs bench experiments experiments-quick

# These spend their time compiling, which takes half as long without LLVM's optimiser.
test test-oldest test-newest experiments-quick: export XLA_FLAGS ?= --xla_backend_optimization_level=0

# Idle threads of OpenBLAS spin, which starves the other process.
experiments experiments-quick: export OPENBLAS_NUM_THREADS ?= 1

install: $(VENV)/.test $(VENV)/.lint $(VENV)/.docs

demo: $(VENV)/.data
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) $(TESTS)

# These two skip what has passed on the same source; remove .pytest_cache to start again. Their
# tests differ widely in length, so an idle worker takes over some of another's.
RESUMING := -m pytest -n $(JOBS) --dist worksteal -p tests.resuming --durations=25

test-slow: $(VENV)/.test
	$(BIN)/python $(RESUMING) -m "slow and not validate" $(TESTS)

# It takes many hours. Unless TESTS is given, the full experiments follow, and they resume too.
validate: $(VENV)/.test
	$(BIN)/python $(RESUMING) -m validate $(TESTS)
	$(if $(TESTS),,$(MAKE) experiments)

# On the lowest version of each package that pyproject.toml allows.
test-oldest: $(OLDEST)/.oldest
	$(OLDEST)/bin/python $(PYTEST) $(TESTS)

# The quickest tests, on the newest packages and the newest Python at hand.
test-newest: | $(NEWEST)/bin/pip
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --upgrade --upgrade-strategy eager \
		--editable ".[test]"
	$(NEWEST)/bin/python $(PYTEST) $(or $(TESTS),$(QUICKEST))

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, as build/site/index.html. A broken link or an unlisted public name fails it.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

bench: $(VENV)/.data $(VENV)/.bench
	$(BIN)/python -m benchmarks

experiments: $(VENV)/.data
	$(BIN)/python -m experiments

# In a new folder each time, since a run resumes from whatever it finds.
experiments-quick: $(VENV)/.data
	JAX_COMPILATION_CACHE_DIR=$(CURDIR)/.jax_cache $(BIN)/python -m experiments --quick --out "$$(mktemp -d)"

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(NEWEST)/bin/pip:
	for python in $(NEWER_PYTHONS) $(PYTHON); do \
		"$$python" -c "import ensurepip" 2>/dev/null && break; \
	done; "$$python" --version; "$$python" -m venv $(NEWEST)

# A stamp file for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Each "name>=version" of pyproject.toml becomes the constraint name==version. Only pandas 2.2.2,
# the floor for Colab's sake, lacks a wheel for Python 3.13, where 2.2.3 stands in.
$(OLDEST)/.oldest: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	sed '1,/^\[project\]/d' $< | grep -oE '"[A-Za-z][^" ]*>=[0-9.]+' \
		| sed -E 's/"|\[.*\]//g; s/>=/==/; s/^pandas==2.2.2$$/&; python_version<"3.13"/' \
		> $(OLDEST)/floors.txt
	echo 'pandas==2.2.3; python_version>="3.13"' >> $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/floors.txt --editable ".[test]"
	touch $@
