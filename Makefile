PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard service/strew/codec/native/*)

.PHONY: run test lint bench papers fuzz

run: .venv/installed
	$(BIN)/strew serve

test: .venv/installed-test .venv-clients/installed
	$(BIN)/pytest -n 2

fuzz: .venv/installed-test
	FUZZ_SCALE=$(or $(FUZZ_SCALE),50) $(BIN)/pytest -m fuzz --timeout 0

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-test .venv/installed-bench
	$(BIN)/python -m tests.benchmarks

papers: .venv/installed-bench
	$(BIN)/python -m tests.benchmarks.papers

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

.venv-clients/installed: tests/clients/requirements.txt
	$(PYTHON) -m venv .venv-clients
	.venv-clients/bin/pip install --quiet --requirement $<
	touch $@
