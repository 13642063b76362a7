"""Rays that only graze the grid. A method that divides by their tiny norm magnifies their noise enormously."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_number
from tomorecon.errors.warning import warn
from tomorecon.solvers.engine.system import System
from tomorecon.solvers.result import Result

USUAL_SHARE = 0.05


def long_rays(lengths: Array, share: float) -> Array:
    """Say which rays are at least `share` of the longest."""
    if check_number("grazing", share, minimum=0) >= 1:
        raise InputError(f"--grazing must be below 1, not {share:g}.")
    return lengths >= share * lengths.max()


def without_grazing(system: System, share: float) -> System:
    """Return `system` with no weight for rays shorter than `share` of the longest."""
    if check_number("grazing", share, minimum=0) == 0 or (long := long_rays(system.operator.lengths(), share)).all():
        return system
    return system.with_weights(system.weighted(long.astype(system.dtype)))


def warn_of_grazing(system: System, result: Result) -> Result:
    """Warn if the few pixels that short rays meet hold a large part of `result`, and return it."""
    if result.stop_reason == "diverged":
        return result

    def corners() -> Array:
        short = system.weighted((~long_rays(system.operator.lengths(), USUAL_SHARE)).astype(system.dtype))
        return system.operator.adjoint(short) != 0 if short.any() else np.zeros((1, 1), bool)

    touched, x = system.remember("corners", None, corners), result.x.reshape(system.count, -1)
    if not 0 < touched.mean() < 0.25:
        return result
    for index, image in enumerate(x):
        met = image[touched[index % len(touched)]].astype(float)
        if met @ met > 0.05 * system.dots(x[index, None], x[index, None])[0]:
            rest = np.abs(image[~touched[index % len(touched)]])
            if np.abs(met).max() > 3 * rest.max():
                message = (
                    "A few rays that only graze the grid dominate x: their noise is magnified in its corners. "
                    f"Pass grazing={USUAL_SHARE} to leave them out."
                )
                warn(message, stacklevel=3)
                break
    return result
