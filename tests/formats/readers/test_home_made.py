"""What home-made rigs write: photographs, repeated frames, and a text file for each view."""

import numpy as np
import pytest
from PIL import Image

import tomorecon as tr
from tomorecon.formats.inference.angles import read_angle_text
from tomorecon.reporting.guesses import Suspect

COLOURS = np.random.default_rng(0).integers(0, 256, (4, 6, 9, 3)).astype(np.uint8)
SINOGRAM = tr.simulate(size=48, views=24, phantom="discs").sinogram


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_photographs_give_grey_or_one_channel(tmp_path, suffix):
    for number, picture in enumerate(COLOURS):
        Image.fromarray(picture).save(tmp_path / f"p{number}.{suffix}")
    Image.fromarray(COLOURS[0]).save(tmp_path / f"flat.{suffix}")
    grey = [np.asarray(Image.fromarray(picture).convert("L"), float) for picture in COLOURS]
    np.testing.assert_allclose(tr.load(tmp_path).read(), np.stack(grey, axis=1), atol=1)
    green = tr.load(tmp_path, channel="green")
    np.testing.assert_array_equal(green.read(), COLOURS[..., 1].swapaxes(0, 1))
    np.testing.assert_array_equal(green.read_flat(), COLOURS[0, ..., 1])


def test_a_channel_needs_colours(tmp_path):
    Image.fromarray(COLOURS[0, ..., 0]).save(tmp_path / "a.png")
    with pytest.raises(tr.InputError, match="no colour pictures"):
        tr.load(tmp_path / "a.png", channel="red")
    with pytest.raises(tr.InputError, match="Unknown channel 'pink'"):
        tr.load(tmp_path / "a.png", channel="pink")


def test_a_camera_on_its_side(tmp_path):
    upright = np.add.outer(np.arange(24) * 8, np.arange(16)).astype(np.uint8)
    tags = Image.Exif()
    tags[274] = 6  # the stored picture must be turned clockwise
    Image.fromarray(np.rot90(upright)).save(tmp_path / "a.jpg", exif=tags, quality=100)
    scan = tr.load(tmp_path / "a.jpg", input_kind="counts", axes="angle,ray")
    np.testing.assert_allclose(scan.read()[0], upright, atol=2)


@pytest.mark.parametrize("count", [2, 5])
def test_frames_at_one_angle_must_be_alike(count):
    angles = np.arange(24) * 7.5
    noisy = np.repeat(SINOGRAM, count, axis=0)
    noisy = noisy + np.random.default_rng(0).normal(0, 0.01 * SINOGRAM.max(), noisy.shape)
    np.testing.assert_array_equal(tr.load(noisy, angles=angles, axes="angle,ray").angles_deg, angles.repeat(count))
    turning = tr.simulate(size=48, views=24 * count, phantom="discs").sinogram
    with pytest.raises(tr.InputError, match=f"{24 * count} views, but there are 24 angles"):
        tr.load(turning, angles=angles, axes="angle,ray")


@pytest.mark.parametrize("form", ["column", "row", "positions", "backwards"])
def test_a_text_file_for_each_view(tmp_path, form):
    def save(name, values):
        placed = np.c_[np.arange(48) / 4, values]
        table = {"column": values, "row": values[None], "positions": placed, "backwards": placed[::-1]}[form]
        np.savetxt(tmp_path / name, table, delimiter=",", header="x (mm),counts" if table.shape == (48, 2) else "")

    for angle, view in zip(np.arange(24) * 7.5, SINOGRAM, strict=True):
        save(f"angle_{angle:g}deg.csv", view)
    save("flat.csv", np.full(48, 9.0))
    scan = tr.load(tmp_path)
    np.testing.assert_allclose(scan.read()[0], SINOGRAM)
    np.testing.assert_array_equal(scan.angles_deg, np.arange(24) * 7.5)
    np.testing.assert_array_equal(scan.read_flat(), np.full((1, 48), 9))
    assert (scan.ray_spacing, scan.unit) == ((0.25, "mm") if form in ("positions", "backwards") else (None, None))


def test_views_at_other_positions_are_refused(tmp_path):
    for number, view in enumerate(SINOGRAM):
        np.savetxt(tmp_path / f"{number}.txt", np.c_[np.arange(48) + (number == 5), view])
    with pytest.raises(tr.InputError, match=r"positions in .*5\.txt"):
        tr.load(tmp_path)


def test_files_are_views_unless_their_names_say_otherwise(tmp_path):
    sinogram = tr.simulate(size=48, views=24).sinogram
    for stem in ("img", "sino"):
        (tmp_path / stem).mkdir()
        for number in range(10):
            picture = (np.pad(sinogram, [(0, 0), (4, 4)]) / sinogram.max() * (100 + 15 * number)).astype(np.uint8)
            Image.fromarray(picture).save(tmp_path / stem / f"{stem}_{number}.png")
    views = tr.load(tmp_path / "img", input_kind="line-integrals")
    assert views.shape == (24, 10, 56)
    assert any(isinstance(guess, Suspect) and guess.option == "--axes" for guess in views.guesses)
    assert tr.load(tmp_path / "sino").shape == tr.load(tmp_path / "img", axes="slice,angle,ray").shape == (10, 24, 56)


@pytest.mark.parametrize(
    "text",
    [
        "index,angle\n1,\n2,10\n3,20\n4,30",
        "angle,time\n,1.5\n10,2.5\n20,3.5\n30,4.5",
        "file,angle\na.tif,\nb.tif,10\nc.tif,20\nd.tif,30",
        "a title\n1,\n2,10.5\n3,20.5\n4,30.5",
    ],
)
def test_an_empty_first_angle_is_blamed_on_its_own_line(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(tr.InputError, match=r"a\.csv, line 2 "):
        read_angle_text(tmp_path / "a.csv")


@pytest.mark.parametrize("stretched", [False, True])
def test_an_automatic_contrast_is_noticed(tmp_path, stretched):
    for number, picture in enumerate(np.random.default_rng(0).normal(120, 20, (8, 30, 40))):
        if stretched:
            picture = 255 * (picture - picture.min()) / np.ptp(picture)
        else:
            picture[3, 4], picture[5, 6] = 0, 255  # a dead and a hot pixel
        Image.fromarray(picture.round().astype(np.uint8)).save(tmp_path / f"{number}.png")
    guesses = tr.load(tmp_path, input_kind="counts").guesses
    assert any("stretched" in guess.value for guess in guesses) == stretched
