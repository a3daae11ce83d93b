PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test peers

run: .venv/plot.installed
	$(BIN)/torchmica reproduce

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

peers: .venv/peers.installed
	$(BIN)/python bench/peers.py

.venv/%.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
