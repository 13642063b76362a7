"""What must be the same for a run to be resumed: the content of its input, its options, its masks and functions."""

import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan, given_geometry, stated_pose
from tomorecon.formats.scanner_pose import pose_of
from tomorecon.geometry.base import Geometry
from tomorecon.methods.request import Request
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import flag, json_safe
from tomorecon.usercode.calling import name_of
from tomorecon.usercode.fingerprints import fingerprint

UNKNOWN_CONTENT = "<function>"  # stands for a value whose content cannot be known


def scan_identity(scan: Scan, settings: ScanSettings, digest: str) -> dict[str, Any]:
    """Return the options that shape the line integrals and the grid, and a fingerprint of the input.

    Only options that differ from their default are listed, so a release that adds one can still resume.
    """
    # Files of flats, darks and angles may be named by another path; the fingerprint covers their content.
    options = {name: json_safe(value) for name, value in settings.changed().items() if not _names_a_file(name, value)}
    options["input_kind"] = scan.input_kind
    if geometry := given_geometry(scan):  # it came with the data, and no file's fingerprint covers it
        options["geometry"] = _geometry_identity(geometry)
    if (table := stated_pose(scan).vectors) is not None and "vectors" in options:
        options["vectors"] = f"a table with the digest {_digest_of(table)[:16]}"
    return {"options": options, "files": _files_digest(scan), "sample": digest}


def request_identity(request: Request) -> dict[str, Any]:
    """Return the method's options, with each mask, array and function known by its content."""
    given = request.given | dict(request.own_options)
    mask = request.support.mask if request.support else None
    if mask is not None:
        given["support"] = f"a mask with the digest {_digest_of(mask)[:16]}"
    return {name: by_content(value) for name, value in given.items()}


def unknown_contents(*identities: Mapping[str, Any]) -> list[str]:
    """Return the options whose content one of the `identities` could not know."""
    names = {name for each in identities for name, value in each["options"].items() if value == UNKNOWN_CONTENT}
    return sorted(names)


def check_same_run(then: Mapping[str, Any], now: Mapping[str, Any], what: str) -> None:
    """Raise an `InputError` that names the difference between the identities of two runs, if one is known."""
    remedy = "Use the same input and options, or give --overwrite instead of --resume to start again."
    for name in sorted({*then["options"], *now["options"]}):
        old = then["options"].get(name)
        new = now["options"].get(name)
        if old == new or (UNKNOWN_CONTENT in (old, new) and None not in (old, new)):
            continue
        if all(str(value).startswith("the function ") for value in (old, new)):
            raise InputError(
                f"Cannot resume {what}: {name} is not the same function. Its code, or a value that it uses, has "
                f"changed. {remedy}"
            )
        old, new = ("not given" if value is None else value for value in (old, new))
        raise InputError(f"Cannot resume {what}: {flag(name)} was {old}, and is now {new}. {remedy}")
    if then["sample"] != now["sample"]:
        raise InputError(f"Cannot resume {what}: the input's data, flats, darks or angles have changed. {remedy}")
    if then["files"] != now["files"]:
        raise InputError(f"Cannot resume {what}: an input file has changed in name, size or time. {remedy}")


def by_content(value: Any) -> Any:
    """Return a value as JSON can hold it, or else its kind and the digest of its content."""
    if _is_json(value):
        return json_safe(value)
    digest = fingerprint(value)
    if digest is None:
        return UNKNOWN_CONTENT
    if callable(value):
        return f"the function {name_of(value)} with the digest {digest}"
    return f"a {type(value).__name__} with the digest {digest}"


def _is_json(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_json, value))
    return value is None or isinstance(value, str | numbers.Real | slice)


def _geometry_identity(geometry: Geometry) -> str:
    """Return all of a geometry but its angles, which the sample's digest covers. Stored runs fix the form."""
    names = ("center", "ray_spacing", "pixel_size", "source_distance", "detector_distance")
    pose = pose_of(geometry)
    parts = [geometry.shape[-2:], *(getattr(geometry, name, None) for name in names)]
    parts += [pose.cone, pose.row_spacing, pose.centers, pose.center_rows, pose.tilts_deg, pose.depth, None]
    if pose.poses:
        parts.append(pose.poses)
    if pose.origin and any(pose.origin):
        parts.append(pose.origin)
    if pose.arc:
        parts.append("arc")
    if pose.vectors is not None:
        parts.append(_digest_of(pose.vectors))
    return repr(tuple(parts))


def _digest_of(array: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()


def _names_a_file(name: str, value: Any) -> bool:
    if name == "angles":
        return not isinstance(value, str) or ":" not in value
    return name in ("flat", "dark") and not isinstance(value, float)


def _files_digest(scan: Scan) -> str:
    digest = hashlib.sha256()
    for path in scan.files:
        status = path.stat()
        digest.update(ascii((path.name, status.st_size, status.st_mtime_ns)).encode())
    if not scan.files:  # an array in memory
        for row in range(scan.shape[0]):
            digest.update(scan.read(slice(row, row + 1)).data)
    return digest.hexdigest()
