# Each target makes its own virtual environment first, so Python 3.11+ and make are all it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The matrices are small: more BLAS threads only fight with JAX's and with each other.
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1

# What a new JAX is likeliest to break: the readers of its primitives, and one use of each engine.
QUICK := tests/analysis/test_hard_cases.py tests/frozen/test_libraries.py \
	tests/math/test_vectorised.py tests/math/test_intervals.py tests/math/test_pade.py tests/model \
	tests/ground/test_limits.py tests/test_interface.py tests/command/test_fit.py \
	tests/command/test_passage.py::test_a_stationary_density \
	tests/analysis/test_backward.py::test_a_kink_and_a_step_at_all_times \
	tests/analysis/test_backward.py::test_the_delta_of_a_call \
	tests/command/test_solve.py::test_the_figures_and_the_files

.PHONY: demo test slow quick lint notebooks bench record

demo: $(VENV)/.with-demo
	$(BIN)/avsga paper

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

slow: $(VENV)/.with-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow

quick: $(VENV)/.with-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(QUICK)

notebooks: $(VENV)/.with-dev
	$(BIN)/python -m pytest --numprocesses 2 -m notebook

lint: $(VENV)/.with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.paths
	$(BIN)/python -m benchmarks.jumps speed
	$(BIN)/python -m benchmarks.backward
	$(BIN)/python -m benchmarks.fit_speed
	$(BIN)/python -m benchmarks.compare d39b4c2
	$(BIN)/python -m benchmarks.report

record: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.fitting
	$(BIN)/python -m benchmarks.decisions
	$(BIN)/python -m benchmarks.jumps record
	$(BIN)/python -m benchmarks.report

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-demo: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
