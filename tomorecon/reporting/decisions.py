"""What a run has decided, as data. `wording.py` makes the sentences, and no code reads them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from tomorecon.reporting.guesses import Guess


class Source(StrEnum):
    """Where a value comes from."""

    USER = "user"
    FILE = "file"
    DATA = "data"
    DEFAULT = "default"


@dataclass(frozen=True)
class Decision:
    """One value that a run takes, and why.

    Attributes
    ----------
    name : str
        What was decided. If an option sets the same thing, it is that option's name.
    value
        As JSON can hold it.
    source : Source
    reason : str
        A short key that tells apart the ways in which a `name` is decided. With the name, it selects the wording.
    figures : mapping
        Anything else that the wording states.
    words : Guess, optional
        The wording, if a file's reader or an earlier run has fixed it.
    """

    name: str
    value: Any
    source: Source
    reason: str = ""
    figures: Mapping[str, Any] = field(default_factory=dict)
    words: Guess | None = None

    def describe(self) -> dict[str, Any]:
        """Return its entry in a record."""
        return {
            "name": self.name,
            "value": self.value,
            "source": str(self.source),
            "reason": self.reason,
            "figures": dict(self.figures),
        }

    @classmethod
    def restore(cls, entry: Mapping[str, Any], words: Guess) -> "Decision":
        """Return the decision that `describe` gave `entry` for, in the `words` that it had then."""
        return cls(entry["name"], entry["value"], Source(entry["source"]), entry["reason"], entry["figures"], words)


def decided(name: str, value: Any, source: Source, reason: str = "", **figures: Any) -> Decision:
    """Return a `Decision`. The value and the figures may be NumPy's numbers or arrays."""
    return Decision(name, _python_value(value), source, reason, python_values(figures))


def python_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn NumPy's numbers and arrays into Python's numbers and lists, which JSON can hold."""
    return {name: _python_value(value) for name, value in values.items()}


def _python_value(value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        return [_python_value(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
