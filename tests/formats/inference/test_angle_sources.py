"""Angles from the names of files, from the columns of tables, and from lists that may be another scan's."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile

from tomorecon.errors import InputError
from tomorecon.formats.inference.numbering import angles_in_names, missing_views
from tomorecon.formats.load import load
from tomorecon.reporting.guesses import Suspect

GOLDEN = np.round(np.arange(40) * 111.246 % 180, 3)
EVEN = np.arange(240) * 1.5
TILTS = np.arange(-60, 61, 7.5)


def warned(scan):
    return " ".join(str(guess) for guess in scan.guesses if isinstance(guess, Suspect))


def write(folder, names):
    folder.mkdir(exist_ok=True, parents=True)
    for value, name in enumerate(names):
        tifffile.imwrite(folder / f"{name}.tif", np.full((2, 5), value, "u2"))


@pytest.mark.parametrize("angles", [GOLDEN, EVEN, TILTS, np.arange(200) * 0.9], ids=["golden", "even", "tilts", "fine"])
@pytest.mark.parametrize(
    "name",
    [
        lambda k, a: f"rod_{k:03}_{a:.3f}deg",
        lambda k, a: f"rod_20keV_{a:g}°",
        lambda k, a: f"rod-{k}-{a:.3f}",
        lambda k, a: f"TS_01_{k:03}_{a:.3f}_Sep04",
        lambda k, a: f"rod_angle{a:.3f}_{k}_0.5s",
        lambda k, a: f"rod_{a:g}deg".replace("-", "m").replace(".", "p"),
        lambda k, a: f"rod_{k}_{a:.3f}_degrees".replace(".", ","),
        lambda k, a: f"20240131_rod_0070_{a:07.3f}_{k:04}".replace(".", "_"),
        lambda k, a: f"rod_{a:07.3f}".replace(".", "_"),
    ],
)
def test_angles_in_names(name, angles):
    found = angles_in_names([Path(name(*view) + ".tif") for view in enumerate(angles)])
    np.testing.assert_allclose(found.values, angles, atol=1e-9)
    assert not found.uncertain


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"p_{k:03}",
        lambda k: f"angle_{k:03}",
        lambda k: f"scan1.{k}",
        lambda k: f"p_{k:03}_000",
        lambda k: f"p_{k // 2:03}_{k % 2:03}",
        lambda k: f"p_{k:03}_{2 * k:03}",
        lambda k: f"p_45deg_{k}",
        lambda k: f"p_{k}_{20 + k / 2}degC",
        lambda k: f"p_{k}_{k / 2}s",
        lambda k: f"p_{k}_{1.7e9 + k / 2}",
        lambda k: f"2024-01-05_10-{k // 60:02}-{k % 60:02}",
    ],
)
def test_other_numbers_are_no_angles(name):
    for count in (180, 360):
        files = [Path(name(k) + ".tif") for k in range(count)]
        assert angles_in_names(files) is None
        assert missing_views(files, []) == (None, [])


def test_a_golden_series_keeps_each_angle_with_its_file(tmp_path):
    write(tmp_path, [f"rod_{angle}deg" for angle in GOLDEN[:9]])
    for _ in range(2):  # the list is in the order taken, and the files sort by angle
        scan = load(tmp_path)
        np.testing.assert_allclose(scan.angles_deg, GOLDEN[scan.read()[0, :, 0]])
        assert not warned(scan)
        np.savetxt(tmp_path / "angles.txt", GOLDEN[:9])


def test_bare_numbers_over_a_short_range_give_a_warning(tmp_path):
    write(tmp_path, [f"p_{7.5 * k}" for k in range(6)])
    assert "could be times" in warned(load(tmp_path))
    assert not warned(load(tmp_path, angles="0:180"))


def test_views_keep_their_places_when_files_are_missing(tmp_path):
    kept = np.delete(np.arange(12), [4, 5])
    write(tmp_path, [f"p{k + 1:03}" for k in kept])
    assert "2 in all are missing" in warned(load(tmp_path))
    np.testing.assert_allclose(load(tmp_path).angles_deg, 15 * kept)
    np.testing.assert_allclose(load(tmp_path, angles="0:360").angles_deg, 30 * kept)
    for angles in (GOLDEN[:12], GOLDEN[kept]):
        scan = load(tmp_path, angles=angles)
        np.testing.assert_allclose(scan.angles_deg, GOLDEN[kept])
        assert not warned(scan)
    write(tmp_path, ["flat005", "flat006"])  # numbered along with the views
    np.testing.assert_allclose(load(tmp_path).angles_deg, 18 * np.arange(10))


@pytest.mark.parametrize(
    ("series", "taken"),
    [
        ("P_1", True),
        ("P_1_ali", True),
        ("P_1_bin4", True),
        ("P_1_4x", True),
        ("P_1_2", False),
        ("P_1_b", False),
        ("P_10", False),
    ],
)
def test_a_tilt_series_and_its_neighbours_list(tmp_path, series, taken):
    mrcfile.write(tmp_path / f"{series}.mrc", np.ones((17, 2, 5), "f4"))
    np.savetxt(tmp_path / "P_1.rawtlt", TILTS)
    assert (load(tmp_path / f"{series}.mrc").angles_deg[0] == -60) == taken


@pytest.mark.parametrize("mark", ["/p", "_"], ids=["folders", "series"])
@pytest.mark.parametrize(
    ("own", "other"), [("scan1", "scan10"), ("Position_1", "Position_1_2"), ("oak", "pine"), ("oak", "oak_wet")]
)
@pytest.mark.parametrize("swap", [False, True])
def test_a_folder_and_its_neighbours_list(tmp_path, mark, own, other, swap):
    own, other = (other, own) if swap else (own, other)
    for name in (own, other):
        path = tmp_path / f"{name}{mark}"
        write(path.parent, [f"{path.name}{k:03}" for k in range(3)])
    source = tmp_path / (own if mark == "/p" else f"{own}_00?.tif")
    np.savetxt(tmp_path / f"{other}_angles.txt", [0, 10, 20])
    assert load(source).angles_deg[-1] == 120
    np.savetxt(tmp_path / f"angles_{own}.txt", [0, 20, 40])
    assert load(source).angles_deg[-1] == 40


def test_one_list_beside_several_scans(tmp_path):
    write(tmp_path / "scan1", "012")
    np.savetxt(tmp_path / "angles.txt", [0, 20, 40])
    assert not warned(load(tmp_path / "scan1"))
    write(tmp_path / "scan2", "012")
    assert "several scans" in warned(load(tmp_path / "scan1"))


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("n,time,angle\n-,s,deg", "{k},{t},{a}"),
        ("time;Angle;note\n[s];[°];", "{t};{a};"),
        ("time,position,current\ns,rad,mA", "{t},{r},{t}"),
        ("time\ttheta\tflux\n\tdeg\t", "{t}\t{a}\t{t}"),
        ("time angle flux\n(s) (deg)", "{t} {a} {t}"),
        ("time (s) angle (deg)", "{t} {a}"),
        ("# time angle", "{t} {a}"),
        ("# angle list", "{k} {a}"),
        ("file,time,angle,note", "p{k}.tif,{t},{a},"),
        ("file,time,angle,note\n,s,deg,", "p{k}.tif,{t},{a},{note}"),
        ("angle index,tilt,rotation", "{k},0,{a}"),
        ("", "{k} 0.5 {t} {a}"),
        ("", "{k},{a},"),
    ],
)
def test_the_column_of_angles(tmp_path, head, row):
    rows = [
        row.format(k=k, t=900 + k**1.5, a=angle, r=np.deg2rad(angle), note="dump" * (k == 3))
        for k, angle in enumerate(GOLDEN)
    ]
    (tmp_path / "a.csv").write_text("\n".join([head, *rows]), "cp1252")
    scan = load(np.ones((40, 3)), angles=tmp_path / "a.csv", radians="{r}" in row)
    np.testing.assert_allclose(scan.angles_deg, GOLDEN)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("{names},angle", "{values},{a}"),
        ("# {names},theta", "{values},{a}"),
        ("0,1,2,3,4,5,6,7,angle", "{values},{a}"),
        (",angle,{names}", "{k},{a},{values}"),
        ("time,angle,{names},note\ns,deg", "{k}.5,{a},{values},"),
        ("", "{a},{values}"),
        ("", "{values},{a},"),
    ],
)
def test_a_sinogram_with_a_column_of_angles(tmp_path, head, row):
    sinogram = np.random.default_rng(0).random((40, 8))
    rows = [row.format(k=k, a=GOLDEN[k], values=",".join(map(str, values))) for k, values in enumerate(sinogram)]
    (tmp_path / "a.csv").write_text("\n".join([head.format(names=",".join(f"bin{j}" for j in range(8))), *rows]))
    scan = load(tmp_path / "a.csv")
    np.testing.assert_array_equal(scan.read()[0], sinogram)
    np.testing.assert_allclose(scan.angles_deg, GOLDEN)


def test_times_do_not_stand_in_for_an_empty_column_of_angles(tmp_path):
    (tmp_path / "a.csv").write_text("n,time,angle\n0,10.5,\n1,30.5,\n2,50.5,")
    with pytest.raises(InputError, match="no filled column of angles"):
        load(np.ones((3, 4)), angles=tmp_path / "a.csv")


def test_brackets_in_a_path_are_no_pattern(tmp_path):
    write(tmp_path / "run [1]", ["a[1]_0", "a[1]_1", "a[1]_2", "a1_0", "a1_1"])
    assert load(tmp_path / "run [1]" / "a[1]_*.tif").shape == (2, 3, 5)
    assert load(tmp_path / "run [1]" / "a[1]_0.tif").read().max() == 0
    assert load(tmp_path / "run [1]" / "a[12]_*.tif").shape == (2, 2, 5)
    with pytest.raises(InputError, match="No file matches"):
        load(tmp_path / "run [1]" / "b[1]_*.tif")
