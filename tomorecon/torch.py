"""The projector as a PyTorch module. It needs the extra ``torch``."""

import json
import math
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry
from tomorecon.geometry.text import geometry_from_text, geometry_text
from tomorecon.machine.threads import thread_count
from tomorecon.projection import projector
from tomorecon.projection.fbp_chain import FbpChain

try:
    import torch
except ModuleNotFoundError as error:
    hint = "tomorecon.torch needs PyTorch. Install tomorecon with its extra: pip install '.[torch]'"
    raise ModuleNotFoundError(hint, name="torch") from error

__all__ = ["Projector"]


class Projector(torch.nn.Module):
    """The projection ``A``, its adjoint and FBP, on CPU tensors, with exact gradients of every order.

    Each call takes float32 or float64 with any leading batch axes, and computes in that precision. It uses at most
    ``torch.get_num_threads()`` threads. The module has no parameters, and no gradient flows to the geometry.
    The calls are a custom operator, so they can be compiled and traced. Under autocast they compute in float32.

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
        self._attach()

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
        return _differentiable(_checked("image", image, self._image_shape), self._scanner, None, False)

    def adjoint(self, sinogram: torch.Tensor) -> torch.Tensor:
        """Return the back-projection ``Aᵀ y``. It is not an inverse: see `fbp`.

        Parameters
        ----------
        sinogram : Tensor, shape (..., *geometry.sinogram_shape)

        Returns
        -------
        Tensor, shape (..., *geometry.shape)
        """
        return _differentiable(_checked("sinogram", sinogram, self._data_shape), self._scanner, None, True)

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
        return _differentiable(_checked("sinogram", sinogram, self._data_shape), self._scanner, str(filter), True)

    def extra_repr(self) -> str:
        return f"{self.geometry!r}, {self._model!r}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kernels": None}  # their tables are large, and suit this CPU alone

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._attach()

    def _attach(self) -> None:
        # An operator takes no objects. Text also keeps its meaning in a graph that is saved, or sent to a worker.
        self._scanner = json.dumps([geometry_text(self._geometry), self._model])
        self._kernels = _kernels_of(self._scanner)  # they last as long as a module holds them
        self._image_shape = self._geometry.shape
        self._data_shape = self._geometry.sinogram_shape


class _Kernels:
    """The library's operators for one geometry and model, each made when it is first needed."""

    def __init__(self, scanner: str) -> None:
        text, self._model = json.loads(scanner)
        self._geometry = geometry_from_text(text)
        self._made: dict[tuple[Any, ...], Any] = {}

    def shapes(self, to_image: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the last axes of the argument and of the result."""
        image, data = self._geometry.shape, self._geometry.sinogram_shape
        return (data, image) if to_image else (image, data)

    def linear_map(self, dtype: np.dtype, filter: str | None, to_image: bool) -> Callable[[Array], Array]:
        """Return the map of a stack with one leading axis."""
        # PyTorch's count is 1 in a DataLoader's worker, where the other workers have the other cores.
        threads = min(torch.get_num_threads(), thread_count())
        key = (dtype, filter, threads)
        if filter is None:
            if key not in self._made:
                self._made[key] = projector.Projector(self._geometry, self._model, dtype=dtype, threads=threads)
            return self._made[key].backproject if to_image else self._made[key].project
        if key not in self._made:
            self._made[key] = FbpChain(self._geometry, filter, dtype, threads)
        return self._made[key].apply if to_image else self._made[key].transpose


_KERNELS: WeakValueDictionary[str, _Kernels] = WeakValueDictionary()


def _kernels_of(scanner: str) -> _Kernels:
    return _KERNELS.get(scanner) or _KERNELS.setdefault(scanner, _Kernels(scanner))


@torch.library.custom_op("tomorecon::linear_map", mutates_args=(), device_types="cpu")
def _linear_map(values: torch.Tensor, scanner: str, filter: str | None, to_image: bool) -> torch.Tensor:
    """Apply the projection, or with a `filter` FBP, in either direction. Each direction is the other's transpose."""
    kernels = _kernels_of(scanner)
    source, target = kernels.shapes(to_image)
    batch = values.shape[: -len(source)]
    if not math.prod(batch):
        return values.new_empty((*batch, *target))
    stack = values.numpy(force=True).reshape(-1, *source)
    result = kernels.linear_map(stack.dtype, filter, to_image)(stack)
    return torch.from_numpy(np.ascontiguousarray(result).reshape(*batch, *target))


@_linear_map.register_fake
def _blank_result(values: torch.Tensor, scanner: str, filter: str | None, to_image: bool) -> torch.Tensor:
    source, target = _kernels_of(scanner).shapes(to_image)
    return values.new_empty((*values.shape[: -len(source)], *target))


class _Linear(torch.autograd.Function):
    """The operator with its derivatives. A custom operator alone has no forward mode, and no ``torch.func``."""

    @staticmethod
    def forward(values: torch.Tensor, scanner: str, filter: str | None, to_image: bool) -> torch.Tensor:
        return _linear_map(values, scanner, filter, to_image)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.operator = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        scanner, filter, to_image = ctx.operator
        return _Linear.apply(gradient, scanner, filter, not to_image), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return _Linear.apply(tangent, *ctx.operator)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], values: torch.Tensor, *operator: Any) -> tuple[torch.Tensor, int]:
        return _Linear.apply(values.movedim(axes[0], 0), *operator), 0


_linear_map.register_autograd(_Linear.backward, setup_context=_Linear.setup_context)  # for graphs that were traced


@torch.compiler.allow_in_graph  # the compiler's front end refuses a Function that has a forward mode
def _differentiable(values: torch.Tensor, scanner: str, filter: str | None, to_image: bool) -> torch.Tensor:
    return _Linear.apply(values, scanner, filter, to_image)


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> torch.Tensor:
    """Return `values`, if they are a tensor that the kernels can take."""
    if not isinstance(values, torch.Tensor):
        raise InputError(f"The {name} must be a tensor, not {type(values).__name__}. Use torch.as_tensor.")
    if values.device.type != "cpu":
        raise InputError(f"The {name} is on {values.device}, but tomorecon computes on the CPU. Use .cpu() first.")
    if values.layout != torch.strided:
        raise InputError(f"The {name} has the layout {values.layout}, but must be dense. Use .to_dense() first.")
    if values.dtype in (torch.float16, torch.bfloat16) and torch.is_autocast_enabled("cpu"):
        values = values.float()
    if values.dtype not in (torch.float32, torch.float64):
        raise InputError(f"The {name} must be float32 or float64, not {values.dtype}. Use .float() first.")
    if values.shape[-len(shape) :] != shape:
        raise InputError(f"The {name} has shape {tuple(values.shape)}, but its last axes must be {shape}.")
    return values
