# Each target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow lint bench tutorials site

demo: .venv/runtime
	$(BIN)/gtorch demo

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m "not slow"

# The tutorials, and installs into new environments.
test-slow: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest benchmarks --benchmark-columns=median,min,max,rounds

# Rewrites the outputs kept in the tutorials, and the API page.
tutorials: .venv/dev
	$(BIN)/python tutorials/build.py
	$(BIN)/python docs/build_api.py

# The manual, in site/. Its search needs a server: python3 -m http.server --bind 127.0.0.1 --directory site
site: .venv/dev
	$(BIN)/python docs/build_site.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[dev]"
	touch $@ .venv/runtime
