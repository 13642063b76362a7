"""A time series, cut into frames."""

import h5py
import mrcfile
import nrrd
import numpy as np
import pytest
import tifffile
import zarr

import tomorecon as tr
from tomorecon.running.slabs import SlabJob

LEVELS = np.array([1.0, 1.1, 1.3])
GEOMETRY = tr.ParallelBeam(angles_deg=np.arange(72) * 7.5, n_rays=32)
SINOGRAM = tr.simulate(geometry=GEOMETRY, phantom="discs").sinogram * LEVELS.repeat(24)[:, None]
DATA = np.stack([SINOGRAM, 2 * SINOGRAM]).astype(np.float32)
FBP = {"geometry": GEOMETRY, "method": "fbp", "frames": 24}
EXPECTED = np.stack([tr.fbp(GEOMETRY.select_views(views), DATA[:, views]) for views in np.split(np.arange(72), 3)])
READERS = {
    "npy": np.load,
    "tif": tifffile.imread,
    "mrc": mrcfile.read,
    "h5": lambda path: h5py.File(path)["reconstruction"][:],
    "nrrd": lambda path: nrrd.read(str(path), index_order="C")[0],
    "zarr": lambda path: zarr.open_array(path / "0", mode="r")[:],
}


@pytest.mark.parametrize("suffix", READERS)
def test_each_format_holds_four_axes(tmp_path, suffix):
    result = tr.reconstruct(DATA, tmp_path / f"a.{suffix}", **FBP)
    np.testing.assert_allclose(READERS[suffix](tmp_path / f"a.{suffix}"), EXPECTED, atol=1e-5)
    assert result.record["frame_angles_deg"][1] == [180, 352.5]
    assert tr.reconstruct(DATA, tmp_path / f"a.{suffix}", resume=True, **FBP).x.shape == (3, 2, 32, 32)
    if suffix == "zarr":
        coarse = EXPECTED.reshape(3, 1, 2, 16, 2, 16, 2).mean(axis=(2, 4, 6))
        np.testing.assert_allclose(zarr.open_array(tmp_path / "a.zarr" / "1", mode="r")[:], coarse, atol=1e-5)


def test_frames_share_the_weight_and_the_grey_scale():
    noisy = DATA[0] + np.random.default_rng(0).normal(0, 0.01 * DATA[0].max(), DATA[0].shape)
    result = tr.reconstruct(noisy, geometry=GEOMETRY, method="tv", frames=24, dtype="uint16")
    assert result.x.shape == (3, 1, 32, 32) and len(set(result.record["parameters"]["weight"])) == 1
    low, high = result.record["window"]
    masses = (low + result.x * (high - low) / 65535).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(masses / masses[0], LEVELS, rtol=0.02)


def test_an_interrupted_series_resumes(tmp_path, monkeypatch):
    calls, solve = [], SlabJob.__call__

    def interrupted(job, *arguments):
        calls.append(job)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(job, *arguments)

    monkeypatch.setattr(SlabJob, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tr.reconstruct(DATA, tmp_path / "a.npy", **FBP)
    with pytest.raises(tr.InputError, match="--frames was 24, and is now 36"):
        tr.reconstruct(DATA, tmp_path / "a.npy", resume=True, **FBP | {"frames": 36})
    result = tr.reconstruct(DATA, tmp_path / "a.npy", resume=True, **FBP)
    assert result.record["resumed_slices"] == 2
    np.testing.assert_allclose(result.x, EXPECTED, atol=1e-5)


def test_what_cannot_be_cut_or_stored(tmp_path):
    with pytest.raises(tr.InputError, match=r"does not divide the 72 views.*--views 0:50"):
        tr.reconstruct(DATA, **FBP | {"frames": 25})
    with pytest.raises(tr.InputError, match="cannot hold the four axes"):
        tr.reconstruct(DATA, tmp_path / "folder", **FBP)


@pytest.mark.filterwarnings("ignore::tomorecon.errors.TomoreconWarning")
def test_several_turns_get_a_hint():
    def has_hint(data, angles, **options):
        record = tr.reconstruct(data, angles=angles, method="fbp", **options).record
        return any(guess["option"] == "--frames" for guess in record["guesses"])

    assert has_hint(DATA, "0:540") and has_hint(DATA, GEOMETRY.angles_deg % 360)
    assert not has_hint(DATA, "0:540", frames=24) and not has_hint(DATA[:, :48], "0:360")
