"""Where our arrays lie in napari's world, and in which greys they are shown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.settings.lengths import METRES, length_unit

SCAN_KEY = "tomorecon_scan"  # in the metadata of a scan's layer, with its path


class PreviewLayer:
    """The layer "preview". The zoom and the greys stay while slices are alike, so that they can be compared."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._layer, self._grey_span = viewer, None, 0.0
        self._frame: object = None

    def draw(self, image: Array, record: Mapping[str, Any]) -> None:
        layers, place, (low, high) = self._viewer.layers, placement(record), grey_range(image)
        if self._layer not in layers:
            self._layer, self._frame = self._viewer.add_image(image, name="preview", **place), None
        layer: Any = self._layer
        _set(layer, data=image, visible=True, **place)
        layers.move(layers.index(layer), len(layers))
        if self._frame != (frame := (record["input"], record["pixel_size"], record["unit"])):
            self._frame, self._grey_span = frame, 0.0
            # Hidden layers count for the view and the sliders too, so a scan must come to the slice's scale.
            for scan in [other for other in layers if SCAN_KEY in other.metadata]:
                _set(scan, visible=False, **placed(scan.data.shape, [frame[1]] * 3, (0, 0, 0), frame[2]))
            self._viewer.reset_view()
        if not self._grey_span / 2 < high - low < self._grey_span * 2:
            layer.reset_contrast_limits_range()
            layer.contrast_limits, self._grey_span = (low, high), high - low


def placement(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return where a result lies. Indices grow downwards, so napari's coordinates are our (-z, -y, x)."""
    x, y, z = record.get("origin") or (0, 0, 0)
    return placed(record["shape"], record.get("voxel_size") or [record["pixel_size"]] * 3, (-z, -y, x), record["unit"])


def grey_range(image: Array) -> tuple[float, float]:
    """Return contrast limits that a few stray pixels do not move."""
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, [0.5, 99.9]).tolist() if finite.size else (0, 0)
    return (low, high) if high > low else (low, low + max(abs(low), 1))


def placed(shape: Any, voxel: Any, middle: Any, unit: str | None) -> dict[str, Any]:
    """Return napari's keywords for an array with its `middle` at a place. An image takes the last two of each."""
    scale, unit = np.array(voxel[-len(shape) :], float), length_unit(unit)
    corner = np.array(middle[-len(shape) :]) - scale * (np.array(shape) - 1) / 2
    return {"scale": scale, "translate": corner, "units": [unit if unit in METRES else "pixel"] * len(shape)}


def _set(layer: Any, **properties: Any) -> None:
    for name, value in properties.items():
        setattr(layer, name, value)
