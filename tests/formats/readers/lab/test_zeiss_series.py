"""Zeiss scans with several exposure times, that were stopped, or that have a file for each view."""

import pickle
import shutil

import numpy as np
import olefile
import pytest

import tomorecon as tr
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.scan import stated_doses, stated_pose
from tomorecon.reporting.guesses import Suspect

from .scanners import FRAMES, TURN, said, zeiss


def single(folder, name, frame, changes):
    zeiss(folder, {"AcquisitionMode": 2} | changes, frame[None]).rename(folder / name)


def test_views_and_flat_have_their_own_exposure(tmp_path):
    times = np.tile([1.0, 1.5], 10)
    integrals = np.broadcast_to(1 - np.linspace(-0.5, 0.5, 16) ** 2, (20, 4, 16))  # no air is in view
    frames = (15000 * times[:, None, None] * np.exp(-integrals)).astype("f4")
    path = zeiss(tmp_path, {"ExpTimes": times, "ReferenceData/ExpTime": 4.0}, frames)
    prepared = tr.prepare(path, center=7.5, no_repair=True)
    np.testing.assert_allclose(prepared.sinograms, integrals.swapaxes(0, 1), atol=1e-4)


def test_a_stopped_scan(tmp_path):
    scan = load(zeiss(tmp_path, {"NoOfImages": 8, "ImagesTaken": 4, "Angles": np.r_[TURN / 2, np.zeros(4)]}))
    np.testing.assert_array_equal(scan.read(), FRAMES.swapaxes(0, 1))
    np.testing.assert_array_equal(scan.angles_deg, -TURN / 2)
    assert "stopped" in said(scan, Suspect)


@pytest.mark.parametrize("source", ["", "view*.xrm"])
def test_a_file_for_each_view(tmp_path, source):
    for k, frame in enumerate(FRAMES):
        flat = np.full(frame.shape, 60000.0 if k else 50000.0)
        changes = {"Angles": [50.0 * k], "Alignment/X-Shifts": [float(k)], "ReferenceData/Image": flat}
        single(tmp_path, f"view{k + 8}.xrm", frame, changes | {"ExpTimes": [1.0 + k]})
    scan = pickle.loads(pickle.dumps(load(tmp_path / source)))
    np.testing.assert_array_equal(scan.read(), FRAMES.swapaxes(0, 1))
    np.testing.assert_array_equal(scan.read_flat(), 55000)
    assert scan.angles_deg.tolist() == [0, -50, -100, -150] and stated_doses(scan).views.tolist() == [1, 2, 3, 4]
    assert (scan.source_distance, scan.detector_distance) == (50, 200)
    assert stated_pose(scan).shifts[:, 0].tolist() == [0, -1, -2, -3]
    single(tmp_path, "view12.xrm", FRAMES[0], {"PixelSize": 25.0})
    with pytest.raises(InputError, match=r"view12\.xrm has another PixelSize"):
        load(tmp_path / source)


def test_a_flat_in_a_file_of_its_own(tmp_path):
    for k, name in enumerate(["p0", "p1", "p2", "ref"]):
        single(tmp_path, f"{name}.xrm", FRAMES[k], {"Angles": [60.0 * k], "ReferenceData/Image": None})
    scan = load(tmp_path)
    assert scan.shape[1] == 3
    np.testing.assert_array_equal(scan.read_flat(), FRAMES[3])


def test_measured_files(scans, tmp_path):
    for path in scans.glob("zeiss/*.xrm"):
        shutil.copy(path, tmp_path)
    scan = load(tmp_path)
    assert scan.shape == (512, 2, 512) and np.median(scan.read_flat()) == 277
    assert "all of them state the angle" in said(scan, Suspect)
    assert np.r_[stated_doses(scan)[:2]] == pytest.approx([39.884727, 39.884727, 40])


@pytest.mark.parametrize("name", ["loadfat", "loadfat_sect", "getsect", "fat", "minisectorcutoff", "isectStart"])
@pytest.mark.parametrize("source", ["rod.txrm", "."])
def test_a_changed_olefile_is_named_and_the_file_is_not_blamed(tmp_path, monkeypatch, name, source):
    zeiss(tmp_path, frames=np.tile(FRAMES, (1, 8, 8)))
    original = olefile.OleFileIO.open

    def renaming(self, *arguments, **keywords):
        original(self, *arguments, **keywords)
        for each in (self, *filter(None, self.direntries)):
            vars(each).pop(name, None)

    if hasattr(olefile.OleFileIO, name):
        monkeypatch.delattr(olefile.OleFileIO, name)
    else:
        monkeypatch.setattr(olefile.OleFileIO, "open", renaming)
    with pytest.raises(InputError, match=rf'^tomorecon cannot use olefile .* {name}\. .*"olefile<[\d.]+"$'):
        load(tmp_path / source)
