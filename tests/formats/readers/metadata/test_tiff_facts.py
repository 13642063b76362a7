import pickle
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.readers.registry import read_file
from tomorecon.reporting.guesses import Suspect

FRAMES = np.arange(5 * 7 * 6, dtype=np.uint16).reshape(5, 7, 6)


@pytest.fixture
def write(tmp_path):
    def write(values, name="a.tif", **options):
        tifffile.imwrite(tmp_path / name, values, **options)
        return tmp_path / name

    return write


def contents(path):
    return read_file(path)[1]


@pytest.mark.parametrize(
    ("dtype", "stated", "expected"),
    [
        ("u2", {"cf": 0, "c0": -32768.0, "c1": 1.0}, FRAMES - 32768.0),
        ("i2", {"cf": 0, "c0": -32768.0, "c1": 1.0}, FRAMES),
        ("u1", {"cf": 0, "c0": -3, "c1": 0.5, "zeroclip": True}, np.maximum(FRAMES / 2 - 3, 0)),
        ("u2", {"cf": 1, "c0": 1, "c1": 0, "c2": 2}, 1 + 2.0 * FRAMES**2),
        ("u2", {"cf": 4, "c0": 2, "c1": 0.01}, 2 * np.exp(FRAMES / 100)),
        ("u2", {"cf": 20}, FRAMES),
    ],
)
def test_imagej_calibration(write, dtype, stated, expected):
    data = contents(write(FRAMES.astype(dtype), imagej=True, metadata=stated)).data
    np.testing.assert_allclose(pickle.loads(pickle.dumps(data)).read_all(), expected, rtol=1e-6)


@pytest.mark.parametrize("stated", [{"cf": 7, "c0": 1, "c1": 1}, {"cf": 0, "c0": 1}])
def test_other_calibrations_are_refused(write, stated):
    with pytest.raises(InputError, match="32-bit"):
        contents(write(FRAMES, imagej=True, metadata=stated))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_as_pillow_shows_it(write, orientation):
    path = write(FRAMES[0].astype("u1"), extratags=[(274, "H", 1, orientation)], compression="zlib")
    with Image.open(path) as picture:
        upright = np.array(ImageOps.exif_transpose(picture))
    part = np.s_[1::2, 0:5:3]
    np.testing.assert_array_equal(contents(path).data.read(part), upright[part])


def test_the_tags_of_a_folder_hold_for_views_and_flats(write, tmp_path):
    for name, frame in zip(["p0", "p1", "p2", "p3", "flat"], FRAMES, strict=True):
        write(65535 - frame[:, ::-1], f"{name}.tif", photometric="miniswhite", extratags=[(274, "H", 1, 2)])
    scan = load(tmp_path)
    np.testing.assert_array_equal(scan.read(), FRAMES[:4].transpose(1, 0, 2))
    np.testing.assert_array_equal(scan.read_flat(), FRAMES[4])
    assert [guess.what for guess in scan.guesses][:2] == ["values", "pictures"]


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"ome": True}, {}, {"compression": "zlib"}, {"imagej": True, "truncate": True}]
)
def test_two_time_points_keep_their_axis(write, options):
    both = np.array([FRAMES, FRAMES + 1])
    found = contents(write(both, metadata={"axes": "TZYX"}, **options))
    assert found.axis_names == ("time", "z", "y", "x")
    np.testing.assert_array_equal(found.data.read(np.s_[1:, ::2, 1:, :]), both[1:, ::2, 1:])
    assert contents(write(both[:1], metadata={"axes": "TZYX"}, **options)).data.shape == FRAMES.shape


@pytest.mark.parametrize("ome", [True, False])
def test_two_series_do_not_pass_for_one(tmp_path, ome):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as file:
        for _ in range(2):
            file.write(FRAMES, metadata={"axes": "ZYX"})
    found = contents(tmp_path / "a.tif")
    assert found.data.shape == (2, 5, 7, 6) if ome else isinstance(found.guesses[0], Suspect)


def test_pixel_sizes(write):
    path = write(
        FRAMES, ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 3}
    )
    assert contents(path).pixel_widths == {-1: (2, "nm"), -2: (3, "um")}
    path = write(FRAMES[0], extratags=[(34682, "s", 0, "[Scan]\r\nPixelWidth=2e-009\r\nPixelHeight=3e-009\r\n")])
    assert contents(path).pixel_widths == {-1: (2e-9, "m"), -2: (3e-9, "m")}


@pytest.mark.parametrize("part", ["Offsets", "ByteCounts"])
@pytest.mark.parametrize("options", [{"rowsperstrip": 8}, {"tile": (16, 16), "compression": "zlib"}])
def test_strips_and_tiles_that_were_never_written(write, part, options):
    path = write(np.ones((32, 32), "u2"), **options)
    with tifffile.TiffFile(path) as file:
        tag = file.pages[0].tags[("Tile" if "tile" in options else "Strip") + part]
    raw, size = bytearray(path.read_bytes()), struct.calcsize("<" + tag.dataformat)
    raw[tag.valueoffset + size : tag.valueoffset + 2 * size] = bytes(size)
    path.write_bytes(raw)
    with pytest.raises(InputError, match="never written"):
        contents(path)
