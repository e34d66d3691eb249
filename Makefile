# Every target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin
TWO_AT_ONCE := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-flink test-cluster test-lowest lint format bench accuracy clean

demo: $(VENV)/.installed
	$(BIN)/heliobeam demo

test: $(VENV)/.installed-dev
	$(TWO_AT_ONCE) -m "not slow and not flink and not cluster"

test-slow: $(VENV)/.installed-dev
	$(TWO_AT_ONCE) -m "slow and not flink"

test-flink: $(VENV)/.installed-dev
	$(BIN)/pytest -m flink

test-cluster: $(VENV)/.installed-dev
	bash tests/deploy/cluster.sh $(BIN)/python -rP

# Compiled kernels are cached by numba version, so this environment keeps its own.
test-lowest: $(LOWEST)/.installed
	HELIOBEAM_TEST_LOWEST=1 NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest -q tests/test_dependencies.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

bench: $(VENV)/.installed-dev $(PEERS)/.installed
	HELIOBEAM_PEER_PYTHON=$(abspath $(PEERS))/bin/python $(BIN)/python -m benchmarks $(ARGS)

accuracy: $(VENV)/.installed
	$(BIN)/python -m benchmarks.accuracy

clean:
	rm -rf $(VENV) $(PEERS) $(LOWEST) build dist *.egg-info demo-output

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

# Each direct dependency at its floor, and the test tools at any version that allows it.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct pyproject.toml \
		--output-file $(LOWEST)/requirements.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --requirement $(LOWEST)/requirements.txt \
		--editable . gcp-storage-emulator google-cloud-pubsub hypothesis "moto[server]>=5" pytest
	touch $@

$(PEERS)/.installed:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet satpy netCDF4
	touch $@
