"""A user's function as a method. Its signature declares what it takes."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.methods.method import SOLVER_KEYWORDS, Ending, Method
from tomorecon.methods.results import with_stop_reason
from tomorecon.projection.projector import Projector
from tomorecon.settings.method_options import SolverSettings
from tomorecon.solvers.engine.driver import Callback, Ticker
from tomorecon.solvers.engine.operators import as_operator
from tomorecon.solvers.result import History, Result
from tomorecon.usercode.calling import UserCodeError, checked_image, name_of, running_user_code

# Nothing is known of its memory. This allows for about eight arrays of float64 of each size.
_SCRATCH_COPIES = 16
_SLAB_COPIES = 3

# ``**options`` would swallow these without a sign, so they reach only a function that names them or `constraint`.
_NEVER_PASSED_UNNAMED = frozenset(
    {"method", "model", "metal", "support", "start", "nonneg", "box", "constraint", "materials"}
    | {"ray_weights", "denoise"}
)


def split_own_options(options: Mapping[str, Any], known: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the workflow's options, and those that go as they are to a function that is given as the method.

    The workflow has the `known` options. The function gets each option that its signature names, and with
    ``**options`` also those that only a method could use.
    """
    function = options.get("method")
    if not callable(function):
        return dict(options), {}
    named = own_parameters(function)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in _signature(function).parameters.values())
    of_methods = SolverSettings.declared()
    ours: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for name, value in options.items():
        if name in named and name in known and name not in of_methods and value is not None:
            raise InputError(
                f"{name} is an option of tomorecon and also a parameter of {name_of(function)}. "
                "Rename the parameter, or fix its value with functools.partial."
            )
        is_for_any_method = name not in known or (name in of_methods and name not in _NEVER_PASSED_UNNAMED)
        if name not in named and not (takes_any and is_for_any_method):
            ours[name] = value
        elif value is not None or name not in known:
            own[name] = value
    return ours, own


def own_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the parameters that are a function's own options: all but A, b and the solvers' keywords."""
    parameters = list(_signature(function).parameters.values())
    positional = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    return {
        each.name: each
        for each in parameters
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) and each not in positional[:2]
        if each.name not in SOLVER_KEYWORDS and each.name != "method"
    }


def own_method(function: Callable[..., Any], options: Mapping[str, Any]) -> Method:
    """Return the method for a user's function, once it is seen to accept its `options`."""
    name = name_of(function)
    signature = _signature(function)
    keywords = SOLVER_KEYWORDS.intersection(signature.parameters)
    try:
        signature.bind("A", "b", **{**dict.fromkeys(keywords), **options})
    except TypeError as error:
        raise InputError(f"The method {name} cannot be called as {name}(A, b, **options): {error}.") from None
    required = [keyword for keyword in keywords if signature.parameters[keyword].default is inspect.Parameter.empty]
    return Method(
        name=name,
        function=partial(_call_checked, function, dict.fromkeys(required)),
        ending=Ending.OWN,
        options={},
        keywords=keywords,
        takes_stacks=False,
        copies=_SLAB_COPIES,
        scratch=_SCRATCH_COPIES,
    )


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        raise InputError(
            f"The parameters of {name_of(function)} cannot be read. Wrap it in a Python function (A, b, **options)."
        ) from None


def _call_checked(
    function: Callable[..., Any], required: Mapping[str, None], projector: Any, sinogram: Array, /, **options: Any
) -> Result:
    """Call a user's function on one problem, and return a whole `Result` whatever it gives.

    The `projector` may be a problem's own matrix, whose images are vectors.
    """
    name = name_of(function)
    counter = _IterationCounter(options.get("callback"), name, _image_shape(projector))
    if "callback" in _signature(function).parameters:
        options["callback"] = counter
    with running_user_code(f"The method {name}"):
        returned = function(projector, sinogram.copy(), **{**required, **options})
    if isinstance(returned, Result):
        image = _checked_image(name, returned.x, projector)
        numbers = {key: value for key, value in returned.parameters.items() if np.ndim(value) == 0}
        result = replace(returned, x=image, parameters=numbers, record={})
        if len(result.history.residual) == result.iterations > 0:
            return result if np.isfinite(image).all() else with_stop_reason(result, "diverged")
        return _measured_result(image, projector, sinogram, result.iterations)
    return _measured_result(_checked_image(name, returned, projector), projector, sinogram, counter.count)


class _IterationCounter:
    """The callback that a user's function gets. It counts the calls, and passes them on."""

    def __init__(self, callback: Callback | None, name: str, shape: tuple[int, ...]) -> None:
        self.count = 0
        self._what = f"In its call of callback(k, x), the method {name}"
        self._shape = shape
        self._callback = callback

    def __call__(self, iteration: int, x: Array) -> object:
        self.count += 1
        if self._callback is None:
            return None
        # A function may count from 0, and may go on to change x in place.
        if isinstance(self._callback, Ticker):
            return self._callback(self.count, x)
        return self._callback(self.count, checked_image(self._what, x, self._shape).copy())


def _image_shape(projector: Any) -> tuple[int, ...]:
    return projector.geometry.shape if isinstance(projector, Projector) else (projector.shape[1],)


def _checked_image(name: str, returned: Any, projector: Any) -> Array:
    if returned is None or isinstance(returned, tuple):
        kind = "nothing" if returned is None else "a tuple"
        raise UserCodeError(f"The method {name} returned {kind}. It must return the image or a Result.")
    image = checked_image(f"The method {name}", returned, _image_shape(projector))
    with np.errstate(over="ignore"):  # an image that has diverged is reported as such
        return np.array(image, np.float32 if isinstance(projector, Projector) else np.float64)


def _measured_result(image: Array, projector: Any, sinogram: Array, iterations: int) -> Result:
    """Return the result for a bare image. Only the residual of its last iteration is known."""
    residuals = np.full(max(iterations, 1), np.nan)
    if not np.isfinite(image).all():
        reason = "diverged"
    else:
        reason = "iterations" if iterations else "direct"
        predicted = as_operator(projector).forward(image.reshape(1, -1))
        misfit = np.subtract(sinogram.ravel(), predicted[0], dtype=float)
        residuals[-1] = np.linalg.norm(misfit) / (np.linalg.norm(sinogram.astype(float)) or 1.0)
    return Result(
        x=image,
        iterations=len(residuals),
        stop_reason=reason,
        history=History(residuals),
        slice_iterations=(len(residuals),),
        slice_stop_reasons=(reason,),
    )
