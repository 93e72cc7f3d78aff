PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-kernels test-gpu lint test-wheel clean

demo: $(VENV)/.core
	$(BIN)/python -c "import mvee_gpu, numpy; numpy.save('$(VENV)/demo.npy', mvee_gpu.datasets.clusters(1_000_000, 3))"
	$(BIN)/mvee-gpu fit $(VENV)/demo.npy

test: lint test-wheel
	$(BIN)/pytest -n 2

test-kernels: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/cuda

# On a machine with a GPU. CUDA is 12 or 13, whichever the driver supports.
CUDA ?= 13
test-gpu:
	$(PYTHON) -m venv $(VENV)/gpu
	$(VENV)/gpu/bin/pip install --quiet --editable '.[dev,cuda$(CUDA)]'
	$(VENV)/gpu/bin/pytest tests/cuda --gpu

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-wheel: $(VENV)/.dev
	bash .ci/check-install $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev,nvrtc]'
	touch $@ $(VENV)/.core

clean:
	rm -rf $(VENV) dist .mypy_cache .pytest_cache .ruff_cache .hypothesis
