"""Writers of small scans in the formats of laboratory scanners."""

import itertools
import math
import struct

import numpy as np
import tifffile

FRAMES = np.random.default_rng(0).integers(1, 50000, (4, 9, 11), dtype=np.uint16)
LARGE = np.random.default_rng(1).integers(1, 50000, (4, 41, 51), dtype=np.uint16)  # too large for OLE's mini stream
TURN = np.arange(4) * 90.0

NIKON = """[XTekCT]
Name=rod
InputSeparator=_
InputFolderName=
SrcToObject=50
SrcToDetector=200
DetectorPixelsX=11
DetectorPixelsY=9
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.25
Projections=4
InitialAngle=10
AngularStep=90
WhiteLevel=60000
Units=mm
"""
SKYSCAN = """[System]
Scanner=SkyScan
[Acquisition]
Filename Prefix=rod2
Number Of Files=   4
Number of Rows= 9
Number of Columns= 11
Image Pixel Size (um)=50
Object to Source (mm)=50
Camera to Source (mm)=200
Rotation Step (deg)=90
Rotation Direction=CC
Reference Intensity=60000
"""
WAYGATE = """[General]
SystemName=µCT
[Geometry]
FDD=200
FOD=50
VoxelSizeX=0.05
VoxelSizeY=0.05
cx=5
cy=4
[CT]
NumberImages=4
RotationSector=360
[CalibValue]
NumberImages=18
[Image]
DimX=11
DimY=9
FreeRay=60000
"""


def text_scan(header, text, pattern, first, frames, changes):
    """Write a header and its views. Each of `changes` replaces a line, or is added if it names its section."""
    for change in changes:
        key = change.split("=")[0] + "="
        lines = [change if line.startswith(key) else line for line in text.split("\n")]
        text = text + change + "\n" if change.startswith("[") or change not in lines else "\n".join(lines)
    header.parent.mkdir(exist_ok=True)
    header.write_text(text, encoding="latin-1", newline="\r\n")
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(header.parent / pattern.format(number), frame)
    return header


def nikon(folder, *changes, frames=FRAMES):
    return text_scan(folder / "rod.xtekct", NIKON, "rod_{:04}.tif", 1, frames, changes)


def skyscan(folder, *changes, frames=FRAMES):
    return text_scan(folder / "rod2.log", SKYSCAN, "rod2{:04}.tif", 0, frames, changes)


def waygate(folder, *changes, frames=FRAMES):
    return text_scan(folder / "rod.pca", WAYGATE, "rod{:05}.tif", 1, frames, changes)


def compound(streams, sector=512):
    """Return an OLE2 file. Every third sector is left free, so that long streams lie in pieces."""
    free, end = 0xFFFFFFFF, 0xFFFFFFFE
    sectors, fat, mini, mini_fat = [], [], b"", []

    def store(data):
        places = []
        for start in range(0, len(data), sector):
            if len(sectors) % 3 == 2:
                sectors.append(b"\xee" * sector)
            places.append(len(sectors))
            sectors.append(data[start : start + sector].ljust(sector, b"\0"))
        fat.extend([free] * (len(sectors) - len(fat)))
        for place, following in itertools.pairwise([*places, end]):
            fat[place] = following
        return places[0] if places else end

    entries = {"": {"name": "Root Entry", "kind": 5, "right": free, "child": free}}
    for name, data in streams.items():
        folder, leaf = name.split("/")
        for key, parent, own, kind in (folder, "", folder, 1), (name, folder, leaf, 2):
            if key not in entries:
                entries[key] = {"name": own, "kind": kind, "right": entries[parent]["child"], "child": free}
                entries[parent]["child"] = len(entries) - 1
        if len(data) >= 4096:
            entries[name] |= {"start": store(data), "size": len(data)}
        else:
            entries[name] |= {"start": len(mini_fat), "size": len(data)}
            count = math.ceil(len(data) / 64)
            mini_fat += [*range(len(mini_fat) + 1, len(mini_fat) + count), end]
            mini += data.ljust(64 * count, b"\0")
    entries[""] |= {"start": store(mini), "size": len(mini)}
    mini_start = store(np.array(mini_fat, "<u4").tobytes())
    directory = b""
    for entry in entries.values():
        name = entry["name"].encode("utf-16-le")
        links = free, entry["right"], entry["child"], entry.get("start", 0), entry.get("size", 0)
        directory += struct.pack("<64sHBB3I36xIQ", name, len(name) + 2, entry["kind"], 1, *links)
    directory_start = store(directory)
    n_fat = math.ceil(len(fat) / (sector // 4 - 1))
    table = np.array(fat + [0xFFFFFFFD] * n_fat, "<u4").tobytes().ljust(n_fat * sector, b"\xff")
    # The header lists 109 sectors of the table, and one more sector lists the rest.
    listed, more = np.arange(len(fat), len(fat) + n_fat, dtype="<u4").tobytes(), n_fat > 109
    table += listed[436:].ljust(sector - 4, b"\xff") + struct.pack("<I", end) if more else b""
    head = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x8I",
        *(0x3E, 3 if sector == 512 else 4, 0xFFFE, sector.bit_length() - 1, 6),
        *(n_fat, directory_start, 0, 4096, mini_start, math.ceil(4 * len(mini_fat) / sector)),
        *(len(fat) + n_fat if more else end, more),
    )
    head += listed[:436]
    return head.ljust(512, b"\xff").ljust(sector, b"\0") + b"".join(sectors) + table


def zeiss(folder, changes=(), frames=FRAMES, sector=512):
    count, rows, columns = frames.shape
    info = {"NoOfImages": count, "ImageWidth": columns, "ImageHeight": rows, "AcquisitionMode": 0, "XrayGeometry": 1}
    info |= {"DataType": 5 if frames.dtype == "u2" else 10, "PixelSize": 50.0, "Angles": np.arange(count) * 360 / count}
    info |= {"StoRADistance": [-50.0] * count, "DtoRADistance": [150.0] * count}
    streams = info | {"ReferenceData/Image": np.full((rows, columns), 60000.0), "ReferenceData/DataType": 10}
    streams |= {f"ImageData{k // 100 + 1}/Image{k + 1}": frame for k, frame in enumerate(frames)} | dict(changes)
    types = {"f": "<f4", "i": "<i4", "u": "<u2"}
    packed = {
        name if "/" in name else f"ImageInfo/{name}": np.asarray(value, types[np.asarray(value).dtype.kind]).tobytes()
        for name, value in streams.items()
        if value is not None
    }
    folder.mkdir(exist_ok=True)
    (folder / "rod.txrm").write_bytes(compound(packed, sector))
    return folder / "rod.txrm"


def said(scan, kind=object):
    return "\n".join(str(guess) for guess in scan.guesses if isinstance(guess, kind))
