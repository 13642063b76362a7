import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.memory import format_bytes, parse_bytes
from tomorecon.threads import spread, thread_count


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
