PYTHON ?= python3
NEWEST ?= python3.13
BIN := .venv/bin
PYTEST_OPTIONS := pytest -n auto --maxprocesses 4 --dist worksteal -q
PYTEST := $(BIN)/python -m $(PYTEST_OPTIONS)

.PHONY: demo test test-newest notebooks lint docs bench

demo: .venv/demo.installed
	$(BIN)/python notebooks/quickstart.py $(if $(IMAGE),"$$IMAGE")

test: .venv/test.installed
	$(PYTEST) -m "not notebook" $(ONLY)

# Python 3.13 brings the newest JAX. These tests cover all that reads jaxprs or defines primitives.
CORE := tests/storage/test_files.py tests/operators/test_callables.py tests/problems/test_inputs.py \
	$(addprefix tests/solver/test_,$(addsuffix .py,transformations custom_rules compilation fusion jax_names))
test-newest: .venv-newest/installed
	.venv-newest/bin/python -m $(PYTEST_OPTIONS) $(CORE)

.venv-newest/installed: pyproject.toml
	$(NEWEST) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

notebooks: .venv/test.installed
	$(PYTEST) -m notebook

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: .venv/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

bench: .venv/bench.installed
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra in pyproject.toml.
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
