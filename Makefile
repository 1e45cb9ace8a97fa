PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling takes most of the tests' time, so they use XLA's older and quicker code generator where
# JAX still has it. QUICK= turns that off.
OLDER := XLA_FLAGS=--xla_cpu_use_fusion_emitters=false
QUICK ?= $(shell ($(OLDER) $(BIN)/python -c 'import jax; jax.devices()' && echo $(OLDER)) 2>/dev/null)
PYTEST = $(QUICK) $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-all test-lowest lint docs bench

demo: $(VENV)/.plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(PYTEST_ARGS)

test-all: test test-slow

# A short test on the lowest versions that pyproject.toml allows.
test-lowest: $(BIN)/python
	$(BIN)/python -m venv .venv-lowest
	grep -oE '"[a-z]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/pins.txt -e '.[plot,store]' pytest
	.venv-lowest/bin/python -m pytest tests/test_dependencies.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

bench: $(VENV)/.test
	$(BIN)/python benchmarks/forward.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "jaxade needs Python 3.11 or later: try make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
