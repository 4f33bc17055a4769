PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check

demo: .venv/.ready
	$(BIN)/torch-subucb demo

test: .venv/.ready
	$(BIN)/pytest -q -n 2 --dist loadfile

check: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
