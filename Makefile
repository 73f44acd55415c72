PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := core objectives search/screened search/surrogate search/test_stopping.py study/options \
	study/test_tune.py study/test_limits.py study/storage/test_journal.py results/test_findings.py

export MLFLOW_DISABLE_TELEMETRY := true
export MLFLOW_MODEL_CATALOG_URI :=
# Hundreds of processes would each compile the package.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-gpu quick lint docs benchmark-setup

demo: $(VENV)/has-library
	$(BIN)/python examples/covid_classifier.py

# Three, since one is often waiting for a server.
test: $(VENV)/has-dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal

# This runs on a real GPU what `make test` runs on a pretend one, and then times the trainer.
# An environment that exists is used as it is, since a copied checkout looks newer than its stamp.
test-gpu: export HF_HUB_OFFLINE := 1
test-gpu: $(if $(wildcard $(BIN)/pytest),,$(VENV)/has-dev)
	CTBADE_TEST_GPU=1 $(BIN)/python -m pytest tests/gpu/test_pretend.py tests/gpu/test_jobs.py
	$(BIN)/python -m benchmarks.device_speed --device cuda

# The search, the study and its storage: all that needs no images, servers or clusters.
quick: $(VENV)/has-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(addprefix tests/,$(QUICK))

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-dev
	mkdir -p build
	COLUMNS=80 $(BIN)/python tools/command_help.py > build/command-help.md
	$(BIN)/zensical build --clean --strict

benchmark-setup: $(VENV)/has-library
	$(BIN)/pip install --editable '.[benchmark]'
	$(BIN)/pip install --no-deps dehb==0.1.2 syne-tune==0.16.0

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-library: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

$(VENV)/has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ $(VENV)/has-library
