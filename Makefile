# Each target sets up what it needs: an environment, dependencies and a build.
PYTHON ?= python3
TORCH ?= torch==2.13.0
CUDA_TORCH ?= torch==2.14.1
DEVICE ?= cpu
JOBS ?= $(shell nproc)
# `make check` lints what differs from this commit.
BASE ?= HEAD

BIN := $(CURDIR)/.venv/bin
CUDA_BIN := $(CURDIR)/.venv-cuda/bin
CUDA_PACKAGE := $(CURDIR)/build/cuda/site/lagssm_torch
CPP_FILES = $(shell find csrc tests examples benchmarks -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')
CHANGED = $(wildcard $(shell git diff --name-only $(BASE); git ls-files --others --exclude-standard))
CHANGED_CPP = $(filter %.cpp %.h %.cu %.cuh,$(CHANGED))
CHANGED_PYTHON = $(filter %.py %.pyi,$(CHANGED))
# The library's own tests need neither the examples nor other libraries.
OWN_TESTS := --ignore tests/python/programs --ignore tests/python/libraries
PYTEST_FLAGS := -q -n $(shell [ $(JOBS) -gt 4 ] && echo 4 || echo $(JOBS))
export PATH := $(BIN):$(PATH)
# Tests run side by side, so idle threads must not spin.
check test test-cuda test-sanitize: export OMP_WAIT_POLICY := PASSIVE
# Environments install uncompiled, so Python must be free to cache the few modules that it imports.
unexport PYTHONDONTWRITEBYTECODE
# Lets ccache serve any checkout.
export CCACHE_BASEDIR := $(CURDIR)

# $(call configure,folder,python,options)
configure = cmake -S . -B build/$(1) -G Ninja -DPython_EXECUTABLE=$(2) $(3) --log-level=WARNING
SANITIZE_OPTIONS := -DCMAKE_BUILD_TYPE=Debug -DCMAKE_CXX_FLAGS_DEBUG=-O0 -DLAGSSM_SANITIZE=address,undefined
DEV_OPTIONS := -DLAGSSM_PYTHON=ON -DCMAKE_INSTALL_PREFIX=$(CURDIR)/lagssm_torch

# $(call environment,folder,pip arguments)
define environment
	$(PYTHON) -m venv $(1)
	$(1)/bin/pip install --quiet --no-compile $(2)
	touch $(1)/ready
endef

.PHONY: setup demo check check-build lint-changed test test-cuda test-sanitize test-large test-install test-arm lint format bench downstream paper googletest

.venv/ready: requirements-dev.txt requirements-test.txt
	$(call environment,.venv,'$(TORCH)' -r requirements-dev.txt)
	echo $(CURDIR) > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/lagssm-dev.pth"

.venv-cuda/ready: requirements-test.txt
	$(call environment,.venv-cuda,'$(CUDA_TORCH)' -r requirements-test.txt)

# GoogleTest is the one dependency that PyPI lacks.
googletest:
	@echo '#include <gtest/gtest.h>' | $(CXX) -std=c++20 -E -x c++ - > /dev/null 2>&1 || \
	  { sudo=$$([ $$(id -u) = 0 ] || echo sudo); $$sudo apt-get update -qq && $$sudo apt-get install -y -qq libgtest-dev; } || \
	  { echo 'Install GoogleTest with your package manager, and run this again.'; exit 1; }

setup: .venv/ready
	$(call configure,dev,$(BIN)/python,$(DEV_OPTIONS))
	cmake --build build/dev -j $(JOBS) --target _core
	cmake --install build/dev > /dev/null

demo: setup
	$(BIN)/python examples/train.py $(FLAGS)

# Compiling and clang-tidy each keep one core busy for a room, so they run side by side.
check: .venv/ready googletest
	$(call configure,dev,$(BIN)/python,$(DEV_OPTIONS) -DLAGSSM_TESTS=ON)
	$(MAKE) -j 2 --no-print-directory check-build lint-changed
	$(BIN)/pytest $(PYTEST_FLAGS) $(OWN_TESTS)

check-build:
	cmake --build build/dev -j $(JOBS) --target _core operators_test modules_test primitives_test
	cmake --install build/dev > /dev/null
	ctest --test-dir build/dev -j $(JOBS) --output-on-failure --exclude-regex cuda

lint-changed:
	$(if $(CHANGED_PYTHON),ruff format --check $(CHANGED_PYTHON) && ruff check $(CHANGED_PYTHON) && mypy)
	$(if $(CHANGED_CPP),clang-format --dry-run --Werror $(CHANGED_CPP))
	$(if $(CHANGED_CPP),$(BIN)/python .ci/tidy.py build/dev $(JOBS) $(CHANGED_CPP))

test: setup googletest
	$(call configure,dev,$(BIN)/python,-DLAGSSM_TESTS=ON)
	cmake --build build/dev -j $(JOBS)
	ctest --test-dir build/dev -j $(JOBS) --output-on-failure
	$(BIN)/pytest $(PYTEST_FLAGS)

test-sanitize: .venv/ready googletest
	$(call configure,sanitize,$(BIN)/python,-DLAGSSM_TESTS=ON $(SANITIZE_OPTIONS))
	cmake --build build/sanitize -j $(JOBS)
	ctest --test-dir build/sanitize -j $(JOBS) --output-on-failure

# Builds the CUDA kernels and runs the library's tests on that build: on a GPU too, if there is one.
test-cuda: .venv/ready .venv-cuda/ready
	export PATH=$(CUDA_BIN):$$PATH && \
	$(call configure,cuda,$(CUDA_BIN)/python,-DLAGSSM_PYTHON=ON -DLAGSSM_CUDA=1 -DLAGSSM_FORBID_SPILLS=ON -DCMAKE_INSTALL_PREFIX=$(CUDA_PACKAGE)) && \
	cmake --build build/cuda -j $(JOBS) && cmake --install build/cuda > /dev/null && \
	python .ci/tidy.py build/cuda 1 lagssm/cuda/dispatch.cpp
	cp lagssm_torch/[a-z]*.py lagssm_torch/_[!b]*.py $(CUDA_PACKAGE)
	PYTHONPATH=$(CUDA_PACKAGE)/.. $(CUDA_BIN)/python -P -m lagssm_torch | grep 'cuda: True'
	PYTHONPATH=$(CUDA_PACKAGE)/.. $(CUDA_BIN)/pytest $(PYTEST_FLAGS) $(OWN_TESTS)
	PYTHONPATH=$(CUDA_PACKAGE)/.. $(CUDA_BIN)/python benchmarks/speed.py --device cuda --cases headline signals memories step varying --out runs/bench-cuda

test-large: setup
	$(BIN)/pytest -q -m large

test-install: .venv/ready
	$(BIN)/pytest -q -m install tests/python/programs/test_install.py

# The NEON primitives, cross-compiled and emulated. Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: googletest
	mkdir -p build/arm
	aarch64-linux-gnu-g++ -std=c++20 -O2 -static -pthread -DLAGSSM_ISA=DEFAULT -Icsrc \
	  -I/usr/src/googletest/googletest -I/usr/src/googletest/googletest/include \
	  /usr/src/googletest/googletest/src/gtest-all.cc /usr/src/googletest/googletest/src/gtest_main.cc \
	  csrc/lagssm/cpu/simd/primitives.cpp csrc/lagssm/cpu/instruction_set.cpp tests/cpp/primitives_test.cpp \
	  -o build/arm/primitives_test
	qemu-aarch64 build/arm/primitives_test

lint: .venv/ready googletest
	clang-format --dry-run --Werror $(CPP_FILES)
	ruff format --check .
	ruff check .
	mypy
	$(call configure,lint,$(BIN)/python,-DLAGSSM_PYTHON=ON -DLAGSSM_TESTS=ON)
	$(BIN)/python .ci/tidy.py build/lint $(JOBS)

format: .venv/ready
	clang-format -i $(CPP_FILES)
	ruff check --fix-only .
	ruff format .

bench: setup
	$(BIN)/pip install --quiet --no-deps s5-pytorch mambapy einops
	cmake --build build/dev --target bilinear
	$(BIN)/python benchmarks/speed.py --device $(DEVICE) $(FLAGS)

downstream: setup
	$(BIN)/python benchmarks/downstream.py $(FLAGS)

paper: setup
	$(BIN)/python examples/reproduce_paper.py
