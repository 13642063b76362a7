"""From an input and the options to a scan that holds its geometry."""

import os
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.scan import Scan, cropped, overridden, with_geometry, with_vectors
from tomorecon.planning.geometry_options import read_vectors, scan_geometry, vector_beam
from tomorecon.planning.units import in_one_unit
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import Options


def open_scan(source: Any, settings: ScanSettings) -> Scan:
    """Return `source` as a scan: read with the options, cropped, and with its geometry."""
    return ready_scan(read_scan(source, settings), settings)


def read_scan(source: Any, settings: ScanSettings, **implied: Any) -> Scan:
    """Return `source` as `load` gives it, with the options of reading and any that are `implied`."""
    reading = settings.reading.changed() | settings.turning.changed() | implied
    if isinstance(reading.get("flat"), float):  # an air level, which the plan applies
        del reading["flat"]
        if reading.setdefault("input_kind", "counts") != "counts":
            raise InputError(f"--flat applies to counts, not to {reading['input_kind']}. Leave out one of them.")
    if isinstance(source, Scan) and reading:
        raise InputError(f"The scan is already open, so pass {', '.join(reading)} to load instead.")
    return source if isinstance(source, Scan) else load(source, **reading)


def ready_scan(scan: Scan, settings: ScanSettings) -> Scan:
    """Return a scan that has been read, with any table of vectors, cropped, and with its geometry."""
    if settings.geometry.vectors is not None:
        scan = _with_table(scan, settings)
    scan = overridden(scan, *settings.geometry.changed(), *settings.axis.changed())
    if isinstance(settings.reading.flat, float):
        scan = overridden(scan, "flat")
    scan = cropped(scan, settings.preparing.crop)
    scan, asked = in_one_unit(scan, settings.geometry)
    return with_geometry(scan, scan_geometry(scan, asked))


def files_named(*settings: Options) -> list[Path]:
    """Return the files that options name beside the scan, such as a mask. No output may replace them."""
    files = []
    for group in settings:
        for name, value in group.changed().items():
            if name in ("support", "vectors", "angles") and isinstance(value, str | os.PathLike):
                files.append(Path(value))
    return [file for file in files if os.access(file, os.F_OK)]


def _with_table(scan: Scan, settings: ScanSettings) -> Scan:
    table, cone = read_vectors(settings.geometry, [*settings.turning.changed(), *settings.axis.changed()])
    n_views = scan.shape[1]
    if len(table) != n_views:
        raise InputError(
            f"--vectors has {len(table)} lines, but the scan has {n_views} views, so view "
            f"{min(len(table), n_views)} (counted from 0) is the first without its match."
        )
    return with_vectors(scan, table, cone, vector_beam(table, cone, scan.shape[::2]).angles_deg)
