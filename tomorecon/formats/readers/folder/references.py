"""The flats and darks in or beside a folder of projections."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.formats.contents import Reference
from tomorecon.formats.inference.names import listing, suffix_of, unzipped, words
from tomorecon.formats.inference.ownership import likeness, name_before_role, name_of, name_of_series
from tomorecon.formats.readers.binary.pixels import scaled
from tomorecon.formats.readers.dicom import series as dicom
from tomorecon.formats.readers.folder.files import (
    IMAGE_SUFFIXES,
    RAW_SUFFIXES,
    entries,
    folder_role,
    images,
    role_of,
    stack,
    subfolders,
    subjects,
    taken_after,
)
from tomorecon.formats.readers.opening import Opener
from tomorecon.formats.storage import Stored
from tomorecon.textfiles.decoding import read_text


def reference_suffixes(opener: Opener) -> tuple[str, ...]:
    """Return the suffixes that flats and darks may have. Those of raw views may well be TIFF."""
    return IMAGE_SUFFIXES + dicom.SUFFIXES + (RAW_SUFFIXES if opener.layout else ())


def find_reference(
    places: list[Path], views: list[Path], frame: Sequence[int], opener: Opener, role: str
) -> Reference | None:
    """Return the flats or the darks of `views`, from the first of `places` that has any. `frame` is a view's shape."""
    used, shared = set(views), frozenset.intersection(*(frozenset(words(file.stem)) for file in views))
    suffixes, like = (*reference_suffixes(opener), suffix_of(views[0])), (-1, *frame)

    def role_beside_views(file: Path) -> str | None:
        # Words that all views share name the sample. Even so, dark_1 is a dark where the views are dark_oak_*.
        return role_of(file, shared) or (
            role_of(file) if not subjects(words(file.stem)) and not shared <= words(file.stem) else None
        )

    def fits(file: Path) -> bool:
        try:
            return opener.frames(file, like).data.shape[-2:] == tuple(frame)
        except InputError:
            if opener.is_raw(file):
                return False
            raise

    for place in places:
        found = [file for file in images(place, suffixes) if file not in used and role_beside_views(file) == role]
        found += [path for path in subfolders(place) if folder_role(path, places[0]) == role and path != places[0]]
        found = _closest(found, places[0], views)
        files = [file for path in found for file in (images(path, suffixes) if path.is_dir() else [path])]
        files = [file for file in files if suffix_of(file) == suffix_of(views[0])] or files
        if place != places[0]:  # what lies outside may belong to another scan
            files = list(filter(fits, files))
        if files:
            stored, files, note = read_frames(files, like, opener)
            source = f"{listing((file.relative_to(place) for file in files), 3)} in {place}{note}"
            return Reference(stored, guessed_from=source, after=taken_after(files, place))
    return None


def read_frames(files: list[Path], like: Sequence[int], opener: Opener) -> tuple[Stored, list[Path], str]:
    """Return the frames in `files`, the files that were used, and a note on any change to their values."""
    # The ESRF's darkend file is the sum of several darks. Its mean, if that was saved, is in dark.edf or darkHST.
    sums = [file for file in files if re.fullmatch(r"darkend\d*\.edf", unzipped(file).name.lower())]
    files = [file for file in files if file not in sums] or files
    stored = stack([opener.frames(file, like).data for file in files])
    if files != sums or len(stored.shape) != 2:
        return stored, files, ""
    if not (count := _summed_darks(files[0].parent)):
        return stored, files, ", taken as one dark and not a sum, because no .info file gives DARK_N"
    return scaled(stored, 1 / count), files, f", divided by DARK_N = {count}"


def _summed_darks(folder: Path) -> int:
    """Return the number of darks that the scan's .info file states, or 0."""
    for file in sorted(entries(folder, [".info"]), key=lambda file: (file.stem != folder.name, file)):
        with suppress(InputError):
            if match := re.search(r"^\s*DARK_N\s*=\s*(\d{1,6})\s*$", read_text(file), re.MULTILINE):
                return int(match[1])
    return 0


def _closest(paths: list[Path], folder: Path, views: list[Path]) -> list[Path]:
    """Keep those that are named after this scan, if any are."""
    own = [name_of(folder.name), name_of_series(views)]
    scores = [likeness(name_before_role(path.stem), own) for path in paths]
    if (best := max(scores, default=0)) > 0:
        return [path for path, score in zip(paths, scores, strict=True) if score == best]
    paths = [path for path, score in zip(paths, scores, strict=True) if score == best]
    name = re.compile(rf"(?<![^\W_]){re.escape(folder.name)}(?![^\W_])")
    return [path for path in paths if name.search(path.name)] or paths
