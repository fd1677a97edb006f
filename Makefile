, := ,
PYTHON ?= python3
BIN := .venv/bin
# For `make paper`: full, fast, cpu, pretrained or converged, and any overrides, such as a launcher.
SIZE ?= full
EXPERIMENTS ?= $(if $(filter full,$(SIZE)),paper$(,)openood,paper)
ARGS ?=
# For `make test-all`: which of the slow tests.
SLOW ?= slow

.PHONY: install demo test test-all lint docs bench paper

install: .venv/.installed

.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/oodlo run

test: install
	$(BIN)/python -m pytest -n auto --maxprocesses 8 -m "not slow"

test-all: test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(SLOW)"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m pytest -q lint

docs: install
	$(BIN)/zensical build --strict --clean

paper: install
	$(BIN)/oodlo run -m experiment=$(EXPERIMENTS) size=$(SIZE) $(ARGS)
	$(if $(and $(filter pretrained,$(SIZE)),$(if $(filter -n --dry-run,$(ARGS)),,run)),$(BIN)/python -m experiments.detection.verdicts size=$(SIZE) $(ARGS))

bench: install
	$(BIN)/python -m experiments.timing.bench
	$(BIN)/python -m experiments.timing.detectors
	$(BIN)/python -m experiments.timing.prediction
	$(BIN)/python -m experiments.timing.costs
	$(BIN)/python -m experiments.timing.fitting
	$(BIN)/python -m experiments.timing.store
	$(BIN)/python -m experiments.timing.imagenet
