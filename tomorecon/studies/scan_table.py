"""A study's [scan] table: its scans opened, and the views that judge each of them."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomorecon.arrays import Array
from tomorecon.corrections.overview import sample_digest
from tomorecon.errors import InputError
from tomorecon.formats.scan import Scan
from tomorecon.planning.identity import by_content, scan_identity
from tomorecon.planning.opening import ready_scan
from tomorecon.settings.input_options import AngleOptions, ReadOptions
from tomorecon.settings.scan_options import PrepareOptions, ScanSettings
from tomorecon.settings.values import json_safe, number_or_other
from tomorecon.studies.subjects import held_out
from tomorecon.workflows.inputs import implied_options, read_input

_OPENING = {"input", *ReadOptions.declared(), *AngleOptions.declared()}


@dataclass(frozen=True, eq=False)
class Preparation:
    """One way to prepare one scan."""

    scan: Scan
    settings: ScanSettings
    held: Array  # which of the scan's views are held out
    digest: str  # of all the above, and of the data


def preparations(cases: Sequence[Mapping[str, Any]], folder: Path) -> list[Preparation]:
    """Return the preparation for each combination of the table. A scan is opened once for each way to read it."""
    opened: dict[tuple[int, ...], tuple[Scan, dict[str, Any], Array, Any]] = {}
    selections = {id(case.get("views")): PrepareOptions.pick(case).views for case in cases}.values()
    found = []
    for case in cases:
        own = {name: value for name, value in case.items() if name not in _OPENING and value is not None}
        opening = {name: value for name, value in case.items() if name in _OPENING}
        if (way := tuple(map(id, opening.values()))) not in opened:  # by identity, since they may be arrays
            located = {name: _locate(name, value, folder) for name, value in opening.items()}
            if (source := located.pop("input", None)) is None:
                raise InputError('[scan] needs the scan to study, as in input = "scan.h5".')
            implied = implied_options(source, None) | {key: item for key, item in located.items() if item is not None}
            reading = ScanSettings.pick(implied)
            scan = read_input(source, None, reading)
            data = scan_identity(scan, reading, sample_digest(scan))
            opened[way] = scan, implied, held_out(scan.shape[1], selections), data
        scan, implied, held, data = opened[way]
        settings = ScanSettings.pick(implied | own)
        options = {name: _content(name, value) for name, value in settings.changed().items() if name not in _OPENING}
        same = json.dumps([data, options], sort_keys=True).encode() + held.tobytes()
        found.append(Preparation(ready_scan(scan, settings), settings, held, hashlib.sha256(same).hexdigest()))
    return found


def _content(name: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        return by_content(value)
    if name == "vectors" and Path(value).is_file():
        return hashlib.sha256(Path(value).read_bytes()).hexdigest()
    return json_safe(value)


def _locate(name: str, value: Any, folder: Path) -> Any:
    if name not in ("input", "flat", "dark", "angles") or not isinstance(value, str | os.PathLike):
        return value
    level = name == "flat" and isinstance(number_or_other(name, value), float)
    span = name == "angles" and isinstance(value, str) and ":" in value and not (folder / value).is_file()
    return value if level or span else (folder / Path(value).expanduser()).absolute()
