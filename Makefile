PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install run test lint figures bench

install: $(READY)

$(READY): pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements.txt
	$(BIN)/python -m compileall -qq -j0 .venv/lib || true  # on all cores; a few files are for other Pythons
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

run: $(READY)
	$(BIN)/impulse-rl $(ARGS)

test: $(READY)
	$(BIN)/python -m compileall -q impulse_rl  # once, and not in each of the many processes that the tests start
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(READY)
	$(BIN)/python scripts/paper_figures.py $(ARGS)

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)
