"""An unfinished volume on disk: the folder ``OUT.partial``, from which a run can be resumed.

=================  ==========================================================================
``run.json``       what the run is: its input, settings, decisions and the volume's layout
``volume.part``    the output file under another name, with room for every slice
``header.bin``     that file's first bytes, from which a half-finished last step is undone
``slabs.jsonl``    a line for each slab, added only once its images are safely on disk
=================  ==========================================================================
"""

import json
import math
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.record import parse_record
from tomorecon.formats.writers.preview import SHIFTS_TAG, preview_path, write_preview
from tomorecon.formats.writers.volumes import PIXEL, volume_format
from tomorecon.running import spool
from tomorecon.running.files import Journal, exclusive, require_space, sync, write_json, writing
from tomorecon.running.slabs import Outcome

_OWN_FILES = {"lock", "run.json", "run.json.draft", "volume.part", "header.bin", "slabs.jsonl", "preview.part"}
_OWN_FILES |= {
    "shifts.part",
    "record.part",
    "record.part.draft",
    "flat.raw",
    "dark.raw",
}  # the last two in format version 1
_OWN_FILES |= {f"{name}.{suffix}" for name in spool.NAMES for suffix in ("raw", "unfinished")}


def checksum(path: Path, offset: int, shape: list[int]) -> int:
    """Return the CRC-32 of a volume's last slice, which also shows a file that was cut short."""
    size = math.prod(shape[-2:]) * PIXEL.itemsize
    with path.open("rb") as file:
        file.seek(offset + math.prod(shape) * PIXEL.itemsize - size)
        return zlib.crc32(file.read(size))


class Stage:
    """Takes slabs in any order, and gives the output its name when all are there."""

    def __init__(self, output: Path) -> None:
        self.output, self._format = output, volume_format(output)
        self.folder = output.with_name(output.name + ".partial")
        self._volume, self._journal = self.folder / "volume.part", Journal(self.folder / "slabs.jsonl")
        self.run: dict[str, Any] = {}
        self.outcomes: list[Outcome] = []

    @contextmanager
    def held(self, discard: bool = False) -> Iterator[None]:
        """Lock the output and read what an earlier run left, unless it is to be discarded.

        At the end, the folder is kept only if it holds work.
        """
        with writing(self.output):
            self.folder.mkdir(parents=True, exist_ok=True)
            if strangers := sorted({file.name for file in self.folder.iterdir()} - _OWN_FILES):
                raise InputError(f"{self.folder} holds {strangers[0]}, which tomorecon did not write. Move it away.")
            with exclusive(self.folder / "lock", self.output):
                if not discard:
                    self._read()
                try:
                    yield
                except OSError as error:
                    if self.outcomes:
                        error.add_note("Finished slabs are kept for --resume.")
                    raise
                finally:
                    if not self.outcomes and (self.run or not (self.folder / "slabs.jsonl").exists()):
                        shutil.rmtree(self.folder, ignore_errors=True)

    def begin(self, run: dict[str, Any], shape: tuple[int, ...], pixel_size: float, unit: str | None) -> None:
        """Start afresh."""
        for name in sorted(_OWN_FILES - {"lock"}, key=lambda name: name != "run.json"):
            (self.folder / name).unlink(missing_ok=True)
        self.outcomes = []
        require_space(self.folder, math.prod(shape) * PIXEL.itemsize, f"A volume of shape {shape}")
        offset = self._format.create(self._volume, shape, pixel_size, unit)
        with self._volume.open("rb+") as volume, (self.folder / "header.bin").open("wb") as header:
            header.write(volume.read(offset))
            sync(header)
            sync(volume)
        self.run = run | {"shape": list(shape), "offset": offset, "length": self._volume.stat().st_size}
        write_json(self.folder / "run.json", self.run)

    def add(self, images: Array, outcome: Outcome) -> None:
        """Store one slab."""
        with self._volume.open("rb+") as file:
            file.seek(self.run["offset"] + outcome["span"][0] * images[0].size * PIXEL.itemsize)
            for image in images:
                file.write(np.ascontiguousarray(image, PIXEL).data)
            sync(file)
        self._journal.append(outcome)
        self.outcomes.append(outcome)

    def seal(self) -> dict[str, int]:
        """Return the entries of the record that locate the pixels, and that tell this volume from another."""
        offset = self.run["offset"]
        return {"data_offset": offset, "checksum": checksum(self._volume, offset, self.run["shape"])}

    def finish(self, record: dict[str, Any]) -> None:
        """Add the record and the preview, and then give the volume its name. It can be done again after a crash."""
        with self._volume.open("rb+") as file:
            file.write((self.folder / "header.bin").read_bytes())
            file.truncate(self.run["length"])
        text = json.dumps(record)
        require_space(self.folder, 2 * len(text), "Finishing the volume, which --resume can do later,")
        self._format.embed(self._volume, text)
        with self._volume.open("rb+") as file:
            sync(file)
        write_preview(self.folder / "preview.part", self._slice, math.prod(self.run["shape"][:-2]), self.output)
        if record["shifts"]:
            from tomorecon.formats.writers.figures import write_shifts  # Matplotlib is slow to import

            write_shifts(self.folder / "shifts.part", record["shifts"], self.output)
        write_json(self.folder / "record.part", record)
        with suppress(FileNotFoundError):  # or a crash here would pair an old volume with the new record
            self.output.unlink()
        (self.folder / "preview.part").replace(preview_path(self.output))
        if record["shifts"]:
            (self.folder / "shifts.part").replace(preview_path(self.output, SHIFTS_TAG))
        else:  # that of an earlier run no longer belongs to the volume
            preview_path(self.output, SHIFTS_TAG).unlink(missing_ok=True)
        (self.folder / "record.part").replace(sidecar(self.output))
        self._volume.replace(self.output)
        self.outcomes = []

    def _slice(self, index: int) -> Array:
        # A map of the file would count as resident memory.
        size = math.prod(shape := self.run["shape"][-2:])
        return np.fromfile(
            self._volume, PIXEL, size, offset=self.run["offset"] + index * size * PIXEL.itemsize
        ).reshape(shape)

    def _read(self) -> None:
        path = self.folder / "run.json"
        if path.exists() and self._volume.exists():
            try:
                self.run = parse_record(path.read_bytes(), path)
            except InputError as error:
                raise InputError(f"{error} Or give --overwrite, without --resume, to start again.") from None
            if self._volume.stat().st_size >= self.run.get("length", math.inf):
                self.outcomes = self._journal.read()
