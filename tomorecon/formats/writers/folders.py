"""What the formats that are a folder of files have in common."""

import os
import zlib
from abc import abstractmethod
from pathlib import Path

from tomorecon.formats.writers.layout import VolumeFormat, VolumeLayout

# Finder and Explorer leave these in a folder that was only looked at.
_LITTER = frozenset({".DS_Store", "Thumbs.db"})


def is_litter(name: str) -> bool:
    """Say whether the system made a file. On a foreign disk, macOS keeps each file's attributes in ``._NAME``."""
    return name in _LITTER or name.startswith("._")


def files_in(folder: Path) -> list[str]:
    """Return the sorted paths of the files and links below `folder`, relative to it and with ``/``."""
    found = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                found += [f"{entry.name}/{name}" for name in files_in(Path(entry.path))]
            elif not is_litter(entry.name):
                found.append(entry.name)
    return sorted(found)


class FolderFormat(VolumeFormat):
    @abstractmethod
    def holds_pixels(self, name: str) -> bool:
        """Say whether this format keeps pixels in a file of this relative path."""

    @abstractmethod
    def strangers(self, path: Path) -> list[str]:
        """Return the files in the folder `path` that tomorecon did not write."""

    def checksum(self, path: Path, layout: VolumeLayout, offset: int | None) -> int:
        names = [name for name in files_in(path) if self.holds_pixels(name)]
        listing = ascii([(name, (path / name).stat().st_size) for name in names]).encode()
        return zlib.crc32(listing + ((path / names[-1]).read_bytes() if names else b""))
