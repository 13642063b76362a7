"""The projector as a PyTorch module. It needs the extra ``torch``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry
from tomorecon.machine.threads import thread_count
from tomorecon.projection import projector
from tomorecon.projection.fbp_chain import FbpChain

try:
    import torch
except ModuleNotFoundError as error:
    hint = "tomorecon.torch needs PyTorch. Install tomorecon with its extra: pip install '.[torch]'"
    raise ModuleNotFoundError(hint, name="torch") from error

__all__ = ["Projector"]

_Map = Callable[[Array], Array]  # of a stack with one leading axis
_Shape = tuple[int, ...]


class Projector(torch.nn.Module):
    """The projection ``A``, its adjoint and FBP, on CPU tensors, with exact gradients of every order.

    Each call takes float32 or float64 with any leading batch axes, and computes in that precision. It uses at most
    ``torch.get_num_threads()`` threads. The module has no parameters, and no gradient flows to the geometry.

    Parameters
    ----------
    geometry : Geometry
        A parallel, fan or cone beam.
    model : {"linear", "line", "strip", "fourier"}
        The model of ``A`` and its adjoint, as for `tomorecon.Projector`.

    Examples
    --------
    >>> import torch
    >>> import tomorecon as tr
    >>> from tomorecon.torch import Projector
    >>> A = Projector(tr.ParallelBeam(angles_deg=range(0, 180, 10), n_rays=32))
    >>> x = torch.zeros(4, 1, 32, 32, requires_grad=True)
    >>> A(x).shape
    torch.Size([4, 1, 18, 32])
    >>> A(x).sum().backward()
    >>> torch.allclose(x.grad, A.adjoint(torch.ones(4, 1, 18, 32)))
    True
    """

    def __init__(self, geometry: Geometry, model: str = "linear") -> None:
        super().__init__()
        projector.Projector(geometry, model)  # so that a wrong geometry or model is refused here
        self._geometry, self._model = geometry, model
        self._operators: dict[tuple[Any, ...], Any] = {}

    @property
    def geometry(self) -> Geometry:
        """The geometry, whose ``shape`` and ``sinogram_shape`` are the last axes of the tensors."""
        return self._geometry

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        """Return the line integrals ``A x``. Call it as ``A(image)``.

        Parameters
        ----------
        image : Tensor, shape (..., *geometry.shape)
            Attenuation per unit of ``geometry.pixel_size``.

        Returns
        -------
        Tensor, shape (..., *geometry.sinogram_shape)
        """
        own = self._operator(_check("image", image, self.geometry.shape))
        return _Linear.apply(image, own.project, own.backproject, self.geometry.shape, self.geometry.sinogram_shape)

    def adjoint(self, sinogram: torch.Tensor) -> torch.Tensor:
        """Return the back-projection ``Aᵀ y``. It is not an inverse: see `fbp`.

        Parameters
        ----------
        sinogram : Tensor, shape (..., *geometry.sinogram_shape)

        Returns
        -------
        Tensor, shape (..., *geometry.shape)
        """
        own = self._operator(_check("sinogram", sinogram, self.geometry.sinogram_shape))
        return _Linear.apply(sinogram, own.backproject, own.project, self.geometry.sinogram_shape, self.geometry.shape)

    def fbp(self, sinogram: torch.Tensor, filter: str = "ramp") -> torch.Tensor:
        """Return the filtered back-projection ``F y`` of `tomorecon.fbp`. The gradient uses ``Fᵀ``, which is not ``A``.

        Parameters
        ----------
        sinogram : Tensor, shape (..., *geometry.sinogram_shape)
            Finite line integrals.
        filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}

        Returns
        -------
        Tensor, shape (..., *geometry.shape)
            Attenuation per unit of ``geometry.pixel_size``.
        """
        own = self._operator(_check("sinogram", sinogram, self.geometry.sinogram_shape), str(filter))
        return _Linear.apply(sinogram, own.apply, own.transpose, self.geometry.sinogram_shape, self.geometry.shape)

    def extra_repr(self) -> str:
        return f"{self.geometry!r}, {self._model!r}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_operators": {}}  # their tables are large, and suit this CPU alone

    def _operator(self, dtype: np.dtype, filter: str | None = None) -> Any:
        # PyTorch's count is 1 in a DataLoader's worker, where the other workers have the other cores.
        threads = min(torch.get_num_threads(), thread_count())
        if (key := (dtype, filter, threads)) not in self._operators:
            self._operators[key] = (
                projector.Projector(self.geometry, self._model, dtype=dtype, threads=threads)
                if filter is None
                else FbpChain(self.geometry, filter, dtype, threads)
            )
        return self._operators[key]


class _Linear(torch.autograd.Function):
    """A linear map. Its derivative is itself and its gradient is its transpose, so every order follows."""

    @staticmethod
    def forward(values: torch.Tensor, apply: _Map, transpose: _Map, source: _Shape, target: _Shape) -> torch.Tensor:
        batch = values.shape[: -len(source)]
        if not math.prod(batch):
            return values.new_empty((*batch, *target))
        return torch.from_numpy(apply(values.numpy(force=True).reshape(-1, *source)).reshape(*batch, *target))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        context.operator = inputs[1:]

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        apply, transpose, source, target = context.operator
        return _Linear.apply(gradient, transpose, apply, target, source), None, None, None, None

    @staticmethod
    def jvp(context: Any, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return _Linear.apply(tangent, *context.operator)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], values: torch.Tensor, *operator: Any) -> tuple[torch.Tensor, int]:
        return _Linear.apply(values.movedim(axes[0], 0), *operator), 0


def _check(name: str, values: object, shape: _Shape) -> np.dtype:
    """Return the precision of `values`, if they are a tensor that the kernels can take."""
    if not isinstance(values, torch.Tensor):
        raise InputError(f"The {name} must be a tensor, not {type(values).__name__}. Use torch.as_tensor.")
    if values.device.type != "cpu":
        raise InputError(f"The {name} is on {values.device}, but tomorecon computes on the CPU. Use .cpu() first.")
    if values.layout != torch.strided:
        raise InputError(f"The {name} has the layout {values.layout}, but must be dense. Use .to_dense() first.")
    if values.dtype not in (torch.float32, torch.float64):
        raise InputError(f"The {name} must be float32 or float64, not {values.dtype}. Use .float() first.")
    if values.shape[-len(shape) :] != shape:
        raise InputError(f"The {name} has shape {tuple(values.shape)}, but its last axes must be {shape}.")
    return np.dtype(np.float32 if values.dtype == torch.float32 else np.float64)
