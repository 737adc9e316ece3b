PYTHON ?= python3
BIN := .venv/bin
# Many tests start Python afresh, which is far quicker with bytecode.
unexport PYTHONDONTWRITEBYTECODE
# Compiling is most of the tests' time. The notebooks and check-install run with all optimisations.
PYTEST := JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8

.PHONY: demo test test-slow lint docs picture notebooks update-notebooks check-install benchmark

demo: .venv/.base
	$(BIN)/python fitting/three_pions/demo.py output/demo.png

test: .venv/.test
	$(PYTEST) --dist loadfile

test-slow: .venv/.test
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

picture: .venv/.base
	$(BIN)/python docs/picture.py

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
