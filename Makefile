PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses auto --dist worksteal

.PHONY: run test test-slow lint bench docs prior

run: $(VENV)/.base
	$(BIN)/kweave $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

# Every option and pair of options, the studies, several processes, and installs.
test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The races for speed and memory. The other scripts measure quality, take hours, and run by name.
BENCH ?= whole operator3d cg_sense memory solvers design dynamic learning loraks low_rank breathing sweeps
bench: $(VENV)/.peers
	@status=0; for name in $(BENCH); do $(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

# The pages that are written from the YAML files.
docs: $(VENV)/.base
	$(BIN)/python docs/generate.py

# The weights of regularizer=learned. It takes about an hour.
prior: $(VENV)/.base
	$(BIN)/python tools/train_prior.py src/kweave/regularizers/learned.npz

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) --editable '.[dev]'
	touch $@

# Optional peers of the benchmarks. Without their dependencies, they cannot change the pinned versions.
$(VENV)/.peers: $(VENV)/.dev
	-$(INSTALL) --no-deps bartorch==0.0.17
	-$(INSTALL) --no-deps mirtorch==0.4.0 'torchkbnufft<1.5.2'
	-$(INSTALL) --no-deps mri-nufft==1.5.1
	touch $@
