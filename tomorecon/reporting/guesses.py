"""A decision in words, as users and the record get it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Guess:
    """Something that was assumed, and the option that overrides it."""

    what: str  # "angles"
    value: str  # "0° to 180°, evenly spaced, because the file holds none"
    option: str  # "--angles"

    def __str__(self) -> str:
        return f"{self.what}: {self.value} (override with {self.option})"


class Suspect(Guess):
    """A guess that the input itself speaks against. The workflows turn it into a warning."""
