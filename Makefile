# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/st_louis_system.py

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed
	$(BIN)/python tools/make_api.py

bench: $(VENV)/.installed
	$(INSTALL) --editable '.[bench]'
	$(ONE_THREAD) $(BIN)/python benchmarks/main_job.py --device $(DEVICE)
	$(ONE_THREAD) $(BIN)/python benchmarks/peers.py --device $(DEVICE)
	$(ONE_THREAD) $(BIN)/python benchmarks/growth.py --device $(DEVICE)

clean:
	rm -rf $(VENV) output build dist *.egg-info

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	touch $@
