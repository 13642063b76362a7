import importlib
import os
import subprocess
import sys

import numba
import pytest
from numba.core import caching, cpu

from tomorecon.machine import compiled
from tomorecon.machine.compiled import kernel

KERNEL = """
from tomorecon.machine.compiled import kernel
from toy.helper import scaled

@kernel
def run(x):
    return scaled(x)
"""
HELPER = """
from tomorecon.machine.compiled import inlined
from toy.constants import FACTOR

@inlined
def scaled(x):
    return FACTOR * x + {}
"""


def test_the_cache_notices_a_change_in_what_a_kernel_inlines(tmp_path):
    def run(offset, factor):
        (tmp_path / "toy" / "helper.py").write_text(HELPER.format(offset))
        (tmp_path / "toy" / "constants.py").write_text(f"FACTOR = {factor}")
        code = "from toy.main import run; print(run(1), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "main.py").write_text(KERNEL)
    assert [run(0, 2), run(0, 2), run(1, 2), run(1, 5)] == [["2", "0"], ["2", "1"], ["3", "0"], ["6", "0"]]


def test_a_damaged_or_foreign_entry_costs_only_a_compilation(tmp_path, monkeypatch):
    (tmp_path / "lone.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    function = importlib.import_module("lone").double

    def hits():
        fresh = kernel(function)
        assert (fresh(3), fresh(0.25)) == (6, 0.5)
        return len(fresh.stats.cache_hits)

    assert [hits(), hits()] == [0, 2]
    one, other = (tmp_path / "cache").rglob("*.nbc")  # each signature has a name of its own, with no index to share
    sound = one.read_bytes()
    for damaged in (b"", sound[:-9], sound[:900] + b"\xff" * 40 + sound[940:], other.read_bytes()):
        one.write_bytes(damaged)
        assert [hits(), hits()] == [1, 2]
    one.unlink()
    one.mkdir()  # it can be neither read nor replaced
    assert hits() == 1 and len(list(one.parent.iterdir())) == 2


def halve(x):
    return x / 2


@pytest.mark.parametrize("method", ["__init__", "load_overload", "save_overload"])
def test_a_changed_cache_in_numba_costs_only_a_compilation(method, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(halve)(3) == 1.5 and list(tmp_path.rglob("*.nbc"))
    monkeypatch.setattr(caching.FunctionCache, method, lambda self, one, more, argument: None)
    assert (kernel(halve)(3), kernel(halve)(0.5)) == (1.5, 0.25)


def test_numbas_own_index_never_takes_the_place_of_ours(tmp_path, monkeypatch):
    original = caching.FunctionCache.__init__

    def renamed(self, function):
        original(self, function)
        self._index = vars(self).pop("_cache_file")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(caching.FunctionCache, "__init__", renamed)
    assert kernel(halve)(3) == 1.5 and not list(tmp_path.rglob("*.nb?"))


def test_only_options_that_numba_has_are_passed(monkeypatch):
    assert {"_nrt", "no_cfunc_wrapper", "forceinline", "no_cpython_wrapper"} <= {*compiled._OPTIONS, *compiled._INLINE}
    monkeypatch.setattr(cpu, "CPUTargetOptions", type("Options", (), {"forceinline": None}))
    assert compiled._accepted(_nrt=False, forceinline=True) == {"forceinline": True}


# Imitates a release that has moved the modules of numba.core, except those named, by hiding them from tomorecon alone.
MOVED = """
import builtins, sys
original = builtins.__import__

def importing(name, globals=None, locals=None, fromlist=(), level=0):
    ours = (globals or {}).get("__name__", "").startswith("tomorecon")
    if ours and name.startswith("numba.core") and fromlist[0] not in sys.argv:
        raise ImportError(name)
    return original(name, globals, locals, fromlist, level)

builtins.__import__ = importing
"""


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_kernels_are_right_without_numbas_private_modules(tmp_path):
    code = """
import numpy as np, tomorecon as tr
from tomorecon.running.progress import showing

image = np.pad(np.arange(64.0).reshape(8, 8), 4)
with showing(quiet=False):
    sinogram = tr.Projector(tr.ParallelBeam(angles_deg=[0], n_rays=16)).project(image)
print(np.allclose(sinogram[0], image.sum(axis=0)))
"""
    done = python(MOVED + code, "cgutils", NUMBA_CACHE_DIR=str(tmp_path))
    assert (done.stdout, done.stderr) == ("True\n", "") and not list(tmp_path.rglob("*.nb?"))


def test_a_numba_without_its_extension_api_gives_one_message(tmp_path):
    done = python(MOVED + "from tomorecon.cli import run; run()", "simulate", "-o", str(tmp_path / "scan.h5"))
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and line.endswith(f'pip install "numba<{numba.__version__}"')


@pytest.mark.parametrize(
    "setting", [{}, {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_ENABLE_AVX": "0"}, {"NUMBA_CPU_FEATURES": "+avx2"}], ids=str
)
def test_the_cpu_features_are_those_that_numba_compiles_for(setting):
    code = """
from numba.core.registry import cpu_target
from tomorecon.projection.kernels import simd

for features in simd._FEATURES, cpu_target.target_context.codegen().magic_tuple()[2].split(","):
    print(sorted(each for each in features if each.startswith("+")))
"""
    ours, numbas = python(code, **setting).stdout.splitlines()
    assert ours == numbas
