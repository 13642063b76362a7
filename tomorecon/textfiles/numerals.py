"""The ways in which people and programs spell a number."""

import re

_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|[.,]\d+|\d+,\d+))(?:[edq]([+-]?\d+)|((?<=\d{4})[+-]\d{3}))?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def parse_number(cell: str) -> float | None:
    """Return the number in `cell`, or None.

    It takes a decimal point or comma, a Unicode minus, Fortran's exponents (``1.5D-3``), a degree sign,
    ``nan``, ``inf``, and digit groups that cannot be a fraction (``1,234.5``, but ``1,234`` is 1.234).
    """
    if "_" not in cell:  # Python's own digit groups are nobody else's
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.translate(_SIGNS).strip().removesuffix("°").strip().lower()
    if match := _NUMBER.fullmatch(text):
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if match := _GROUPED.fullmatch(text):
        return float(text.replace(match[1], "").replace(",", "."))
    return float(text) if re.fullmatch(r"[+-]?(nan|inf|infinity)", text) else None
