"""The table of input formats. A new format is one module and one row here."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.inference.angles import read_angle_text
from tomorecon.formats.inference.names import suffix_of
from tomorecon.formats.readers import bitmaps, delimited, matlab, mrc, npy, png, tiff
from tomorecon.formats.readers.binary import edf, fits, raw
from tomorecon.formats.readers.dicom import series as dicom
from tomorecon.formats.readers.dicom.header import is_dicom
from tomorecon.formats.readers.hdf5 import exchange, generic, nxtomo
from tomorecon.formats.readers.hdf5.datasets import is_hdf5
from tomorecon.formats.readers.lab import compound, nikon, skyscan, waygate, zeiss
from tomorecon.formats.storage import GZIP_SIGNATURE, reading


class Format(NamedTuple):
    """A format is chosen by a file's first bytes. Its reader may still pass, by returning None."""

    name: str
    recognises: Callable[[bytes], bool]
    read: Callable[[Path, str | None], Contents | None]
    suffixes: str = ""  # only to explain a mislabelled file
    has_datasets: bool = False


def _starts(*signatures: bytes) -> Callable[[bytes], bool]:
    return lambda head: head.startswith(signatures)


def _plain_or_gzipped(recognises: Callable[[bytes], bool]) -> Callable[[bytes], bool]:
    def test(head: bytes) -> bool:
        try:
            return recognises(head) or recognises(zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, 2**12))
        except zlib.error:
            return False

    return test


def _is_matlab_5(head: bytes) -> bool:
    # With a zero among the first bytes, SciPy would take the text there for the sizes of a version 4 file.
    return head[124:128] in (b"\0\1IM", b"\1\0MI") and 0 not in head[:4]


FORMATS = (
    Format("MATLAB 7.3", lambda head: head[:6] == b"MATLAB" and is_hdf5(head), matlab.read_v73, "", True),
    Format("Data Exchange", is_hdf5, exchange.read, "", True),
    Format("NXtomo", is_hdf5, nxtomo.read, "", True),
    Format("HDF5", is_hdf5, generic.read, ".h5 .hdf5 .hdf .nx .nxs", True),
    Format("MATLAB", _is_matlab_5, matlab.read_v5, ".mat", True),
    Format("NumPy", _starts(b"\x93NUMPY"), npy.read_npy, ".npy"),
    Format("NumPy archive", _starts(b"PK\3\4", b"PK\5\6"), npy.read_npz, ".npz", True),
    Format("TIFF", _starts(*tiff.SIGNATURES), tiff.read, ".tif .tiff"),
    Format(dicom.NAME, is_dicom, dicom.read, " ".join(dicom.SUFFIXES), True),
    Format("PNG", _starts(png.SIGNATURE), png.read, ".png"),
    Format("JPEG", bitmaps.is_jpeg, bitmaps.read, ".jpg .jpeg"),
    Format("BMP", bitmaps.is_bmp, bitmaps.read, ".bmp"),
    Format("FITS", _plain_or_gzipped(_starts(fits.SIGNATURE)), fits.read, " ".join(fits.SUFFIXES), True),
    Format("EDF", _plain_or_gzipped(edf.is_edf), edf.read, " ".join(edf.SUFFIXES)),
    Format("Zeiss", _starts(compound.SIGNATURE), zeiss.read, ".txrm .txm .xrm"),
    Format("MRC", mrc.is_mrc, mrc.read, ".mrc .mrcs .st .ali"),
    Format("Nikon", nikon.is_header, nikon.read, ".xtekct .xtekhelixct"),
    Format("SkyScan", skyscan.is_header, skyscan.read),
    Format("Waygate", waygate.is_header, waygate.read, ".pca"),
    Format("text", delimited.is_text, delimited.read),
)
_SUFFIXES = [suffix for entry in FORMATS for suffix in entry.suffixes.split()]
# A JPEG or BMP beside a scan is a preview far more often than another scan.
SCAN_SUFFIXES = (*(suffix for suffix in _SUFFIXES if suffix not in bitmaps.SUFFIXES), *raw.SUFFIXES)


def declares_format(path: Path) -> bool:
    """Tell whether a file is named like one of a format, and starts like one."""
    head = read_head(path)
    return any(suffix_of(path) in entry.suffixes.split() and entry.recognises(head) for entry in FORMATS)


def read_file(path: Path, dataset: str | None = None) -> tuple[str, Contents]:
    """Return the name of a file's format, and what the file holds."""
    head = read_head(path)
    claimed = next((entry.name for entry in FORMATS if suffix_of(path) in entry.suffixes.split()), None)
    named_raw = path.suffix.lower() in raw.SUFFIXES
    for entry in FORMATS:
        # Small raw numbers can pass for the header of an old MRC file, which has no mark.
        if not entry.recognises(head) or (named_raw and entry.name == "MRC" and head[208:211] != b"MAP"):
            continue
        if dataset is not None and not entry.has_datasets:
            raise InputError(f"{path} is a {entry.name} file, which holds one array. Leave out --dataset.")
        try:
            with reading(path):
                contents = entry.read(path, dataset)
        except InputError:
            if (claimed or named_raw) and entry.name == "text":
                break
            raise
        if contents is not None:
            return entry.name, contents
    if head.startswith(GZIP_SIGNATURE):
        raise InputError(f"{path} is gzipped, and only FITS and EDF files are read that way. Unpack it with gunzip.")
    if claimed:
        raise InputError(
            f"{path} is named like a file in {claimed} format, but does not start like one. "
            "It is mislabelled or damaged; copy or export it again."
        )
    names = ", ".join(entry.name for entry in FORMATS)
    raise InputError(
        f"{path} is in no format that tomorecon reads. If it holds raw pixels, {raw.REMEDY}. "
        f"Otherwise convert it to one of: {names}."
    )


def read_angle_file(path: Path) -> Angles:
    """Read a list of angles from text or from a .npy file."""
    if delimited.is_text(read_head(path)):
        return read_angle_text(path)
    name, contents = read_file(path)
    if name != "NumPy":
        with reading(path):
            if (angles := contents.angles()) is not None:
                return angles._replace(guessed=False)
    return Angles(contents.data, None, path.name)


def read_head(path: Path) -> bytes:
    """Return the first bytes of a file, or say why it has none."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to {path.readlink()}, which is missing. Repair the link.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Name a file that holds the data.")
    with reading(path), path.open("rb") as file:
        head = file.read(2**16 + 8)
    if not head:
        raise InputError(f"{path} is empty. Copy or export it again.")
    return head
