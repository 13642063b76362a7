"""A user's function goes through the same door as our methods."""

import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import tomorecon as tr
from tomorecon.planning import budget
from tomorecon.running.partial_output import PartialOutput

pytestmark = pytest.mark.filterwarnings("ignore:After . iterations")


def least_squares(A, b, *, count=4):
    return lsqr(A, b.ravel(), iter_lim=count, atol=0, btol=0)[0]


def wrapped_sart(A, b, *, iterations=6, constraint=None, x0=None, ray_weights=None):
    options = {"constraint": constraint, "x0": x0, "ray_weights": ray_weights}
    return tr.sirt(A, b, weighting="sart", iterations=iterations, **options)


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "slab_size", lambda *_: 2)
    tr.simulate(tmp_path / "scan.h5", size=32, views=40, slices=6, raw=True, photons=1e4, phantom="discs")
    return tmp_path / "scan.h5"


def interrupt(monkeypatch, scan, output, **options):
    """Run until the second slab is to be stored."""
    add = PartialOutput.add

    def failing(partial, *slab):
        if partial.outcomes:
            raise KeyboardInterrupt
        add(partial, *slab)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(PartialOutput, "add", failing)
        tr.reconstruct(scan, output, **options)


@pytest.mark.parametrize("wrapper", [{}, {"support": "circle"}, {"start": "fbp"}, {"metal": 1e9}], ids=str)
def test_scipys_lsqr_gives_our_cgls(scan, wrapper):
    own = tr.reconstruct(scan, method=least_squares, count=3, **wrapper)
    ours = tr.reconstruct(scan, method="cgls", iterations=3, **wrapper)
    np.testing.assert_allclose(own.x, ours.x, atol=2e-4 * ours.x.max())
    assert own.record["method"] == "least_squares" and own.record["settings"]["count"] == 3
    assert own.record["residual"] == pytest.approx(ours.record["residual"], rel=0.01) or "start" in wrapper


@pytest.mark.parametrize("options", [{"nonneg": True}, {"box": (0, 0.1), "support": "auto"}, {"skip_views": "3:6"}])
def test_it_gets_the_keywords_that_it_names(scan, options):
    own = tr.reconstruct(scan, method=wrapped_sart, **options)
    ours = tr.reconstruct(scan, method="sart", iterations=6, grazing=0, **options)
    np.testing.assert_allclose(own.x, ours.x, atol=1e-5 * ours.x.max())
    assert own.iterations == 6


def test_a_cone_beam_comes_as_one_problem():
    problem = tr.simulate(size=16, views=12, beam="cone", source_distance=40, detector_distance=80)
    shapes = []

    def looking(A, b):
        shapes.append((b.shape, A.geometry.sinogram_shape))
        return A.backproject(b)

    tr.reconstruct(problem, method=looking)
    assert shapes == [(problem.sinogram.shape, problem.sinogram.shape)]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda A, b: None, {}, "returned nothing"),
        (lambda A, b: b, {}, r"returned shape \(40, 32\), but the image has shape \(32, 32\)"),
        (lambda A, b: 1 / 0, {}, "raised ZeroDivisionError"),
        (lambda A, b: np.full(A.geometry.shape, np.nan), {}, "not finite"),
        (lambda A: A, {}, "cannot be called as"),
        (least_squares, {"nonneg": True}, "would have to name constraint"),
        (least_squares, {"cuont": 3}, "cuont"),
        (lambda A, b, size=3: b, {"size": 16}, "size is an option of tomorecon"),
    ],
)
def test_a_faulty_method_gets_a_clear_error(scan, function, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.reconstruct(scan, method=function, **options)


def test_only_the_same_function_is_resumed(scan, monkeypatch):
    output = scan.with_name("out.npy")
    interrupt(monkeypatch, scan, output, method=partial(least_squares, count=2))
    with pytest.raises(tr.InputError, match="not the same function"):
        tr.reconstruct(scan, output, method=partial(least_squares, count=3), resume=True)
    result = tr.reconstruct(scan, output, method=partial(least_squares, count=2), resume=True)
    assert result.record["resumed_slices"] == 2
    np.testing.assert_array_equal(result.x, tr.reconstruct(scan, method=least_squares, count=2).x)


def test_a_function_of_unknown_content_starts_again(scan, monkeypatch):
    lock = threading.Lock()

    def locked(A, b):
        with lock:
            return A.backproject(b)

    output = scan.with_name("out.npy")
    interrupt(monkeypatch, scan, output, method=locked)
    with pytest.warns(tr.TomoreconWarning, match="starts again"):
        assert tr.reconstruct(scan, output, method=locked, resume=True).record["resumed_slices"] == 0


def test_a_changed_mask_is_not_resumed(scan, monkeypatch):
    mask = scan.with_name("mask.npy")
    output = scan.with_name("out.npy")
    np.save(mask, np.ones((32, 32)))
    interrupt(monkeypatch, scan, output, method="fbp", support=mask)
    np.save(mask, np.tri(32))
    with pytest.raises(tr.InputError, match="--support was a mask"):
        tr.reconstruct(scan, output, method="fbp", support=mask, resume=True)


def test_import_makes_a_file_known_to_the_command(scan):
    source = "def scaled(A, b, *, step=1.0):\n    return step * A.backproject(b) if step else 1 / 0\n"
    scan.with_name("mine.py").write_text(source)

    def command(*more):
        words = [sys.executable, "-m", "tomorecon", "reconstruct", "scan.h5", "--method", "scaled", *more]
        return subprocess.run(words, cwd=scan.parent, capture_output=True, text=True)

    assert "--import" in command("-o", "unknown.npy").stderr
    assert command("-o", "out.npy", "--import", "mine.py", "--step", "2").returncode == 0
    expected = tr.reconstruct(scan, method=lambda A, b: 2 * A.backproject(b)).x
    np.testing.assert_allclose(np.load(scan.with_name("out.npy")), expected, rtol=1e-5)
    failed = command("-o", "failed.npy", "--import", "mine.py", "--step", "0")
    assert failed.returncode == 2 and 'mine.py", line 2, in scaled' in failed.stderr
