"""The ray transform of one geometry, and its direct inverse."""

from collections.abc import Iterable

from tomorecon.arrays import Array
from tomorecon.corrections.steps import as_slice
from tomorecon.geometry.base import Geometry
from tomorecon.machine.threads import thread_count
from tomorecon.methods.completion import Completion
from tomorecon.projection.fbp import FBP_MODELS, Window, fbp, streamed_fbp, window_fbp
from tomorecon.projection.projector import Projector


class RayTransform:
    """The projector and the FBP of one geometry. It keeps their tables, so all slabs of that geometry share them.

    The object may be `wide`r than the detector, and the scan may have `dropped` views. FBP then interpolates what
    was not measured.
    """

    def __init__(
        self, geometry: Geometry, threads: int | None = None, wide: bool = False, dropped: bool = False
    ) -> None:
        self.geometry = geometry
        self.threads = thread_count(threads)
        self.completion = Completion(geometry, wide, dropped)
        self._projectors: dict[tuple[Geometry, str], Projector] = {}

    def projector(self, model: str, completed: bool = False) -> Projector:
        """Return the projector of the measured rays, or of those that are `completed` for FBP."""
        geometry = self.completion.geometry if completed else self.geometry
        if (geometry, model) not in self._projectors:
            self._projectors[geometry, model] = Projector(geometry, model, threads=self.threads)
        return self._projectors[geometry, model]

    def adopt(self, projector: Projector) -> None:
        """Use the caller's own `projector` for its model."""
        self._projectors[self.geometry, projector.model] = projector

    def of(self, geometry: Geometry) -> "RayTransform":
        """Return the transform of the same object in another `geometry`."""
        return RayTransform(geometry, self.threads, self.completion.wide)

    def fbp(self, sinograms: Array, model: str = "linear", filter: str = "hann") -> Array:
        """Return the filtered back-projection of a sinogram or a stack, by the FBP that is nearest to a `model`."""
        completed = self.completion.apply(sinograms)
        return fbp(self.completion.geometry, completed, filter=filter, model=fbp_model(model), threads=self.threads)

    def fbp_of_window(self, sinograms: Array, model: str, filter: str, window: Window) -> Array:
        """Return a `window` of the FBP of a stack of slices. The linear model computes only its pixels."""
        if model == "linear":
            return window_fbp(self.completion.geometry, self.completion.apply(sinograms), filter, self.threads, window)
        rows, columns = map(as_slice, window)
        return self.fbp(sinograms, model, filter)[..., rows, columns]

    def fbp_of_stream(self, chunks: Iterable[Array], filter: str, window: Window) -> Array:
        """Return a `window` of the FBP of coupled slices, from chunks [row, view, ray] of a few views each."""
        return streamed_fbp(self.completion.geometry, self.completion.stream(chunks), filter, self.threads, window)


def fbp_model(model: str) -> str:
    """Return the model of FBP that goes with a projector's `model`."""
    return model if model in FBP_MODELS else "linear"
