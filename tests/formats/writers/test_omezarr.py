import json

import numpy as np
import zarr

from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.formats.writers.omezarr import OmeZarr


def test_the_metadata_and_every_level_lie_where_they_say(tmp_path):
    def ramp(z, y, x):
        return z[:, None, None] + 2 * y[:, None] + 3 * x

    layout, path = VolumeLayout((36, 260, 12), 0.5, 1.5, "µm"), tmp_path / "v.ome.zarr"
    volume = ramp(np.arange(36) * 1.5, np.arange(260) * 0.5, np.arange(12) * 0.5).astype("f4")
    OmeZarr().write(path, layout, lambda index, rows: volume[index, rows])
    places = [([1.5, 0.5, 0.5], [0, 0, 0]), ([3, 1, 1], [0.75, 0.25, 0.25]), ([6, 2, 2], [2.25, 0.75, 0.75])]
    middle = np.array([35 * 1.5, 259 * 0.5, 11 * 0.5]) / 2  # which lies at the origin
    transforms = [
        [{"type": "scale", "scale": s}, {"type": "translation", "translation": list(t - middle)}] for s, t in places
    ]
    assert json.loads((path / ".zattrs").read_text()) == {
        "multiscales": [
            {
                "version": "0.4",
                "name": "reconstruction",
                "type": "mean",
                "axes": [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"],
                "datasets": [{"path": str(k), "coordinateTransformations": each} for k, each in enumerate(transforms)],
            }
        ]
    }
    array = json.loads((path / "0/.zarray").read_text())
    assert (array["zarr_format"], array["dimension_separator"], array["compressor"]["id"]) == (2, "/", "blosc")
    for level, (scale, shift) in enumerate(places):
        stored = zarr.open_array(path / str(level), mode="r")[:]
        axes = (np.arange(side) * step + start for side, step, start in zip(stored.shape, scale, shift, strict=True))
        np.testing.assert_array_equal(stored, ramp(*axes))


def test_an_odd_edge_is_kept_and_integers_do_not_wrap(tmp_path):
    image = np.uint8([[255, 255, 9], [255, 251, 7], [1, 3, 200]])
    OmeZarr().write(tmp_path / "v.zarr", VolumeLayout((3, 3), dtype="uint8"), lambda _, rows: image[rows])
    group = zarr.open_group(tmp_path / "v.zarr", mode="r")
    assert group["1"][:].tolist() == [[254, 8], [2, 200]]
    assert group.attrs["multiscales"][0]["axes"] == [{"name": name, "type": "space"} for name in "yx"]
