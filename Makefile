PYTHON ?= python3
BIN := .venv/bin
NEWEST := .venv-newest
RECORD := $(BIN)/python -m benchmarks.record
DEMO := runs/demo
DEVICE ?= cuda
OUT ?= runs

.PHONY: demo test test-slow test-manual test-peers test-newest gpu lint docs benchmarks

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

# Unpinned. deepinv needs torchvision, which does not load beside every build of the pinned torch.
$(NEWEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --no-compile --editable ".[dev]" deepinv
	touch $@

# A second thread gains little here, and stalls the first if another job has its core.
demo: export OMP_NUM_THREADS = 1
demo: .venv/installed
	$(BIN)/torchadmm fit --trainer.default_root_dir $(DEMO) --overwrite
	$(BIN)/python examples/recover_signals.py $(DEMO)
	@echo "The plots are $(DEMO)/report.png and $(DEMO)/recover_signals.png"

test: .venv/installed
	$(BIN)/pytest --numprocesses 2 -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest --numprocesses 2 -m slow

test-manual: .venv/installed
	$(BIN)/pytest tests/test_docs.py -k code_blocks --full-length

test-peers: $(NEWEST)/installed
	$(NEWEST)/bin/python -c "import deepinv"
	$(NEWEST)/bin/pytest tests/test_docs.py -k coming-from
	$(NEWEST)/bin/pytest tests/test_storage.py tests/test_damaged_models.py -m "not slow"

test-newest: $(NEWEST)/installed
	$(NEWEST)/bin/pytest --numprocesses 2

# Installs nothing, since a machine with a GPU may be offline. The link names the trainer's package.
# Deterministic mode needs the setting for cuBLAS. A failing test does not stop the measurements.
gpu: RUN = PYTHONPATH=.:build/gpu:$$PYTHONPATH $(firstword $(wildcard $(BIN)/python) $(PYTHON))
gpu:
	mkdir -p build/gpu $(OUT) && ln -sfn ../../training build/gpu/torchadmm_training
	CUBLAS_WORKSPACE_CONFIG=:4096:8 \
	$(RUN) -m pytest --quiet --device $(DEVICE) tests/steps/test_exactness.py tests/device/test_*.py; \
	tests=$$?; $(RUN) -m benchmarks.speed.gpu $(DEVICE) $(OUT)/gpu.md && exit $$tests

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

# qpth asks for an old NumPy that it does not need.
benchmarks: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[benchmarks]"
	$(BIN)/pip install --quiet --no-deps qpth
	$(RECORD) benchmarks.speed.dictionaries
	$(RECORD) benchmarks.speed.solvers
	$(RECORD) benchmarks.speed.layers
	$(RECORD) benchmarks.speed.convolutional
	$(RECORD) benchmarks.speed.launches
	$(RECORD) benchmarks.speed.reading
	$(RECORD) benchmarks.correctness.robustness
	$(RECORD) benchmarks.speed.graphical_lasso
	$(RECORD) benchmarks.correctness.gradient_hunt
	NUMBA_BOUNDSCHECK=1 $(RECORD) benchmarks.correctness.kernel_fuzz
