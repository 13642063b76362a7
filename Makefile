PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= out/venv-lowest
PYTEST_FLAGS ?= -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-long test-extras test-routes route-native route-avx2 route-portable test-arm test-lowest screen lint pytest bench samples docs clean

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

# These start a Dask cluster or a Jupyter kernel, or run many whole scans from end to end.
LONG := tests/running/test_cluster.py tests/test_notebook.py tests/test_manual.py tests/workflows/test_preview.py \
	tests/workflows/test_poses.py tests/workflows/test_invariants.py

pytest: $(VENV)/.installed-dev
	$(BIN)/pytest -q $(PYTEST_FLAGS) $(addprefix --ignore ,$(LONG))

test-long: $(VENV)/.installed-dev
	$(BIN)/pytest -q $(PYTEST_FLAGS) $(LONG)
# The tests of the extras `torch` and `napari`. The widget's window opens on a virtual screen, if there is one.
test-extras: $(VENV)/.installed-test-extras screen
	$$(command -v xvfb-run >/dev/null && echo xvfb-run --auto-servernum) \
		$(BIN)/pytest -q -n 2 --dist loadfile tests/extras

# The kernels on each of their routes: against the system matrices, with every access checked for its bounds.
# The route of this machine's own CPU is run separately only where it is not that of AVX2.
KERNELS := tests/projection/kernels
AVX2 := NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma
FRESH = cache=$$(mktemp -d) && trap 'rm -r "$$cache"' EXIT && NUMBA_CACHE_DIR=$$cache
WIDTH = $(shell $(BIN)/python -c "from tomorecon.projection.kernels import simd; print(simd.PERMUTE_WIDTH)")

test-routes: $(VENV)/.installed-dev
	$(MAKE) --no-print-directory --jobs 2 route-portable \
		$(if $(filter x86_64,$(shell uname -m)),route-avx2 $(if $(filter 16,$(WIDTH)),route-native),route-native)

route-native:
	$(FRESH) NUMBA_BOUNDSCHECK=1 $(BIN)/python $(KERNELS)/extremes.py

route-avx2:
	$(FRESH) NUMBA_BOUNDSCHECK=1 $(AVX2) $(BIN)/python $(KERNELS)/extremes.py
	$(FRESH) $(AVX2) $(BIN)/python $(KERNELS)/inner_loops.py

route-portable:
	$(FRESH) NUMBA_BOUNDSCHECK=1 NUMBA_CPU_NAME=generic $(BIN)/python $(KERNELS)/extremes.py

# The same for NEON, under emulation on an x86 Debian or Ubuntu. It shows that the route is right, not how fast it is.
ARM ?= out/arm

test-arm: $(ARM)/python
	$(FRESH) $(ARM)/python $(KERNELS)/inner_loops.py
	$(FRESH) NUMBA_BOUNDSCHECK=1 $(ARM)/python $(KERNELS)/extremes.py

$(ARM)/python: | $(VENV)/.installed
	command -v qemu-aarch64 >/dev/null || { $(APT) update && $(APT) install --no-install-recommends qemu-user; }
	scripts/maintenance/arm_python.sh $(ARM) $(BIN)/pip

# The tests, with the lowest declared version of each dependency and of the extras `cluster` and `fits`.
# Use Python 3.11, because some of those versions have no wheels for a later one.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q $(PYTEST_FLAGS)

$(LOWEST)/.installed: pyproject.toml scripts/maintenance/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/maintenance/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	touch $@

# Debian's packages for Xvfb, for OpenGL without a graphics card, and for Qt. Other systems must have their own.
SCREEN := xvfb xauth fonts-dejavu-core libdbus-1-3 libegl1 libfontconfig1 libgl1 libgl1-mesa-dri libglib2.0-bin \
	libgssapi-krb5-2 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 libxkbcommon-x11-0
APT = $$(test "$$(id -u)" = 0 || echo sudo) env DEBIAN_FRONTEND=noninteractive apt-get -qq

screen:
	@! command -v apt-get >/dev/null || dpkg --status $(SCREEN) >/dev/null 2>&1 || \
		{ $(APT) update && $(APT) install --no-install-recommends $(SCREEN); }

bench: $(VENV)/.installed-bench
	$(BIN)/python scripts/benchmarks/benchmark.py
	$(BIN)/python scripts/benchmarks/benchmark_cone.py
	$(BIN)/python scripts/benchmarks/benchmark_study.py
	$(BIN)/python scripts/benchmarks/benchmark_batch.py

samples: $(VENV)/.installed
	$(BIN)/tomorecon samples -o out/samples --overwrite
	cp out/samples/head.h5 out/samples/discs.npz out/samples/fan.tif data/
	$(BIN)/python scripts/manual/pictures.py
	$(BIN)/python scripts/manual/artefacts.py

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
