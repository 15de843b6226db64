PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The workers fill the cores, so the libraries' own threads would only wait for them.
PYTEST := OPENBLAS_NUM_THREADS=1 POLARS_MAX_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --ignore tests/sharding/test_spark.py

.PHONY: demo test test-slow test-spark test-lowest lint benchmark

demo: .venv/has-nestedcc
	$(BIN)/nestedcc run configs/demo.toml

test: .venv/has-test
	$(BIN)/python -m compileall -q nestedcc
	$(PYTEST) -m 'not slow'

test-slow: .venv/has-test
	$(PYTEST) -m slow

test-spark: .venv/has-test .venv/has-spark
	$(BIN)/python -c 'import pyspark'
	$(BIN)/python -m pytest tests/sharding/test_spark.py

# The bundled studies, their exports and every reader, with each library at the lowest version in pyproject.toml.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check -c .venv-lowest/constraints.txt -e '.[test]'
	NUMBA_CACHE_DIR=.venv-lowest/numba .venv-lowest/bin/python -m pytest -m 'not slow' tests/test_examples.py tests/cli \
		tests/reading/test_every_type.py tests/reading/test_statistical_formats.py tests/reading/test_table_formats.py

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

benchmark: .venv/has-nestedcc
	$(BIN)/python benchmarks/drug_safety.py
	$(BIN)/python benchmarks/scan.py
	$(BIN)/python benchmarks/wide_inputs.py
	$(BIN)/python benchmarks/against_r.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/registry.py
	$(BIN)/python benchmarks/audit_cost.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/fairness.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/limits.py

.venv/has-nestedcc: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	@touch $@

.venv/has-test .venv/has-lint .venv/has-spark: .venv/has-%: .venv/has-nestedcc
	$(INSTALL) -e '.[$*]'
	@touch $@
