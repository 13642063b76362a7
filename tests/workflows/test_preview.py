"""A previewed slice is the command's slice, although the scan is surveyed only once."""

import numpy as np
import pytest

import tomorecon as tr
from tomorecon.corrections import survey
from tomorecon.errors.warning import muted
from tomorecon.formats.frames import Oriented
from tomorecon.running.progress import Progress, reporting_to
from tomorecon.workflows.preview import Previewer

RAW = {"phantom": "discs", "size": 48, "views": 60, "slices": 12, "raw": True, "photons": 1e5}
CONE = {"beam": "cone", "source_distance": 8, "detector_distance": 20}
PHASE = {"delta_beta": 100, "energy": 20, "propagation": 0.05}


@pytest.fixture
def scan(tmp_path):
    tr.simulate(tmp_path / "scan.h5", **RAW)
    return str(tmp_path / "scan.h5")


def exact(previewer, index, **options):
    *_, last = previewer.exact(options, index, Progress())
    assert last.exact
    return last.result


def command(path, index, **options):
    with muted(""):
        return tr.reconstruct(path, slices=index, **options)


@pytest.mark.parametrize("beam", [{}, CONE], ids=["parallel", "cone"])
def test_each_change_gives_the_commands_slice_and_summary(tmp_path, beam, monkeypatch):
    path, fixed = str(tmp_path / "scan.h5"), {"method": "fbp"} | ({} if beam else {"ray_spacing": 1e-6})
    tr.simulate(path, **RAW, **beam)
    changes = [{}, {"center": 26.0}, {"center": "auto", "tilt": 1.0}, {"remove_stripes": True}, {"method": "tv"}, {}]
    changes += [] if beam else [PHASE]
    expected = [command(path, index, **fixed | change) for index, change in enumerate(changes, 2)]
    looks, look_at, previewer = [], survey.look_at, Previewer(path)
    monkeypatch.setattr(survey, "look_at", lambda scan: looks.append(scan) or look_at(scan))
    for index, (change, wanted) in enumerate(zip(changes, expected, strict=True), 2):
        found = exact(previewer, index, **fixed | change)
        np.testing.assert_array_equal(found.x, wanted.x)
        assert found.record | {"seconds": 0} == wanted.record | {"seconds": 0}
    assert len(looks) == 1
    assert exact(previewer, 2, **fixed, bin=2).x.shape == (24, 24)
    assert len(looks) == 2


@pytest.mark.parametrize("crop", [None, ":,2:-1"])
def test_a_draft_moves_the_axis_without_reading_the_file(scan, crop, monkeypatch):
    previewer, moved = Previewer(scan), {"center": 24.5, "tilt": 0.5, "crop": crop, "margin": 0}
    assert list(previewer.draft(moved, 5, Progress())) == []
    before, wanted = exact(previewer, 5, method="fbp", crop=crop, margin=0), command(scan, 5, method="fbp", **moved)
    monkeypatch.setattr(Oriented, "read", None)
    (draft,) = previewer.draft(moved | {"method": "tv"}, 5, Progress())
    assert not draft.exact and not np.array_equal(draft.result.x, before.x)
    np.testing.assert_array_equal(draft.result.x, wanted.x)


def test_a_slow_method_begins_with_a_draft_of_the_middle_slice(scan):
    draft, final = Previewer(scan).exact({"method": "cgls"}, None, Progress())
    assert (draft.result.record["method"], final.result.record["method"]) == ("fbp", "cgls")
    assert (final.index, final.count) == (6, 12)


def test_rows_that_do_not_fit_into_memory_are_read_from_the_file(scan, monkeypatch):
    monkeypatch.setattr("tomorecon.workflows.preview.available_memory", lambda: 0)
    np.testing.assert_array_equal(exact(Previewer(scan), 3, method="fbp").x, command(scan, 3, method="fbp").x)


def test_a_watcher_hears_of_progress_until_it_leaves(scan):
    class Watcher(Progress):
        def update(self, task, done, total):
            heard.append((task, done, total))

    heard = []
    with reporting_to(Watcher()):
        command(scan, ":", method="fbp")
    command(scan, 0, method="fbp")
    assert heard[-1] == ("Reconstructing", 12, 12)
