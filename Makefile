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

# The tests spend most of their time compiling, so they do without LLVM's optimisation.
test: export XLA_FLAGS += --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true
test: export XLA_FLAGS += --xla_cpu_parallel_codegen_split_count=1
test: export OPENBLAS_NUM_THREADS = 1
test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/zensical build --strict --clean

# Long checks: those in tests/validation, and any marked slow. ONLY=name selects some of them.
validate: $(READY)
	$(BIN)/python -m pytest -q -s -m slow -k "$(ONLY)"

# REVBAYES and BEAST are the paths of rb and beast.jar. Without them their rows are not run.
bench: $(READY)
	$(BIN)/python -m benchmarks.sampler $(REVBAYES:%=--revbayes %) $(BEAST:%=--beast %) $(BENCH)
