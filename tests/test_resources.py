import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.machine import limits, threads
from tomorecon.machine.memory import available_memory, format_bytes, parse_bytes
from tomorecon.machine.threads import spread, thread_count


@given(st.integers(0, 300), st.integers(1, 9), st.integers(1, 20))
def test_spread_covers_the_range_once(count, threads, step):
    pieces = []
    spread(lambda *piece: pieces.append(piece), count, threads, 1e9, step)
    assert sorted(index for piece in pieces for index in range(*piece)) == list(range(count))
    assert all(start % step == 0 for start, _ in pieces)


def test_spread_passes_on_an_error():
    with pytest.raises(ZeroDivisionError):
        spread(lambda start, stop: 1 / (stop - 40), 40, 3, 1e9)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity masks here")
def test_the_default_follows_the_affinity_mask(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    allowed = os.sched_getaffinity(0)
    assert thread_count() == len(allowed)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert thread_count() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(("text", "size"), [("700M", 700 << 20), ("1.5 GiB", 3 << 29), ("2gb", 2 << 30), (99, 99)])
def test_memory_sizes(text, size):
    assert parse_bytes(text) == size


@given(st.integers(1024, 2**48))
def test_a_printed_size_reads_back(size):
    assert parse_bytes(format_bytes(size).replace(",", "")) == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize("text", ["", "lots", "-1G", "1,5G"])
def test_bad_memory_sizes(text):
    with pytest.raises(tr.InputError, match="700M"):
        parse_bytes(text)


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"self": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "self")
    return make


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("3:cpu:/\n2:cpuset:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, None),
    ],
)
def test_the_threads_keep_to_a_quota(groups, monkeypatch, membership, files, cores):
    groups(membership, files)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_quota", limits.cpu_quota)
    assert thread_count() == (cores or 64)


@pytest.mark.parametrize(
    ("membership", "files", "room"),
    [
        ("0::/a", {"a/memory.max": 9000, "a/memory.high": 7000, "a/memory.current": 3000}, 4000),
        (
            "0::/a/b",
            {"a/memory.max": 9000, "a/memory.current": 8000, "a/b/memory.max": 5000, "a/b/memory.current": 1},
            1000,
        ),
        (
            "0::/",
            {"memory.max": 9000, "memory.current": 8000, "memory.stat": "inactive_file 500\nactive_file 1500"},
            3000,
        ),
        (
            "4:memory:/a",
            {
                "memory/a/memory.limit_in_bytes": 9000,
                "memory/a/memory.usage_in_bytes": 8000,
                "memory/a/memory.stat": "inactive_file 1\ntotal_inactive_file 700",
            },
            1700,
        ),
    ],
)
def test_the_whole_group_counts_against_its_limit_but_cached_files_do_not(groups, membership, files, room):
    groups(membership, files)
    assert available_memory() == room


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is enforced only on Linux")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_bounds_the_memory(limit, used):
    code = f"""
import psutil, resource
from tomorecon.machine.memory import available_memory
resource.setrlimit(resource.{limit}, (psutil.Process().memory_info().{used} + 2**27, -1))
assert 2**26 < (room := available_memory()) <= 2**27
bytearray(room - 2**23)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
