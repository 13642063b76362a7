"""Which kernel serves which product of a cone beam."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry.solid import Solid
from tomorecon.projection.cone.joseph import JosephProjector
from tomorecon.projection.cone.orbit import describe_orbits
from tomorecon.projection.cone.tracing import Tracer


def check_cone_model(model: str) -> None:
    """Refuse the models that need parallel rays."""
    if model in ("strip", "fourier"):
        raise InputError(f"The model {model} needs a parallel beam within each slice. Here, use 'linear' or 'line'.")


class ConeKernels:
    """Products and entries of a beam whose slices are coupled. The tracer can do everything, and Joseph's is faster."""

    def __init__(self, geometry: Solid, model: str, threads: int) -> None:
        check_cone_model(model)
        self._geometry, self._groups = geometry, describe_orbits(geometry)
        self._tracers = [Tracer(group.orbit, model == "line", threads) for group in self._groups]
        self._fast = [JosephProjector(group.orbit, threads) for group in self._groups if model == "linear"]
        self._whole = [group.axes for group in self._groups] == [(0, 1, 2)]

    def project(self, volume: Array, data: Array, power: int) -> None:
        """Overwrite `data` with the product of `volume` and the entries to this `power`."""
        for group, kernel in zip(self._groups, self._kernels(volume.dtype, power), strict=True):
            part = data if self._whole else np.empty((len(data), len(group.numbers), data.shape[2]), data.dtype)
            kernel.project(np.ascontiguousarray(volume.transpose(group.axes)), part, power)
            if not self._whole:
                data[:, group.numbers] = part

    def backproject(self, data: Array, volume: Array, power: int) -> None:
        """Overwrite `volume` with the adjoint of `project`."""
        if self._whole:
            self._kernels(data.dtype, power)[0].backproject(np.ascontiguousarray(data), volume, power)
            return
        volume[...] = 0
        for group, kernel in zip(self._groups, self._kernels(data.dtype, power), strict=True):
            part = np.empty(group.orbit.shape, volume.dtype)
            kernel.backproject(np.take(data, group.numbers, axis=1), part, power)
            volume += part.transpose(np.argsort(group.axes))

    def rows(self, wanted: Array) -> csr_array:
        """Return the rows of the matrix whose indices are `wanted`, with sorted columns."""
        if self._whole:
            return self._tracers[0].rows(wanted)
        (row, view, ray), parts, places = np.unravel_index(wanted, self._geometry.sinogram_shape), [], []
        for group, tracer in zip(self._groups, self._tracers, strict=True):
            places.append(own := np.flatnonzero(np.isin(view, group.numbers)))
            within = row[own] * len(group.numbers) + np.searchsorted(group.numbers, view[own])
            parts.append(part := tracer.rows(within * self._geometry.n_rays + ray[own]))
            voxels = np.unravel_index(part.indices, group.orbit.shape)
            part.indices[:] = np.ravel_multi_index([voxels[at] for at in np.argsort(group.axes)], self._geometry.shape)
        matrix = csr_array(vstack(parts, format="csr")[np.argsort(np.concatenate(places))])
        matrix.has_sorted_indices = False
        matrix.sort_indices()
        return matrix

    def estimate_entries(self) -> float:
        """Return the number of non-zeros to a few percent, from a sample of the rays."""
        n_rays = math.prod(self._geometry.sinogram_shape)
        return self.rows(np.random.default_rng(0).integers(n_rays, size=2000)).nnz / 2000 * n_rays

    def _kernels(self, dtype: np.dtype, power: int) -> Sequence[JosephProjector | Tracer]:
        on_nodes = all((group.orbit.maps % 1 == 0).all() and not group.orbit.bend.step for group in self._groups)
        return self._fast if self._fast and dtype == np.float32 and (power == 1 or on_nodes) else self._tracers
