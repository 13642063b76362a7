import errno
import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import tomorecon as tr
from tomorecon.formats.frames import Oriented
from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.formats.writers.volumes import BLOCK_FORMATS
from tomorecon.planning import budget
from tomorecon.running.partial_output import PartialOutput


@pytest.fixture
def scan(tmp_path, monkeypatch):
    """A raw scan of 11 slices, reconstructed 4 at a time."""
    monkeypatch.setattr(budget, "slab_size", lambda *_: 4)
    tr.simulate(tmp_path / "scan.h5", size=24, views=16, slices=11, raw=True, photons=1e4)
    return tmp_path / "scan.h5"


def read(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["reconstruction"][()]
    return np.load(path) if path.suffix == ".npy" else tifffile.imread(path)


def interrupt(monkeypatch, scan, output, error=KeyboardInterrupt, **options):
    """Run until the third slab is to be stored."""
    add = PartialOutput.add

    def failing(partial, *slab):
        if len(partial.outcomes) == 2:
            raise error
        add(partial, *slab)

    with monkeypatch.context() as patch, pytest.raises((KeyboardInterrupt, tr.InputError)) as caught:
        patch.setattr(PartialOutput, "add", failing)
        tr.reconstruct(scan, output, **options)
    return caught.value


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".npy"])
@pytest.mark.parametrize("slices", ["2", "1:4", "::3", ":"])
def test_outputs_hold_the_result_and_its_record(scan, suffix, slices):
    output = scan.with_name("out" + suffix)
    result, expected = tr.reconstruct(scan, output, slices=slices), tr.reconstruct(scan).x
    stored = read(output)
    assert stored.dtype == np.float32
    np.testing.assert_array_equal(stored, result.x)
    np.testing.assert_allclose(
        stored, expected[{"2": 2, "1:4": np.s_[1:4], "::3": np.s_[::3], ":": ...}[slices]], atol=1e-5
    )
    assert json.loads(output.with_name(f"out{suffix}.json").read_text()) == result.record
    assert {file.name for file in scan.parent.iterdir()} == {"scan.h5", output.name, f"{output.name}.json", "out.png"}
    with pytest.raises(tr.InputError, match="is a result"):
        tr.load(output)


def test_a_tiff_carries_imagejs_scale_and_the_record(scan):
    result = tr.reconstruct(scan, scan.with_name("out.tif"), slices=":3")
    with tifffile.TiffFile(scan.with_name("out.tif")) as file:
        assert (len(file.pages), file.imagej_metadata["slices"], file.imagej_metadata["unit"]) == (3, 3, "cm")
        assert 1 / file.pages[0].resolution[0] == pytest.approx(18.27 / 24)
        assert json.loads(file.imagej_metadata["tomorecon"]) == result.record


@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")
def test_a_tiff_past_four_gibibytes(tmp_path):
    path, shape = tmp_path / "big.tif", (300, 2048, 2048)
    offset = BLOCK_FORMATS[".tif"].create(path, VolumeLayout(shape))
    np.memmap(path, "<f4", "r+", offset, shape)[-1, -1, -1] = 7
    BLOCK_FORMATS[".tif"].embed(path, "{}")
    with tifffile.TiffFile(path) as file:
        assert not file.is_bigtiff and file.imagej_metadata["images"] == 300  # what ImageJ itself writes
    assert tifffile.memmap(path)[299, 2047, 2047] == 7
    path.unlink()


@pytest.mark.parametrize("method", [None, "fbp", "cav", "tv", "os-sart"])
def test_slab_size_changes_only_the_rounding(scan, monkeypatch, method):
    small = tr.reconstruct(scan, method=method)
    monkeypatch.setattr(budget, "slab_size", lambda *_: 16)
    large = tr.reconstruct(scan, method=method)
    np.testing.assert_allclose(small.x, large.x, atol=2e-5)


def test_the_budget_sets_the_slab_or_is_refused(tmp_path):
    tr.simulate(tmp_path / "scan.h5", size=64, views=8, slices=20)
    with pytest.raises(tr.InputError, match=r"needs 2\d\d\.\d MiB.*--memory"):
        tr.reconstruct(tmp_path / "scan.h5", memory="10M")
    with pytest.raises(tr.InputError, match="TiB of memory"):
        tr.reconstruct(tmp_path / "scan.h5", size=10**6)


def test_nothing_is_overwritten_without_leave(scan):
    output, picture = scan.with_name("out.npy"), scan.with_name("out.png")
    picture.write_text("the user's own")
    tr.reconstruct(scan, output, method="fbp")
    before = output.read_bytes()
    with pytest.raises(tr.InputError, match="--overwrite"):
        tr.reconstruct(scan, output)
    with pytest.raises(tr.InputError, match="diverged"):
        tr.reconstruct(scan, output, method="sart", relaxation=9, overwrite=True)
    assert output.read_bytes() == before and not output.with_name("out.npy.partial").exists()
    tr.reconstruct(scan, output, overwrite=True)
    assert output.read_bytes() != before and picture.read_text() == "the user's own"
    assert sorted(file.name for file in scan.parent.glob("*.png")) == ["out.npy.png", "out.png"]
    with pytest.raises(tr.InputError, match="also an input"):
        tr.reconstruct(scan, scan, overwrite=True)


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".npy"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError(errno.ENOSPC, "full")])
def test_resume_computes_only_the_rest(scan, monkeypatch, suffix, error):
    output, whole = scan.with_name("out" + suffix), tr.reconstruct(scan)
    assert "kept for --resume" in str(interrupt(monkeypatch, scan, output, error)) or error is KeyboardInterrupt
    assert not output.exists()
    with (scan.parent / f"{output.name}.partial" / "slabs.jsonl").open("a") as journal:
        journal.write('{"span": [8, 1')  # a line cut short
    with pytest.raises(tr.InputError, match="--resume"):
        tr.reconstruct(scan, output)
    result = tr.reconstruct(scan, output, resume=True)
    assert result.record["resumed_slices"] == 8
    np.testing.assert_array_equal(read(output), whole.x)
    np.testing.assert_array_equal(result.history.residual, whole.history.residual)
    np.testing.assert_array_equal(tr.reconstruct(scan, output, resume=True).x, whole.x)


@pytest.mark.parametrize("suffix", [".tif", ".h5"])
def test_a_crash_while_finishing_is_undone(scan, monkeypatch, suffix):
    output = scan.with_name("out" + suffix)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("tomorecon.running.partial_output.write_preview", lambda *_: 1 / 0)
        tr.reconstruct(scan, output)
    with (scan.parent / f"{output.name}.partial" / "volume.part").open("rb+") as file:
        file.write(b"half-written header")
    assert tr.reconstruct(scan, output, resume=True).record["resumed_slices"] == 11
    np.testing.assert_array_equal(read(output), tr.reconstruct(scan).x)


def test_a_change_is_refused_by_name_and_loses_nothing(scan, monkeypatch):
    output = scan.with_name("out.npy")
    interrupt(monkeypatch, scan, output, iterations=9)
    with pytest.raises(tr.InputError, match="--iterations was 9, and is now 8"):
        tr.reconstruct(scan, output, resume=True, iterations=8)
    original, status = scan.read_bytes(), scan.stat()
    with h5py.File(scan, "r+") as file:
        file["exchange/data"][0, 0, 0] += 1
    with pytest.raises(tr.InputError, match=r"input.*changed"):
        tr.reconstruct(scan, output, resume=True, iterations=9)
    scan.write_bytes(original)
    os.utime(scan, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert tr.reconstruct(scan, output, resume=True, iterations=9, threads=1).record["resumed_slices"] == 8


def test_what_only_python_can_change_is_refused_too(scan, monkeypatch):
    output, options = scan.with_name("out.npy"), {"method": "siht", "iterations": 2}
    interrupt(monkeypatch, scan, output, basis=tr.Wavelet("haar"), **options)
    with pytest.raises(tr.InputError, match=r"--basis was a Wavelet with the digest .*now a Wavelet with the digest"):
        tr.reconstruct(scan, output, resume=True, basis=tr.Wavelet("db2"), **options)
    interrupt(monkeypatch, scan, output, relaxation=lambda state: 1.0, overwrite=True)
    with pytest.raises(tr.InputError, match="same function"):
        tr.reconstruct(scan, output, resume=True, relaxation=lambda state: 0.5)


def test_damage_is_named_and_overwrite_gets_past_it(scan, monkeypatch):
    output = scan.with_name("out.npy")
    interrupt(monkeypatch, scan, output)
    (scan.parent / "out.npy.partial" / "run.json").write_text("{")
    with pytest.raises(tr.InputError, match="--overwrite"):
        tr.reconstruct(scan, output, resume=True)
    tr.reconstruct(scan, output, overwrite=True)
    os.truncate(output, 1000)
    with pytest.raises(tr.InputError, match="has changed since"):
        tr.reconstruct(scan, output, resume=True)


def test_two_runs_cannot_write_one_output(scan):
    output = scan.with_name("out.npy")
    with PartialOutput(output).held(), pytest.raises(tr.InputError, match="Another run"):
        tr.reconstruct(scan, output, overwrite=True)


def test_a_file_compressed_by_projection_is_decoded_once(scan, monkeypatch):
    packed = scan.with_name("packed.h5")
    with h5py.File(scan) as source, h5py.File(packed, "w") as file:
        for name, values in source["exchange"].items():
            layout = {"chunks": (1, *values.shape[1:]), "compression": "gzip"} if values.ndim == 3 else {}
            file.create_dataset(f"exchange/{name}", data=values[()], **layout)
    opened, decoded, read_frames = tr.load(packed), [], Oriented.read

    def counting(frames, *selection):
        values = read_frames(frames, *selection)
        decoded.append(values.shape[1] * (frames is opened._views))
        return values

    monkeypatch.setattr(Oriented, "read", counting)
    result = tr.reconstruct(
        opened, scan.with_name("out.npy"), center=11.5, pixel_size=18.27 / 24, slices="1:", margin=0
    )
    assert sum(decoded) == 2 * 16  # once for the sample, and once for all three slabs
    np.testing.assert_allclose(result.x, tr.reconstruct(scan, slices="1:").x, atol=1e-6)


@pytest.mark.filterwarnings("ignore:After . iterations")
def test_killed_at_random_moments_the_volume_is_bit_for_bit_the_same(tmp_path):
    tr.simulate(tmp_path / "scan.h5", size=96, views=48, slices=400, raw=True, photons=1e4)
    whole, output = tr.reconstruct(tmp_path / "scan.h5", method="sart", iterations=6).x, tmp_path / "out.tif"
    command = [
        sys.executable,
        "-m",
        "tomorecon",
        "reconstruct",
        tmp_path / "scan.h5",
        "-o",
        output,
        "--resume",
        "--quiet",
    ]
    command += ["--method", "sart", "--iterations", "6"]
    journal, rng, lengths = Path(f"{output}.partial/slabs.jsonl"), random.Random(0), [0]
    for _ in range(3):
        with subprocess.Popen(command) as process:
            while process.poll() is None and (not journal.exists() or journal.stat().st_size <= lengths[-1]):
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.03))
            process.kill()
        if output.exists():  # on a very fast machine
            break
        lengths.append(journal.stat().st_size)
    subprocess.run(command, check=True)
    assert len(lengths) > 1
    np.testing.assert_array_equal(read(output), whole)
