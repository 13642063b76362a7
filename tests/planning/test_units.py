import pickle

import nrrd
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.formats.scan import geometry_of
from tomorecon.planning.opening import open_scan
from tomorecon.settings.input_options import GeometryOptions
from tomorecon.settings.lengths import METRES, in_unit
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import json_safe

SINOGRAM = tr.simulate(size=32, views=24).sinogram.astype(np.float32)


def opened(source=SINOGRAM, **options):
    scan = open_scan(source, ScanSettings.parse(options))
    return scan.unit, geometry_of(scan)


@given(st.floats(1e-9, 1e9), st.sampled_from(list(METRES)), st.sampled_from(["", " "]))
def test_a_length_survives_a_record_and_a_pickle(value, unit, space):
    options = pickle.loads(pickle.dumps(GeometryOptions.parse({"pixel_size": f"{value!r}{space}{unit}"})))
    again = GeometryOptions.parse({"pixel_size": json_safe(options.pixel_size)}).pixel_size
    assert (again, again.unit) == (value, unit)
    assert in_unit(again, "m") == pytest.approx(value * METRES[unit], rel=1e-14)


@pytest.mark.parametrize("text", ["5kg", "5 ms", "5px", "5°", "5mm2"])
def test_other_units_are_refused(text):
    with pytest.raises(tr.InputError, match="is no unit of length"):
        GeometryOptions.parse({"ray_spacing": text})


def test_the_ray_spacing_sets_the_unit():
    unit, geometry = opened(ray_spacing="200 µm", source_distance="3.2cm", detector_distance="6.4e-2m")
    assert (unit, geometry.source_distance, geometry.detector_distance, geometry.pixel_size) == ("um", 32e3, 64e3, 100)
    assert opened(ray_spacing="2e-1")[0] is None


def test_a_file_keeps_its_unit(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", SINOGRAM, imagej=True, resolution=(4, 4), metadata={"unit": "mm"})
    unit, geometry = opened(tmp_path / "a.tif", source_distance="3cm", detector_distance=60)
    assert (unit, geometry.source_distance, geometry.ray_spacing) == ("mm", 30, 0.25)
    unit, geometry = opened(tmp_path / "a.tif", ray_spacing="500um")
    assert (unit, geometry.ray_spacing) == ("mm", 0.5)
    assert opened(tmp_path / "a.tif", ray_spacing=0.5)[0] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ray_spacing": "6um", "source_distance": 100, "detector_distance": 200}, "--source-distance has none"),
        ({"source_distance": "1m", "detector_distance": "2m"}, "give --ray-spacing too"),
        ({"ray_spacing": "-1mm"}, "greater than 0"),
    ],
)
def test_a_scale_is_never_guessed(options, message):
    with pytest.raises(tr.InputError, match=message):
        opened(**options)


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_nrrd_by_an_independent_reader(tmp_path, dtype):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([SINOGRAM] * 3, 1), imagej=True, resolution=(0.02, 0.02), metadata={"unit": "um"}
    )
    result = tr.reconstruct(tmp_path / "a.tif", tmp_path / "a.nrrd", method="fbp", roi="0:10,4:24", dtype=dtype)
    values, header = nrrd.read(str(tmp_path / "a.nrrd"), index_order="C")
    np.testing.assert_array_equal(values, result.x)
    assert (values.shape, values.dtype, header["space units"]) == ((3, 10, 20), dtype, ["mm"] * 3)
    np.testing.assert_allclose(header["space directions"], 0.05 * np.eye(3))
    np.testing.assert_allclose(header["space origin"], 0.05 * np.array([4 - 15.5, -15.5, -1]))
