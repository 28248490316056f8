PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint java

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

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: java lint
	$(BIN)/pytest
