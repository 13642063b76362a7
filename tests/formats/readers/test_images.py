"""TIFF, PNG and folders of them."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from tomorecon.errors import InputError
from tomorecon.formats.load import load

FRAMES = np.random.default_rng(0).integers(1, 60000, (12, 5, 7), dtype=np.uint16)
STACK = FRAMES.transpose(1, 0, 2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"compression": "lzw", "predictor": True},
        {"compression": "zlib", "byteorder": ">"},
        {"compression": "packbits", "rowsperstrip": 2},
        {"tile": (16, 16)},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"truncate": True},
    ],
)
def test_tiff_stacks(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, **options)
    scan = load(tmp_path / "a.tif")
    np.testing.assert_array_equal(scan.read(slice(1, 4), slice(2, None, 3)), STACK[1:4, 2::3])
    assert scan._views.decoded_slices == (5 if {"compression", "tile"} & set(options) else 1)


def test_three_views_saved_as_colour_planes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(load(tmp_path / "a.tif").read(), STACK[:, :3])


def test_imagej_pixel_size_follows_the_ray_axis(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], imagej=True, resolution=(4, 2), metadata={"unit": "micron"})
    scan = load(tmp_path / "a.tif")
    assert (scan.ray_spacing, scan.unit) == (0.25, "um")
    assert load(tmp_path / "a.tif", axes="ray,angle").ray_spacing == 0.5
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], resolution=(72, 72))
    assert load(tmp_path / "a.tif").ray_spacing is None


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_pictures(tmp_path, name):
    small = (FRAMES[0] >> 8).astype(np.uint8)
    for picture, expected in [(FRAMES[0], FRAMES[0]), (small, small), (np.dstack([small] * 3), small)]:
        Image.fromarray(picture).save(tmp_path / name)
        np.testing.assert_array_equal(load(tmp_path / name).read()[0], expected)
    Image.fromarray(np.dstack([small, small, 255 - small])).save(tmp_path / name)
    with pytest.raises(InputError, match="colour picture"):
        load(tmp_path / name)


def write(folder, pattern, frames):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(folder / pattern.format(number), frame)


@pytest.mark.parametrize(
    ("flats", "darks"),
    [
        ("oak/flat_{}.tif", "oak/darkField{}.tif"),
        ("x_flat{}.tiff", "x_dark{}.tiff"),
        ("flats/{}.tif", "oak/darks/{}.tif"),
        ("oak_flat{}.tif", "oak_dark_before/{}.tif"),
    ],
)
@pytest.mark.parametrize("start", [".", "oak"])
def test_a_folder_finds_its_parts(tmp_path, flats, darks, start):
    write(tmp_path / "oak", "white_oak_{}.tif" if "/" not in flats else "p{}.tif", FRAMES)
    for pattern, frames in ((tmp_path / flats, FRAMES[:2]), (tmp_path / darks, FRAMES[2:4])):
        write(pattern.parent, pattern.name, frames)
    (tmp_path / "angles.txt").write_text("\n".join(str(7 * view) for view in range(12)))
    (tmp_path / "oak" / "._p1.tif").write_bytes(b"\0\5\26\7")
    scan = load(tmp_path / start)
    np.testing.assert_array_equal(scan.read(), STACK)
    np.testing.assert_array_equal(scan.read_flat(), FRAMES[:2].mean(axis=0))
    np.testing.assert_array_equal(scan.read_dark(), FRAMES[2:4].mean(axis=0))
    np.testing.assert_array_equal(scan.angles_deg, 7 * np.arange(12))
    assert {"--flat", "--dark", "--angles"} <= {guess.option for guess in scan.guesses}


def test_another_scans_files_are_not_taken_for_flats(tmp_path):
    write(tmp_path / "scan1", "{}.tif", FRAMES)
    write(tmp_path / "white_pine", "{}.tif", FRAMES)
    assert load(tmp_path / "scan1").read_flat() is None
    tifffile.imwrite(tmp_path / "scan1_flat.tif", FRAMES[0])
    tifffile.imwrite(tmp_path / "scan10_flat.tif", FRAMES[1])
    np.testing.assert_array_equal(load(tmp_path / "scan1").read_flat(), FRAMES[0])


@pytest.mark.parametrize(("flat", "count"), [("beam", 3), ("beam/b[01].tif", 2), ("beam/b0.tif", 1)])
def test_flat_as_folder_pattern_or_file(tmp_path, flat, count):
    write(tmp_path / "beam", "b{}.tif", FRAMES[:3])
    scan = load(STACK, flat=tmp_path / flat)
    np.testing.assert_allclose(scan.read_flat(), FRAMES[:count].mean(axis=0), rtol=1e-6)


def test_strays_gaps_and_rival_series(tmp_path):
    folder = tmp_path / "scan"
    write(folder, "a{}.tif", FRAMES)
    write(folder, "preview.tif", FRAMES[:1, :2])
    (folder / "a4.tif").unlink()
    said = " ".join(map(str, load(folder).guesses))
    assert "without preview.tif" in said and "jump after a3.tif" in said
    write(folder, "b{}.tif", FRAMES)
    with pytest.raises(InputError, match="several series"):
        load(folder)
    np.testing.assert_array_equal(load(folder / "b*.tif").read(), STACK)
    write(folder, "b3.tif", FRAMES[:1, :2])
    with pytest.raises(InputError, match=r"differ in size.*b3\.tif"):
        load(folder / "b*.tif")


def test_an_empty_folder(tmp_path):
    with pytest.raises(InputError, match="no TIFF or PNG"):
        load(tmp_path)
