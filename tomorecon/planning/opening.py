"""From an input and the options to a scan that holds its geometry."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.scan import Scan, cropped, geometry_of, overridden, with_geometry, with_vectors
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.rays import is_parallel
from tomorecon.planning.geometry_options import read_vectors, scan_geometry, vector_beam
from tomorecon.planning.units import in_one_unit
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.values import Options

_FEWEST_TURNS = 1.4  # a scan of one turn often goes a little further
_LARGEST_STEP = 30  # degrees. A golden-angle scan takes larger steps, and its turns mean nothing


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
    return _with_hint_of_frames(with_geometry(scan, scan_geometry(scan, asked)))


def _with_hint_of_frames(scan: Scan) -> Scan:
    """Say so if the stage went round and round in one plane, as it does for a time series."""
    geometry = geometry_of(scan)
    steps = np.diff(geometry.angles_deg)
    if len(steps) < 8 or not is_circular(geometry):
        return scan
    steps = (steps + 180) % 360 - 180  # a stage may count from zero in each turn
    step = abs(float(np.median(steps)))
    turns = step * geometry.n_angles / 360
    if turns < _FEWEST_TURNS or step > _LARGEST_STEP or np.mean(steps * np.median(steps) > 0) < 0.9:
        return scan
    half = f"{180 / step:.0f} in half a turn, and " if is_parallel(geometry) else ""
    text = f"one, although the views cover {turns:.3g} turns: {half}{360 / step:.0f} views in a turn"
    return replace(scan, guesses=(*scan.guesses, Guess("time frames", text, "--frames")))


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
