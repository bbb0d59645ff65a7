PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -q

.PHONY: demo test notebooks lint docs bench

demo: .venv/demo.installed
	$(BIN)/python notebooks/quickstart.py $(if $(IMAGE),"$$IMAGE")

test: .venv/test.installed
	$(PYTEST) -m "not notebook"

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
