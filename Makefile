PYTHON ?= python3
BIN := .venv/bin
MATHS := tests/kalman tests/models tests/analytics

.PHONY: install demo test test-maths test-spark lint java

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "learntrace needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

java: install
	@$(BIN)/python -m pipeline.spark.java

demo: java
	@rm -rf demo
	$(BIN)/learntrace simulate --out demo
	$(BIN)/learntrace run demo/logs --warehouse demo/warehouse
	$(BIN)/learntrace report --warehouse demo/warehouse --out demo/report.html

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# The maths needs no Spark, so it runs beside the rest, as do the linters.
test: java
	@$(MAKE) --no-print-directory -j2 test-spark test-maths lint

test-maths: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -p no:cacheprovider $(MATHS)

test-spark: java
	OMP_NUM_THREADS=1 $(BIN)/pytest -q $(addprefix --ignore=,$(MATHS))
