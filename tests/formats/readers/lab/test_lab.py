"""Laboratory cone-beam scanners: our own small scans, and real headers with empty views."""

import math
import pickle
import shutil
import struct
import tracemalloc

import numpy as np
import psutil
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import tomorecon as tr
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.readers.lab import series
from tomorecon.formats.scan import exposures, geometry_of, stated_pose
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.formats.storage import InMemory
from tomorecon.planning.opening import open_scan
from tomorecon.reporting.guesses import Suspect
from tomorecon.settings.scan_options import ScanSettings

from .scanners import (
    FRAMES,
    LARGE,
    NIKON,
    SKYSCAN,
    TURN,
    WAYGATE,
    compound,
    nikon,
    said,
    skyscan,
    text_scan,
    waygate,
    zeiss,
)

every_scanner = pytest.mark.parametrize("write", [nikon, skyscan, waygate, zeiss])
text_scanners = pytest.mark.parametrize("write", [nikon, skyscan, waygate])


@pytest.mark.parametrize(
    ("write", "name", "angles", "row_spacing"),
    [
        (nikon, "Nikon", -10 - TURN, 0.25),
        (skyscan, "SkyScan", TURN, 0.2),
        (waygate, "Waygate", TURN, 0.2),
        (zeiss, "Zeiss", -TURN, 0.2),
    ],
)
def test_a_header_or_its_folder_gives_the_scan(tmp_path, write, name, angles, row_spacing):
    header = write(tmp_path)
    for scan in load(header), pickle.loads(pickle.dumps(load(tmp_path))):
        assert (scan.format, scan.path, scan.input_kind, scan.unit) == (name, header, "counts", "mm")
        assert (scan.source_distance, scan.detector_distance, scan.ray_spacing) == pytest.approx((50, 200, 0.2))
        assert (scan.center, scan.size, scan.pixel_size) == (None, None, None)
        np.testing.assert_array_equal(scan.angles_deg, angles)
        np.testing.assert_array_equal(scan.read(), FRAMES.swapaxes(0, 1))
        np.testing.assert_array_equal(scan.read_flat(slice(2, 5)), np.full((3, 11), 60000))
        pose = stated_pose(scan)._replace(center_rows=())
        assert pose == ScannerPose(cone=True, row_spacing=pytest.approx(row_spacing))
        assert set(scan.files) == set(tmp_path.iterdir())
        assert exposures(scan).views.decoded_slices == 1
        assert [guess.what for guess in scan.guesses] == ["handedness", "angles", "flats"][: 2 if write is zeiss else 3]
        assert not said(scan, Suspect)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]


@every_scanner
def test_options_replace_what_the_header_says(tmp_path, write):
    header = write(tmp_path)
    scan = load(header, angles="0:180", flat=FRAMES[0])
    np.testing.assert_array_equal(scan.angles_deg, TURN / 2)
    np.testing.assert_array_equal(scan.read_flat(), FRAMES[0])
    assert [guess.what for guess in scan.guesses] == ["handedness"] and header in scan.files


@every_scanner
def test_content_decides_the_format(tmp_path, write):
    name = load(header := write(tmp_path)).format
    header = header.rename(tmp_path / "notes.csv")
    assert load(header).format == load(tmp_path).format == name
    assert ("rod00001 onwards" in said(load(header))) == (write is waygate)  # whose views are named after it


@pytest.mark.parametrize(("write", "line"), [(nikon, "WhiteLevel="), (skyscan, "Reference Intensity=0")])
def test_without_an_air_level_the_views_are_still_counts(tmp_path, write, line):
    scan = load(write(tmp_path, line, frames=FRAMES / np.float32(1e5)))
    assert (scan.input_kind, scan.read_flat()) == ("counts", None)


def test_choosing_among_the_files_of_a_folder(tmp_path):
    header = skyscan(tmp_path)
    shutil.copy(header, tmp_path / "rod2_rec.log")
    shutil.copy(header, tmp_path / "rod2.log.bak")
    (tmp_path / "copy.log").write_text("[Acquisition]\nSkyScan data, copied on Monday\n")
    (tmp_path / "Thumbs.db").write_bytes(compound({"a/b": b"c"}))
    assert load(tmp_path).path == header
    assert load(tmp_path / "*.tif").format == "image folder"
    nikon(tmp_path)
    with pytest.raises(InputError, match=r"several scans. Name one: rod2?\.\w+, rod2?\.\w+\.$"):
        load(tmp_path)
    for path in [*tmp_path.glob("rod2*.log*"), *tmp_path.glob("rod[._]*")]:
        path.unlink()
    assert load(tmp_path).format == "image folder"
    with pytest.raises(InputError, match="no format"):
        load(tmp_path / "Thumbs.db")


@pytest.mark.parametrize(
    ("changes", "centers", "rows", "tilts"),
    [
        (["ObjectOffsetX=0.1", "ObjectRoll=0.5"], (7, 3), (), (-0.5, 0.5)),
        (["CentreOfRotationTop=0.25", "CentreOfRotationBottom=0.15"], (6, 4), (), (2.5448, -2.5448)),
        (["ObjectOffsetX=0", "ObjectRoll=0", "CentreOfRotationTop=0.0"], (), (), ()),
        (["DetectorOffsetX=0.2", "DetectorOffsetY=0,5"], (6, 4), (6, 2), ()),
        (["ObjectOffsetX=0.1", "DetectorOffsetX=0.2"], (8, 6, 4, 2), (), ()),
    ],
)
def test_nikon_signs(tmp_path, changes, centers, rows, tilts):
    pose = stated_pose(load(nikon(tmp_path, *changes)))
    assert pose[2:5] == tuple(pytest.approx(values, abs=1e-4) for values in (centers, rows, tilts))


def test_nikon_takes_only_the_axis_from_the_reconstruction(tmp_path):
    copy = nikon(tmp_path, "ObjectOffsetX=-0.1", "WhiteLevel=1").rename(tmp_path / "rod_recon.xtekct")
    nikon(tmp_path, "ObjectOffsetX=0")
    scan = load(tmp_path)
    assert stated_pose(scan).centers == (3, 7) and scan.read_flat().max() == 60000 and copy in scan.files


@pytest.mark.parametrize("stated", ["views", "views\\", "VIEWS", ".\\Views", "D:\\old\\views"])
def test_nikon_views_in_a_subfolder(tmp_path, stated):
    header = nikon(tmp_path / "views", f"InputFolderName={stated}", frames=[*FRAMES, FRAMES[0]])
    header.rename(tmp_path / header.name)
    scan = load(tmp_path)
    assert scan.shape == (9, 4, 11) and "views:" not in said(scan)  # one more, at 360°, is usual


@pytest.mark.parametrize(
    ("name", "text", "angles", "source"),
    [
        ("_ctdata.txt", "P\tF\n4\t1\nP\tA\n1\t001.0\t2\n2\t92\t3\n3\t180\t4\n4\t271\t5\n5\t361", [0, 91, 179, 270], ""),
        ("ROD.ang", "Proj Angle\n1: 0\n2:\t269\n3: 181\n4: 90\n", [0, 91, 179, 270], ""),
        ("rod_ctdata.txt", "P\tF\n4\t1\nP\tA\n1\t0\t2\n2\t92\t3\n", TURN, "AngularStep in rod.xtekct, because "),
    ],
)  # fmt: skip
def test_nikon_angle_logs(tmp_path, name, text, angles, source):
    (tmp_path / name).write_text(text)
    scan = load(nikon(tmp_path))
    np.testing.assert_allclose(scan.angles_deg, -10 - np.array(angles))
    assert f"angles: from {source}{name}" in said(scan)


def test_skyscan_signs(tmp_path):
    changes = "Rotation Direction=CW", "Optical Axis (line)= 3", "Image Rotation=0.2"
    scan = load(skyscan(tmp_path, *changes, "[Reconstruction]\nPostalignment=1.5"))
    np.testing.assert_array_equal(scan.angles_deg, -TURN)
    assert stated_pose(scan)[2:5] == ((6.5, 3.5), (5, 3), (0.2, -0.2, 0))


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_skyscan_bitmaps(tmp_path, mode):
    frames = FRAMES.astype("u1")
    for number, frame in enumerate(frames):
        image = Image.fromarray(255 - frame if mode == "P" else frame).convert(mode)
        if mode == "P":
            image.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
        image.save(tmp_path / f"rod2{number:04}.bmp")
    (tmp_path / "rod200001.bmp").touch()  # of the prefix rod20
    scan = load(skyscan(tmp_path, frames=()))
    for rows in slice(None), slice(1, 8, 4), slice(8, 9):
        np.testing.assert_array_equal(scan.read(rows), frames.swapaxes(0, 1)[rows])
    assert scan.read_flat() is None and "more than uint8" in said(scan)


def test_stacked_skyscan_scans_are_read_one_by_one(tmp_path):
    found = "[Reconstruction]\nSub-scan post alignment [0]=1\nSub-scan post alignment [1]=2"
    for part in "rod~00", "rod~01":
        changes = f"Filename Prefix={part}", "Number of connected scans=2", found
        header = text_scan(tmp_path / f"{part}.log", SKYSCAN, part + "{:04}.tif", 0, FRAMES, changes)
    with pytest.raises(InputError, match=r"stacked scan.*rod~00\.log, rod~01\.log"):
        load(tmp_path)
    assert stated_pose(load(header)).centers == (7, 3) and "one of 2 stacked" in said(load(header))


def test_waygate_signs_and_angle_log(tmp_path):
    rows = "".join(f"{number}\t{angle}\t100\n" for number, angle in enumerate([0, 91, 179, 270, 360], 1))
    (tmp_path / "rod.pcp").write_text(f"datos|x 2\nImgNr\tRotPos\tU\n{rows}")
    scan = load(waygate(tmp_path, "[Geometry]\nCalibValue=1.5", frames=[*FRAMES, FRAMES[0]]))
    assert stated_pose(scan)[2:5] == ((6.5, 3.5), (4,), ())
    assert list(scan.angles_deg) == [0, 91, 179, 270] and "from rod.pcp" in said(scan)


@pytest.mark.parametrize(
    ("write", "line"),
    [(skyscan, "Flat Field Correction=OFF"), (waygate, "[Geometry]\nTilt=2")],
)
def test_what_is_not_modelled_gives_a_warning(tmp_path, write, line):
    assert line.split("\n")[-1] in said(load(write(tmp_path, line)), Suspect)


@text_scanners
def test_views_that_contradict_the_header(tmp_path, write):
    with pytest.raises(InputError, match="holds none of them"):
        load(write(tmp_path, frames=()))
    with pytest.raises(InputError, match=r"lists 4 views, but only 3 .* is rod\w*000[34]\."):
        load(write(tmp_path, frames=FRAMES[:3]))
    with pytest.raises(InputError, match=r"9 rows and 11 columns, but rod\w+\.tif has shape \(9, 10\)"):
        load(write(tmp_path, frames=FRAMES[..., 1:]))
    assert "without 2 more" in said(load(write(tmp_path, frames=[*FRAMES, *FRAMES[:2]])))


def test_a_few_missing_views_leave_the_others_their_angles(tmp_path):
    frames = FRAMES.repeat(30, axis=0)
    header = nikon(tmp_path / "a", "Projections=120", "AngularStep=3", "InitialAngle=0", frames=frames)
    (tmp_path / "a/rod_0007.tif").unlink()
    other = zeiss(tmp_path / "b", {"ImageData1/Image7": None}, frames)
    for scan, name in (load(header), "rod_0007"), (load(other), "Image7"):
        np.testing.assert_array_equal(scan.angles_deg, np.delete(np.arange(120) * -3, 6))
        np.testing.assert_array_equal(scan.read(), np.delete(frames, 6, axis=0).swapaxes(0, 1))
        assert f"{name} is missing" in said(scan, Suspect)


@pytest.mark.parametrize(
    ("write", "change", "message"),
    [
        (nikon, "Projections=900000000", "only 4 are there"),
        (nikon, "DetectorPixelsX=900000000", "900000000 columns"),
        (nikon, "SrcToDetector=50", "SrcToDetector=50 .* more than SrcToObject"),
        (nikon, "SrcToObject=", "no SrcToObject"),
        (nikon, "AngularStep=0", "--angles"),
        (skyscan, "Scanning Trajectory=SPIRAL", "only circular"),
        (skyscan, "Number Of Horizontal Offset Positions=2", "several camera positions"),
        (skyscan, "Camera Offset=ON", "several camera positions"),
        (waygate, "[Helixscan]\nActive=1", "helical"),
        (waygate, "[Trajectory]\nActive=1", "only circular"),
        (skyscan, "Image Pixel Size (um)=nan", "must be a number"),
        (waygate, "FOD=0", "FOD=0 .* above 0"),
        (zeiss, {"NoOfImages": 2**31 - 1}, "only 4 are there"),
        (zeiss, {"ImageWidth": 2**30}, "has 198 bytes"),
        (zeiss, {"DataType": 3}, "DataType 3"),
        (zeiss, {"AcquisitionMode": 2}, "reconstructed volume"),
        (zeiss, {"NoOfImages": 1}, "single image"),
        (zeiss, {"Angles": None}, "--angles"),
        (zeiss, {"YPosition": [0.0, 0.0, 900.0, 900.0]}, "helical"),
        (zeiss, {"StoRADistance": [1.0] * 4, "DtoRADistance": [1.0] * 4}, "placeholders"),
        (zeiss, {"DtoRADistance": TURN}, "DtoRADistance changes"),
        (zeiss, {"ReferenceData/Image": [1.0]}, "--flat"),
        (zeiss, {"Alignment/X-Shifts": [1.0]}, "X-Shifts"),
    ],
)
def test_refusals_name_the_cause_in_little_memory(tmp_path, write, change, message):
    header = write(tmp_path, change)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load(header)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_zeiss_signs(tmp_path):
    changes = {"alignment/x-shifts": [1.5, 0, 0, 0], "alignment/y-shifts": [0, -2.0, 0, 0]}
    changes |= {"ReconSettings/CenterShift": 2.0, "YPosition": [0, 9.0, -9, 4]}
    pose = stated_pose(load(zeiss(tmp_path, changes)))
    assert pose.centers == (3, 7)
    assert pose.shifts.tolist() == [[-1.5, 0], [0, 2], [0, 0], [0, 0]]


def test_zeiss_flats(tmp_path):
    several = {f"MultiReferenceData/Image{k + 1}": frame for k, frame in enumerate(FRAMES)}
    scan = load(zeiss(tmp_path, {"ReferenceData/Image": None} | several))
    np.testing.assert_allclose(scan.read_flat(), FRAMES.mean(axis=0))
    single = zeiss(tmp_path / "one", frames=FRAMES[:1]).rename(tmp_path / "air.xrm")
    zeiss(tmp_path, {"ReferenceData/Image": [1.0]})
    np.testing.assert_array_equal(load(tmp_path, flat=single).read_flat(), FRAMES[0])


def test_zeiss_without_a_cone_is_parallel(tmp_path):
    scan = load(zeiss(tmp_path, {"XrayGeometry": 2, "StoRADistance": [1.0] * 4, "DtoRADistance": [1.0] * 4}))
    assert (stated_pose(scan).cone, scan.source_distance, scan.ray_spacing) == (False, None, 0.05)
    assert "XrayGeometry 2" in said(scan, Suspect)


@pytest.mark.parametrize(("sector", "dtype", "tiles"), [(512, "u2", 40), (4096, "f4", 2)])
def test_zeiss_rows_come_straight_from_the_file(tmp_path, sector, dtype, tiles):
    frames = np.tile(LARGE, (1, 8, tiles)).astype(dtype)
    scan = pickle.loads(pickle.dumps(load(zeiss(tmp_path, frames=frames, sector=sector))))
    for rows in slice(None), slice(17, 40), slice(3, None, 7), slice(327, None):
        np.testing.assert_array_equal(scan.read(rows, slice(1, None, 2)), frames[1::2, rows].swapaxes(0, 1))
    assert len(pickle.dumps(scan)) < frames.nbytes / 10
    scan.path.write_bytes(scan.path.read_bytes()[:20000])
    for attempt in scan.read, lambda: load(tmp_path):
        with pytest.raises(InputError, match=r"rod\.txrm is truncated"):
            attempt()


@pytest.mark.parametrize(
    ("name", "log", "pattern", "shape", "lengths", "last", "air", "pose"),
    [
        ("nikon/lego.xtekct", "lego_ctdata.txt", "Lego_alignment test_1_{:04}", (1000, 1570, 1000),
         (33.976, 679.514, 0.4), -401.01, 58500, [(498.113, 500.887), (), (0.07657, -0.07657)]),
        ("nikon/2016.xtekct", None, "scan20160707_R02_01_Cu025_{:04}", (2000, 3142, 2000),
         (76.719, 1127.464, 0.2), -365.733, 60000, [(), (), ()]),
        ("skyscan/1173.log", None, "MML0514A_gg_lumbar1_al_26.8um_2k_{:04}", (2240, 1200, 2240),
         (197.738, 364, 0.049417), 239.8, None, [(1120, 1119), (1151, 1088), (0.17, -0.17, 0)]),
        ("skyscan/1272.log", None, "scan_P21_3~00{:08}", (896, 471, 1075),
         (200.709, 270.988, 0.02673), 188, 57000, [(), (367, 528), (0.057, -0.057, 0)]),
        ("waygate/409.pca", None, "409{:05}", (2024, 1300, 2014),
         (41.53, 807.135, 0.2), 359.723, 3250, [(1035.024, 977.976), (1011.5,), ()]),
        ("waygate/413.pca", "413.pcp", "413{:05}", (2024, 900, 2014),
         (49.359, 807.135, 0.2), 359.6, 4420, [(1028.567, 984.433), (1011.5,), ()]),
    ],
)  # fmt: skip
def test_real_headers(scans, tmp_path, monkeypatch, name, log, pattern, shape, lengths, last, air, pose):
    header = scans / "headers" / name
    if not header.exists():
        pytest.skip("the test data hold no scanner headers")
    for file in filter(None, (header.name, log)):
        shutil.copy(header.parent / file, tmp_path)
    # Thousands of views take seconds to write and open, so only their names are made up.
    files = [tmp_path / f"{pattern.format(k + ('skyscan' not in name))}.tif" for k in range(shape[1])]
    view = InMemory(np.broadcast_to(np.uint16(1), shape[::2]))
    monkeypatch.setattr(series, "_images", lambda folder: files)
    monkeypatch.setattr(series, "_view", lambda header, path, stated: view if stated == view.shape else None)
    scan = load(tmp_path)
    assert scan.shape == shape and not said(scan, Suspect) and "onwards" not in said(scan)
    assert (scan.source_distance, scan.detector_distance, scan.ray_spacing) == pytest.approx(lengths, rel=2e-5)
    assert scan.angles_deg[-1] == pytest.approx(last, abs=1e-3) and f"from {log or ''}" in said(scan)
    assert (flat if (flat := scan.read_flat(slice(1))) is None else flat[0, 0]) == air
    assert list(stated_pose(scan)[2:5]) == [pytest.approx(values, abs=1e-3) for values in pose]


def test_the_log_of_reconstructed_slices(tmp_path):
    skyscan(tmp_path, "[File name convention]\nFilename Prefix=rod2_rec", frames=()).rename(tmp_path / "rod2_rec.log")
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"rod2_rec{number:04}.tif", frame)
    with pytest.raises(InputError, match=r"reconstructed slices.*rod2\.log"):
        load(tmp_path)


VALUES = [b"", b"0", b"-1", b"1e-320", b"1e308", b"nan", b"999999999", b"2.5", b"..\\..", b"[", b"\xb5\0"]
WORDS = [struct.pack("<I", word) for word in (0, 1, 2, 9, 4096, 2**31 - 1, 0x7FC00000, 0x7F7FFFFF, 2**32 - 2)]


@every_scanner
@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_header_is_read_or_refused(tmp_path, capfd, write, data):
    whole = tmp_path / "whole"
    if not whole.exists():
        header = zeiss(tmp_path / "scan", frames=LARGE) if write is zeiss else write(tmp_path / "scan")
        shutil.copy(header, whole)
    (header,) = (path for path in (tmp_path / "scan").iterdir() if path.suffix != ".tif")
    content = whole.read_bytes()
    for _ in range(data.draw(st.integers(1, 3))):
        if write is zeiss:  # the views fill the middle, and any bytes will do for them
            at = 4 * data.draw(st.integers(2, 20) | st.integers(-1400, -2))
            content = content[:at] + data.draw(st.sampled_from(WORDS)) + content[at + 4 :]
        else:
            lines = content.split(b"\r\n")
            at = data.draw(st.integers(0, len(lines) - 1))
            lines[at] = lines[at].split(b"=")[0] + b"=" + data.draw(st.sampled_from(VALUES) | st.binary(max_size=4))
            content = b"\r\n".join(lines)
    header.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    try:
        scan = load(header)
        scan.read(), scan.read_flat()
    except InputError as error:
        # Our own slips must not pass for damage, though `reading` would report them so.
        assert write is zeiss or error.__cause__ is None
    else:
        assert np.isfinite(scan.angles_deg).all() and 0 < scan.ray_spacing < math.inf
        assert scan.source_distance is None or 0 < scan.source_distance <= scan.detector_distance
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("maker", [nikon, skyscan, waygate])
def test_a_scanners_folder_gives_the_volume(tmp_path, lab, maker):
    """A short scan with a tilt and an axis off centre. No header knows of those, and Nikon's turns the other way."""
    scanner = lab.Scanner(rays=56, rows=32, views=110, span=220, source=2, cone=True, off_center=2.4)
    frames = (60000 * np.exp(-scanner.line_integrals(tilt_deg=2))).astype("u2")
    keys = {
        nikon: "SrcToObject=112;SrcToDetector=224;DetectorPixelsX=56;DetectorPixelsY=32;InitialAngle=0;"
        "DetectorPixelSizeX=2;DetectorPixelSizeY=2;Projections=110;AngularStep=2",
        skyscan: "Object to Source (mm)=112;Camera to Source (mm)=224;Number of Rows=32;Number of Columns=56;"
        "Image Pixel Size (um)=1000;Number Of Files=110;Rotation Step (deg)=2",
        waygate: "FOD=112;FDD=224;VoxelSizeX=1;VoxelSizeY=1;DimX=56;DimY=32;cx=27.5;cy=15.5;NumberImages=110;"
        "RotationSector=220",
    }
    maker(tmp_path, *keys[maker].split(";"), frames=frames)
    result, truth = tr.reconstruct(tmp_path, method="fbp"), scanner.volume()
    assert (result.record["unit"], result.record["pixel_size"], result.record["turn_reversed"]) == (
        "mm",
        1,
        maker is nikon,
    )
    assert np.linalg.norm((result.x - truth)[:, 10:-10, 10:-10]) < 0.1 * np.linalg.norm(truth[:, 10:-10, 10:-10])


@pytest.mark.parametrize(
    ("write", "line"),
    [
        (skyscan, "Number Of Horizontal Offset Positions=1"),
        (skyscan, "Camera Offset=OFF"),
        (waygate, "[Helixscan]\nActive=0"),
    ],
)
def test_switches_that_are_off_change_nothing(tmp_path, write, line):
    assert not said(load(write(tmp_path, line)), Suspect)


def test_a_helical_nikon_folder_is_no_plain_folder(tmp_path):
    text = NIKON.replace("XTekCT", "XTekHelixCT")
    text_scan(tmp_path / "rod.xtekhelixct", text, "rod_{:04}.tif", 1, FRAMES, ())
    with pytest.raises(InputError, match="helical"):
        load(tmp_path)


def test_waygate_numbers_of_four_digits(tmp_path):
    scan = load(text_scan(tmp_path / "rod.pca", WAYGATE, "rod{:04}.tif", 1, FRAMES, ()))
    np.testing.assert_array_equal(scan.read(), FRAMES.swapaxes(0, 1))


@pytest.mark.parametrize("suffix", ["bmp", "jpg", "JPEG"])
def test_eight_bit_views_by_header_pattern_or_folder(tmp_path, suffix):
    frames = (np.arange(4)[:, None, None] * 20 + np.arange(9)[:, None] * 9 + np.arange(11) * 5).astype("u1")
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"rod2{number:04}.{suffix}", quality=100)
    scans = [load(source, input_kind="counts") for source in (tmp_path, tmp_path / f"*.{suffix}")]
    for scan in *scans, load(skyscan(tmp_path, frames=())):
        np.testing.assert_allclose(scan.read(), frames.swapaxes(0, 1), atol=0 if suffix == "bmp" else 2)
        assert ("JPEG" in said(scan).replace(".JPEG", "")) == (suffix != "bmp")


def test_previews_do_not_displace_the_views(tmp_path):
    nikon(tmp_path).unlink()
    for number in range(9):
        Image.new("L", (3, 3)).save(tmp_path / f"rod_{number:04}.jpg")
    np.testing.assert_array_equal(load(tmp_path, input_kind="counts").read(), FRAMES.swapaxes(0, 1))


def test_an_offset_stage_turns_the_detector(tmp_path):
    """The ray through the axis must meet a detector that still faces the source's first direction."""
    scan = open_scan(nikon(tmp_path, "SrcToObject=2", "SrcToDetector=4", "ObjectOffsetX=1.5"), ScanSettings.parse({}))
    source, middle, to_ray, _ = geometry_of(scan).to_vectors()[0].reshape(4, 3)
    along = to_ray / np.linalg.norm(to_ray)
    normal = np.cross([0, 0, 1], along)
    np.testing.assert_allclose([-source @ along, -source @ normal, (middle - source) @ normal], [1.5, 2, 4])
