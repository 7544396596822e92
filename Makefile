# Each target sets up what it needs in .venv. Python 3.11 or later.
PYTHON ?= python3
LOWEST_PYTHON ?= python3.11
BIN := .venv/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --durations 5

.PHONY: demo test test-lowest lint docs benchmarks

demo: .venv/base
	$(BIN)/jaxsvi compare cournot --out results/cournot-$$(date +%Y%m%d-%H%M%S)

test: .venv/test
	$(BIN)/python $(PYTEST)

# A path through every layer, and what touches JAX's insides, on the lowest versions we admit.
# Sharding is left to `make test`, since it would take a third of the time.
test-lowest: .venv-lowest/test
	.venv-lowest/bin/python $(PYTEST) tests/core/test_jax_internals.py tests/linear \
		$(filter-out %/test_sharding.py,$(wildcard tests/tracing/test_*.py)) \
		tests/test_api.py tests/test_layers.py tests/oracle/test_relaxation.py \
		tests/drivers/test_segments.py tests/cli/test_solve.py tests/cli/test_traffic.py \
		tests/cli/test_cache.py tests/reports/test_results.py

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
