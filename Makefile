PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo

.PHONY: demo test test-slow lint docs benchmarks

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/torchadmm fit --trainer.default_root_dir $(DEMO) --overwrite
	$(BIN)/python examples/recover_signals.py $(DEMO)
	@echo "The plots are $(DEMO)/report.png and $(DEMO)/recover_signals.png"

test: .venv/installed
	$(BIN)/pytest --numprocesses 2 -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest --numprocesses 2 -m slow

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
	$(BIN)/python benchmarks/dictionaries.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/layers.py
	$(BIN)/python benchmarks/launches.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/robustness.py
	$(BIN)/python benchmarks/graphical_lasso.py
	$(BIN)/python -m benchmarks.gradient_hunt
