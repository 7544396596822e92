# Each target sets up what it needs in .venv. Python 3.11 or later.
PYTHON ?= python3
LOWEST_PYTHON ?= python3.11
BIN := .venv/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --durations 5
# The installs leave bytecode to the first import. Were it not kept, each of the tests' many
# processes would spend seconds on compiling JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint docs benchmarks

demo: .venv/base
	$(BIN)/jaxsvi compare cournot --out results/cournot-$$(date +%Y%m%d-%H%M%S)

test: .venv/test
	$(BIN)/python $(PYTEST)

# What touches JAX's insides, the file readers, released checkpoints, callbacks and a path through
# every layer, on the lowest versions we admit. The rest is left to `make test`, to keep CI short.
test-lowest: .venv-lowest/test
	.venv-lowest/bin/python $(PYTEST) tests/tracing/test_boundary.py tests/tracing/test_closure.py \
		tests/core/test_jax_internals.py tests/oracle/test_relaxation.py tests/oracle/test_sobol.py \
		tests/test_api.py tests/files tests/cli/test_solve.py tests/cli/test_study.py tests/storage/test_folder.py \
		tests/reports/test_results.py tests/numerics/test_batching.py tests/numerics/test_loops.py \
		tests/linear/test_sparsity.py tests/drivers/test_resuming.py tests/test_callbacks.py \
		tests/test_layers.py::test_the_nnx_layer

lint: .venv/test .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	$(BIN)/mkdocs build --strict

benchmarks: .venv/peers
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@

.venv-lowest/test: pyproject.toml
	$(LOWEST_PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --no-compile --constraint .venv-lowest/pins.txt --editable '.[test]'
	touch $@
