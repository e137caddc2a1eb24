# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
# Without Python's cache, each process of the tests would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE
PATH_BEFORE := $(PATH)
export PATH := $(abspath $(BIN)):$(PATH)
# One build folder for the editable install and the wheel, so that the kernels compile once.
BUILD := --no-build-isolation --config-settings=build-dir=build/native
KERNELS := CMakeLists.txt $(wildcard kernels/*.cuh kernels/cpu/*)

.PHONY: demo test pytest lint wheel bench gpu-kit gpu-check gpu-train clean

demo: .venv/installed
	$(BIN)/gpu-roads demo

test:
	$(MAKE) --jobs 3 lint wheel pytest

# Files run in their own order, or the slow sanitizer test would start last and run alone.
pytest: .venv/test-tools .venv/router-tried .venv/cuda-tools
	GPU_ROADS_STRICT=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: .venv/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: .venv/test-tools
	rm -rf dist
	$(PIP) wheel --quiet --no-deps $(BUILD) --wheel-dir dist .
	$(BIN)/python tests/check_wheel.py dist/*.whl

bench: .venv/installed
	$(PIP) install --quiet --group bench
	$(BIN)/python -m bench.kernels $(DATA)
	$(BIN)/python -m bench.host $(DATA) $(if $(EARLIER),--earlier $(EARLIER))
	$(BIN)/python -m bench.throughput $(DATA)
	$(BIN)/python -m bench.scaling $(DATA) $(if $(EARLIER),--earlier $(EARLIER))
	$(BIN)/python -m bench.kills $(DATA)
	$(BIN)/python -m bench.accuracy $(DATA)
	$(BIN)/python -m bench.conditions $(DATA)
	$(BIN)/python -m bench.calibration $(DATA)
	$(BIN)/python -m bench.traffic $(DATA)
	$(BIN)/python -m bench.towns $(DATA)
	$(BIN)/python -m bench.update $(DATA)
	$(BIN)/python -m bench.archives $(DATA) $(if $(EARLIER),--earlier $(EARLIER))
	$(BIN)/python -m bench.deliveries $(DATA)

gpu-kit: $(if $(TRAIN),.venv/test-tools,.venv/ready)
	$(BIN)/python -m bench.gpu.kit $(or $(DATA),$(error name the labelled sets: make gpu-kit DATA=folder)) \
	  $(if $(TRAIN),--train) $(if $(UPLOAD_MIB),--upload-mib $(UPLOAD_MIB)) $(if $(NODE_PYTHON),--python $(NODE_PYTHON))

# These two run on the node's own Python and packages, and need no .venv.
gpu-check gpu-train: PATH := $(PATH_BEFORE)
gpu-check:
	$(PYTHON) -m bench.gpu.check "$(or $(OUT),build/gpu-check)" $(if $(DEVICE),--device $(DEVICE)) \
	  $(if $(LIMIT_S),--seconds $(LIMIT_S)) $(if $(ONLY),--only $(ONLY))

gpu-train:
	$(PYTHON) -m bench.gpu.train "$(or $(OUT),build/gpu-train)" $(if $(DEVICE),--device $(DEVICE)) \
	  $(if $(MINUTES),--minutes $(MINUTES)) $(OPTIONS)

clean:
	rm -rf .venv .gpu-kit build dist

.venv/ready:
	$(PYTHON) -m venv .venv
	$(PIP) install --quiet 'pip>=25.1' scikit-build-core nanobind cmake ninja
	touch $@

.venv/installed: .venv/ready pyproject.toml $(KERNELS)
	$(PIP) install --quiet $(BUILD) --editable .
	touch $@

# The routers have wheels only from Python 3.12, so they get their own environment. Without one their tests skip.
.venv/router-tried: .venv/ready
	for python in $(PYTHON) python3.14 python3.13 python3.12 $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.1[2-9]*/bin/python); do \
	  if $$python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	    $$python -m venv .venv/router && .venv/router/bin/pip install --quiet --disable-pip-version-check osrm-bindings pyvalhalla; \
	    exit; \
	  fi; \
	done
	touch $@

.venv/test-tools: .venv/installed
	$(PIP) install --quiet --no-compile $(BUILD) --group test --editable '.[geo,train]'
	touch $@

.venv/cuda-tools: .venv/ready tests/requirements-cuda.txt
	$(PIP) install --quiet --no-compile --no-deps --upgrade --target .venv/cuda --requirement tests/requirements-cuda.txt
	touch $@
