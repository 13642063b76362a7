"""Files as other programs and people write them: axis orders, headers and names."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

from tomorecon.errors import InputError
from tomorecon.formats.frames import BY_SLICE
from tomorecon.formats.inference.sampling import axes_from_values
from tomorecon.formats.load import load
from tomorecon.formats.storage import Stored

HEAD = resize(shepp_logan_phantom(), (65, 65), anti_aliasing=True)
THETA = np.arange(180.0)
SINOGRAM = radon(HEAD, THETA).T
DISC = np.tile(np.sqrt(np.maximum(20**2 - np.arange(-32, 33) ** 2, 0)), (90, 1))
KINDS = {
    "exact": lambda values, rng: values,
    "noisy": lambda values, rng: values + rng.normal(0, 0.5, values.shape),
    "offset": lambda values, rng: 1e-6 * (values + 3),
    "negated": lambda values, rng: -values,
    "transmission": lambda values, rng: np.exp(-0.1 * values),
    "counts": lambda values, rng: rng.poisson(1e3 * np.exp(-0.1 * values)).astype("u2"),
}


def guessed(scan):
    return "\n".join(map(str, scan.guesses))


def axes_of(values, **options):
    (guess,) = (guess for guess in load(values, input_kind="counts", **options).guesses if guess.option == "--axes")
    return tuple(guess.value.split()[0].split(","))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sinogram", [SINOGRAM, SINOGRAM[::15], DISC], ids=["head", "few views", "disc"])
def test_values_settle_a_sinogram(kind, sinogram):
    values = KINDS[kind](sinogram, np.random.default_rng(0))
    assert axes_of(values) == ("angle", "ray")
    assert axes_of(values.T) == axes_of(values.T, angles="0:180") == ("ray", "angle")
    assert load(values.T, axes="angle,ray", input_kind="counts").shape[1:] == values.T.shape


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [np.ones(12), np.linspace(0.5, 1, 5), np.hanning(20)], ids=["like", "cone", "ball"])
def test_values_settle_a_stack(kind, weights):
    stack = KINDS[kind](weights[:, None, None] * SINOGRAM, np.random.default_rng(0))
    for order in itertools.permutations(range(3)):
        assert axes_of(stack.transpose(order)) == tuple(BY_SLICE[axis] for axis in order)


def test_unclear_values_keep_the_default():
    rng = np.random.default_rng(0)
    plate = np.tile(1 / np.cos(np.linspace(-1, 1, 61))[:, None], 64)
    fading = SINOGRAM * np.linspace(1, 0.5, 180)[:, None]
    blanks = SINOGRAM * (THETA % 179 > 0)[:, None]
    sinograms = [SINOGRAM[:, 16:-16], SINOGRAM[:, 24:], SINOGRAM[:10], DISC, DISC[:, 20:-20], plate, fading, blanks]
    sinograms += [rng.random(shape) for shape in [(1, 1), (3, 40), (40, 3), (16, 16), (90, 64)]]
    for sinogram, kind in itertools.product([*sinograms, np.zeros((20, 30))], KINDS.values()):
        assert axes_of(kind(sinogram, rng)) == ("angle", "ray")
        for weights in (np.ones(20), np.hanning(20), np.eye(20)[3], np.linspace(0.9, 1, 9)):
            assert axes_of(kind(weights[:, None, None] * sinogram, rng)) == BY_SLICE
    assert axes_of(np.full((20, 30), np.nan)) == ("angle", "ray")


def test_a_tilted_rod_over_a_narrow_range_keeps_the_default():
    shift = np.linspace(0, 14, 20)[:, None, None] * np.cos(np.deg2rad(np.arange(0, 20, 2)))[:, None]
    assert axes_of(np.sqrt(np.maximum(64 - (np.arange(-32, 33) - shift) ** 2, 0))) == BY_SLICE


def test_files_in_another_order(tmp_path):
    theta = np.arange(65) * 180 / 65
    scipy.io.savemat(tmp_path / "square.mat", {"R": radon(HEAD, theta), "theta": theta})
    scan = load(tmp_path / "square.mat")
    np.testing.assert_array_equal(scan.read(slice(0, 1))[0], radon(HEAD, theta).T)
    assert "keep their mass" in guessed(scan)
    tifffile.imwrite(tmp_path / "sinograms.tif", np.float32([SINOGRAM] * 12))
    assert load(tmp_path / "sinograms.tif").shape == (12, 180, 65)


@pytest.mark.parametrize("decoded", [(1, 1, 4000), (1, 4000, 4000), (4000, 4000, 4000)])
def test_a_huge_file_is_barely_read(decoded):
    fetched = []

    class Huge(Stored):
        def read(self, index):
            shape = [len(range(4000)[part]) for part in index]
            fetched.append(4 * np.prod(np.minimum(np.multiply(shape, decoded), 4000)))
            return np.zeros(shape, "f4")

    assert axes_from_values(Huge((4000,) * 3, "f4", [], decoded), BY_SLICE, range(3)) is None
    assert sum(fetched) <= 2**27


@pytest.mark.parametrize("start", [0, 1])
def test_column_numbers_are_a_header(tmp_path, start):
    path = tmp_path / "table.csv"
    np.savetxt(path, SINOGRAM, delimiter=",", header=",".join(map(str, range(start, start + 65))), comments="")
    np.testing.assert_array_equal(load(path).read(slice(0, 1))[0], SINOGRAM)
    assert "column numbers" in guessed(load(path))
    np.savetxt(path, start + np.arange(24).reshape(4, 6), fmt="%d")
    assert load(path).shape == (1, 4, 6)


def write(folder, names, first=0):
    for value, name in enumerate(names, first):
        tifffile.imwrite(folder / f"{name}.tif", np.full((2, 5), value, "u2"))


@pytest.mark.parametrize(
    "names",
    [
        "tilt_-90.0 tilt_-10.0 tilt_-2.5 tilt_-0.5 tilt_0.0 tilt_1.25 tilt_1.5 tilt_88.0",
        "t-20 t-10 t0 t10",
        "t-020 t-010 t+000 t+010",
        "t--20 t--10 t-0 t-10",
        "t_-30 t_-20 t_-5",
        "-10 -5 0 5",
        "img-001 img-002 img-010",
        "img_-001 img_-002 img_-010",
        "2024-01-05-1 2024-01-05-2 2024-01-05-10",
        "scan1.1 scan1.2 scan1.10",
        "s_1_20.0 s_2_-20.0 s_10_0.0",
    ],
)
def test_numbers_in_names_sort_by_value(tmp_path, names):
    write(tmp_path, names.split())
    for source in (tmp_path, tmp_path / "*.tif"):
        assert load(source).read(slice(0, 1))[0, :, 0].tolist() == list(range(len(names.split())))


@pytest.mark.parametrize("subject", ["white_oak", "dark_chocolate", "ref_sample"])
@pytest.mark.parametrize("strays", [[], ["preview"]])
def test_a_sample_named_like_a_flat(tmp_path, subject, strays):
    write(tmp_path, [f"{subject}_{number:04}" for number in range(6)] + strays, 10)
    write(tmp_path, ["flat_0", "flat_1"], 100)
    write(tmp_path, ["dark_0", "dark_1"], 2)
    scan = load(tmp_path)
    assert scan.shape == (2, 6, 5)
    assert (scan.read_flat(slice(0, 1))[0, 0], scan.read_dark(slice(0, 1))[0, 0]) == (100.5, 2.5)


@pytest.mark.parametrize("name", ["io", "di", "bright_", "bg_"])
def test_strays_come_with_a_hint(tmp_path, name):
    write(tmp_path, [f"tomo{number:04}" for number in range(6)] + [f"{name}0000"])
    assert f"--flat or --dark their pattern: '{tmp_path / name}*.tif'" in guessed(load(tmp_path))


def test_the_angles_single_out_the_data(tmp_path):
    variables = {"R": SINOGRAM.T, "theta": THETA, "xp": np.arange(-32, 33), "P": HEAD}
    scipy.io.savemat(tmp_path / "a.mat", variables)
    np.testing.assert_array_equal(load(tmp_path / "a.mat").read(slice(0, 1))[0], SINOGRAM)
    scipy.io.savemat(tmp_path / "a.mat", variables | {"R2": SINOGRAM})
    with pytest.raises(InputError, match="--dataset"):
        load(tmp_path / "a.mat")


def test_bare_theta_and_endpoint(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = SINOGRAM[:, None], np.deg2rad(THETA)
    assert "radians, because exchange/theta spans 3.124 and states no unit" in guessed(load(tmp_path / "a.h5"))
    for angles in (None, THETA):
        with pytest.raises(InputError, match="--endpoint applies to a range"):
            load(tmp_path / "a.h5", angles=angles, endpoint=True)
    assert load(tmp_path / "a.h5", angles="0:180", endpoint=True).angles_deg[-1] == 180
    assert load(SINOGRAM, endpoint=True).angles_deg[-1] == 180
