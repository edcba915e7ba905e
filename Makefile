PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/.plot
	$(BIN)/tnflow demo $(ARGS)

test: .venv/.test
	$(BIN)/python -m pytest -n auto $(ARGS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks.run $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra. Torch is large, so the demo installs it only when it is the chosen engine.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

ifneq ($(filter torch%,$(TNFLOW_BACKEND)),)
demo: .venv/torch
endif

.venv/torch: | $(BIN)/python
	$(BIN)/python -c "import torch" 2>/dev/null || $(BIN)/python -m pip install --quiet torch==2.13.0
	touch $@
