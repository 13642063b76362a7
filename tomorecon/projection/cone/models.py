"""Which kernel serves which product of a cone beam."""

import numpy as np

from tomorecon.errors import InputError
from tomorecon.geometry.cone import Cone
from tomorecon.projection.cone.joseph import JosephProjector
from tomorecon.projection.cone.orbit import describe_orbit
from tomorecon.projection.cone.tracing import Tracer


def check_cone_model(model: str) -> None:
    """Refuse the models that need parallel rays."""
    if model in ("strip", "fourier"):
        raise InputError(f"The model {model} needs a parallel beam. For a cone beam, use 'linear' or 'line'.")


class ConeKernels:
    """The `tracer` can do everything. `for_product` gives something faster where it can."""

    def __init__(self, cone: Cone, model: str, threads: int) -> None:
        check_cone_model(model)
        self._orbit = orbit = describe_orbit(cone)
        self.tracer = Tracer(orbit, model == "line", threads)
        self._fast = JosephProjector(orbit, threads) if model == "linear" else None

    def for_product(self, dtype: np.dtype, power: int) -> JosephProjector | Tracer:
        """Return the kernel for the entries to this `power`."""
        suits = dtype == np.float32 and (power == 1 or not self._orbit.lean)
        return self._fast if self._fast and suits else self.tracer
