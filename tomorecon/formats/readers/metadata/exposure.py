"""The exposure times and monitor readings that HDF5 files log for their frames."""

import re
from collections.abc import Iterable

import h5py
import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.readers.hdf5.datasets import Numbers, find, read_numbers, texts
from tomorecon.formats.scan import Doses

_DETECTOR, _FLATS = "measurement/instrument/detector/", "process/acquisition/flat_fields/"
_FLAT_TIMES = (_DETECTOR + "exposure_time_flat", _FLATS + "flat_exposure_time", _DETECTOR + "brightfield_exposure_time")
_PREFIXES = {"ms": 1e-3, "milli": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "micro": 1e-6, "ns": 1e-9, "min": 60.0}
_RATE = re.compile(r"[mnpuµμ]?a|.*amp.*|k?hz|cps|.*/ ?s(ec.*)?")


def exchange_doses(file: h5py.File, key: Array | None) -> Doses | None:
    """Return the exposure times of a Data Exchange file's views and flats."""
    views, flats = (_logged(file, names) for names in ([_DETECTOR + "exposure_time"], _FLAT_TIMES))
    if views is None:
        return None
    # The flats' own time stays in the file when it is switched off.
    switches = (find(file, group + "different_flat_exposure") for group in (_DETECTOR, _FLATS))
    same = any(text.lower() == "same" for item in switches if isinstance(item, h5py.Dataset) for text in texts(item))
    times = _seconds(views, flats)
    if key is not None and len(times) == len(key):
        return Doses(times[key == 0], times[key == 1], "exposure_time")
    if flats is None or same:
        return Doses(times, np.empty(0), "exposure_time")
    return Doses(times, _seconds(flats, views), f"exposure_time and {flats.name.rpartition('/')[2]}")


def nxtomo_doses(entry: h5py.Group, key: Array) -> Doses | None:
    """Return the doses by an NXtomo entry's monitor and ``count_time``, in each way that they can be read."""
    logs = [_logged(entry, [name]) for name in ("control/data", "instrument/detector/count_time")]
    monitor, time = (log if log and len(log.values) == len(key) else None for log in logs)
    readings = [(log.values, name) for log, name in ((monitor, "the monitor"), (time, "count_time")) if log]
    if monitor and time:
        product = monitor.values * time.values
        lit = np.isin(key, (0, 1)) & np.isfinite(product) & (monitor.values > 0) & (time.values > 0)
        if lit.any() and np.ptp(time.values[lit]) > 0:
            # By the standard the monitor counts for the whole exposure, but some beamlines log a current.
            counts, times = np.log(monitor.values[lit]), np.log(time.values[lit])
            rate = _RATE.fullmatch((monitor.unit or "").lower()) or counts.std() < (counts - times).std()
            readings.insert(0 if rate else 1, (product, "the monitor times count_time"))
    doses = [Doses(values[key == 0], values[key == 1], source) for values, source in readings]
    if monitor and time:
        doses = [_with_flats(each, doses[-1]) for each in doses]
    return doses[0]._replace(others=tuple(doses[1:])) if doses else None


def _with_flats(doses: Doses, times: Doses) -> Doses:
    """Give flats that the monitor missed the beam of the first views, for their own time."""
    logged = (doses.views > 0) & (times.views > 0)
    if np.any(doses.flats > 0) or not logged.any():
        return doses
    rates = doses.views[logged] / times.views[logged]
    return doses._replace(flats=np.median(rates[: max(3, len(rates) // 30)]) * times.flats)


def _logged(group: h5py.Group, names: Iterable[str]) -> Numbers | None:
    """Return the first log that is more than a placeholder."""
    logs = (read_numbers(group, name) for name in names)
    return next((log for log in logs if log and np.any(log.values > 0)), None)


def _seconds(times: Numbers, other: Numbers | None) -> Array:
    """Convert `times`. If they state no unit, it is that of the `other` times."""
    unit = (times.unit or (other and other.unit) or "s").lower()
    return times.values * next((scale for prefix, scale in _PREFIXES.items() if unit.startswith(prefix)), 1.0)
