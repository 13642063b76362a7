"""Finding the one scanner header that a folder stands for."""

import re
from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.formats.inference.names import listing, natural_order
from tomorecon.formats.readers.lab import compound, nikon, skyscan, waygate, zeiss
from tomorecon.formats.readers.lab.series import VIEW_SUFFIXES

_SURE_SUFFIXES = (".xtekct", ".xtekhelixct", ".txrm")  # only headers have these, so a damaged one is reported
_SUFFIXES = (*_SURE_SUFFIXES, ".log", ".pca")
# What the vendors' programs leave beside a scan's own header.
_BY_PRODUCT = re.compile(r"_rec\.log$|_drift\.txrm$", re.IGNORECASE)
_HEAD_BYTES = 2**14


def find_header(folder: Path) -> Path | None:
    """Return the header in `folder`, or None if it holds none."""
    files = [path for path in folder.iterdir() if path.suffix.lower() not in VIEW_SUFFIXES and path.name[0] != "."]
    # Files with other suffixes are tried only if none has a usual one, so that a backup is not a second scan.
    headers = [path for path in files if path.suffix.lower() in _SUFFIXES and _is_header(path)]
    headers = headers or [path for path in files if path.suffix.lower() not in _SUFFIXES and _is_header(path)]
    copies = {f"{path.stem}_recon.xtekct".lower() for path in headers}
    own = [path for path in headers if path.name.lower() not in copies and not _BY_PRODUCT.search(path.name)]
    headers = natural_order(own or headers)
    if len(headers) > 1:
        stacked = sum(bool(skyscan.PART.search(path.stem)) for path in headers) > 1
        what = "the parts of a stacked scan, which are reconstructed one by one" if stacked else "several scans"
        raise InputError(f"{folder} holds {what}. Name one: {listing(path.name for path in headers)}.")
    return headers[0] if headers else None


def _is_header(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        if path.suffix.lower() in _SURE_SUFFIXES:
            return True
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(compound.SIGNATURE):
            return zeiss.holds_views(path)
    except (OSError, InputError):  # a neighbour that is none of our business
        return False
    return nikon.is_header(head) or skyscan.is_header(head) or waygate.is_header(head)
