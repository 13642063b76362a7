import subprocess
import sys

KERNEL = """
from tomorecon.compiled import kernel
from toy.helper import scaled

@kernel
def run(x):
    return scaled(x)
"""
HELPER = """
from tomorecon.compiled import inlined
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
