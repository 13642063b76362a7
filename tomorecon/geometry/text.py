"""A geometry as text, to the last digit. Unlike a pickle, reading it runs no code."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from tomorecon.geometry.base import Geometry


def geometry_text(geometry: Geometry) -> str:
    """Return the text from which `geometry_from_text` makes an equal geometry."""
    state = json.dumps(vars(geometry), default=lambda array: {"array": array.tolist()})
    return f"{type(geometry).__qualname__} {state}"


def geometry_from_text(text: str) -> Geometry:
    """Return the geometry that `geometry_text` described."""
    name, _, state = text.partition(" ")
    kind = next(kind for kind in _kinds(Geometry) if kind.__qualname__ == name)
    geometry = object.__new__(kind)
    geometry.__setstate__({key: _restored(value) for key, value in json.loads(state).items()})
    return geometry


def _kinds(kind: type[Geometry]) -> Iterator[type[Geometry]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _kinds(subclass)


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"]) if np.ndim(value["array"]) else value["array"]
    return tuple(value) if isinstance(value, list) else value
