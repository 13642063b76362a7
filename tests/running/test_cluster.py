import socket
import subprocess
import sys
import warnings
from contextlib import ExitStack

import numpy as np
import pytest

import tomorecon as tr
from tomorecon.planning import budget
from tomorecon.running import cluster
from tomorecon.running.partial_output import PartialOutput
from tomorecon.running.workers import glance

distributed = pytest.importorskip("distributed")


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def running(tmp_path):
    """Yield the address of a real scheduler, its two workers' processes, and a client."""
    address, local = free_address(), ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *local], cwd=tmp_path, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--host", address)
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny", "--host", "127.0.0.1") for _ in range(2)]
        client = stack.enter_context(distributed.Client(address, timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        yield address, workers, client


def test_a_cluster_gives_the_local_result(running, tmp_path, monkeypatch):
    address, workers, client = running
    tr.simulate(tmp_path / "cone.h5", size=16, views=12, beam="cone", source_distance=40, detector_distance=80)
    with monkeypatch.context() as patch:
        patch.setattr(budget, "slab_size", lambda *_: 5)
        here, there = (tr.reconstruct(tmp_path / "cone.h5", method="fbp", scheduler=at).x for at in (None, client))
    np.testing.assert_array_equal(there, here)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 2)
    scan = tmp_path / "scan.h5"
    tr.simulate(scan, size=32, views=20, slices=30, raw=True, photons=1e4)
    local = tr.reconstruct(scan).x
    np.testing.assert_array_equal(tr.reconstruct(scan, scheduler=client).x, local)

    physics = {"delta_beta": 100, "energy": 20, "propagation": 0.01, "ray_spacing": 1e-6, "tilt": 1, "method": "fbp"}
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(*(tr.reconstruct(scan, scheduler=where, **physics).x for where in (client, None)))

    sweep = {"simulate": {"size": 16, "views": [4, 8], "noise": 0.01}, "reconstruct": {"method": ["fbp", "cgls"]}}
    assert [row["error"] for row in tr.study(sweep, scheduler=address)] == [row["error"] for row in tr.study(sweep)]

    # To each worker, this name means something in its own process.
    private = tr.load(scan)
    with scan.open("rb") as held:
        object.__setattr__(private, "files", (type(scan)(f"/dev/fd/{held.fileno()}"),))
        with pytest.raises(tr.InputError, match="cannot see /dev/fd"):
            tr.reconstruct(private, scheduler=client)

    add, in_flight = PartialOutput.add, []

    def add_and_kill(partial, *slab):
        in_flight.append(sum("call" in str(key) for key in list(client.futures)))
        if len(partial.outcomes) == 3:
            workers[0].kill()
        add(partial, *slab)

    monkeypatch.setattr(PartialOutput, "add", add_and_kill)
    np.testing.assert_array_equal(tr.reconstruct(scan, tmp_path / "out.npy", scheduler=client).x, local)
    assert workers[0].poll() is not None and 1 <= max(in_flight) <= 4


def test_an_unreachable_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    tr.simulate(tmp_path / "scan.h5", size=16, views=8)
    with pytest.raises(tr.InputError, match="Cannot reach a scheduler"):
        tr.reconstruct(tmp_path / "scan.h5", tmp_path / "out.tif", scheduler=free_address())
    assert [file.name for file in tmp_path.iterdir()] == ["scan.h5"]


def test_workers_that_join_late_are_checked(tmp_path):
    (scan := tmp_path / "scan").write_bytes(b"views")
    settings = {"processes": False, "protocol": "inproc", "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, **settings) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        (first,), run, answers = client.nthreads(), client.run, {}

        def asked(function, *arguments, **more):
            found = run(function, *arguments, **more)
            return {at: own if at == first else answers.get(function.__name__, own) for at, own in found.items()}

        client.run, guarded = asked, cluster.Cluster(client)
        assert guarded.unseen([scan]) is None
        for count, (name, answer, cause) in enumerate(
            [("release", f"{tr.__version__} (source 0)", "Install"), ("glance", ["5 0"], "another file of that name")],
            2,
        ):
            answers = {name: answer}
            local.scale(count)
            client.wait_for_workers(count)
            with pytest.warns(tr.TomoreconWarning, match=f"{cause}.*It gets no work"):
                assert set(guarded.map(lambda _: distributed.get_worker().address, range(6))) == {first}


def test_a_copy_of_a_file_passes_and_another_of_its_size_does_not(tmp_path):
    for name, content in {"scan": b"a" * 10**6, "copy": b"a" * 10**6, "other": b"a" * 999_999 + b"b"}.items():
        (tmp_path / name).write_bytes(content)
    scan, copy, other, missing = glance([str(tmp_path / name) for name in ("scan", "copy", "other", "missing")])
    assert scan == copy != other and missing is None
