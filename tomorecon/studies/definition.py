"""What a folder's record.json says of how it was made."""

import inspect
import json
import textwrap
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.planning.identity import by_content
from tomorecon.settings.study_options import FIGURE_FORMATS
from tomorecon.settings.values import json_safe
from tomorecon.studies.study_file import Study
from tomorecon.usercode.calling import name_of
from tomorecon.usercode.modules import is_library

_LONGEST_VECTOR = 10_000  # that is written out


def describe_definition(plan: Study) -> dict[str, Any]:
    """Return the study as it was given, and the source of the user's functions where Python still has it."""
    sources: dict[str, str] = {}
    definition = _described(plan.definition, sources)
    for variant in plan.variants:  # a file holds only the names of imported functions
        _described(variant.request.given | dict(variant.request.own_options), sources)
    _described(plan.metrics, sources)
    return {"definition": definition, "functions": sources}


def _described(value: Any, sources: dict[str, str]) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _described(item, sources) for name, item in value.items() if item is not None}
    if isinstance(value, range) or (isinstance(value, np.ndarray) and value.ndim <= 1):
        return np.asarray(value).tolist() if np.size(value) <= _LONGEST_VECTOR else by_content(value)
    if isinstance(value, list | tuple):
        return [_described(item, sources) for item in value]
    if isinstance(value, Path):
        return json_safe(value)
    content = by_content(value)
    if callable(value) and (source := _source_of(value)):
        sources[content if content.startswith("the function") else name_of(value)] = source
    elif type(value).__module__.startswith("tomorecon.") and type(value).__repr__ is not object.__repr__:
        return f"{value!r}, {content[content.find('with the digest') :]}"
    return content


def _source_of(function: Any) -> str | None:
    while isinstance(function, partial):
        function = function.func
    if is_library(getattr(function, "__module__", None)):
        return None
    try:
        return textwrap.dedent(inspect.getsource(function if inspect.isroutine(function) else type(function)))
    except (OSError, TypeError, SyntaxError):  # it was typed at a prompt
        return None


def recorded_files(folder: Path) -> list[str]:
    """Return the names of the files that an earlier study or comparison says it wrote into `folder`."""
    try:
        return [name for name in json.loads((folder / "record.json").read_bytes())["files"] if isinstance(name, str)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def remove_outdated(folder: Path, current: Collection[str]) -> None:
    """Remove the figures of an earlier run that this one does not draw again, since they would show old numbers."""
    stems = ("plot", "runs", "curves", "steps", "residuals", "phase", "images", "differences")
    figures = {f"{stem}.{suffix}" for stem in stems for suffix in FIGURE_FORMATS}
    for name in figures.intersection(recorded_files(folder)).difference(current):
        (folder / name).unlink(missing_ok=True)
