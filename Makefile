PYTHON ?= python3
BIN := .venv/bin
CORE := $(wildcard torchmica/core/host/* torchmica/core/kernels/* torchmica/core/newton/*)
CORE_FLAGS := -std=c++17 -ffp-contract=off -DTORCHMICA_LANES=4 -Wall -Wextra -Wno-psabi
SANITISERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: run test lint peers

run: .venv/stats.installed
	$(BIN)/torchmica reproduce --methods mica-sqp mica

test: .venv/test.installed
	$(MAKE) -j 2 lint build/sanitised.so
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(PYTEST) -m kernels --core=build/sanitised.so --capture=sys
	$(PYTEST)

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CORE) tests/*.cu
	$(BIN)/clang-tidy --quiet torchmica/core/host/library.cpp -- $(CORE_FLAGS)

peers: .venv/peers.installed
	$(BIN)/python bench/peers.py

build/sanitised.so: $(CORE)
	mkdir -p build
	$(CXX) $(CORE_FLAGS) -Werror $(SANITISERS) -Og -g1 -fPIC -shared -pthread torchmica/core/host/library.cpp -o $@

# The install builds the core, so it is done again when that changes.
.venv/%.installed: pyproject.toml constraints.txt setup.py $(CORE)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
