PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow lint docs bench paper

run: .venv/base
	mkdir -p runs
	$(BIN)/torchpt example lattice > runs/lattice.toml
	$(BIN)/torchpt run runs/lattice.toml --out runs/lattice --overwrite

test: .venv/dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/dev
	$(PYTEST) -m slow $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/docs
	@echo "Open build/docs/index.html"

# A quick run uses no peer package, so it does not install them.
bench: $(if $(filter --quick,$(ARGS)),.venv/crystals,.venv/bench)
	$(BIN)/python -m experiments.benchmarks $(ARGS)

paper: .venv/base
	$(BIN)/python -m experiments.paper $(ARGS)

.venv/base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/dev: .venv/base
	$(INSTALL) --editable ".[dev,crystals,pyscf,dask]"
	touch $@

.venv/docs: .venv/base
	$(INSTALL) --editable ".[docs]"
	touch $@

.venv/crystals: .venv/base
	$(INSTALL) --editable ".[crystals]"
	touch $@

.venv/bench: .venv/base
	$(INSTALL) --editable ".[bench,crystals]"
	touch $@
