import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scipy import sparse

import tomorecon as tr
from tomorecon.cli import main
from tomorecon.methods.table import METHODS
from tomorecon.solvers.rules.relaxation import RULES
from tomorecon.solvers.rules.stopping import STOP_RULES


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "scan.h5"
    tr.simulate(path, size=32, views=24, slices=2, raw=True, center=16.25)
    return path


@pytest.fixture
def run(simulated, tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds scan.h5, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(simulated, "scan.h5")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_reconstruct_prints_a_summary_or_the_record(run):
    status, output, errors = run("reconstruct scan.h5 -o a.tif --nonneg")
    assert status == 0 and "tv, non-negative" in output and "(override with --center)" in output
    assert "Reconstructing: 100%" in errors and Image.open("a.png").size == (32, 32)
    status, output, errors = run(
        "reconstruct scan.h5 -o b.npy --json --quiet --method cav --iterations 47 --box -1 1 --center auto"
    )
    record = json.loads(output)
    assert (status, errors, record["method"], record["iterations"], record["stop_reason"]) == (
        0,
        "",
        "cav",
        47,
        "iterations",
    )
    assert record["shape"] == [2, 32, 32] and record["center"] == pytest.approx(16.25, abs=0.1)
    np.testing.assert_array_equal(
        np.load("b.npy"), tr.reconstruct("scan.h5", method="cav", iterations=47, box=(-1, 1), center="auto").x
    )


@pytest.mark.parametrize("name", ["s.h5", "s.npz", "s.npy", "s.tif"])
@pytest.mark.parametrize(
    "geometry", ["--angles -90:90 --center 25.5 --n-rays 56", "--source-distance 40 --detector-distance 90"]
)
def test_a_simulated_scan_reads_back_unaided(run, name, geometry):
    assert run(f"simulate -o {name} --size 48 --views 90 --slices 2 {geometry}")[0] == 0
    assert run(f"reconstruct {name} -o out.tif")[0] == 0
    truth = tr.simulate(size=48, views=1).image
    assert np.linalg.norm(tifffile.imread("out.tif")[1] - truth) < 0.15 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("name", "read"),
    [("A.npz", sparse.load_npz), ("A.mtx", scipy.io.mmread), ("A.mat", lambda p: scipy.io.loadmat(p)["A"])],
)
def test_matrix(run, name, read):
    assert run(f"matrix -o {name} --size 6 --views 4 --n-rays 9 --model strip")[0] == 0
    expected = tr.system_matrix(tr.ParallelBeam(angles_deg=[0, 45, 90, 135], n_rays=9, shape=6), "strip")
    np.testing.assert_allclose(read(name).toarray(), expected.toarray())


def test_info(run):
    status, output, _ = run("info scan.h5 --center-sheet sheet.png")
    assert status == 0 and "2 slices × 24 angles × 32 rays" in output and "10 flats" in output and "MiB" in output
    assert Image.open("sheet.png").width > 1000
    assert json.loads(run("info scan.h5 --json --bin 2")[1])["shape"] == [2, 16, 16]


def test_compare_and_study_print_tables(run, tmp_path):
    lines = run("compare --method cav,drop --relaxation psi2 --constraint nonneg")[1].splitlines()
    assert lines[0].split()[:4] == ["method", "relaxation", "constraint", "error"] and lines[2].startswith("cav")
    (tmp_path / "s.toml").write_text('[simulate]\nsize = 16\nviews = 8\n[[reconstruct]]\nmethod = ["fbp", "cgls"]')
    assert [line.split()[0] for line in run("study s.toml -o out")[1].splitlines()[2:4]] == ["fbp", "cgls"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct none.h5 -o a.tif", "does not exist"),
        ("reconstruct empty.h5 -o a.tif", "is empty"),
        ("reconstruct short.h5 -o a.tif", "truncated"),
        ("reconstruct scan.h5 -o a.jpg", ".tif"),
        ("reconstruct scan.h5 -o empty.h5/a.tif", "Cannot write"),
        ("reconstruct scan.h5 -o empty.h5", "--overwrite"),
        ("reconstruct scan.h5 -o a.tif --method sirtt", "Did you mean 'sirt'"),
        ("reconstruct scan.h5 -o a.tif --method cgls --nonneg", "cannot honour --nonneg"),
        ("reconstruct scan.h5 -o a.tif --method fbp --iterations 5", "cannot honour --iterations"),
        ("reconstruct scan.h5 -o a.tif --method art --relaxation psi2", "relaxation"),
        ("reconstruct scan.h5 -o a.tif --method sart --relaxation 3", "diverged"),
        ("reconstruct scan.h5 -o a.tif --iterations many", "whole number"),
        ("reconstruct scan.h5 -o a.tif --slices 5:9", "none of the scan's 2 slices"),
        ("reconstruct scan.h5 -o a.tif --views ::0", "positive step"),
        ("reconstruct scan.h5 -o a.tif --views 30", "not by a count"),
        ("reconstruct scan.h5 -o a.tif --flat 1", "No ray"),
        ("compare --method cgls --constraint nonneg", "can honour --constraint"),
        ("reconstruct scan.h5 -o a.tif --center 1e9", "from 0 to 31"),
        ("reconstruct scan.h5 -o a.tif --center nan", "finite"),
        ("reconstruct scan.h5 -o a.tif --size 9999999", "memory"),
        ("reconstruct scan.h5 -o a.tif --source-distance 50", "--detector-distance"),
        ("reconstruct scan.h5 -o a.tif --source-distance 2 --detector-distance 2", "inside the grid"),
        ("reconstruct scan.h5 -o a.tif --pixel-size 1000", "same unit"),
        ("reconstruct scan.h5", "--output"),
        ("simulate -o a.npy --raw", "flats"),
        ("simulate -o a.h5 --phantom heed", "Did you mean 'head'"),
        ("simulate -o a.h5 --size 9999999", "memory"),
        ("simulate -o a.h5 --slices 9999999999 --raw", "disk space"),
        ("matrix -o a.npz --size 20000 --views 2000", "memory"),
        ("compare -o empty.h5 --size 16 --method fbp", "Cannot write"),
        ("study none.toml -o a", "none.toml"),
    ],
)
def test_bad_input_gets_status_2_one_message_and_no_output(run, tmp_path, line, message):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "short.h5").write_bytes((tmp_path / "scan.h5").read_bytes()[:5000])
    status, output, errors = run(line)
    assert (status, output, errors.count("Error: ")) == (2, "", 1) and message in errors
    assert sorted(file.name for file in tmp_path.iterdir()) == ["empty.h5", "scan.h5", "short.h5"]


@pytest.mark.parametrize(
    "line", ["simulate --size 200 -o a.h5", "reconstruct scan.h5 --size 200 -o a.h5", "matrix --size 40 -o a.npz"]
)
def test_a_disk_that_takes_no_more(run, tmp_path, line):
    resource = pytest.importorskip("resource")
    assert run(line.replace("a.", "b."))[0] == 0  # compiles, while the cache can still be written
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        status, _, errors = run(line)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2 and "Make room" in errors and not list(tmp_path.glob("a.*"))


def test_the_help_names_every_choice(run):
    words = set(re.sub(r"-\n +", "-", run("reconstruct --help")[1]).translate(str.maketrans(",.:()", "     ")).split())
    assert {*METHODS, *STOP_RULES, *RULES} - words == {"zeta"}


def imported_by(arguments, tmp_path, **environment):
    code = f"import sys, tomorecon.cli; tomorecon.cli.main({arguments.split()}); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return set(done.stdout.split()), done.stderr


def test_commands_import_only_what_they_need(run, tmp_path):
    assert not {"numpy", "numba"} & imported_by("--help", tmp_path)[0]
    job = "reconstruct scan.h5 -o a.tif --overwrite"
    modules = imported_by(job, tmp_path)[0]
    assert "numba" in modules and not {"dask", "distributed", "matplotlib", "skimage"} & modules
    assert "Compiling" not in imported_by(job, tmp_path)[1]


def test_a_first_run_says_that_it_compiles(run, tmp_path):
    job = "reconstruct scan.h5 -o a.tif --method fbp --slices 0"  # needs few kernels
    modules, errors = imported_by(job, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert "Compiling" in errors and not {"dask", "distributed", "matplotlib", "skimage"} & modules


def test_the_samples_are_written_once_and_the_flawed_one_is_mended(tmp_path, capsys):
    assert main(["samples", "-o", str(tmp_path)]) == 0
    assert main(["samples", "-o", str(tmp_path)]) == 2 and "--overwrite" in capsys.readouterr().err
    with pytest.warns(tr.TomoreconWarning, match="--remove-stripes") as caught:
        record = tr.reconstruct(tmp_path / "flawed.h5", method="fbp").record
    assert caught[0].filename == __file__
    assert record["center"] == pytest.approx(74.3, abs=0.1) and record["skipped_views"] == [40, 41, 117]
    assert {"pixels", "flux"} < {guess["what"] for guess in record["guesses"]}
    assert isinstance(tr.prepare(tmp_path / "cone.h5").geometry, tr.ConeBeam)
    for name in ("head.h5", "discs.npz", "fan.tif"):  # a checkout keeps these
        assert tr.load(tmp_path / name).shape == tr.load(Path(__file__).parents[2] / "data" / name).shape
