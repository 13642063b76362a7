"""Where a volume goes: the format that a name stands for, and what may be replaced there."""

import gc
import os
from collections.abc import Iterable
from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.writers.folders import FolderFormat, files_in
from tomorecon.formats.writers.layout import VolumeFormat
from tomorecon.formats.writers.omezarr import OmeZarr
from tomorecon.formats.writers.slices import SliceFolder
from tomorecon.formats.writers.volumes import BLOCK_FORMATS
from tomorecon.running.files import PathLike, check_output, move, writing


class Output:
    """The file or folder that a reconstruction is to become."""

    def __init__(self, name: PathLike) -> None:
        self.path, self.format = Path(name), _format_of(name)
        if isinstance(self.format, FolderFormat) and (self.path.is_symlink() or self.path.name in ("", "..")):
            self.path = self.path.resolve()  # a link is there to put the data on another disk

    def exists(self) -> bool:
        """Say whether there is anything to lose. An empty folder may be filled without --overwrite."""
        if isinstance(self.format, FolderFormat) and self.path.is_dir():
            return any(entry.is_dir() for entry in self.path.iterdir()) or bool(files_in(self.path))
        return self.path.exists()

    def check_place(self, inputs: Iterable[Path]) -> None:
        """Refuse a name that no option could free, such as that of one of the `inputs`."""
        path = self.path
        if not path.name:
            raise InputError(f"The output {path} is a whole disk. Name a new folder inside it.")
        if not isinstance(self.format, FolderFormat):
            check_output(path, True, inputs)
        elif path.is_dir():
            place = path.resolve()
            if any(source.resolve().is_relative_to(place) for source in inputs):
                raise InputError(f"The output {path} holds an input. Choose another name.")
        elif os.path.lexists(path):
            raise InputError(f"The output {path} is to be a folder, but a file has that name. Choose another name.")
        # Unlike NAME.tif.json, NAME.json may well be somebody else's.
        if isinstance(self.format, SliceFolder) and (record := sidecar(path)).is_file():
            with writing(record):
                if b'"data_offset"' not in record.read_bytes():
                    raise InputError(f"The record would replace {record}, which is not one. Choose another name.")

    def check(self, overwrite: bool) -> None:
        """Refuse to replace what tomorecon did not put into a folder, and anything at all unless `overwrite`."""
        self.check_place(())
        if not isinstance(self.format, FolderFormat):
            check_output(self.path, overwrite)
        elif self.path.is_dir():
            with writing(self.path):
                self._check_folder(self.format, overwrite)

    def _check_folder(self, format: FolderFormat, overwrite: bool) -> None:
        path, place = self.path, self.path.resolve()
        if Path.cwd().resolve().is_relative_to(place) or os.path.ismount(place):
            raise InputError(
                f"The output {path} is the current folder, one above it, or a whole disk, and cannot be replaced. "
                "Name a new folder inside it."
            )
        if strangers := format.strangers(path):
            raise InputError(
                f"{path} holds {strangers[0]}, which tomorecon did not write. Move it away, or name a new folder."
            )
        if self.exists() and not overwrite:
            raise InputError(f"{path} already exists. Give --overwrite to replace it, or choose another name.")

    def retire(self, aside: Path) -> None:
        """Free the name. A folder moves to `aside`, since it cannot be deleted in one step."""
        free = (lambda: move(self.path, aside)) if self.path.is_dir() else lambda: self.path.unlink(missing_ok=True)
        try:
            try:
                free()
            except PermissionError:  # Windows holds on to a file while it is mapped, even by garbage
                gc.collect()
                free()
        except PermissionError:
            raise InputError(
                f"Cannot replace {self.path}: it is protected or in use. Close it in other programs, delete any "
                "earlier Result that maps it, and give --resume. The finished slabs are kept."
            ) from None


def _format_of(name: PathLike) -> VolumeFormat:
    path, text = Path(name), os.fspath(name)
    suffix = path.suffix.lower()
    if suffix == ".zarr":
        return OmeZarr()
    if text.endswith(("/", os.sep)):
        return SliceFolder()
    if suffix in BLOCK_FORMATS:
        return BLOCK_FORMATS[suffix]
    if text and (not suffix or path.is_dir()):  # a Path drops its last slash
        return SliceFolder()
    raise InputError(
        f"Cannot tell the format of the output {text!r}. End its name in {', '.join(BLOCK_FORMATS)} or .ome.zarr, "
        "or in / for a folder of TIFFs."
    )
