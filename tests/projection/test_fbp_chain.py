"""The chain of steps is the FBP that users get, and its transpose is the adjoint of that."""

import numpy as np
import pytest

import tomorecon as tr
from tomorecon.projection.fbp_chain import FbpChain

TURN = np.arange(24) * 15.0
SOURCE = {"source_distance": 30, "detector_distance": 70, "ray_spacing": 1.9}
CONE = {"n_rays": 14, "n_rows": 9, "shape": (11, 10, 12), "row_spacing": 1.4, "center_row": 3.3, **SOURCE}
GEOMETRIES = {
    "parallel": tr.ParallelBeam(angles_deg=TURN[:12] ** 1.01, n_rays=15, shape=(12, 13), pixel_size=0.8, center=6.7),
    "offset detector": tr.ParallelBeam(angles_deg=TURN, n_rays=12, shape=20, center=2.2),
    "grid beyond the filtered line": tr.ParallelBeam(angles_deg=TURN + 1, n_rays=3, shape=40),
    "short fan": tr.FanBeam(angles_deg=TURN[:16], n_rays=16, shape=(13, 11), center=7.9, **SOURCE),
    "cone": tr.ConeBeam(angles_deg=TURN, **CONE),
    "tilted short cone": tr.ConeBeam(angles_deg=TURN[:16], tilt_deg=7, center=6.1, **CONE),
}


@pytest.mark.parametrize("filter", ["ramp", "hann"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_transpose_is_the_adjoint_of_fbp(geometry, dtype, tolerance, filter):
    chain, rng = FbpChain(geometry, filter, np.dtype(dtype), 2), np.random.default_rng(0)
    y, x = (rng.normal(size=(2, *shape)).astype(dtype) for shape in (geometry.sinogram_shape, geometry.shape))
    image, back = chain.apply(y), chain.transpose(x)
    assert (image.dtype, back.dtype, back.shape) == (dtype, dtype, y.shape)
    assert np.linalg.norm(image - tr.fbp(geometry, y, filter=filter)) < 1e-5 * np.linalg.norm(image)
    # For random arrays, a product is about as large as the norm of one of them.
    assert abs(np.sum(image * x, dtype=float) - np.sum(y * back, dtype=float)) < tolerance * np.linalg.norm(image)


def test_threads_do_not_change_the_result():
    geometry = tr.ConeBeam(angles_deg=TURN, **CONE | {"shape": 32, "n_rows": 40, "pixel_size": 0.3})
    one, two = (FbpChain(geometry, "ramp", np.dtype(float), threads) for threads in (1, 2))
    x = np.random.default_rng(0).normal(size=(1, *geometry.shape))
    np.testing.assert_array_equal(y := one.transpose(x), two.transpose(x))
    np.testing.assert_array_equal(one.apply(y), two.apply(y))
