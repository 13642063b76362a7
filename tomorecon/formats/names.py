"""What the name of a file or variable says about its role in a scan."""

import re
from collections.abc import Iterable

_ROLES = {
    "dark": r"dark(s|fields?|current)?|df|dc",
    "flat": r"(flat|white)(s|fields?)?|brightfields?|refs?|refhst|ob|openbeam|ff|i0",
    "angle": r"(rotation|tilt|proj)?ang(les?|s)?(deg|rad)?|thetas?|tilts?|rot|rotation|omega|phi",
    "image": r"phantom|truth|true|gt|recon(struction)?|mask|image|img|volume",
}


def words(name: str) -> set[str]:
    """Split ``darkField_02`` into ``{"dark", "field"}``."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return set(re.findall(r"\bi0\b|[a-z]+", re.sub(r"open[\W_]beam", "openbeam", name).replace("_", " ")))


def roles(name: str, ignore: Iterable[str] = ()) -> list[str]:
    """Return those of "dark", "flat", "angle" and "image" that `name` suggests, in that order."""
    found = words(name).difference(ignore)
    return [role for role, pattern in _ROLES.items() if any(re.fullmatch(pattern, word) for word in found)]


def natural_key(name: str) -> list[str | int]:
    """Sort ``p2`` before ``p10``."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
