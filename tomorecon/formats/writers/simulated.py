"""Writing a simulated scan so that it reads back unaided, with its whole geometry."""

import itertools
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np

from tomorecon._version import __version__
from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import check_integer, choose, unknown
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.record import FORMAT_VERSION, RECORD_KEY
from tomorecon.formats.scan import KINDS
from tomorecon.formats.scanner_pose import pose_of
from tomorecon.geometry.base import Geometry


class _Scan(NamedTuple):
    slabs: Iterator[Array]  # each [slice, angle, ray]
    shape: tuple[int, int, int]
    dtype: np.dtype
    angles_deg: Array
    extras: dict[str, Array]  # flats and darks as [frame, slice, ray], and the image
    record: dict[str, Any]

    def by_slice(self) -> dict[str, Any]:
        """Return the record for a file that holds one sinogram, or a stack of them."""
        skip = int(self.shape[0] == 1)
        return self.record | {"shape": list(self.shape[skip:]), "axes": ["slice", "angle", "ray"][skip:]}


def write_scan(
    path: str | os.PathLike[str],
    views: Array | Iterable[Array],
    geometry: Geometry,
    *,
    n_slices: int | None = None,
    input_kind: str = "line-integrals",
    flats: Array | None = None,
    darks: Array | None = None,
    unit: str | None = None,
    image: Array | None = None,
    settings: Mapping[str, Any] | None = None,
) -> tuple[Path, ...]:
    """Write a scan in the format of the suffix of `path`, replacing whatever is there.

    Parameters
    ----------
    path : path
        It ends in .h5 or .hdf5 (Data Exchange), .npz, .npy, .tif or .tiff.
    views : ndarray or iterable of ndarray
        ``[angle, ray]``, ``[slice, angle, ray]``, or such slabs in turn. They keep their number type.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
    n_slices : int, optional
        How many slices the slabs hold in all. An array needs none.
    input_kind : {"line-integrals", "counts", "transmission"}
    flats, darks : ndarray, shape (n_frames, n_slices, n_rays), optional
        Only HDF5 and .npz can hold them. Fewer axes are broadcast.
    unit : str, optional
        The unit of the geometry's lengths.
    image : ndarray, optional
        The true image. HDF5 and .npz store it, as ``simulation/image`` and ``image``, the others do not.
    settings : mapping, optional
        Anything that JSON can hold, stored in the record.

    Returns
    -------
    tuple of Path
        The files written: `path`, and for .npy the record beside it.
    """
    path = Path(path)
    write = choose("scan format", path.suffix.lower(), _WRITERS)
    if input_kind not in KINDS:
        raise unknown("input kind", input_kind, KINDS)
    if (flats is not None or darks is not None) and write not in (_write_exchange, _write_npz):
        raise InputError(f"A {path.suffix} file has no room for flats and darks. Write .h5 or .npz.")
    if isinstance(views, np.ndarray):
        n_slices = len(views) if views.ndim == 3 else 1
        views = [views]
    shape = (check_integer("n_slices", n_slices), geometry.n_angles, geometry.n_rays)
    slabs = _checked(views, shape)
    first = next(slabs)
    extras = {} if image is None else {"image": np.asarray(image)}
    for name, frames in (("flats", flats), ("darks", darks)):
        if frames is not None:
            extras[name] = np.broadcast_to(frames, (len(frames) if frames.ndim == 3 else 1, *shape[::2]))
    record = {
        "format_version": FORMAT_VERSION,
        "kind": "scan",
        "version": __version__,
        "input_kind": input_kind,
        "center": geometry.center,
        "ray_spacing": geometry.ray_spacing,
        "pixel_size": geometry.pixel_size,
        "size": max(geometry.shape[-2:]),
        "source_distance": getattr(geometry, "source_distance", None),
        "detector_distance": getattr(geometry, "detector_distance", None),
        "detector": getattr(geometry, "detector", None),
        "unit": unit,
        "settings": dict(settings or {}),
    }
    if (pose := pose_of(geometry)).depth:
        record |= {"beam": "cone" if pose.cone else "parallel", "depth": pose.depth, "origin": pose.origin}
        record |= {"row_spacing": pose.row_spacing, "center_row": pose.center_rows[0]}
        record |= {"tilt_deg": pose.tilts_deg[0], "pose": next(iter(pose.poses), None)}
        record["vectors"] = None if pose.vectors is None else pose.vectors.tolist()
    write(path, _Scan(itertools.chain([first], slabs), shape, first.dtype, geometry.angles_deg, extras, record))
    return (path, sidecar(path)) if write is _write_npy else (path,)


def _checked(views: Iterable[Array], shape: tuple[int, int, int]) -> Iterator[Array]:
    count = 0
    for slab in views:
        slab = slab[None] if slab.ndim == 2 else slab
        count += len(slab)
        if slab.shape[1:] != shape[1:] or count > shape[0]:
            raise InputError(f"Views of shape {slab.shape} do not fit a scan of shape {shape}.")
        yield slab
    if count < shape[0]:
        raise InputError(f"The views hold {count} slices, but n_slices is {shape[0]}.")


def _write_exchange(path: Path, scan: _Scan) -> None:
    n_slices, n_angles, n_rays = scan.shape
    with h5py.File(path, "w") as file:
        file["implements"] = "exchange"
        data = file.create_dataset("exchange/data", (n_angles, n_slices, n_rays), scan.dtype)
        data.attrs["axes"] = "theta:y:x"
        file.attrs[RECORD_KEY] = json.dumps(scan.record | {"shape": data.shape})
        file.create_dataset("exchange/theta", data=scan.angles_deg).attrs["units"] = "degrees"
        places = {"flats": "exchange/data_white", "darks": "exchange/data_dark", "image": "simulation/image"}
        for name, values in scan.extras.items():
            file[places[name]] = values
        start = 0
        for slab in scan.slabs:
            data[:, start : start + len(slab)] = slab.transpose(1, 0, 2)
            start += len(slab)


def _write_npz(path: Path, scan: _Scan) -> None:
    arrays = {"angles_deg": scan.angles_deg, RECORD_KEY: np.array(json.dumps(scan.by_slice())), **scan.extras}
    for name in ("flats", "darks"):
        if name in arrays:  # in the order of the views
            frames = arrays[name].transpose(1, 0, 2)
            arrays[name] = frames[0] if scan.shape[0] == 1 else frames
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("sinogram.npy", "w", force_zip64=True) as file:
            _stream_array(file, scan)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)


def _write_npy(path: Path, scan: _Scan) -> None:
    with path.open("wb") as file:
        _stream_array(file, scan)
    record = scan.by_slice() | {"angles_deg": scan.angles_deg.tolist()}
    sidecar(path).write_text(json.dumps(record) + "\n", encoding="utf-8", newline="\n")


def _stream_array(file: IO[bytes], scan: _Scan) -> None:
    header = {"descr": scan.dtype.str, "fortran_order": False, "shape": tuple(scan.by_slice()["shape"])}
    np.lib.format.write_array_header_1_0(file, header)
    for slab in scan.slabs:
        file.write(np.ascontiguousarray(slab, scan.dtype).data.cast("B"))


def _write_tiff(path: Path, scan: _Scan) -> None:
    import tifffile

    record = scan.by_slice() | {"angles_deg": scan.angles_deg.tolist()}
    tifffile.imwrite(
        path,
        (sinogram.astype(scan.dtype, copy=False) for slab in scan.slabs for sinogram in slab),
        shape=tuple(record["shape"]),
        dtype=scan.dtype,
        bigtiff=math.prod(scan.shape) * scan.dtype.itemsize > 2**32 - 2**26,
        photometric="minisblack",
        metadata={RECORD_KEY: record},
    )


_WRITERS = {
    ".h5": _write_exchange,
    ".hdf5": _write_exchange,
    ".npz": _write_npz,
    ".npy": _write_npy,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
}
