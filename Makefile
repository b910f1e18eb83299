PYTHON ?= python3
# The lowest versions of the dependencies have wheels only for the lowest Python.
LOWEST_PYTHON ?= python3.11
BIN := .venv/bin
LOWEST := .venv-lowest
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: install demo test test-slow test-lowest check-wheels lint bench

install: .venv/installed-test

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The package with one of its extras.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/jaxspread demo

test: install
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: install
	$(BIN)/python $(PYTEST) -m slow

$(LOWEST)/installed: pyproject.toml .ci/requirements.py
	$(LOWEST_PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/requirements.py lowest > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet -r $(LOWEST)/lowest.txt --editable ".[test]"
	touch $@

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python $(PYTEST) -m "not slow"

check-wheels: .venv/installed
	$(BIN)/python .ci/requirements.py wheels

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxspread

bench: install .venv/installed-bench
	$(BIN)/python -m bench
