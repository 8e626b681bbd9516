# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CONSTRAINTS ?= constraints.txt
NEWEST_PYTHON ?= python3.13
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS)
PYTEST := $(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo test test-all test-oldest test-newest lint docs site bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/st_louis_system.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

test-oldest:
	$(MAKE) test VENV=.venv-oldest CONSTRAINTS=oldest.txt

test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Refreshes the output that the pages show under their code.
docs: $(VENV)/.site
	$(BIN)/python tools/run_pages.py README.md docs/*.md docs/tutorials/*.md

site: $(VENV)/.site
	rm -rf build/docs build/site
	mkdir -p build/benchmarks
	cp -R docs build/docs
	cp -R benchmarks/results build/benchmarks
	$(BIN)/python tools/run_pages.py build/docs/*.md build/docs/tutorials/*.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs build/docs build/site

bench: $(VENV)/.installed
	$(INSTALL) --editable '.[bench]'
	$(ONE_THREAD) $(BIN)/python benchmarks/main_job.py --device $(DEVICE)
	$(ONE_THREAD) $(BIN)/python benchmarks/peers.py --device $(DEVICE)
	$(ONE_THREAD) $(BIN)/python benchmarks/growth.py --device $(DEVICE)

clean:
	rm -rf $(VENV) .venv-oldest .venv-newest output build dist *.egg-info

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	touch $@

$(VENV)/.site: $(VENV)/.installed
	$(INSTALL) --editable '.[site]'
	touch $@
