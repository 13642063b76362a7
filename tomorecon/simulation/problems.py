"""Test problems: a geometry, its data and the true image."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tomorecon.arrays import Array, finite_array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, check_number
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.parallel import ParallelBeam
from tomorecon.plotting import drawing
from tomorecon.projection.matrix import system_matrix
from tomorecon.projection.projector import Projector
from tomorecon.simulation.noise import add_gaussian_noise
from tomorecon.simulation.phantoms import named_phantom
from tomorecon.solvers.engine.operators import as_operator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Data, with the truth behind them. ``Problem(matrix, data, truth)`` makes one of your own.

    Attributes
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        Or a `Projector`, a dense or sparse matrix, or a ``LinearOperator``. With the last three, the data and the
        truth may have any shapes that hold as many values as it has rows and columns.
    sinogram : ndarray, shape (n_angles, n_rays)
        Line integrals with noise. They never come from `matrix`. For a cone beam: (n_rows, n_angles, n_rays).
    image : ndarray, shape (rows, columns)
        The phantom's mean density in each pixel. For a cone beam it is the volume.
    note : str, optional
        How the line integrals were made.

    Examples
    --------
    `simulate` and `head_problem` return a problem.

    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> problem.image.shape, problem.sinogram.shape
    ((32, 32), (24, 32))
    >>> tr.Problem(problem.matrix, problem.sinogram, problem.image)
    Problem(768 × 1024 matrix)
    """

    geometry: Any
    sinogram: Array = field(repr=False)
    image: Array = field(repr=False)
    note: str = ""
    _unit: str | None = None
    _noise: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.geometry, Geometry | Projector):
            return
        n_rows, n_columns = as_operator(self.geometry).shape
        if isinstance(self.geometry, list | tuple | np.matrix):
            object.__setattr__(self, "geometry", np.array(self.geometry))
        for name, what, size in (("sinogram", "data", n_rows), ("image", "truth", n_columns)):
            values = finite_array(f"The problem's {what}", getattr(self, name))
            if values.size != size:
                raise InputError(
                    f"The problem's {what} has shape {values.shape}, but its {n_rows} × {n_columns} matrix needs "
                    f"{size} values."
                )
            object.__setattr__(self, name, values)

    def __repr__(self) -> str:
        if geometry_of_problem(self) is None:
            return f"Problem({drawing.sizes(self.geometry.shape)} matrix)"
        return f"Problem({self.geometry!r})"

    def plot(self) -> "Figure":
        """Draw the true image, or three planes of a volume, beside the sinogram.

        Returns
        -------
        matplotlib.figure.Figure
        """
        geometry = geometry_of_problem(self)
        if geometry is None:
            return drawing.image_figure(self.image, None, None, "The truth")
        data = self.sinogram[len(self.sinogram) // 2] if self.sinogram.ndim == 3 else self.sinogram

        def beside(panel: Any) -> None:
            drawing.draw_sinogram(panel, data, geometry.angles_deg, "line integral")

        return drawing.image_figure(self.image, geometry.pixel_size, self._unit, "The truth and its data", beside)

    @cached_property
    def matrix(self) -> Any:
        """The line-model system matrix, built on first use, or else the matrix that the problem was given."""
        geometry = geometry_of_problem(self)
        return self.geometry if geometry is None else system_matrix(geometry, "line")


def geometry_of_problem(problem: Problem) -> Geometry | None:
    """Return a problem's geometry, or None if it has only a matrix."""
    if isinstance(problem.geometry, Projector):
        return problem.geometry.geometry
    return problem.geometry if isinstance(problem.geometry, Geometry) else None


def noise_of(problem: Problem) -> float | None:
    """Return the relative level of the noise that was added to a problem's data, if that is known."""
    return problem._noise


def unit_of(problem: Problem) -> str | None:
    """Return the unit of a problem's lengths, if they have one."""
    return problem._unit


def head_geometry() -> ParallelBeam:
    """Return 63² pixels of 0.29 cm, 16 angles from 0° to 174°, and 99 rays that span the grid's diagonal."""
    spacing = 63 * 0.29 * math.sqrt(2) / 98
    return ParallelBeam(angles_deg=np.linspace(0, 174, 16), n_rays=99, shape=63, ray_spacing=spacing, pixel_size=0.29)


def head_problem(noise: float = 0.0, seed: int = 0) -> Problem:
    """Return Herman's head phantom, seen in 16 views, after the test of Nikazad and Mirzapour.

    Parameters
    ----------
    noise : float
        The level ``‖δb‖ / ‖b‖`` of Gaussian noise, such as 0.05.
    seed : int
        Seeds the noise.

    Returns
    -------
    Problem
        The image is 63 × 63, in 1/cm. The sinogram is 16 × 99, and the matrix 1584 × 3969.

    References
    ----------
    - T. Nikazad and M. Mirzapour, "Projected non-stationary simultaneous iterative methods".
    - G. T. Herman, *Fundamentals of Computerized Tomography: Image Reconstruction from Projections*, Springer, 2009.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.head_problem(noise=0.05)
    >>> problem.image.shape, problem.sinogram.shape
    ((63, 63), (16, 99))
    """
    geometry, head = head_geometry(), named_phantom("head")
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    sinogram = add_gaussian_noise(head.sinogram(geometry), check_number("noise", noise, minimum=0), rng)
    return Problem(geometry, sinogram, head.image(geometry), head.note, "cm", noise)
