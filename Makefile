PYTHON ?= python3
BIN := .venv/bin
CORE := $(shell find torchmica/core -name '*.h' -o -name '*.cpp' -o -name '*.cu')
CORE_FLAGS := -std=c++17 -ffp-contract=off -Wall -Wextra -Wno-psabi
LIBRARY := $(CXX) $(CORE_FLAGS) -Werror -fPIC -shared -pthread
SANITISERS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -Og -g1
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: run test lint header peers cuda

run: .venv/plot.installed
	$(BIN)/torchmica reproduce --methods mica-sqp mica

test:
	$(MAKE) -j 2 lint build/sanitised.so build/one-lane.so build/libcuda.so.1
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(PYTEST) -m kernels --core=build/sanitised.so --emulator=build --capture=sys
	$(PYTEST) -m "not emulated"

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CORE) tests/*.cpp
	$(BIN)/clang-tidy --quiet torchmica/core/host/library.cpp -- $(CORE_FLAGS) -DTORCHMICA_LANES=4
	$(BIN)/clang-tidy --quiet --header-filter=core/cuda --line-filter='[{"name": ".h"}, {"name": ".cu"}]' \
		tests/cuda_driver.cpp -- $(CORE_FLAGS)

# After a change to a constant, a code or a layout that the C++ takes from Python.
header: .venv/test.installed
	$(BIN)/python tools/write_shared_header.py

peers: .venv/peers.installed
	$(BIN)/python bench/peers.py

cuda: .venv/nvrtc.installed
	$(BIN)/python bench/cuda_kernels.py

build/sanitised.so: $(CORE) | build
	$(LIBRARY) $(SANITISERS) -DTORCHMICA_LANES=4 torchmica/core/host/library.cpp -o $@

# With one lane the CPU's core rounds as a GPU's threads do, so the emulated kernels must equal it exactly.
build/one-lane.so: $(CORE) | build
	$(LIBRARY) torchmica/core/host/library.cpp -o $@

build/libcuda.so.1: $(CORE) tests/cuda_driver.cpp | build
	$(LIBRARY) $(SANITISERS) -Wl,-soname,$(@F) -Wl,-Bsymbolic tests/cuda_driver.cpp -o $@

build:
	mkdir build

# The install builds the core, so it is done again when that changes.
.venv/%.installed: pyproject.toml constraints.txt setup.py $(CORE)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
