"""A method on a matrix or an operator that has no geometry. Nothing wraps it, and its defaults are the library's."""

import math
from typing import Any

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.warning import muted
from tomorecon.methods.bounds import constraint_of
from tomorecon.methods.method import Ending
from tomorecon.methods.request import Request
from tomorecon.methods.solve import function_arguments
from tomorecon.methods.solver import Solver, default_options
from tomorecon.settings.values import flag
from tomorecon.solvers.engine.driver import Callback
from tomorecon.solvers.result import Result
from tomorecon.usercode.calling import blaming_user_code

_NO_GEOMETRY = "needs a geometry, but the problem has only a matrix."


def matrix_solver(request: Request, shape: tuple[int, ...]) -> Solver:
    """Return the solver for a matrix whose unknowns have this `shape`."""
    given = request.given
    method = request.candidates[-1]
    if method.is_direct or method.is_discrete or method.halo:
        raise InputError(f"The method {method.name} {_NO_GEOMETRY}")
    for name in ("model", "metal", "denoise", "ray_weights"):
        if name in given and not (name == "ray_weights" and str(given[name]) == "none"):
            raise InputError(f"{flag(name)} {_NO_GEOMETRY}")
    if given.get("start") == "fbp":
        raise InputError(f"--start fbp {_NO_GEOMETRY}")
    if support := request.support:
        if support.mask is None:
            raise InputError(f"--support {support.shape} {_NO_GEOMETRY} Give a mask.")
        if "constraint" not in method.keywords:
            raise InputError(f"On a matrix, the method {method.name} cannot honour --support.")
        if support.mask.shape not in (shape, (math.prod(shape),)):
            raise InputError(f"The mask of --support has shape {support.mask.shape}, but must have {shape}.")
    options = default_options(request, method)
    options.pop("grazing", None)  # a short row of a general matrix is as good as any
    options |= {name: value for name, value in given.items() if name in method.options}
    options |= request.own_options
    if method.takes_shape and len(shape) == 2:
        options["shape"] = shape
    return Solver(request=request, method=method, options=options, model="", start="zero", support=support, metal=None)


def solve_on_matrix(solver: Solver, matrix: Any, data: Array, callback: Callback | None = None) -> Result:
    """Solve ``matrix @ x = data``. The result's x is a vector."""
    method = solver.method
    is_own = method.ending is Ending.OWN
    inside = None if solver.support is None or solver.support.mask is None else solver.support.mask.ravel()
    keywords = {"constraint": constraint_of(solver.request.given, inside, is_own), "callback": callback}
    keywords = {name: value for name, value in keywords.items() if name in method.keywords and value is not None}
    with muted("divergence"), blaming_user_code():
        # The rows of a sinogram tell our solvers which rays form a view.
        return method.function(matrix, data.ravel() if is_own else data, **function_arguments(solver) | keywords)
