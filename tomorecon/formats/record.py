"""The JSON record that tomorecon stores with everything it writes."""

import json
import os
from collections.abc import Mapping
from typing import Any

from tomorecon.errors import InputError

FORMAT_VERSION = 4
RECORD_KEY = "tomorecon"  # the record's name inside an HDF5, .npz or TIFF file


def check_format_version(record: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Raise `InputError` unless this release can read `record`, which came from `path`."""
    version = record.get("format_version")
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"The record in {path} has no valid format_version. Write the file again.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release of tomorecon reads up to "
            f"{FORMAT_VERSION}. Upgrade tomorecon."
        )


def parse_record(text: str | bytes, path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the record in the JSON `text`, with its version checked."""
    try:
        record = json.loads(text)
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise InputError(f"The record in {path} is not a JSON object. Write the file again.")
    check_format_version(record, path)
    return record
