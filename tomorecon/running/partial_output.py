"""An unfinished volume on disk: the folder ``OUT.partial``, from which a run can be resumed.

==================  ==========================================================================
``run.json``        what the run is: its input, settings, decisions and the volume's layout
``volume.part``     float32 with room for every slice: the output file itself, if it is of that kind
``header.bin``      that file's first bytes, from which a half-finished last step is undone
``slabs.jsonl``     a line for each slab, added only once its images are safely on disk
``converted.part``  any other output, made from the whole of ``volume.part``, and afresh after a crash
``replaced.part``   an earlier output folder, once the new one is whole
``ready``           says that the converted output was whole, so if it has left this folder the run is over
==================  ==========================================================================
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.record import parse_record
from tomorecon.formats.writers.folders import is_litter
from tomorecon.formats.writers.layout import VolumeLayout
from tomorecon.formats.writers.preview import SHIFTS_TAG, preview_path, write_preview
from tomorecon.formats.writers.volumes import NPY, PIXEL, BlockFormat
from tomorecon.running import files, spool
from tomorecon.running.encoding import Encoding
from tomorecon.running.files import Journal, PathLike, move, remove, require_space, sync, sync_tree, write_json
from tomorecon.running.outcomes import Outcome
from tomorecon.running.output import Output

# In the order of their removal: without run.json, the rest is never taken for work.
_WORK = ["run.json", "run.json.draft", "ready", "volume.part", "header.bin", "slabs.jsonl"]
_WORK += ["converted.part", "replaced.part", "preview.part", "shifts.part", "record.part", "record.part.draft"]
_WORK += ["flat.raw", "dark.raw"]  # in format version 1
_WORK += [f"{name}.{suffix}" for name in spool.NAMES for suffix in ("raw", "unfinished")]


class PartialOutput:
    """Takes slabs in any order, and gives the output its name when all are there."""

    def __init__(self, output: PathLike) -> None:
        self.output = Output(output)
        self.folder = self.output.path.parent / f"{self.output.path.name}.partial"
        self._volume, self._journal = self.folder / "volume.part", Journal(self.folder / "slabs.jsonl")
        self._converted, self._ready = self.folder / "converted.part", self.folder / "ready"
        self.run: dict[str, Any] = {}
        self.outcomes: list[Outcome] = []

    @contextmanager
    def held(self, discard: bool = False) -> Iterator[None]:
        """Lock the output and read what an earlier run left, unless it is to be discarded.

        At the end, the folder is kept only if it holds work.
        """
        lock, spent, locked_in = self.folder / "lock", False, False
        with files.writing(self.output.path):
            files.make_folder(self.folder)
            names = {file.name for file in self.folder.iterdir() if not is_litter(file.name)}
            if strangers := sorted(names - {*_WORK, lock.name}):
                raise InputError(f"{self.folder} holds {strangers[0]}, which tomorecon did not write. Move it away.")
            try:
                with files.exclusive(lock, self.output.path):
                    if not discard:
                        self._read()
                    try:
                        yield
                    except OSError as error:
                        if self.outcomes:
                            error.add_note("Finished slabs are kept for --resume.")
                        raise
                    finally:
                        if spent := not self.outcomes and bool(self.run or not self._holds_work()):
                            with suppress(OSError):
                                self._clear()
                            try:  # while it is held, or it might be another run's by then
                                lock.unlink(missing_ok=True)
                            except OSError:
                                locked_in = True
            finally:
                with suppress(OSError):
                    if locked_in:  # Windows deletes no open file, which also keeps another run's lock safe
                        lock.unlink(missing_ok=True)
                    if spent:
                        for file in self.folder.iterdir():
                            if is_litter(file.name):
                                file.unlink(missing_ok=True)
                        self.folder.rmdir()

    def converts(self, layout: VolumeLayout) -> bool:
        """Say whether the output is made from the staged volume, instead of being it."""
        return layout.dtype != "float32" or not isinstance(self.output.format, BlockFormat)

    def room_needed(self, layout: VolumeLayout) -> int:
        """Return the bytes of disk that the run has yet to fill. The staged file takes its room as slabs arrive."""
        staged = NPY.size(VolumeLayout(layout.shape))
        done = sum(outcome["span"][1] - outcome["span"][0] for outcome in self.outcomes)
        return staged - staged // layout.slices * done + self.converts(layout) * self.output.format.size(layout)

    def begin(self, run: dict[str, Any], layout: VolumeLayout) -> None:
        """Start afresh."""
        self._clear()
        self.outcomes = []
        format, staged, what = self.output.format, VolumeLayout(layout.shape), f"A volume of shape {layout.shape}"
        what += ", with the float32 copy from which it is made," * self.converts(layout)
        require_space(self.folder, self.room_needed(layout), what, largest=NPY.size(staged))
        if isinstance(format, BlockFormat) and not self.converts(layout):
            offset = format.create(self._volume, layout)
        else:
            offset = NPY.create(self._volume, staged)
        with self._volume.open("rb+") as volume, (self.folder / "header.bin").open("wb") as header:
            header.write(volume.read(offset))
            sync(header)
            sync(volume)
        self.run = run | {"shape": list(layout.shape), "offset": offset, "length": self._volume.stat().st_size}
        self.run["converted"] = self.converts(layout)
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

    def rows(self, index: int, rows: slice = slice(None)) -> Array:
        """Read consecutive rows of a staged slice. A map of the file would count as resident memory."""
        height, width = self.run["shape"][-2:]
        top, bottom, _ = rows.indices(height)
        offset = self.run["offset"] + (index * height + top) * width * PIXEL.itemsize
        return np.fromfile(self._volume, PIXEL, (bottom - top) * width, offset=offset).reshape(bottom - top, width)

    def seal(self, encoding: Encoding) -> dict[str, int | None]:
        """Give the output its pixels. Return the entries of the record that locate them, and that identify them."""
        format, layout = self.output.format, encoding.layout
        remove(self._ready)
        files.sync_folder(self.folder)  # or a power cut could pair it with a volume that is gone
        if self.converts(layout):
            remove(self._converted)
            what = "Converting the volume, which --resume can do later,"
            require_space(self.folder, format.size(layout), what, largest=0)
            offset = format.write(self._converted, layout, encoding.rows)
        else:
            offset = self.run["offset"]
            with self._volume.open("rb+") as file:
                file.write((self.folder / "header.bin").read_bytes())
                file.truncate(self.run["length"])
        return {"data_offset": offset, "checksum": format.checksum(self._product(), layout, offset)}

    def finish(self, record: dict[str, Any], overwrite: bool) -> None:
        """Add the record and the preview, and then give the volume its name. After a crash, `seal` it again."""
        path, product, text = self.output.path, self._product(), json.dumps(record)
        require_space(self.folder, 2 * len(text), "Finishing the volume, which --resume can do later,")
        self.output.format.embed(product, text)
        layout = VolumeLayout(tuple(self.run["shape"]))
        first = layout.slices // layout.depth // 2 * layout.depth  # of the middle time frame
        write_preview(self.folder / "preview.part", lambda index: self.rows(first + index), layout.depth, path)
        pictures = {"preview.part": ""}
        if record["shifts"]:
            from tomorecon.formats.writers.figures import write_shifts  # Matplotlib is slow to import

            write_shifts(self.folder / "shifts.part", record["shifts"], path)
            pictures["shifts.part"] = SHIFTS_TAG
        for name in (product.name, *pictures):
            sync_tree(self.folder / name)
        write_json(self.folder / "record.part", record)
        if product == self._converted:
            self._ready.touch()
            files.sync_folder(self.folder)
        self.output.check(overwrite)  # hours may have passed
        remove(self.folder / "replaced.part")
        self.output.retire(self.folder / "replaced.part")  # or a crash could pair an old volume with the new record
        preview_path(path, SHIFTS_TAG).unlink(missing_ok=True)  # that of an earlier run
        for name, tag in pictures.items():
            move(self.folder / name, preview_path(path, tag))
        move(self.folder / "record.part", sidecar(path))
        move(product, path)
        self.outcomes = []

    def _product(self) -> Path:
        return self._converted if self.run.get("converted") else self._volume

    def _clear(self) -> None:
        for name in _WORK:
            remove(self.folder / name)
            if name == "run.json":
                files.sync_folder(self.folder)

    def _delivered(self) -> bool:
        return self._ready.exists() and not self._converted.exists()

    def _holds_work(self) -> bool:
        there = all((self.folder / name).exists() for name in ("run.json", "volume.part", "slabs.jsonl"))
        return there and not self._delivered()

    def _read(self) -> None:
        path = self.folder / "run.json"
        if path.exists() and self._volume.exists() and not self._delivered():
            try:
                self.run = parse_record(path.read_bytes(), path)
            except InputError as error:
                raise InputError(f"{error} Or give --overwrite, without --resume, to start again.") from None
            if "length" in self.run and self._volume.stat().st_size >= self.run["length"]:
                self.outcomes = self._journal.read()
