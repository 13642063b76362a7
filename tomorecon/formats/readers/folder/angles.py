"""The angles of a folder of projections: a list in or beside it, or the files' own names."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents
from tomorecon.formats.inference.angles import TILT_SUFFIXES, angle_values, without_end_repeats
from tomorecon.formats.inference.names import listing, natural_order, roles, series_pattern, suffix_of
from tomorecon.formats.inference.numbering import angles_in_names
from tomorecon.formats.inference.ownership import Name, likeness, name_of, name_of_series
from tomorecon.formats.readers.folder.files import entries, role_of, subfolders
from tomorecon.formats.readers.registry import SCAN_SUFFIXES, read_angle_file
from tomorecon.formats.storage import InMemory
from tomorecon.reporting.guesses import Guess, Suspect

_LIST_SUFFIXES = (".txt", ".csv", ".dat", ".npy", *TILT_SUFFIXES)


def find_angles(contents: Contents, places: list[Path], views: list[Path]) -> Angles | None:
    """Return the angles of `views`, and add any warnings about them to the guesses of `contents`."""
    named = angles_in_names(views)
    if named and not named.marked and contents.data.shape[0] != len(views):
        named = None
    file, remarks = _find_list(places, views)
    listed = read_angle_file(file)._replace(guessed=True) if file else None
    if named is None or (listed and not _outranks(named.values, named.marked, angle_values(listed))):
        _remark(contents, remarks)
        return listed
    source = f"the names {views[0].name} to {views[-1].name}"
    if named.uncertain:
        text = f"angles, although they span only {np.ptp(named.values):.4g} and could be times or positions"
        _remark(contents, [Suspect("numbers in the names", text, "--angles")])
    return Angles(InMemory(named.values), named.unit or None, source, guessed=True)


def _outranks(named: Array, marked: bool, listed: Array) -> bool:
    """Tell whether to prefer the angles in the names to those of a list.

    A list has more digits, but only the names say which file each angle belongs to.
    """
    if len(listed) != len(named):
        return marked and without_end_repeats(listed, len(named)) is None
    reordered = np.allclose(np.sort(listed), np.sort(named), rtol=0, atol=0.5)
    return reordered and not np.allclose(listed, named, rtol=0, atol=0.5)


def _remark(contents: Contents, remarks: list[Guess]) -> None:
    contents.guesses += [remark for remark in remarks if remark not in contents.guesses]


def _find_list(places: list[Path], views: list[Path]) -> tuple[Path | None, list[Guess]]:
    """Return the list that is named most like this scan, and never one that is named after another."""
    passed = []
    for place in places:
        files = natural_order(filter(_is_list, set(entries(place, _LIST_SUFFIXES)).difference(views)))
        if not files:
            continue
        rivals = _other_scans(place, places[0], views)
        own = [name_of(places[0].name), name_of_series(views)]
        if own[1] in rivals and place != places[0]:  # the views are named like another scan's
            own.pop()
        if place != places[0] and not any(likeness(name_of(file.stem), own) for file in files):
            own.append(name_of(place.name))
        scores = {file: likeness(name_of(file.stem), own) for file in files}
        others = [file for file in files if scores[file] < max(0, likeness(name_of(file.stem), rivals))]
        passed += others
        best = max((scores[file] for file in files if file not in others), default=0)
        files = [file for file in files if file not in others and scores[file] == best]
        if len(files) > 1:
            raise InputError(f"There are several angle lists: {listing(files)}. Choose one with --angles.")
        if files and best == 0 and any(likeness(rival, own[:2]) < 0 for rival in rivals):
            text = f"{files[0]}, although it lies beside several scans and is named after none"
            return files[0], [Suspect("list of angles", text, "--angles")]
        if files:
            return files[0], []
    text = f"none, because {listing((file.name for file in passed), 3)} seems to be another scan's"
    return None, [Guess("list of angles", text, "--angles")] if passed else []


def _is_list(file: Path) -> bool:
    return file.suffix.lower() in TILT_SUFFIXES or "angle" in roles(file.stem)


def _other_scans(place: Path, folder: Path, views: list[Path]) -> list[Name]:
    """Return the names of the folders, series and files in `place` that may be other scans."""
    used, series = set(views), defaultdict(list)
    for file in entries(place, (*SCAN_SUFFIXES, suffix_of(views[0]))):
        if file not in used and not role_of(file) and not (_is_list(file) and file.suffix.lower() in _LIST_SUFFIXES):
            series[series_pattern(file)].append(file)
    names = [name_of(path.name) for path in subfolders(place) if path != folder and not role_of(path)]
    for files in series.values():
        # The last number counts either scans or views.
        names += {name for file in files for name in (name_of(file.stem), name_of(file.stem)[:-1])[: len(files)]}
        names.append(name_of_series(files))
    return names
