PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint pytest bench samples docs clean

# pip would byte-compile every module of every dependency. Python does it instead, once, for the few that are imported.
INSTALL := $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

demo: $(VENV)/.installed
	$(BIN)/tomorecon reconstruct data/head.h5 -o out/head.tif --nonneg --overwrite

test: $(VENV)/.installed-dev
	$(MAKE) --no-print-directory --keep-going --jobs 2 lint pytest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

bench: $(VENV)/.installed-bench
	$(BIN)/python scripts/benchmark.py
	$(BIN)/python scripts/benchmark_cone.py

samples: $(VENV)/.installed
	$(BIN)/tomorecon samples -o out/samples --overwrite
	cp out/samples/head.h5 out/samples/discs.npz out/samples/fan.tif data/
	$(BIN)/python scripts/pictures.py
	$(BIN)/python scripts/artefacts.py

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir out/doctrees docs out/site

clean:
	rm -rf $(VENV) out

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/.installed-%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) ".[$*]"
	touch $(VENV)/.installed $@
