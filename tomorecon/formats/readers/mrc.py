"""MRC tilt series, with their angles from a .tlt or .rawtlt file, the extended header or a .mdoc."""

import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.warning import quiet_library
from tomorecon.formats.contents import Angles, Contents, pixel_width
from tomorecon.formats.frames import BY_PROJECTION, Axes
from tomorecon.formats.inference.angles import TILT_SUFFIXES, read_angle_text
from tomorecon.formats.inference.ownership import is_list_of
from tomorecon.formats.lazy_views import Permuted
from tomorecon.formats.readers.metadata.mrc import axis_angle, counted_from_zero, mdoc_tilts, unsigned
from tomorecon.formats.scanner_pose import ScannerPose
from tomorecon.formats.storage import InMemory, RawBytes, Stored, truncated
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.lengths import METRES

_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_HEADER_BYTES = 1024
_LARGEST_FEI_PIXEL = 1e-5  # in metres. Some old files hold micrometres, which would pass for a huge pixel
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # of each item that a section's flags can announce


def is_mrc(head: bytes) -> bool:
    """Look for the format's mark or, as old FEI files lack it, for a plausible size and mode."""
    if len(head) < _HEADER_BYTES:
        return False
    headers = (struct.unpack_from(order + "4i", head) for order in "<>")
    plausible = any(mode in _TYPES and min(size) > 0 and max(size) < 2**16 for *size, mode in headers)
    return b"\0" in head[:16] and (head[208:211] == b"MAP" or plausible)


def read(path: Path, dataset: str | None) -> Contents:
    """Read the header, whose sections are the tilts."""
    import mrcfile

    # mrcfile allocates the extended header unseen. The true byte order gives the smaller sizes.
    with path.open("rb") as stream:
        head = stream.read(_HEADER_BYTES)
    order = min("<>", key=lambda order: max(struct.unpack_from(order + "4I", head)))
    offset = _HEADER_BYTES + struct.unpack_from(order + "I", head, 92)[0]
    if offset > path.stat().st_size:
        raise truncated(path, offset)
    with (
        quiet_library(),  # permissive mode warns of each liberty that old files take
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header
        mode, shape = int(header.mode), (int(header.nz), int(header.ny), int(header.nx))
        if mode not in _TYPES or min(shape) < 1:
            raise InputError(f"{path} has MRC mode {mode} and shape {shape}. Save it in mode 0, 1, 2, 6 or 12.")
        data = unsigned(RawBytes(path, offset, shape, order + _TYPES[mode]), header, order)
        if bytes(header.label[0]).startswith(b"tomorecon: attenuation"):
            return Contents(data, record={"kind": "result"})  # which `load` refuses
        labels = b"\n".join(header.label).decode("latin-1")
        tilts, metres = _extended_header(file, order, shape[0])
    directions = [int(header.maps), int(header.mapr), int(header.mapc)]
    if sorted(directions) == [1, 2, 3] and directions != [3, 2, 1]:
        data = Permuted(data, [directions.index(direction) for direction in (3, 2, 1)])
        text = "{}, {} and {} are its sections, rows and columns".format(*("XYZ"[each - 1] for each in directions))
        data.note(Guess("MRC axes", f"put in the order Z, Y, X, since {text}", "--axes"))
    if tilts is not None and ((directions[0] in (1, 2) and isinstance(data, Permuted)) or np.all(tilts == tilts[0])):
        tilts = None  # they are not the sections' tilts, or were never filled in
    data = counted_from_zero(data)
    contents = Contents(
        data, guess_axes=partial(_tilt_axis, data), angles=lambda: _angles(path, tilts) or mdoc_tilts(path)
    )
    stated = axis_angle(path, labels)
    contents.headers = stated.files
    contents.guesses += stated.suspects
    if stated.degrees is not None:
        contents.pose = ScannerPose(tilts_deg=(stated.degrees,))
    if reason := stated.reason:
        contents.guess_axes = lambda: (BY_PROJECTION, reason)
    for axis, length, count in ((-1, header.cella.x, header.mx), (-2, header.cella.y, header.my)):
        if count > 0 and length != count:  # writers that know no size put 1 Å
            contents.pixel_widths[axis] = pixel_width(float(length) / int(count), "angstrom")
        if not contents.pixel_widths.get(axis) and metres[axis] < _LARGEST_FEI_PIXEL:
            contents.pixel_widths[axis] = pixel_width(metres[axis] / METRES["angstrom"], "angstrom")
    return contents


def _extended_header(file: Any, order: str, count: int) -> tuple[Array | None, tuple[float, float]]:
    """Return the tilts that FEI's software or SerialEM left there, and a pixel's height and width in metres, or 0."""
    if file.header.exttyp in (b"FEI1", b"FEI2"):
        if (sections := file.indexed_extended_header) is None:
            return None, (0, 0)
        height, width = (float(sections[f"Pixel size {axis}"][0]) for axis in "YX")
        return np.array(sections["Alpha tilt"][:count]), (height, width)
    extended = file.extended_header.tobytes()
    n_int, n_real = struct.unpack_from(order + "2h", file.header.tobytes(), 128)
    # Before there was an exttyp, SerialEM's header showed in flags whose items add up to a section's bytes.
    announced = sum(size for bit, size in enumerate(_SERIALEM_BYTES) if n_real >> bit & 1)
    unnamed = file.header.exttyp not in (b"AGAR", b"CCP4", b"MRCO") and 0 < n_real < 2 ** len(_SERIALEM_BYTES)
    serial = file.header.exttyp == b"SERI" or (unnamed and announced == n_int)
    if serial and n_real & 1 and 2 * count <= n_int * count <= len(extended):
        return np.ndarray(count, order + "i2", extended, strides=n_int) / 100, (0, 0)
    if (n_int, n_real) == (0, 32) and 128 * count <= len(extended):  # old FEI: 32 floats for each section
        floats = np.ndarray((count, 32), order + "f4", extended)
        return floats[:, 0], (float(floats[0, 11]),) * 2
    return None, (0, 0)


def _angles(path: Path, tilts: Array | None) -> Angles | None:
    """Prefer the list named most like the series (``a.tlt`` for ``a_ali.mrc``), and refined to raw tilts."""
    lists = [file for file in path.parent.iterdir() if file.suffix.lower() in TILT_SUFFIXES and is_list_of(file, path)]
    if lists:
        return read_angle_text(max(lists, key=lambda file: (len(file.stem), file.suffix.lower())), guessed=True)
    return None if tilts is None else Angles(InMemory(tilts, path), "degrees", "the extended header", True)


def _tilt_axis(data: Stored) -> tuple[Axes, str] | None:
    """Find the tilt axis: each slice across it keeps its mass from one tilt to the next."""
    if data.shape[0] < 3 or min(data.shape[1:]) < 4:
        return None
    row_sums, column_sums = [], []
    for tilt in np.unique(np.linspace(0, data.shape[0] - 1, 12).astype(int)):
        image = data.read((slice(tilt, tilt + 1), slice(None), slice(None)))[0]
        image = np.nan_to_num(image, posinf=0, neginf=0, copy=False)
        row_sums.append([image[:, half::2].mean(axis=1, dtype=float) for half in (0, 1)])
        column_sums.append([image[half::2].mean(axis=0, dtype=float) for half in (0, 1)])
    (rows, significant), (columns, _) = _variation(np.array(row_sums)), _variation(np.array(column_sums))
    if significant and columns < rows / 2:
        return ("angle", "ray", "slice"), "the columns keep their mass from tilt to tilt, so the axis is horizontal"
    if rows < columns / 2:
        return BY_PROJECTION, "the rows keep their mass from tilt to tilt, so the axis is vertical"
    return None


def _variation(profiles: Array) -> tuple[float, bool]:
    """Return how much profiles [tilt, half, position] vary beyond offset and gain, and if that beats noise.

    The two halves share the signal but not the noise, so the mean of their product holds only signal.
    """
    profiles = profiles - profiles.mean(axis=2, keepdims=True)
    mean = profiles.mean(axis=(0, 1))
    rest = profiles - (profiles @ mean)[..., None] * mean / (mean @ mean or 1.0)
    product = rest[:, 0] * rest[:, 1]
    return float(product.mean()), bool(product.mean() > 4 * np.mean(rest**2) / np.sqrt(product.size))
