PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet
CPU_SOURCES := $(wildcard kernels/cpu/*/*.h kernels/cpu/*/*.cpp kernels/sets/*.h)
CUDA_SOURCES := $(addprefix kernels/cuda/,points.cuh rows.cuh mapper.cuh select.cuh haul.cuh scan.cu select.cu groups.cu \
    lanes.cuh sets.cu sort.cu wide.cu)
SOFTGPU := tests/softgpu/interpreter

# The tests' libraries are installed without bytecode, and Python caches it for those that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test check test-slow test-sanitized test-kernels test-gpu gpu-report \
    gpu-rehearsal lint test-wheel docs wheels test-platforms clean

demo: $(VENV)/.core
	@echo "Making a cloud of a million points, and fitting it."
	$(BIN)/python -c "import mvee_gpu, numpy; numpy.save('$(VENV)/demo.npy', mvee_gpu.datasets.clusters(1_000_000, 3))"
	$(BIN)/mvee-gpu fit $(VENV)/demo.npy

kernels: $(VENV)/.kernels

test: $(VENV)/.kernels
	$(BIN)/pytest -n 2 --require-kernels -m 'not slow'

check: lint docs test-slow test-wheel test-sanitized gpu-rehearsal

test-slow: $(VENV)/.kernels $(VENV)/.frameworks
	$(BIN)/pytest -n 2 --require-kernels -m slow

# Python itself is not built with the sanitizers, so their libraries must be loaded first.
test-sanitized: $(VENV)/.sanitized
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 \
	$(BIN)/pytest -n 2 --capture=sys tests/compiled --kernels-from $(VENV)/sanitized/mvee_gpu/compiled

test-kernels: $(VENV)/.kernels
	$(BIN)/pytest -n 2 tests/backends/cuda

# These two install nothing, and use the libraries of $(PYTHON).
# JAX would otherwise take three quarters of the memory at once.
test-gpu:
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTHON) -m pytest tests/backends/cuda --gpu -m gpu

OUT ?= build/gpu-report
gpu-report:
	$(PYTHON) -m bench.report "$(OUT)" $(if $(COMMIT),--commit "$(COMMIT)") $(if $(REHEARSAL),--rehearsal)

gpu-rehearsal: $(VENV)/.test
	$(MAKE) gpu-report PYTHON=$(BIN)/python REHEARSAL=1

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPU_SOURCES) $(SOFTGPU)/* $(CUDA_SOURCES)
	$(BIN)/clang-tidy --quiet $(SOFTGPU)/launch.cpp kernels/cpu/bindings/widest.cpp -- -std=c++20
	$(BIN)/clang-tidy --quiet kernels/cpu/bindings/module.cpp -- -std=c++17 -Ikernels/cpu -Ikernels \
	    -DMVEE_MODULE=_portable -DMVEE_VECTOR_BYTES=16 \
	    -isystem "$$($(BIN)/python -m nanobind --include_dir)" \
	    -isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"

docs: $(VENV)/.tools
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The manual is at build/docs/index.html."

test-wheel: $(VENV)/.tools
	bash .ci/check-install $(BIN)/python

wheels:
	$(PYTHON) platforms/wheels.py

test-platforms:
	$(PYTHON) platforms/check.py

$(BIN)/python:
	@echo "Making a virtual environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml CMakeLists.txt $(CPU_SOURCES) | $(BIN)/python
	@echo "Installing NumPy and SciPy, and compiling the kernels. This takes about a minute."
	$(INSTALL) --editable .
	touch $@

# This leaves the package uncompiled.
$(VENV)/.test: pyproject.toml | $(BIN)/python
	@echo "Installing the libraries that the tests need."
	$(INSTALL) --no-compile --editable '.[test,nvrtc]' -C wheel.cmake=false
	rm -f $(VENV)/.core
	touch $@

# These go in by name, since installing the package again would drop its kernels.
$(VENV)/.tools $(VENV)/.frameworks: $(VENV)/.%: $(VENV)/.test
	@echo "Installing the $* that the checks need."
	$(BIN)/python -c "import tomllib; extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; print(*extras['$*'], sep='\n')" >$@.txt
	$(INSTALL) --requirement $@.txt
	touch $@

$(VENV)/.kernels: $(VENV)/.test CMakeLists.txt $(CPU_SOURCES)
	@echo "Compiling the kernels."
	MVEE_GPU_STRICT=1 $(INSTALL) --no-deps --no-build-isolation --editable . -C build-dir=$(VENV)/build
	touch $@ $(VENV)/.core

$(VENV)/.sanitized: $(VENV)/.test CMakeLists.txt $(CPU_SOURCES)
	MVEE_GPU_STRICT=1 $(INSTALL) --no-deps --no-build-isolation --upgrade --target $(VENV)/sanitized . \
	    -C build-dir=$(VENV)/build-sanitized -C cmake.define.MVEE_SANITIZE=ON -C install.strip=false
	touch $@

clean:
	rm -rf $(VENV) build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
