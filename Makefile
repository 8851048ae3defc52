PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint docs validate bench

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/jaxbd fit jaxbd/examples/sim200.tre --rho 1 --out demo --overwrite

test: $(READY)
	$(BIN)/python -m pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/zensical build --strict --clean

# Long statistical checks. ONLY=name selects some of them.
validate: $(READY)
	$(BIN)/python -m pytest -q -s tests/validation -k "$(ONLY)"

# REVBAYES and BEAST are the paths of rb and beast.jar. Without them their rows are not run.
bench: $(READY)
	$(BIN)/python -m benchmarks.sampler $(REVBAYES:%=--revbayes %) $(BEAST:%=--beast %) $(BENCH)
