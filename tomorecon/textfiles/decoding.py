"""Turning a file's bytes into text, whatever its encoding and line ends."""

import codecs
import os
import re
from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.machine.memory import require_memory

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


def decode(data: bytes) -> str | None:
    """Return `data` as text with ``\\n`` line ends, or None if it is binary."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, the zero bytes beside the first ASCII characters give the wide encodings away.
        zeros = tuple(byte == 0 for byte in data[:4])
        wide = {(0, 1, 1, 1): "32-le", (1, 1, 1, 0): "32-be", (0, 1, 0, 1): "16-le", (1, 0, 1, 0): "16-be"}
        encoding = "utf-" + wide.get(zeros, "8")  # type: ignore[arg-type]
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on digits and separators, so a wrong one can only misspell a title.
        text = data.decode("cp1252" if encoding.startswith("utf-8") else encoding, errors="replace")
    if _CONTROL.search(text):
        return None
    return _INVISIBLE.sub("", re.sub(r"\r*\n|\r", "\n", text))


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, from UTF-8, UTF-16, UTF-32 or a legacy code page, with ``\\n`` line ends."""
    try:
        require_memory(30 * Path(path).stat().st_size, f"Reading {path} as text", "Use a binary format.")
        text = decode(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if text is None:
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text
