"""Arrays with more axes than a scan has, and the index after --dataset that chooses among them."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tomorecon.errors import InputError
from tomorecon.formats.contents import Angles, Contents, Reference
from tomorecon.formats.inference.names import quoted
from tomorecon.formats.lazy_views import Choice, Chosen
from tomorecon.reporting.guesses import Suspect


def split_index(dataset: str | None) -> tuple[str | None, str | None]:
    """Split ``entry/data[:,0]`` into the name and the index. Either may be absent."""
    match = re.fullmatch(r"(.*)\[([^\[\]]*)\]", (dataset or "").strip("' "))  # cmd.exe leaves single quotes in
    return (match[1].strip() or None, match[2]) if match else (dataset, None)


def choose_scan(path: Path, contents: Contents, name: str | None, index: str | None) -> None:
    """Cut `contents` down to at most three axes, or say how to choose."""
    shape = contents.data.shape
    if len(shape) <= 3:
        if index is not None:
            raise InputError(
                f"{path} has shape {shape}, so there is no axis to spare. Leave out [{index}], and select with "
                "--slices or --views."
            )
        return
    choice = _parse(path, index, shape) if index is not None else (None,) * len(shape)
    if choice.count(None) > 3:  # axes of length 1 leave nothing to choose
        choice = tuple(0 if length == 1 else at for at, length in zip(choice, shape, strict=True))
    if choice.count(None) not in (2, 3):
        raise _undecided(path, contents, name)
    kept = [axis - len(shape) for axis, at in enumerate(choice) if at is None]
    contents.data = Chosen(contents.data, choice)
    contents.pixel_widths = {new: contents.pixel_widths.get(old) for new, old in enumerate(kept, -len(kept))}
    if contents.axes is not None and len(contents.axes) != len(kept):
        contents.axes = None
    contents.angles = partial(_angles, contents.angles, shape, choice)
    contents.flats = partial(_reference, contents, contents.flats, "flat", shape, choice)
    contents.darks = partial(_reference, contents, contents.darks, "dark", shape, choice)


def _parse(path: Path, index: str, shape: tuple[int, ...]) -> Choice:
    items = [item.strip() for item in index.strip().removesuffix(",").split(",")]
    if "..." in items:
        at = items.index("...")
        items[at : at + 1] = [":"] * (len(shape) - len(items) + 1)
    if len(items) > len(shape) or not all(re.fullmatch(r":|-?[0-9]{1,18}", item) for item in items):
        raise InputError(
            f"[{index}] is no index for {path}, whose shape is {shape}. Give each axis a number, or : to keep it, "
            "as in [:,0]. Ranges are for --slices and --views."
        )
    choice = [None if item == ":" else int(item) for item in items] + [None] * (len(shape) - len(items))
    for axis, (entry, length) in enumerate(zip(choice, shape, strict=True)):
        if entry is not None and not -length <= entry < length:
            raise InputError(f"Axis {axis} of {path} has length {length}, so it has no entry {entry}. Count from 0.")
    return tuple(None if entry is None else entry % length for entry, length in zip(choice, shape, strict=True))


def _undecided(path: Path, contents: Contents, name: str | None) -> InputError:
    shape = contents.data.shape
    names = contents.axis_names or ()
    names = names if len(names) == len(shape) else ("",) * len(shape)
    labels = [label or f"axis {axis}" for axis, label in enumerate(names)]
    # The shortest axes are the likeliest to be spare, but not the last two, unless they end in colour channels.
    outer = range(len(shape) - 2 if shape[-1] > 4 else len(shape))
    spare = sorted(sorted(outer, key=shape.__getitem__)[: len(shape) - 3])
    example = ",".join("0" if axis in spare else ":" for axis in range(spare[-1] + 1))
    return InputError(
        f"{path} has {len(shape)} axes, of shape {shape}: "
        f"{', '.join(f'{label} of length {length}' for label, length in zip(labels, shape, strict=True))}. "
        f"A scan has two or three, so choose with an index, such as --dataset {quoted(f'{name or str()}[{example}]')} "
        f"for the first entry along {' and '.join(labels[axis] for axis in spare)}."
    )


def _angles(find: Callable[[], Angles | None], shape: tuple[int, ...], choice: Choice) -> Angles | None:
    """Choose among the angles too, if each scan has its own."""
    if (angles := find()) is None or (rank := len(angles.stored.shape)) < 2 or angles.stored.shape != shape[:rank]:
        return angles
    return angles._replace(stored=Chosen(angles.stored, choice[:rank]))


def _reference(
    contents: Contents, find: Callable[[], Reference | None], role: str, shape: tuple[int, ...], choice: Choice
) -> Reference | None:
    """Choose among the flats or darks too, if each scan has its own."""
    if (found := find()) is None:
        return None
    own = found.stored.shape
    spare = [axis for axis, at in enumerate(choice) if at is not None]
    if len(own) == len(shape) and all(own[axis] in (1, shape[axis]) for axis in spare):
        choice = tuple(at and at % length for at, length in zip(choice, own, strict=True))
        return found._replace(stored=Chosen(found.stored, choice), axes=None)
    if len(own) == 3 and own[0] > 1 and own[0] in (shape[axis] for axis in spare):
        text = f"the mean of all {own[0]}, although there may be one for each of the file's {own[0]} scans"
        contents.guesses.append(Suspect(f"{role}s", text, f"--{role}"))
    return found
