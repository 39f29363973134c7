PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo lint check test docs test-bofire setup tutorials

demo: .venv/demo.installed
	$(BIN)/python -m benchmarks.demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . output/site

# BoFire and the benchmarks need different versions of formulaic.
test-bofire:
	$(PYTHON) -m venv .venv-bofire
	.venv-bofire/bin/pip install --quiet torch==2.13.0
	.venv-bofire/bin/pip install --quiet --editable ".[bofire-tests]"
	OMP_NUM_THREADS=1 .venv-bofire/bin/pytest tests/test_bofire.py

setup: .venv/dev.installed

tutorials: setup
	$(BIN)/jupyter-execute --inplace tutorials/*.ipynb

# torch goes first, so that no later requirement chooses another build of it.
.venv/%.installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
