"""How close an image is to the truth."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from skimage.metrics import structural_similarity

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.usercode.calling import UserCodeError, name_of, running_user_code

# What the rows of a study or a comparison say of each run.
OUR_COLUMNS = frozenset(
    {"name", "label", "method", "relaxation", "constraint", "runs", "diverged", "success", "judged_on"}
    | {"error", "held_out_error", "psnr", "ssim", "views_used", "views_held_out", "auto_error", "auto_iteration"}
    | {"best_error", "best_iteration", "best_within", "iterations", "max_iterations", "stop_reason", "seconds"}
)


def relative_error(values: Array, truth: Array) -> float:
    """Return ``‖values - truth‖ / ‖truth‖``, or the plain distance if the truth is zero."""
    return error_against(truth)(values)


def error_against(truth: Array) -> Callable[[Array], float]:
    """Return `relative_error` for one truth, which is quicker for many images. They may be flat."""
    flat = np.asarray(truth, float).ravel()
    size = math.sqrt(flat @ flat) or 1.0

    def error_of(values: Array) -> float:
        difference = values.ravel() - flat
        return math.sqrt(difference @ difference) / size

    return error_of


def image_metrics(image: Array, truth: Array) -> dict[str, float | None]:
    """Return the PSNR in dB and the SSIM, over the truth's range of values."""
    image = image.astype(float).squeeze()
    truth = truth.astype(float, copy=False).squeeze()
    span = float(np.ptp(truth)) or 1.0
    window = min(7, min(truth.shape, default=1) - 1 | 1)
    with np.errstate(divide="ignore"):  # a perfect image has an infinite PSNR
        psnr = float(10 * np.log10(span**2 / np.mean((image - truth) ** 2)))
    ssim = float(structural_similarity(truth, image, data_range=span, win_size=window)) if window >= 3 else None
    return {"psnr": psnr, "ssim": ssim}


def own_metrics(given: Any, taken: Collection[str]) -> dict[str, Callable[..., Any]]:
    """Return the user's metrics by name, from a mapping, a list or one function. Other columns have `taken` names."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        named = list(given.items())
    else:
        functions = given if isinstance(given, list | tuple) else [given]
        named = [(name_of(function), function) for function in functions]
    used = {*OUR_COLUMNS, *taken}
    for name, function in named:
        if not callable(function):
            raise InputError(
                f"A metric must be a function f(x, truth), not {function!r}. To name one, give --import FILE.py."
            )
        if not isinstance(name, str) or name in used or name.endswith("_curve"):
            raise InputError(f"A metric cannot be called {name!r}, since the tables use that name. Choose another.")
        used.add(name)
    return dict(named)


def measure_own(name: str, function: Callable[..., Any], image: Array, truth: Array | None) -> float | None:
    """Return a user's metric of an image. It gets copies, so it cannot spoil the runs that follow."""
    with running_user_code(f"The metric {name}"):
        value = np.asarray(function(image.copy(), None if truth is None else truth.copy()))
    if value.size != 1 or value.dtype.kind not in "biuf":
        shown = repr(value.item()) if value.size == 1 else f"an array of shape {value.shape}"
        raise UserCodeError(f"The metric {name} must return one number, not {shown}.")
    return None if np.isnan(value) else float(value.item())
