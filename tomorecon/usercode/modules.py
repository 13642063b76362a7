"""Telling the user's modules from installed libraries, and sending the user's along with a job."""

import pickle
import sys
import sysconfig
from pathlib import Path

from tomorecon.errors import InputError

_LIBRARY_FOLDERS = ("site-packages", "dist-packages")


def is_library(name: str | None) -> bool:
    """Say whether the module with this name is part of Python, of an installed package, or of tomorecon."""
    if name is None or name == "__main__":
        return False
    package = name.partition(".")[0]
    if package == "tomorecon":
        return True
    module = sys.modules.get(name) or sys.modules.get(package)
    if module is None:
        return False
    file = getattr(module, "__file__", None)
    if file is None:
        return package in sys.stdlib_module_names
    path = Path(file)
    return path.is_relative_to(sysconfig.get_path("stdlib")) or any(part in _LIBRARY_FOLDERS for part in path.parts)


def library_version(name: str) -> str:
    """Return the version of the package that holds a module, or nothing if it states none."""
    return str(getattr(sys.modules.get(name.partition(".")[0]), "__version__", ""))


def pickled_with_code(job: object) -> bytes:
    """Pickle `job` with the code of the user's functions, so that a worker needs no copy of the user's files."""
    import cloudpickle  # it comes with Dask

    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__dict__", {}).get("__file__") and module.__name__ == name
        if name not in registered and not is_library(name)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    except (TypeError, ValueError, pickle.PicklingError) as error:
        raise InputError(
            f"A function that you gave cannot be sent to the cluster's workers ({error}). "
            "Let it open files and devices itself, or run without a scheduler."
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
