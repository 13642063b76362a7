"""Opening one file as the reading options say: which array of it, which part of that, or its raw layout."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tomorecon.errors import InputError
from tomorecon.formats.contents import Contents
from tomorecon.formats.inference.indexing import choose_scan, split_index
from tomorecon.formats.readers.binary import raw
from tomorecon.formats.readers.folder.profiles import read_profile
from tomorecon.formats.readers.registry import declares_format, read_file
from tomorecon.formats.storage import InMemory, reading


class Opener(NamedTuple):
    """The options that apply to each file of a scan."""

    dataset: str | None = None
    layout: raw.RawLayout | None = None

    def is_raw(self, path: Path) -> bool:
        """Tell whether the layout is meant for `path`. Raw pixels can start like anything, so that alone is no sign."""
        return self.layout is not None and not declares_format(path)

    def views(self, path: Path) -> tuple[str, Contents]:
        """Return the name of a file's format, and what it holds, with at most three axes."""
        name, index = split_index(self.dataset)
        found = None
        if self.layout and self.is_raw(path):
            if name is not None:
                raise InputError(f"{path} is a raw file, which holds one array. Leave out --dataset.")
            with reading(path):
                found = "raw", Contents(raw.read(path, self.layout))
        elif name is not None and index is not None:
            with suppress(InputError):  # the brackets may be part of the name
                found, name, index = read_file(path, self.dataset), self.dataset, None
        found = found or read_file(path, name)
        choose_scan(path, found[1], name, index)
        return found

    def frames(self, path: Path, like: Sequence[int]) -> Contents:
        """Return a file of flats or darks. `like` is the shape of the views, with -1 for their number."""
        if self.layout and self.is_raw(path):
            with reading(path):
                return Contents(raw.read_frames(path, self.layout, like))
        try:
            name, contents = Opener().views(path)
        except InputError:
            if self.dataset is not None:  # it may leave the same choice open as the views' file
                with suppress(InputError):
                    return self.views(path)[1]
            raise
        if name == "text" and tuple(like[:-1]) == (-1, 1) and (profile := read_profile(path)):
            return Contents(InMemory(profile.values[None], path))
        return contents
