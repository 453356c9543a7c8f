PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow test-long lint docs notebooks

run: .venv/installed
	$(BIN)/carbonplan solve ieee39 -o results

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not long"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-long: .venv/installed-dev
	$(BIN)/pytest -n 2 -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

notebooks: .venv/installed-dev
	printf '%s\n' notebooks/*.ipynb | PATH="$(CURDIR)/$(BIN):$$PATH" xargs -n 1 -P 2 jupyter-execute --timeout 1800

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("carbonplan needs Python 3.11 or newer: try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@ .venv/installed
