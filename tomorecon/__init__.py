"""Fast iterative tomographic reconstruction on a CPU.

Names are imported on first use, so that the command line starts quickly and a script pays only for its needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tomorecon._version import __version__ as __version__

if TYPE_CHECKING:
    from tomorecon._api import *  # noqa: F403

_HOMES = {
    "errors": ["InputError", "TomoreconWarning"],
    "geometry": ["FanBeam", "ParallelBeam"],
    "projection.fbp": ["fbp"],
    "projection.matrix": ["system_matrix"],
    "projection.projector": ["Projector"],
    "solvers.art": ["art"],
    "solvers.bases": ["DCT", "Wavelet"],
    "solvers.cgls": ["cgls"],
    "solvers.constraints": ["Box", "NonNegative", "Support"],
    "solvers.iwgp": ["iwgp"],
    "solvers.mlem": ["mlem"],
    "solvers.os_sart": ["os_sart"],
    "solvers.result": ["Result"],
    "solvers.siht": ["siht"],
    "solvers.sirt": ["sirt"],
    "solvers.tv": ["tv"],
    "simulation.problems": ["Problem", "head_problem"],
    "formats.load": ["load"],
    "formats.scan": ["Scan"],
    "workflows.compare": ["compare"],
    "workflows.reconstruct": ["reconstruct"],
    "workflows.simulate": ["simulate"],
    "workflows.study": ["study"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'tomorecon' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"tomorecon.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
