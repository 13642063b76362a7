"""Run a scheduler and its workers as separate hosts, break things, and check the volume.

The hosts are network namespaces that this script makes and removes, joined to each other and to nothing else.
It needs Linux, root and iproute2.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from measuring import COMMAND

import tomorecon as tr

HOSTS = ("scheduler", "client", "one", "two", "late")
ADDRESS = "tcp://192.0.2.1:8786"
JOB = ["--method", "sart", "--iterations", "100", "--momentum", "--quiet"]
# Dask gives a silent peer half a minute to five. These only shorten the wait.
HURRY = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "8s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "8s",
}


class Hosts:
    """Namespaces on one bridge, which has a namespace of its own."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._stack, self.folder = stack, folder
        for host in ("switch", *HOSTS):
            _ip("netns", "add", _name(host))
            stack.callback(_ip, "netns", "delete", _name(host))
        self._at("switch", "link", "add", "bridge0", "up", "type", "bridge")
        for number, host in enumerate(HOSTS, 1):
            self._at("switch", "link", "add", host, "type", "veth", "peer", "eth0", "netns", _name(host))
            self._at("switch", "link", "set", host, "master", "bridge0", "up")
            self._at(host, "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                self._at(host, "link", "set", device, "up")

    def link(self, host: str, state: str) -> None:
        self._at("switch", "link", "set", host, state)

    def start(self, host: str, command: list, heard: bool = False, **environment: str) -> subprocess.Popen:
        process = subprocess.Popen(
            ["ip", "netns", "exec", _name(host), *map(str, command)],
            cwd=self.folder,
            env=os.environ | HURRY | environment,
            stderr=subprocess.PIPE if heard else subprocess.DEVNULL,
            text=True,
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def worker(self, host: str, before: tuple = (), **environment: str) -> subprocess.Popen:
        options = ["--nthreads", 1, "--no-nanny", "--no-dashboard", "--interface", "eth0"]
        return self.start(host, [*before, sys.executable, "-m", "dask", "worker", ADDRESS, *options], **environment)

    def _at(self, host: str, *arguments: str) -> None:
        _ip("-netns", _name(host), *arguments)


def _name(host: str) -> str:
    return f"tomorecon-{os.getpid()}-{host}"


def _ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True)


@contextmanager
def cluster(folder: Path) -> Iterator[tuple[Hosts, list[subprocess.Popen]]]:
    with ExitStack() as stack:
        hosts = Hosts(stack, folder)
        hosts.start("scheduler", [sys.executable, "-m", "dask", "scheduler", "--no-dashboard", "--host", ADDRESS])
        workers = [hosts.worker(host) for host in ("one", "two")]
        time.sleep(6)
        yield hosts, workers


def other_source(hosts: Hosts, workers: list) -> None:
    copy = shutil.copytree(Path(tr.__file__).parent, hosts.folder / "other" / "tomorecon", dirs_exist_ok=True)
    (copy / "errors.py").write_text((copy / "errors.py").read_text() + "# changed\n")
    hosts.worker("late", PYTHONPATH=str(copy.parent))


def other_file(hosts: Hosts, workers: list) -> None:
    # `ip netns exec` gives each process its own mounts.
    swap = 'mount --bind other.h5 scan.h5 && exec "$@"'
    hosts.worker("late", ("sh", "-c", swap, "sh"))


def replace_all(hosts: Hosts, workers: list) -> None:
    for worker in workers:
        worker.kill()
    hosts.worker("late")


MISHAPS: dict[str, Callable[[Hosts, list], object]] = {
    "a worker is killed": lambda hosts, workers: workers[0].kill(),
    "a worker's link is cut": lambda hosts, workers: hosts.link("one", "down"),
    "a worker joins late": lambda hosts, workers: hosts.worker("late"),
    "all are killed, and one joins": replace_all,
    "a late worker has other source": other_source,
    "a late worker sees another file": other_file,
    "the client's link is cut": lambda hosts, workers: hosts.link("client", "down"),
}


def trial(folder: Path, mishap: Callable[[Hosts, list], object]) -> tuple[str, list[str]]:
    """Return how a run ended, and what it said."""
    job = [*COMMAND, "reconstruct", "scan.h5", "-o", "out.npy", *JOB, "--scheduler", ADDRESS]
    with cluster(folder) as (hosts, workers):
        run = hosts.start("client", [*job, "--overwrite"], heard=True)
        while run.poll() is None and not (folder / "out.npy.partial" / "slabs.jsonl").exists():
            time.sleep(0.1)
        mishap(hosts, workers)
        said = run.communicate(timeout=400)[1].splitlines()
        if run.returncode != 2:
            return "finished" if run.returncode == 0 else f"CRASHED with status {run.returncode}", said
        hosts.link("client", "up")
        again = hosts.start("client", [*job, "--resume"], heard=True)
        said += again.communicate(timeout=400)[1].splitlines()
        return "stopped, and resumed" if again.returncode == 0 else "stopped, and DID NOT RESUME", said


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a mishap's name")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
    only, sound = parser.parse_args().only, True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed, file in enumerate(("scan.h5", "other.h5")):
            tr.simulate(folder / file, size=96, views=60, slices=896, photons=1e4, raw=True, seed=seed)
        subprocess.run([*COMMAND, "reconstruct", "scan.h5", "-o", "local.npy", *JOB], cwd=folder, check=True)
        for what, mishap in MISHAPS.items():
            if only in what:
                (folder / "out.npy").unlink(missing_ok=True)
                ending, said = trial(folder, mishap)
                same = (folder / "out.npy").exists() and np.array_equal(
                    *(np.load(folder / f"{n}.npy") for n in ("out", "local"))
                )
                sound &= same
                print(
                    f"{what}: {ending}; {'the same' if same else 'ANOTHER'} volume",
                    *said[-12:],
                    sep="\n    ",
                    flush=True,
                )
    sys.exit(not sound)


if __name__ == "__main__":
    main()
