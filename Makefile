PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks update-notebooks check-install benchmark

demo: .venv/.base
	$(BIN)/python fitting/three_pions/demo.py output/demo.png

test: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile

test-slow: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/.dev
	$(BIN)/python notebooks/run.py

update-notebooks: .venv/.dev
	$(BIN)/python notebooks/run.py --store

check-install: .venv/.dev
	bash .ci/check-install

benchmark: .venv/.base
	$(BIN)/python benchmarks/run.py $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/.test .venv/.dev: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[$*]"
	touch $@
