PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test setup tutorials

demo: .venv/demo.installed
	$(BIN)/python -m benchmarks.demo

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

setup: .venv/dev.installed

tutorials: setup
	$(BIN)/jupyter-execute --inplace tutorials/*.ipynb

# torch goes first, so that no later requirement chooses another build of it.
.venv/%.installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
