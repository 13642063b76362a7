"""Matching a file's axes and angles to each other: which axis counts the views, and at what angles."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, is_radians
from tomorecon.formats.frames import BY_SLICE, Axes, Oriented, parse_axes, with_angle_at
from tomorecon.formats.inference.angles import (
    angle_values,
    found_to_degrees,
    given_to_degrees,
    parse_range,
    without_end_repeats,
)
from tomorecon.formats.inference.repeats import stands_still
from tomorecon.formats.inference.sampling import axes_from_values
from tomorecon.formats.readers.folder.series import Series
from tomorecon.formats.readers.sources import Source, open_angles
from tomorecon.formats.storage import InMemory
from tomorecon.machine.memory import require_memory
from tomorecon.reporting.guesses import Guess, Suspect

_MAYBE_MIRRORED = Guess(
    "handedness",
    "unknown: the axis lies along the rows, and exchanging rows and columns is a reflection, so the volume may be "
    "mirrored",
    "--axes angle,slice,ray and --tilt 90 or -90",
)


def find_views(
    path: Path,
    contents: Contents,
    axes: str | Sequence[str] | None,
    angles: Source | None,
    endpoint: bool,
    radians: bool,
) -> tuple[Oriented, Array, tuple[Path, ...]]:
    """Return the views, their angles in degrees and the angles' files. Guesses are added to `contents`."""
    shape = contents.data.shape
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"{path} holds an array of shape {shape}. Give a sinogram (2 axes) or a stack (3 axes).")
    ends = parse_range(angles) if isinstance(angles, str) else None
    listed = None if ends else _own_angles(contents) if angles is None else open_angles(angles)
    values = None if listed is None else angle_values(listed)
    if angles is None and values is not None and contents.record is None and _is_placeholder(values, shape):
        listed = values = None
    if endpoint and listed is not None:
        raise InputError(
            f"--endpoint applies to a range of angles, but these come from {listed.source}. "
            "Leave it out, or give --angles START:STOP."
        )

    if axes is None and contents.record is not None:
        axes = contents.record.get("axes")
    stated = parse_axes(axes, shape) if axes is not None else contents.axes
    places = contents.places if isinstance(contents, Series) and (stated or ("angle",))[0] == "angle" else None
    if places is not None and len(places) != shape[0]:  # the files hold several frames each
        places = None
    if listed and values is not None and places is not None and len(values) == places[-1] + 1:
        text = f"{len(places)} of the {len(values)} in {listed.source}: the others' files are missing"
        contents.guesses.append(Guess("angles", text, "--angles"))
        values = values[places]
    order = stated or _guess_axes(path, contents, values)
    views = Oriented(contents.data, order, _view_frames(path, contents, shape[order.index("angle")]))
    _, n_views, n_rays = views.shape
    if order == ("angle", "ray", "slice") and views.shape[0] > 1:
        contents.guesses.append(_MAYBE_MIRRORED)
    require_memory(n_views * (4 * n_rays + 8), f"One slice of {path}", "Check the file's header and --axes.")

    if listed is None or values is None:
        contents.guesses += contents.gaps if isinstance(contents, Series) else ()
        places = np.arange(n_views) if places is None or order[0] != "angle" else places
        if ends:
            return views, given_to_degrees(np.linspace(*ends, places[-1] + 1, endpoint=endpoint)[places], radians), ()
        endpoint = endpoint or contents.default_endpoint
        end = "both included" if endpoint else "the end left out"
        text = f"0° to 180°, evenly spaced, {end}, because the file holds none"
        contents.guesses.append(Guess("angles", text, "--angles"))
        contents.angles_assumed = True
        return views, np.linspace(0, 180, places[-1] + 1, endpoint=endpoint)[places], ()

    if listed.guessed and contents.record is None:
        contents.guesses.append(Guess("angles", f"from {listed.source}", "--angles"))
    values = _one_per_view(path, contents, views, values, listed.source)
    if angles is not None and (radians or not is_radians(listed.unit)):
        values = given_to_degrees(values, radians)
    elif angles is not None or contents.record is None or radians:  # a given list may state that it holds radians
        values, guesses = found_to_degrees(values, listed, radians)
        contents.guesses += guesses
    return views, values, listed.stored.files


def _own_angles(contents: Contents) -> Angles | None:
    if contents.record is not None and "angles_deg" in contents.record:
        return Angles(InMemory(np.array(contents.record["angles_deg"], float)), "degrees", "the record")
    return contents.angles()


def _is_placeholder(values: Array, shape: tuple[int, ...]) -> bool:
    """Tell whether the list is one value throughout, as when no motor was logged."""
    return bool(np.ptp(values) == 0) and (len(values) > 1 or 1 not in shape)


def _guess_axes(path: Path, contents: Contents, angles: Array | None) -> Axes:
    shape = contents.data.shape
    default = contents.default_axes if len(shape) == 3 else ("angle", "ray")
    if angles is None:  # a list that a range replaces still shows which axis is the angle
        said = list(contents.guesses)
        with suppress(InputError):
            angles = angle_values(own) if (own := contents.angles()) else None
        contents.guesses = said  # drop the warnings about angles that are not used
    by_format = contents.guess_axes()
    axes, reason = by_format or (default, "that is the default")
    if isinstance(contents, Series) and default == BY_SLICE:
        reason = "the names call the files sinograms"
    fitting = []
    n_views = shape[axes.index("angle")]
    if angles is not None and contents.image_key is None and without_end_repeats(angles, n_views) is None:
        fitting = [position for position, length in enumerate(shape) if length == len(angles)]
        if len(fitting) > 1 and len(angles) != n_views:
            raise InputError(f"{path} has shape {shape}, so two axes fit the {len(angles)} angles. Choose with --axes.")
        if len(fitting) == 1 and (len(angles) != n_views or len(shape) == 2):
            axes, reason = with_angle_at(fitting[0], shape), f"there are {len(angles)} angles"
    if by_format is None and contents.image_key is None:
        # A list that fits no axis, or only once its ends are dropped, is no reason to move the angle.
        positions = range(len(shape)) if angles is None else fitting or [axes.index("angle")]
        better = axes_from_values(contents.data, axes, positions)
        if better and isinstance(contents, Series) and contents.files_are_views and axes[0] == "angle" != better[0][0]:
            text = f"one view each, although the values would suit the axes {','.join(better[0])} better"
            contents.guesses.append(Suspect("files", text, "--axes"))
        elif better:
            axes, reason = better
    contents.guesses.append(Guess("axes", f"{','.join(axes)} for the shape {shape}, because {reason}", "--axes"))
    return axes


def _view_frames(path: Path, contents: Contents, n_frames: int) -> Array | None:
    """Return the frames that an image key marks as views."""
    if contents.image_key is None:
        return None
    if len(contents.image_key) != n_frames:
        raise InputError(
            f"{path} has {n_frames} frames, but {len(contents.image_key)} image keys. "
            "The scan may have been cut short; repair the file, or check --axes."
        )
    picked = np.flatnonzero(contents.image_key == 0)
    if not len(picked):
        raise InputError(f"The image keys of {path} mark no frame as a view. Name the file of the scan itself.")
    return picked


def _one_per_view(path: Path, contents: Contents, views: Oriented, values: Array, source: str) -> Array:
    n_views = views.shape[1]
    if len(values) == n_views:
        return values
    if contents.image_key is not None and len(values) == len(contents.image_key):
        return values[views.picked]
    trimmed = without_end_repeats(values, n_views)
    if trimmed is None:
        return _for_repeated_frames(path, contents, views, values, source)
    text = f"{n_views} of the {len(values)} in {source}: the repeats at its ends belong to flats and darks"
    contents.guesses.append(Guess("angles", text, "--angles"))
    return trimmed


def _for_repeated_frames(path: Path, contents: Contents, views: Oriented, values: Array, source: str) -> Array:
    """Return each angle as often as frames were taken at it, if the views show that."""
    n_views = views.shape[1]
    count, rest = divmod(n_views, len(values))
    if rest == 0 and stands_still(views, count):
        text = f"each of the {len(values)} in {source} for {count} frames, between which the sample does not turn"
        contents.guesses.append(Guess("angles", text, "--angles"))
        return np.repeat(values, count)
    hint = (
        "" if rest else f" If {count} frames were taken at each angle, which they do not show, list it {count} times."
    )
    raise InputError(
        f"{path} has {n_views} views, but there are {len(values)} angles in {source}. "
        f"Give one angle for each view with --angles, or check --axes.{hint}"
    )
