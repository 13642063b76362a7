"""From the float32 volume that was computed to the numbers that are stored."""

from typing import Any

from tomorecon.arrays import Array
from tomorecon.formats.writers.layout import Rows, VolumeLayout
from tomorecon.formats.writers.window import Quantizer, choose_window
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.reporting.findings import Finding
from tomorecon.running.progress import Progress
from tomorecon.settings.options import PixelOptions


def layout_of(plan: ScanPlan, options: PixelOptions) -> VolumeLayout:
    """Return the shape, the scale and the number type of a plan's result."""
    scale = plan.geometry.pixel_size, plan.slice_spacing, plan.unit
    return VolumeLayout(plan.shape, *scale, options.dtype, options.window, plan.origin)


class Encoding:
    """Gives the rows of a whole volume in the type of `layout`. Without a window, it first reads them to choose one."""

    def __init__(self, layout: VolumeLayout, source: Rows, progress: Progress) -> None:
        self.layout, self._source, self._progress = layout, source, progress
        self._quantizer, self._done = None, 0
        if layout.dtype != "float32":
            window = layout.window or choose_window(map(self._surveyed, range(layout.slices)), layout.dtype)
            self.layout, self._quantizer = layout._replace(window=window), Quantizer(window, layout.dtype)

    def _surveyed(self, index: int) -> Array:
        self._progress.update("Choosing the window", index + 1, self.layout.slices)
        return self._source(index, slice(None))

    def rows(self, index: int, rows: slice) -> Array:
        image = self._source(index, rows)
        self._done += len(image)
        self._progress.update("Converting", self._done, self.layout.slices * self.layout.shape[-2])
        return self._quantizer(image) if self._quantizer else image

    def describe(self) -> dict[str, Any]:
        """Return the record's entries, once all rows have been read."""
        return {
            "dtype": self.layout.dtype,
            "voxel_size": list(self.layout.voxel),
            "window": list(self._quantizer.window) if self._quantizer else None,
            "clipped": self._quantizer.clipped if self._quantizer else None,
        }

    def findings(self) -> list[Finding]:
        return self._quantizer.findings() if self._quantizer else []
