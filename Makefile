PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint test-gpu compile-cuda clean

demo: .venv/base
	$(BIN)/python -m benchmarks.demo

# The doctor compiles the CPU kernels once, before the test workers would each do so.
# Idle threads and MPI ranks would otherwise spin on the cores that other workers need.
test: export OPENBLAS_THREAD_TIMEOUT = 4
test: export OMP_WAIT_POLICY = passive
test: export MPIR_CVAR_ENABLE_HEAVY_YIELD = 1
test: .venv/dev
	$(BIN)/gpunmf doctor
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-gpu: .venv/dev
	$(BIN)/pip install -q -e ".[dev,cuda13]"
	$(BIN)/pytest -q -m gpu

compile-cuda: .venv/dev
	$(BIN)/python -m tests.cuda.compile

# Numba's cache notices edits to a kernel's own file, but not to the files that it imports.
clean:
	find gpunmf -name '*.nb[ic]' -delete

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/base
	(command -v g++ && command -v git) > /dev/null || (apt-get update -q && apt-get install -qy g++ git)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
