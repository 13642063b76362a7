"""RTK as a peer for cone beams, in the benchmark and in the tests. It needs the `bench` extra."""

from collections.abc import Callable
from typing import Any

import numpy as np

import tomorecon as tr

_TO_RTK = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])  # its axes (X, Y, Z) are our (x, z, -y)


class Rtk:
    """RTK's filters for any poses in which the detector's pixels are rectangles of one size."""

    def __init__(self, geometry: tr.ConeBeam | tr.VectorBeam, threads: int) -> None:
        import itk
        from itk import RTK

        self._itk, self._rtk, self._geometry = itk, RTK, geometry
        self._orbit = RTK.ThreeDCircularProjectionGeometry.New()
        point, vector = itk.Point[itk.D, 3], itk.Vector[itk.D, 3]
        for source, middle, to_ray, to_row in geometry.to_vectors().reshape(-1, 4, 3) @ _TO_RTK.T:
            self._pitches = [float(np.linalg.norm(step)) for step in (to_ray, to_row)]
            right, up = to_ray / self._pitches[0], -to_row / self._pitches[1]
            if not self._orbit.AddProjection(point(source), point(middle), vector(right), vector(up)):
                raise ValueError("RTK cannot take this pose.")
        if getattr(geometry, "detector", "flat") == "arc":
            self._orbit.SetRadiusCylindricalDetector(geometry.detector_distance)
        self._kind = itk.Image[itk.F, 3]
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)

    def fdk(self, data: np.ndarray) -> Callable[[], np.ndarray]:
        return self._call(self._rtk.FDKConeBeamReconstructionFilter[self._kind], self._volume, self._views(data))

    def project(self, volume: np.ndarray) -> Callable[[], np.ndarray]:
        kind = self._rtk.JosephForwardProjectionImageFilter[self._kind, self._kind]
        return self._call(kind, self._views, self._volume(volume))

    def backproject(self, data: np.ndarray) -> Callable[[], np.ndarray]:
        kind = self._rtk.JosephBackProjectionImageFilter[self._kind, self._kind]
        return self._call(kind, self._volume, self._views(data))

    def _call(self, kind: Any, blank: Callable[[], Any], source: Any) -> Callable[[], np.ndarray]:
        def call() -> np.ndarray:
            step = kind.New()
            step.SetInput(0, blank())
            step.SetInput(1, source)
            step.SetGeometry(self._orbit)
            step.Update()
            return self._itk.array_from_image(step.GetOutput()).swapaxes(0, 1)[::-1]

        return call

    def _volume(self, values: np.ndarray | None = None) -> Any:
        shape, side = self._geometry.shape, self._geometry.pixel_size
        corner = _TO_RTK @ self._geometry.origin - (np.array(shape)[[2, 0, 1]] - 1) / 2 * side
        return self._image(values, shape, [side] * 3, corner.tolist())

    def _views(self, values: np.ndarray | None = None) -> Any:
        rows, _, rays = shape = self._geometry.sinogram_shape
        corner = [-(count - 1) / 2 * pitch for count, pitch in zip((rays, rows), self._pitches, strict=True)]
        return self._image(values, shape, [*self._pitches, 1], [*corner, 0])

    def _image(self, values: np.ndarray | None, shape: tuple[int, ...], spacing: list, origin: list) -> Any:
        values = np.zeros(shape, np.float32) if values is None else values
        image = self._itk.image_from_array(np.ascontiguousarray(values[::-1].swapaxes(0, 1), np.float32))
        image.SetSpacing(spacing)
        image.SetOrigin(origin)
        return image
