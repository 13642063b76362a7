import numpy as np
import pytest
from skimage.transform import iradon

import tomorecon as tr
from tomorecon.geometry.rays import ray_lines
from tomorecon.projection.ramp import FILTERS

FAN = {"n_rays": 80, "shape": 64, "source_distance": 90, "detector_distance": 180, "ray_spacing": 2}


def disc(geometry, radius, x=0.0, y=0.0, density=0.5):
    cos, sin, offset = ray_lines(geometry)
    return 2 * density * np.sqrt(np.maximum(radius**2 - (offset - x * cos - y * sin) ** 2, 0))


def evenly(span, count, start=0):
    return start + np.arange(count) * span / count


@pytest.mark.parametrize(
    "geometry",
    [
        tr.ParallelBeam(angles_deg=evenly(180, 90), n_rays=64),
        tr.ParallelBeam(angles_deg=np.linspace(180, 0, 91), n_rays=70, shape=64, center=36.25),
        tr.ParallelBeam(angles_deg=evenly(360, 180), n_rays=64),
        tr.ParallelBeam(angles_deg=evenly(250, 125), n_rays=128, shape=64, ray_spacing=0.5),
        tr.ParallelBeam(angles_deg=np.r_[evenly(40, 200), evenly(140, 60, 40)], n_rays=64),
        tr.ParallelBeam(angles_deg=evenly(360, 240), n_rays=44, shape=64, center=10.5),
        tr.ParallelBeam(angles_deg=evenly(360, 240), n_rays=44, shape=64, center=33.8),
        tr.FanBeam(angles_deg=evenly(360, 180), **FAN),
        tr.FanBeam(angles_deg=evenly(360, 240), center=12.3, **FAN),
        tr.FanBeam(angles_deg=evenly(232, 116, 300), **FAN),
        tr.FanBeam(angles_deg=evenly(-290, 145), center=41.5, **FAN),
    ],
    ids=repr,
)
def test_an_off_centre_disc_comes_back(geometry):
    sinogram = disc(geometry, 20, 6, -4)
    image = tr.fbp(geometry, sinogram)
    rows, columns = np.indices(image.shape)
    distance = np.hypot(columns - 37.5, rows - 35.5)
    assert abs(image[distance < 17] - 0.5).max() < 0.01
    assert abs(image[(distance > 23) & (np.hypot(rows - 31.5, columns - 31.5) < 30)].mean()) < 0.003
    np.testing.assert_allclose(tr.fbp(geometry, [sinogram] * 17)[[0, 16]], [image] * 2, atol=1e-5)
    np.testing.assert_allclose(tr.fbp(geometry, sinogram, dtype=np.float64), image, atol=1e-5)


@pytest.mark.parametrize("name", FILTERS)
def test_filters_agree_with_scikit_image(name):
    geometry = tr.ParallelBeam(angles_deg=evenly(180, 60), n_rays=65)
    sinogram = disc(geometry, 15, 5, 8)
    theirs = iradon(sinogram.T, geometry.angles_deg, filter_name=name)
    assert abs(tr.fbp(geometry, sinogram, filter=name) - theirs)[theirs != 0].max() < 0.005


def test_the_image_sums_to_a_view():
    geometry = tr.ParallelBeam(angles_deg=evenly(180, 180), n_rays=64, ray_spacing=0.01, pixel_size=0.01)
    sinogram = disc(geometry, 0.25)
    assert tr.fbp(geometry, sinogram).sum() * 0.01 == pytest.approx(sinogram[0].sum(), rel=2e-3)


def test_bad_input():
    geometry = tr.ParallelBeam(angles_deg=[0, 90], n_rays=3)
    with pytest.raises(tr.InputError, match="Did you mean 'hann'"):
        tr.fbp(geometry, np.ones((2, 3)), filter="han")
    with pytest.raises(tr.InputError, match="NaN"):
        tr.fbp(geometry, np.full((2, 3), np.nan))
