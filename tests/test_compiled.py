import importlib
import subprocess
import sys

import numba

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
