# Each target sets up what it needs: an environment, dependencies and a build.
PYTHON ?= python3
TORCH ?= torch==2.13.0
CUDA_TORCH ?= torch==2.14.1
OLDEST_TORCH ?= torch==2.9.1
CLANG ?= clang++-19
DEVICE ?= cpu
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)
# `make check` lints what differs from this commit.
BASE ?= HEAD

BIN := $(CURDIR)/.venv/bin
CUDA_BIN := $(CURDIR)/.venv-cuda/bin
CPP_FILES = $(shell find csrc runtime lagssm_torch/embed/c tests examples benchmarks -name '*.c' -o -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')
CHANGED = $(wildcard $(shell git diff --name-only $(BASE); git ls-files --others --exclude-standard))
CHANGED_CPP = $(filter %.c %.cpp %.h %.cu %.cuh,$(CHANGED))
CHANGED_PYTHON = $(filter %.py %.pyi,$(CHANGED))
NOT_SOURCES := $(addprefix --exclude=,__pycache__ '*.so' _build_info.py lagssm_torch/lib lagssm_torch/include)
# The library's own tests need neither the examples, the command's extras nor other libraries.
OWN_TESTS := $(addprefix --ignore tests/python/,programs jobs libraries)
PYTEST_FLAGS := -q --dist worksteal -n $(shell [ $(JOBS) -gt 4 ] && echo 4 || echo $(JOBS))
export PATH := $(BIN):$(PATH)
# Tests run side by side, so idle threads must not spin.
check test test-cuda test-newest test-sanitize test-arm test-clang test-oldest: export OMP_WAIT_POLICY := PASSIVE
# Environments install uncompiled, so Python must be free to cache the few modules that it imports.
unexport PYTHONDONTWRITEBYTECODE
# Lets ccache serve any checkout.
export CCACHE_BASEDIR := $(CURDIR)

# $(call configure,folder,python,options)
configure = cmake -S . -B build/$(1) -G Ninja -DPython_EXECUTABLE=$(2) $(3) --log-level=WARNING
SANITIZE_OPTIONS := -DCMAKE_BUILD_TYPE=Debug -DCMAKE_CXX_FLAGS_DEBUG=-O0 -DLAGSSM_SANITIZE=address,undefined
FUZZ_OPTIONS := -fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=all
DEV_OPTIONS := -DLAGSSM_PYTHON=ON -DCMAKE_INSTALL_PREFIX=$(CURDIR)/lagssm_torch

# $(call environment,folder,pip arguments)
define environment
	$(PYTHON) -m venv $(1)
	$(1)/bin/pip install --quiet --no-compile $(2)
	touch $(1)/ready
endef

.PHONY: lv2 plugin lv2-host board-tools board test-board setup demo effect runtime test-runtime test-runtime-arm test-runtime-windows test-runtime-wasm fuzz zig check check-build lint-changed test test-cuda test-newest gpu-bundle emulation cuda-counts test-sanitize test-large test-install test-arm test-clang test-oldest link-macos lint format bench downstream series paper googletest

.venv/ready: requirements-dev.txt requirements-test.txt
	$(call environment,.venv,'$(TORCH)' -r requirements-dev.txt)
	echo $(CURDIR) > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/lagssm-dev.pth"
	printf '#!$(BIN)/python\nfrom lagssm_torch.cli import main\nmain()\n' > $(BIN)/lagssm && chmod +x $(BIN)/lagssm

.venv-cuda/ready: requirements-test.txt
	$(call environment,.venv-cuda,'$(CUDA_TORCH)' -r requirements-test.txt)

# aeon needs older versions of NumPy and pandas than the rest.
.venv-aeon/ready:
	$(call environment,.venv-aeon,'$(TORCH)' aeon tabulate)

.venv-oldest/ready: requirements-test.txt
	$(call environment,.venv-oldest,'$(OLDEST_TORCH)' -r requirements-test.txt onnx onnxruntime onnxscript)

# $(call debian,command that works if they are present,packages)
define debian
	@{ $(1); } > /dev/null 2>&1 || \
	  { sudo=$$([ $$(id -u) = 0 ] || echo sudo); $$sudo apt-get update -qq && $$sudo apt-get install -y -qq $(2); } || \
	  { echo 'Install $(2) with your package manager, and run this again.'; exit 1; }
endef

# $(call foreign_wheels,folder,platform) unpacks another platform's LibTorch and zlib.
define foreign_wheels
	test -d build/$(1)/site || pip install --quiet --no-compile --no-deps --only-binary :all: \
	  --platform $(2) --target build/$(1)/site '$(OLDEST_TORCH)' cmeel-zlib
endef
# $(call cross_options,folder,toolchain,suffix of a library)
cross_options = --toolchain cmake/toolchains/$(2).cmake -DLAGSSM_TORCH_ROOT=$(CURDIR)/build/$(1)/site/torch \
  -DZLIB_INCLUDE_DIR=$(CURDIR)/build/$(1)/site/cmeel.prefix/include \
  -DZLIB_LIBRARY=$$(ls $(CURDIR)/build/$(1)/site/cmeel.prefix/lib*/libz.$(3))

# $(call package,folder,python,options) builds a package of its own in build/folder/site.
define package
	$(call configure,$(1),$(2),-DLAGSSM_PYTHON=ON -DCMAKE_INSTALL_PREFIX=$(CURDIR)/build/$(1)/site/lagssm_torch $(3))
	cmake --build build/$(1) -j $(JOBS) --target _core
	cmake --install build/$(1) > /dev/null
	tar -c $(NOT_SOURCES) lagssm_torch | tar -x -C build/$(1)/site
endef

# $(call runtime,folder,options) builds the runtime alone.
define runtime
	cmake -S runtime -B build/$(1) $(2) --log-level=WARNING
	MAKEFLAGS=--no-print-directory cmake --build build/$(1) -j $(JOBS)
endef

# $(call test_runtime,name,options)
define test_runtime
	$(call runtime,runtime-$(1),-DLAGSSM_RUNTIME_TESTS=ON $(2))
	ctest --test-dir build/runtime-$(1) --output-on-failure
endef

zig: .venv/ready
	pip install --quiet 'ziglang==0.15.*'

googletest:
	$(call debian,$(CXX) -std=c++20 -E -include gtest/gtest.h -x c++ /dev/null,libgtest-dev)

setup: .venv/ready
	$(call configure,dev,$(BIN)/python,$(DEV_OPTIONS))
	cmake --build build/dev -j $(JOBS) --target _core
	cmake --install build/dev > /dev/null

demo: setup
	$(BIN)/python examples/train.py $(FLAGS)

effect: setup runtime
	$(BIN)/python examples/effect.py $(FLAGS) --out runs/effect
	cd runs/effect && $(CURDIR)/build/runtime/lagssm-run effect.lagssm held-out-dry.wav imitated.wav

# It needs only CMake and a compiler.
runtime:
	$(call debian,cmake --version,cmake)
	$(call runtime,runtime,-DCMAKE_BUILD_TYPE=Release)

lv2:
	$(call debian,$(CC) -E -include lv2/core/lv2.h -x c /dev/null,lv2-dev)

# Leaves the bundle in build/plugin/lagssm.lv2.
plugin: lv2
	$(call debian,cmake --version,cmake)
	$(call runtime,runtime,-DCMAKE_BUILD_TYPE=Release -DLAGSSM_PLUGIN=ON -DLAGSSM_PLUGIN_FOLDER=$(CURDIR)/build/plugin)

lv2-host:
	$(call debian,lv2file --list,lv2file)

board-tools:
	$(call debian,qemu-system-arm --version && test -f "$$(arm-none-eabi-gcc -print-file-name=rdimon.specs)",gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm)

# Runs examples/board on an emulated Cortex-M4, with the model in MODEL and the samples in ROWS.
MODEL ?= gestures.h
ROWS ?= rows.csv
board: board-tools
	@mkdir -p build/board && cp '$(MODEL)' build/board/gestures.h && cp '$(ROWS)' build/board/rows.csv
	arm-none-eabi-gcc -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os --specs=rdimon.specs \
	  -Wl,--section-start=.vectors=0 -Ibuild/board examples/board/*.c -lm -o build/board/labels
	cd build/board && qemu-system-arm -M mps2-an386 -nographic -semihosting -kernel labels -append rows.csv < /dev/null

# `make test` runs these too, where the tools are installed.
test-board: setup board-tools
	$(BIN)/pytest $(PYTEST_FLAGS) tests/python/jobs/test_c_header.py tests/python/jobs/test_export_runs.py

# Compiling and clang-tidy each keep one core busy for a room, so they run side by side.
check: .venv/ready googletest
	$(call configure,dev,$(BIN)/python,$(DEV_OPTIONS) -DLAGSSM_TESTS=ON)
	$(MAKE) -j 2 --no-print-directory check-build lint-changed
	$(BIN)/pytest $(PYTEST_FLAGS) $(OWN_TESTS)

check-build:
	cmake --build build/dev -j $(JOBS) --target _core operators_test modules_test primitives_test real_time_test runtime_tests
	cmake --install build/dev > /dev/null
	ctest --test-dir build/dev -j $(JOBS) --output-on-failure --exclude-regex cuda

lint-changed:
	$(if $(CHANGED_PYTHON),ruff format --check $(CHANGED_PYTHON) && ruff check $(CHANGED_PYTHON) && mypy)
	$(if $(CHANGED_CPP),clang-format --dry-run --Werror $(CHANGED_CPP))
	$(if $(CHANGED_CPP),$(BIN)/python .ci/tidy.py build/dev $(JOBS) $(CHANGED_CPP))

test: setup googletest lv2 lv2-host
	$(call configure,dev,$(BIN)/python,-DLAGSSM_TESTS=ON -DLAGSSM_PLUGIN=ON)
	cmake --build build/dev -j $(JOBS)
	ctest --test-dir build/dev -j $(JOBS) --output-on-failure
	$(BIN)/pytest $(PYTEST_FLAGS)

test-sanitize: .venv/ready googletest
	$(call configure,sanitize,$(BIN)/python,-DLAGSSM_TESTS=ON $(SANITIZE_OPTIONS))
	cmake --build build/sanitize -j $(JOBS)
	ctest --test-dir build/sanitize -j $(JOBS) --output-on-failure

# Builds the CUDA kernels, and runs the tests that are about them: on a GPU, if there is one.
test-cuda: .venv/ready .venv-cuda/ready
	$(call package,cuda,$(CUDA_BIN)/python,-DLAGSSM_CUDA=1 -DLAGSSM_FORBID_SPILLS=ON)
	python .ci/tidy.py build/cuda 1 lagssm/cuda/dispatch.cpp
	PYTHONPATH=$(CURDIR)/build/cuda/site $(CUDA_BIN)/python -P -m lagssm_torch | grep 'cuda: True'
	PYTHONPATH=$(CURDIR)/build/cuda/site $(CUDA_BIN)/pytest $(PYTEST_FLAGS) $(OWN_TESTS) -k 'cuda or gpu'

# The rest of the library's tests, against that build's torch.
test-newest: test-cuda
	PYTHONPATH=$(CURDIR)/build/cuda/site $(CUDA_BIN)/pytest $(PYTEST_FLAGS) $(OWN_TESTS) -k 'not (cuda or gpu)'

# The sources, and the headers of Eigen and zlib, for a machine with a GPU and no network.
gpu-bundle:
	rm -rf build/gpu-bundle && mkdir -p build/gpu-bundle/source build/gpu-bundle/deps/include
	test -d build/headers || $(PYTHON) -m pip install --quiet --no-deps --target build/headers $$(grep cmeel requirements-test.txt)
	cp -r build/headers/cmeel.prefix/include/* build/gpu-bundle/deps/include
	tar -c $(NOT_SOURCES) --exclude=benchmarks/results \
	  CMakeLists.txt LICENSE pyproject.toml benchmarks cmake csrc lagssm_torch tests | tar -x -C build/gpu-bundle/source
	cp tools/gpu_run.py build/gpu-bundle/run

emulation: setup googletest
	$(call configure,dev,$(BIN)/python,-DLAGSSM_TESTS=ON)
	cmake --build build/dev -j $(JOBS) --target lagssm_counted

# The package is copied, so that the emulation can take the place of its library.
cuda-counts: emulation
	mkdir -p build/emulated && cp -r lagssm_torch build/emulated
	cp build/dev/tests/cpp/emulation/counted/liblagssm.so build/emulated/lagssm_torch/lib
	for call in '32 128 1024' '8 256 16384' $(foreach layer,few resets learn-dt carriers,'32 128 1024 --layer $(layer)') \
	  '32 128 1024 --layer few --time-inner' '8 256 16384 --layer few'; do \
	  echo $$call; PYTHONPATH=build/emulated $(BIN)/python benchmarks/cuda_counts.py $$call --by-warp $(FLAGS) || exit 1; done

test-large: setup emulation
	$(BIN)/pytest -q -m large

test-install: .venv/ready
	$(BIN)/pytest -q -m install tests/python/programs/test_install.py

# The whole C++ suite, cross-compiled and emulated.
test-arm: .venv/ready googletest
	$(call debian,aarch64-linux-gnu-g++ --version && qemu-aarch64 --version,g++-aarch64-linux-gnu qemu-user)
	$(call foreign_wheels,arm,manylinux_2_28_aarch64)
	$(call configure,arm,$(BIN)/python,-DLAGSSM_TESTS=ON $(call cross_options,arm,aarch64-linux,so))
	cmake --build build/arm -j $(JOBS)
	ctest --test-dir build/arm -j $(JOBS) --output-on-failure

test-runtime:
	$(call test_runtime,tests)

test-runtime-arm:
	$(call debian,aarch64-linux-gnu-g++ --version && qemu-aarch64 --version,g++-aarch64-linux-gnu qemu-user)
	$(call test_runtime,arm,--toolchain $(CURDIR)/cmake/toolchains/aarch64-linux.cmake)

test-runtime-windows: zig
	$(call debian,wine --version,wine wine64)
	$(call test_runtime,windows,--toolchain $(CURDIR)/cmake/toolchains/windows.cmake)

test-runtime-wasm: zig
	$(call debian,node --version,nodejs)
	$(call test_runtime,wasm,--toolchain $(CURDIR)/cmake/toolchains/webassembly.cmake)

# The loader under libFuzzer, AddressSanitizer and UBSan.
fuzz:
	$(call debian,test -d $$($(CLANG) -print-resource-dir)/lib/linux,$(subst ++,,$(CLANG)) $(subst clang++,libclang-rt,$(CLANG))-dev)
	$(call runtime,fuzz,-DLAGSSM_RUNTIME_TESTS=ON -DLAGSSM_LIBFUZZER=ON -DCMAKE_CXX_COMPILER=$(CLANG) -DCMAKE_C_COMPILER=$(subst ++,,$(CLANG)) \
	  -DCMAKE_CXX_FLAGS='-g $(FUZZ_OPTIONS)' -DCMAKE_C_FLAGS='$(FUZZ_OPTIONS)')
	mkdir -p build/fuzz/corpus && cp tests/fixtures/runtime-*/*.lagssm build/fuzz/corpus
	cd build/fuzz && tests/fuzz corpus -max_total_time=300 -timeout=10 $(FLAGS)

test-clang: .venv/ready googletest
	$(call debian,$(CLANG) --version,$(subst ++,,$(CLANG)))
	$(call package,clang,$(BIN)/python,-DLAGSSM_TESTS=ON -DCMAKE_CXX_COMPILER=$(CLANG))
	cmake --build build/clang -j $(JOBS) --target operators_test modules_test primitives_test real_time_test runtime_tests
	ctest --test-dir build/clang -j $(JOBS) --output-on-failure --exclude-regex cuda
	PYTHONPATH=$(CURDIR)/build/clang/site pytest $(PYTEST_FLAGS) $(OWN_TESTS)

# On x86-64, PyPI's only build of this torch is the CUDA one, of 7 GB.
test-oldest: .venv/ready .venv-oldest/ready
	$(call package,oldest,$(CURDIR)/.venv-oldest/bin/python,-DLAGSSM_CUDA=0)
	PYTHONPATH=$(CURDIR)/build/oldest/site .venv-oldest/bin/pytest $(PYTEST_FLAGS) $(OWN_TESTS)
	PYTHONPATH=$(CURDIR)/build/oldest/site .venv-oldest/bin/pytest $(PYTEST_FLAGS) tests/python/libraries/test_onnx.py

# The library and its Python module, for Apple silicon.
link-macos: zig
	$(call foreign_wheels,macos,macosx_14_0_arm64)
	$(call configure,macos,$(BIN)/python,-DLAGSSM_PYTHON=ON $(call cross_options,macos,apple-silicon,dylib))
	cmake --build build/macos -j $(JOBS)

lint: .venv/ready googletest lv2
	@clang-format --dry-run --Werror $(CPP_FILES)
	ruff format --check .
	ruff check .
	mypy
	clang-tidy --quiet $(addprefix lagssm_torch/embed/c/,stream.h series.h estimator.h) -- -x c -std=c99
	$(call configure,lint,$(BIN)/python,-DLAGSSM_PYTHON=ON -DLAGSSM_TESTS=ON -DLAGSSM_PLUGIN=ON)
	$(BIN)/python .ci/tidy.py build/lint $(JOBS)

format: .venv/ready
	clang-format -i $(CPP_FILES)
	ruff check --fix-only .
	ruff format .

bench: setup
	$(BIN)/pip install --quiet --no-deps s5-pytorch mambapy einops
	$(BIN)/pip install --quiet --no-build-isolation torchlpc
	cmake --build build/dev --target bilinear latency
	$(BIN)/python benchmarks/speed.py --device $(DEVICE) $(FLAGS)

downstream: setup googletest
	$(call configure,dev,$(BIN)/python,-DLAGSSM_TESTS=ON)
	cmake --build build/dev -j $(JOBS) --target sample_time
	$(BIN)/python benchmarks/downstream.py $(FLAGS)

series: setup .venv-aeon/ready
	PYTHONPATH=$(CURDIR) .venv-aeon/bin/python benchmarks/series.py $(FLAGS)

paper: setup
	$(BIN)/python examples/reproduce_paper.py
