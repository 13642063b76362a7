"""The text headers of scanners: ``key=value`` lines under ``[section]`` lines."""

from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.textfiles.decoding import decode, read_text
from tomorecon.textfiles.numerals import parse_number
from tomorecon.textfiles.sections import parse_sections, plain_name

_EXTREME = 1e9  # beyond any scanner, yet products of such numbers stay finite


def holds(head: bytes, section: str, *keys: str) -> bool:
    """Tell whether a file's first bytes hold `section`, with one of `keys` if any are given."""
    found = parse_sections(decode(head) or "").get(plain_name(section))
    return found is not None and (not keys or any(plain_name(key) in found for key in keys))


class Section:
    """One section of a header. Names ignore case and padding, and an empty value counts as none."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self.keys = parse_sections(read_text(path)).get(plain_name(name), {})

    def text(self, key: str, default: str = "") -> str:
        """Return a value as it is written."""
        return self.keys.get(plain_name(key), default)

    def number(self, key: str, default: float | None = None) -> float:
        """Return a number. Without a `default` it must be there."""
        if not self.text(key) and default is not None:
            return default
        value = parse_number(self.text(key))
        if value is None or not abs(value) < _EXTREME:
            raise self.fault(key, "a number")
        return value

    def length(self, key: str, default: float | None = None) -> float:
        """Return a number above zero."""
        if (value := self.number(key, default)) < 1 / _EXTREME:
            raise self.fault(key, "a length above 0")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        """Return a whole number above zero."""
        if (value := self.number(key, default)) < 1 or value % 1:
            raise self.fault(key, "a whole number above 0")
        return int(value)

    def distances(self, to_axis: str, to_detector: str) -> tuple[float, float]:
        """Return how far the axis and the detector are from the source."""
        source, detector = self.length(to_axis), self.length(to_detector)
        if detector <= source:
            raise self.fault(to_detector, f"more than {to_axis}={source:g}, as the detector lies behind the axis")
        return source, detector

    def fault(self, key: str, expected: str) -> InputError:
        """Return the error for a value that cannot be used."""
        found = f"{key}={self.text(key)[:40]}" if self.text(key) else f"no {key}"
        return InputError(
            f"{self.path} has {found} under [{self.name}], but it must be {expected}. "
            "Correct that line, or copy the file again."
        )
