"""Where our arrays lie in napari's world, and in which greys they are shown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.settings.lengths import METRES, length_unit

SCAN_KEY = "tomorecon_scan"  # in the metadata of a scan's layer, with its path
VOLUME_KEY = "tomorecon_volume"  # likewise, of a volume's layer


class PreviewLayer:
    """The layer "preview". The zoom and the greys stay while slices are alike, so that they can be compared."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._layer: Any = None
        self._grey_span = 0.0
        self._frame: object = None

    def hide(self) -> None:
        """Stop showing a slice that no longer belongs to the controls."""
        if self._layer is not None:
            self._layer.visible = False

    def remove(self) -> None:
        if self._layer in self._viewer.layers:
            self._viewer.layers.remove(self._layer)

    def draw(self, image: Array, record: Mapping[str, Any], vertical: bool = False) -> None:
        layers = self._viewer.layers
        place = _vertical_placement(image, record) if vertical else placement(record)
        low, high = grey_range(image)
        frame = (record["input"], record["pixel_size"], record["unit"], vertical)
        if self._frame != frame or self._layer not in layers:
            self.remove()  # napari warns while two layers have different units
            self._frame = frame
            self._grey_span = 0.0
            # Hidden layers count for the view and the sliders too, so a scan must come within the slice's extent.
            width = image.shape[-1] * record["pixel_size"]
            for scan in [other for other in layers if SCAN_KEY in other.metadata]:
                side = width / max(scan.data.shape[-2:])
                voxel = [record["pixel_size"], side, side]
                _set(scan, visible=False, **placed(scan.data.shape, voxel, (0, 0, 0), record["unit"]))
            self._layer = self._viewer.add_image(image, name="preview", **place)
            self._viewer.reset_view()
        layer = self._layer
        _set(layer, data=image, visible=True, **place)
        layers.move(layers.index(layer), len(layers))
        if not self._grey_span / 2 < high - low < self._grey_span * 2:
            layer.reset_contrast_limits_range()
            layer.contrast_limits, self._grey_span = (low, high), high - low


def placement(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return where a result lies. Indices grow downwards, so napari's coordinates are our (-z, -y, x)."""
    x, y, z = record.get("origin") or (0, 0, 0)
    return placed(record["shape"], record.get("voxel_size") or [record["pixel_size"]] * 3, (-z, -y, x), record["unit"])


def _vertical_placement(image: Array, record: Mapping[str, Any]) -> dict[str, Any]:
    x, _, z = record["origin"]
    height, _, width = record["voxel_size"]
    return placed(image.shape, [height, width], (-z, x), record["unit"])


def grey_range(image: Array) -> tuple[float, float]:
    """Return contrast limits that a few stray pixels do not move."""
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, [0.5, 99.9]).tolist() if finite.size else (0, 0)
    return (low, high) if high > low else (low, low + max(abs(low), 1))


def placed(shape: Any, voxel: Any, middle: Any, unit: str | None) -> dict[str, Any]:
    """Return napari's keywords for an array with its `middle` at a place. An image takes the last two of each."""
    if len(shape) == 4:  # time frames are counted from 0
        space = placed(shape[1:], voxel, middle, unit)
        return {name: [first, *space[name]] for name, first in {"scale": 1, "translate": 0, "units": "pixel"}.items()}
    scale, unit = np.array(voxel[-len(shape) :], float), length_unit(unit)
    corner = np.array(middle[-len(shape) :]) - scale * (np.array(shape) - 1) / 2
    return {"scale": scale, "translate": corner, "units": [unit if unit in METRES else "pixel"] * len(shape)}


def _set(layer: Any, **properties: Any) -> None:
    for name, value in properties.items():
        setattr(layer, name, value)
