PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint pytest bench samples clean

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
	$(BIN)/tomorecon compare -o out/picture --overwrite --size 192 --views 32 --noise 0.02 --iterations 100 \
		--method fbp,sart,tv --relaxation optimal --constraint nonneg
	$(BIN)/python scripts/artefacts.py
	cp out/picture/images.png docs/comparison.png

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
