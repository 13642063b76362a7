from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import tomorecon as tr
from tomorecon.calibration.motion import alignment
from tomorecon.calibration.motion.alignment import find_shifts
from tomorecon.calibration.motion.jitter import find_jitter
from tomorecon.calibration.motion.jumps import find_jumps
from tomorecon.corrections.survey import Survey
from tomorecon.planning.geometry_options import scan_geometry
from tomorecon.planning.opening import open_scan
from tomorecon.planning.surveying import CORRECTIONS
from tomorecon.settings.scan_options import ScanSettings


def motion(kind, count):
    time = np.linspace(0, 1, count)[:, None]
    return {
        "none": np.zeros((count, 2)),
        "jitter": np.random.default_rng(5).normal(0, 1.5, (count, 2)),
        "drift": 2.5 * np.sin(time * [11, 8] + 1),
        "jumps": (time > [0.4, 0.7]) * [4.0, -3.0],
    }[kind]


def errors(found, shifts, angles):
    """The RMS error in each direction, apart from the object's own move."""
    turn, (right, down) = np.radians(angles), (found.shifts - shifts).T
    terms = np.c_[np.ones_like(turn), np.cos(turn), np.sin(turn)]
    return np.array([(right - terms @ np.linalg.lstsq(terms, right)[0]).std(), down.std()])


def noisy(scanner, shifts):
    values = scanner.line_integrals(shifts=shifts)
    return (values + scanner.rng.normal(0, 0.01, values.shape)).swapaxes(0, 1).astype(np.float32)


def detector_of(scanner):
    kind = tr.FanBeam if scanner.source else tr.ParallelBeam
    lengths = {name: value for name, value in scanner.options.items() if name != "beam"}
    return kind(angles_deg=scanner.angles, n_rays=scanner.rays, center=scanner.center + 2, **lengths)


def align(values, detector, **options):
    return find_shifts(lambda rows: SimpleNamespace(values=values[rows]), len(values), detector, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("none", {}),
        ("jitter", {}),
        ("drift", {"span": 140}),
        ("jumps", {"span": 360, "source": 3}),
        ("jitter", {"name": "rod"}),
    ],
)
def test_known_shifts_are_found(lab, kind, options):
    scanner = lab.Scanner(**{"seed": 3, "rays": 64, "rows": 32, "views": 60} | options)
    shifts = motion(kind, scanner.views)
    found = align(noisy(scanner, shifts), detector_of(scanner))
    if scanner.name == "rod":
        shifts[:, 1] = 0  # nothing shows them
    assert found.finding is None
    assert errors(found, shifts, scanner.angles).max() < 0.1
    turn = np.radians(scanner.angles)
    terms = np.c_[np.ones_like(turn), np.cos(turn), np.sin(turn)]
    assert found.center == pytest.approx(scanner.center + np.linalg.lstsq(terms, shifts[:, 0])[0][0], abs=0.25)
    assert np.allclose([*found.shifts[:, 0] @ terms, found.shifts[:, 1].sum()], 0, atol=1e-6)


def test_a_single_row_meets_the_requirement(lab):
    scanner, shifts = lab.Scanner(seed=3, rays=64, rows=1, views=60), motion("jitter", 60)
    found = align(noisy(scanner, shifts), detector_of(scanner))
    assert found.finding is None and not found.shifts[:, 1].any()
    assert errors(found, shifts, scanner.angles)[0] < 1 / 3


def test_a_large_scan_is_aligned_to_its_own_pixels(lab, monkeypatch):
    monkeypatch.setattr(alignment, "_KEPT_VALUES", 1)  # 16 bins of 24 rows
    monkeypatch.setattr(alignment, "_FINEST", 48)
    scanner = lab.Scanner(rays=192, rows=48, views=40)
    scanner.rows, scanner.shapes = (
        384,
        [(density, np.multiply(at, (1, 1, 8)), axes, turn) for density, at, axes, turn in scanner.shapes],
    )
    shifts = motion("jitter", 40) + motion("drift", 40)
    found = align(noisy(scanner, shifts), detector_of(scanner))
    assert found.finding is None
    assert errors(found, shifts, scanner.angles).max() < 1 / 3


@pytest.mark.parametrize(
    ("span", "kind", "word"), [(120, "jitter", "--center"), (360, "drift", "may remain"), (360, "none", None)]
)
def test_a_wide_object_is_doubted_where_the_data_fall_short(lab, span, kind, word):
    scanner, shifts = lab.Scanner(name="foam", radius=1.5, rays=48, rows=40, views=48, span=span), motion(kind, 48)
    found = align(noisy(scanner, shifts), detector_of(scanner))
    assert word in str(found.finding) if word else found.finding is None
    assert errors(found, shifts, scanner.angles)[1] < 1 / 3


def test_order_scale_and_threads_do_not_matter(lab):
    scanner = lab.Scanner(rays=48, rows=24, views=40)
    values, detector = noisy(scanner, motion("jitter", 40)), detector_of(scanner)
    found, order = align(values, detector, threads=1), np.random.default_rng(0).permutation(40)
    assert np.array_equal(align(values, detector, threads=3).shifts, found.shifts)
    assert np.allclose(
        align(1e6 * values[:, order], detector.select_views(order)).shifts, found.shifts[order], atol=0.02
    )


def test_a_tall_scan_is_read_in_pieces_and_at_most_twice(lab, monkeypatch):
    monkeypatch.setattr(alignment, "_KEPT_VALUES", 24 * 48 * 64)
    monkeypatch.setattr("tomorecon.calibration.motion.views._READ_VALUES", 4 * 48 * 64)
    scanner, shifts, asked = lab.Scanner(rays=64, rows=96, views=48), motion("jitter", 48), []
    values = noisy(scanner, shifts)
    found = find_shifts(
        lambda rows: asked.append(rows) or SimpleNamespace(values=values[rows]), 96, detector_of(scanner)
    )
    assert max(map(len, asked)) == 4
    assert np.bincount(np.concatenate(asked)).max() == 2
    assert errors(found, shifts, scanner.angles).max() < 0.15


@pytest.mark.parametrize("noise", [0, 1])
def test_an_empty_scan_is_doubted(beam, noise):
    found = align(np.random.default_rng(0).normal(0, noise, (12, 40, 48)).astype(np.float32), beam(48, 40))
    assert found.finding
    assert not found.shifts.any()


def test_shifts_put_into_a_measured_tilt_series(measured):
    values, detector = measured["haadf"]
    shifts = motion("jitter", detector.n_angles) + motion("drift", detector.n_angles)
    moved = [ndimage.shift(values[:, view], shift[::-1], mode="nearest") for view, shift in enumerate(shifts)]
    assert errors(align(np.stack(moved, axis=1), detector), shifts, detector.angles_deg).max() < 1 / 3


@pytest.fixture
def unsteadiness(lab, tmp_path):
    def judge(scanner, values):
        settings = ScanSettings.parse(scanner.options)
        scan = open_scan(lab.write(tmp_path / "scan.h5", scanner.record(values)), settings)
        survey = Survey(scan, settings, scan_geometry(scan, settings.geometry), 1)
        for kind in CORRECTIONS:
            survey.adopt(kind.estimate(survey))
        return max(find_jitter(survey), find_jumps(survey).shift)

    return judge


@pytest.mark.parametrize("kind", ["jitter", "jumps"])
@pytest.mark.parametrize("direction", [(1, 0), (0, 1)])
def test_shifts_are_noticed(lab, unsteadiness, kind, direction):
    scanner, shifts = lab.Scanner(seed=2, rows=32, views=90), motion(kind, 90) * direction
    size = np.linalg.norm(shifts.std(axis=0))
    assert 0.4 * size < unsteadiness(scanner, scanner.line_integrals(shifts=shifts)) < 2 * size


@pytest.mark.parametrize("direction", [(1, 0), (0, 1)])
def test_a_slow_drift_is_noticed(lab, rebuild, direction):
    scanner = lab.Scanner(seed=2, rows=32, views=90)
    shifts = motion("drift", 90) * direction
    with pytest.warns(tr.TomoreconWarning, match="--align"):
        rebuild(scanner.record(scanner.line_integrals(shifts=shifts)))


@pytest.mark.parametrize("name", ["rock", "plate", "beads", "wires"])
def test_other_faults_are_not_taken_for_shifts(lab, unsteadiness, name):
    scanner = lab.Scanner(name=name, rows=24, views=60)
    exact = scanner.exact
    for values in (exact, scanner.line_integrals(tilt_deg=2), exact / (1 + 0.4 * exact)):
        assert unsteadiness(scanner, values) == 0


@pytest.mark.parametrize(("tilt", "given"), [(0, False), (2, True)])
def test_from_the_warning_to_a_sharp_image(lab, rebuild, tmp_path, tilt, given):
    scanner = lab.Scanner(rays=64, rows=32, views=60, photons=1e6)
    shifts = motion("jitter", scanner.views)
    turn = np.radians(scanner.angles)
    terms = np.c_[np.ones_like(turn), np.cos(turn), np.sin(turn)]
    shifts -= terms @ np.linalg.lstsq(terms, shifts)[0]
    clean, scan = rebuild(scanner.record()).x, scanner.record(scanner.line_integrals(tilt, shifts))
    with pytest.warns(tr.TomoreconWarning) as caught:
        rebuild(scan)
    assert "--align" in str(caught[-1].message)
    result = rebuild(scan, align=True, center=scanner.center if given else None, output=tmp_path / "out.tif")
    assert np.linalg.norm((result.x - clean)[5:-5]) < 0.04 * np.linalg.norm(clean[5:-5])
    assert np.std(result.record["shifts"] - shifts) < 0.15 and (tmp_path / "out-shifts.png").exists()
