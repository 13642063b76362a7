"""What a run has found wrong with a scan, as data. The sentence is made last, and no code reads it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import Any, Self

from tomorecon.reporting.decisions import python_values
from tomorecon.settings.values import flag


@dataclass(frozen=True)
class Finding:
    """Each kind is declared once, in the modules beside this one, and `given` fills in a copy.

    The `wording` is a format string. It may name the `figures`, and ``{remedy}`` spells the `remedy` as flags.
    """

    kind: str
    wording: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    remedy: Mapping[str, Any] = field(default_factory=dict)  # options of `reconstruct` that were tried, and helped
    phrases: Mapping[str, str] = field(default_factory=dict)  # parts of the wording, which may name figures too

    def variant(self, **phrases: str) -> Self:
        """Return this kind of finding for one of its several causes."""
        return replace(self, phrases=phrases)

    def given(self, remedy: Mapping[str, Any] | None = None, **figures: Any) -> Self:
        """Return this kind of finding with its figures, and with the options that correct it if any are known."""
        return replace(self, figures=python_values(figures), remedy=python_values(remedy or {}))

    def with_figures(self, **figures: Any) -> Self:
        """Return this finding with further figures."""
        return replace(self, figures={**self.figures, **python_values(figures)})

    def figures_and_phrases(self) -> dict[str, Any]:
        """Return all that the wording may name."""
        return {**self.figures, **{name: phrase.format(**self.figures) for name, phrase in self.phrases.items()}}

    def __str__(self) -> str:
        return self.wording.format(remedy=as_flags(self.remedy), **self.figures_and_phrases())

    def describe(self) -> dict[str, Any]:
        """Return its entry in a record."""
        figures = self.figures_and_phrases()
        return {"kind": self.kind, "figures": figures, "remedy": dict(self.remedy), "message": str(self)}

    @classmethod
    def restore(cls, entry: Mapping[str, Any]) -> Self:
        """Return the finding that `describe` gave `entry` for, in the words that it had then."""
        return cls(
            entry["kind"], entry["message"].replace("{", "{{").replace("}", "}}"), entry["figures"], entry["remedy"]
        )


def as_flags(remedy: Mapping[str, Any]) -> str:
    """Write options as the command line takes them."""
    return " ".join(starmap(_spelt, remedy.items()))


def _spelt(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag(name) if value else f"without {flag(name)}"
    return f"{flag(name)} {value:g}" if isinstance(value, float) else f"{flag(name)} {value}"
