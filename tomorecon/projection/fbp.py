"""Filtered back-projection."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tomorecon.arrays import Array, finite_array, unmasked
from tomorecon.errors.checks import choose
from tomorecon.filters.filling import fill_bad
from tomorecon.geometry.arc import is_arc
from tomorecon.geometry.base import Geometry, check_geometry, derived, origin_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.solid import as_solid, is_coupled
from tomorecon.geometry.trajectory import orbits_the_axis
from tomorecon.machine.memory import require_memory
from tomorecon.machine.threads import thread_count
from tomorecon.projection.cone.fdk import fdk
from tomorecon.projection.cone.models import check_cone_model
from tomorecon.projection.cone.upright import is_outside
from tomorecon.projection.flattening import Flattening
from tomorecon.projection.fourier import BAND, FOURIER, Gridder
from tomorecon.projection.kernels.interpolation import Interpolator
from tomorecon.projection.kernels.layout import batches
from tomorecon.projection.projector import Projector, check_precision, check_stack
from tomorecon.projection.ramp import FILTERS, RampFilter

Window: TypeAlias = tuple[range, range]  # some rows and columns of a grid


def fbp(
    geometry: Geometry | Projector,
    sinogram: ArrayLike,
    *,
    filter: str = "ramp",
    model: str = "linear",
    dtype: DTypeLike = np.float32,
    threads: int | None = None,
) -> Array:
    """Reconstruct by filtered back-projection: ``f(x, y) = ∫ (p_θ * h)(x cos θ + y sin θ) dθ``.

    Views are weighted by their spacing, and lines that were measured twice are shared smoothly. So angles may
    be uneven or repeated, a full turn may have its axis near the detector's edge, and a fan beam may make a
    short scan. Beyond the detector's sides the data are taken to be zero. The views of an arc are first
    resampled onto a flat detector, by cubic interpolation.

    For a cone beam this is FDK, with the same weights, computed in float32. Above and below the detector its outer
    rows go on, so a sample that runs out of the view gets no dark ends. Other poses are resampled onto upright
    detectors first, and the source must go round the z axis on about a circle. In a helix, each slice takes the views
    whose middle rows are near it.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam, VectorBeam or Projector
        A projector stands for its geometry and its threads.
    sinogram : array_like, shape (n_angles, n_rays) or (slices, n_angles, n_rays)
        Line integrals. Masked ones are interpolated along the detector. For a cone beam, the slices are its rows.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        The window on the ramp ``h``, from the sharpest to the smoothest.
    model : {"linear", "fourier"}
        Back-project by linear interpolation, or imitate that through the Fourier slice theorem. The second needs a
        parallel beam, and is far faster with many views.
    dtype : {float32, float64}
    threads : int, optional
        The default is every core that the process may use.

    Returns
    -------
    ndarray, shape (rows, columns) or (slices, rows, columns)
        Attenuation per unit of ``geometry.pixel_size``, as from the iterative methods.

    References
    ----------
    - A. C. Kak and M. Slaney, *Principles of Computerized Tomographic Imaging*, SIAM, 2001.
    - D. L. Parker, "Optimal short scan convolution reconstruction for fanbeam CT", *Medical Physics* 9 (1982), 254–257.
    - L. A. Feldkamp, L. C. Davis and J. W. Kress, "Practical cone-beam algorithm", *Journal of the Optical Society of
      America A* 1 (1984), 612–619.

    Examples
    --------
    A square of density 1 is projected and reconstructed.

    >>> import numpy as np
    >>> import tomorecon as tr
    >>> geometry = tr.ParallelBeam(angles_deg=range(0, 180, 4), n_rays=32)
    >>> sinogram = tr.Projector(geometry).project(np.pad(np.ones((16, 16)), 8))
    >>> image = tr.fbp(geometry, sinogram, filter="hann")
    >>> print(f"{image[12:20, 12:20].mean():.1f}")
    1.0
    """
    if isinstance(geometry, Projector):
        threads, geometry = threads or geometry.threads, geometry.geometry
    window, dtype, threads = choose("filter", filter, FILTERS), check_precision(dtype), thread_count(threads)
    sinogram, mask = unmasked(sinogram)
    given = finite_array("The sinogram", sinogram, dtype, "Mask those rays with numpy.ma, or fill them in.")
    stack = check_stack("sinogram", given, check_geometry(geometry).sinogram_shape)
    stack = stack.reshape(-1, *geometry.sinogram_shape)
    if mask is not None:
        planes = stack.reshape(-1, *stack.shape[-2:])
        fill_bad(planes, mask.reshape(planes.shape))
        stack = planes.reshape(stack.shape)
    shape = (len(stack), *geometry.shape)
    require_memory(math.prod(shape) * dtype.itemsize, f"A result of shape {shape}", "Use a smaller grid.")

    backproject = choose("model of FBP", model, FBP_MODELS)
    if is_coupled(geometry):
        check_cone_model(model)
        images = np.empty(shape, np.float32)
        for views, volume in zip(stack, images, strict=True):
            fdk(as_solid(geometry), [views], window, volume, threads)
    else:
        images = np.empty(shape, dtype)
        geometry, stack = _on_flat_detector(geometry, stack)
        backproject(geometry, RampFilter(geometry, window, dtype, periodic=model == FOURIER), stack, images, threads)
    return (images if given.ndim == images.ndim else images[0]).astype(dtype, copy=False)


def has_fbp(geometry: Geometry) -> bool:
    """Say whether `fbp` serves a geometry."""
    return is_circular(geometry) or (orbits_the_axis(geometry) and is_outside(as_solid(geometry)))


def streamed_fbp(geometry: Geometry, chunks: Iterable[Array], filter: str, threads: int, window: Window) -> Array:
    """Return the float32 `window` of a `Slab` that is streamed. `chunks` give all its views in order."""
    right, up = np.multiply(window_middle(geometry, window), geometry.pixel_size)
    x, y, z = origin_of(geometry)
    volume = np.empty((geometry.shape[0], *map(len, window)), np.float32)
    part = derived(geometry, shape=volume.shape, origin=(x + right, y + up, z))
    fdk(as_solid(part), chunks, choose("filter", filter, FILTERS), volume, threads)
    return volume


def window_fbp(geometry: Geometry, stack: Array, filter: str, threads: int, window: Window) -> Array:
    """Return a `window` of the FBP of each of a `stack` of sinograms. Only its pixels are back-projected."""
    images = np.empty((len(stack), *map(len, window)), stack.dtype)
    geometry, stack = _on_flat_detector(geometry, stack)
    ramp = RampFilter(geometry, choose("filter", filter, FILTERS), stack.dtype, periodic=False)
    _by_interpolation(
        geometry.replace(shape=images.shape[1:]), ramp, stack, images, threads, window_middle(geometry, window)
    )
    return images


def window_middle(geometry: Geometry, window: Window) -> tuple[float, float]:
    """Return how many pixels the middle of `window` lies to the right of the grid's, and above it."""
    down, right = ((part[0] + part[-1] - side + 1) / 2 for part, side in zip(window, geometry.shape[-2:], strict=True))
    return right, 0.0 - down


def _on_flat_detector(geometry: Geometry, stack: Array) -> tuple[Geometry, Array]:
    if not is_arc(geometry):
        return geometry, stack
    flattening = Flattening(geometry, stack.dtype)
    return flattening.geometry, flattening.apply(stack)


def _by_interpolation(
    geometry: Geometry,
    ramp: RampFilter,
    stack: Array,
    images: Array,
    threads: int,
    middle: tuple[float, float] = (0.0, 0.0),
) -> None:
    interpolator = Interpolator(geometry, geometry.center + ramp.before, ramp.length, threads, middle)
    for part, lanes in batches(len(stack), interpolator.fewest):
        interpolator.backproject(ramp.apply(stack[part], threads), images[part], lanes)


def _by_gridding(geometry: Geometry, ramp: RampFilter, stack: Array, images: Array, threads: int) -> None:
    # The views are padded as far as for the direct filter, so the ramp's tails do not wrap round and cup the image.
    band = BAND if ramp.size > 1024 else 0.9  # in a small image edges count for more, and time for less
    samples = np.arange(int(band * ramp.size) + 1)
    gains = ramp.response[np.minimum(samples, ramp.size - samples)] * np.sinc(samples / ramp.size) ** 2
    Gridder(geometry, ramp.size, gains, np.ones(1), len(samples), ramp.weights, threads).backproject(stack, images)


FBP_MODELS: dict[str, Callable[..., None]] = {"linear": _by_interpolation, FOURIER: _by_gridding}
