import pickle

import numpy as np
import pytest

import tomorecon as tr


def test_defaults():
    geometry = tr.ParallelBeam(angles_rad=[0, np.pi / 2], n_rays=8)
    assert (geometry.shape, geometry.center, geometry.sinogram_shape) == ((8, 8), 3.5, (2, 8))
    np.testing.assert_allclose(geometry.angles_deg, [0, 90])
    fan = tr.FanBeam(angles_deg=[0], n_rays=8, ray_spacing=0.3, source_distance=10, detector_distance=30)
    assert fan.pixel_size == pytest.approx(0.1)


def test_a_geometry_is_a_frozen_copy():
    angles = np.array([0.0, 45, 90])
    geometry = tr.ParallelBeam(angles_deg=angles, n_rays=4)
    angles[0] = 7
    assert geometry.angles_deg[0] == 0
    with pytest.raises(AttributeError, match="replace"):
        geometry.center = 2
    assert (geometry.replace(center=2).center, geometry.center) == (2, 1.5)
    assert list(pickle.loads(pickle.dumps(geometry.select_views([2, 0]))).angles_deg) == [90, 0]


@pytest.mark.parametrize(
    ("given", "likely"),
    [({"angles_deg": [0, 0.79, 1.57, 2.36]}, "radians"), ({"angles_rad": [0, 45, 90, 135]}, "degrees")],
)
def test_a_wrong_angle_unit_is_named(given, likely):
    with pytest.warns(tr.TomoreconWarning, match=f"look like {likely}"):
        tr.ParallelBeam(n_rays=4, **given)


def test_the_unit_is_judged_by_span_not_size():
    assert tr.ParallelBeam(angles_rad=np.linspace(292, 295, 9), n_rays=4).n_angles == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles_deg": None}, "exactly one"),
        ({"angles_deg": []}, "one or more"),
        ({"angles_deg": [0, np.nan]}, "finite"),
        ({"n_rays": 0}, "n_rays"),
        ({"shape": (3, 2.5)}, "columns"),
        ({"pixel_size": -1}, "pixel_size"),
        ({"center": np.inf}, "center"),
        ({"source_distance": 5}, "inside the grid"),
        ({"detector_distance": 10}, "from the source"),
    ],
)
def test_bad_geometry(change, message):
    good = {"angles_deg": [0], "n_rays": 8, "pixel_size": 1, "source_distance": 20, "detector_distance": 40}
    with pytest.raises(tr.InputError, match=message):
        tr.FanBeam(**good | change)
