"""Small samples of a file's values, and checking the assumed order of its axes against one."""

import itertools
import math
from collections.abc import Collection

from tomorecon.arrays import Array
from tomorecon.formats.frame_stacks import Frames
from tomorecon.formats.frames import BY_SLICE, Axes
from tomorecon.formats.inference.orientation import better_order
from tomorecon.formats.storage import Stored

_DECODED_BYTES = 2**27


def axes_from_values(data: Stored, default: Axes, angle_positions: Collection[int]) -> tuple[Axes, str] | None:
    """Return other axes and the reason, if the values plainly call for them. The angle stays among those given."""
    rank = len(data.shape)
    orders = {
        (0,) * (3 - rank) + tuple(axes.index(name) + 3 - rank for name in BY_SLICE[-rank:]): axes
        for axes in [default, *itertools.permutations(default)]
        if axes == default or axes.index("angle") in angle_positions
    }
    first, *others = orders
    if not others or (index := _grid(data)) is None:
        return None
    sample = data.read(index)
    found = better_order(sample if rank == 3 else sample[None], first, others)
    return (orders[found[0]], found[1]) if found else None


def _grid(data: Stored) -> tuple[slice, ...] | None:
    """Return the finest even grid that is cheap to read, or None if there is none."""
    for most in (256, 64, 32) if len(data.shape) == 2 else (72, 48, 32, 20):
        index = tuple(slice(0, None, _step(length, most)) for length in data.shape)
        fetched = (
            min(length, len(range(length)[part]) * decoded)
            for length, part, decoded in zip(data.shape, index, data.decoded, strict=True)
        )
        if math.prod(fetched) * data.dtype.itemsize <= _DECODED_BYTES:
            return index
    return None


def _step(length: int, most: int) -> int:
    """Return a step that gives at most `most` places and ends close to the last one, where the air is."""
    least = -(-length // most)
    return min(range(least, least + min(least // 2, 64) + 1), key=lambda step: (length - 1) % step)


def sample_rows(frames: Frames) -> slice:
    """Return about five slices, spread over the detector."""
    step = max(1, frames.shape[0] // 5)
    return slice(step // 2, None, step)


def sample_frames(frames: Frames, n_frames: int) -> Array:
    """Read a few slices of at most `n_frames` frames, spread over the scan. Each frame is decoded once."""
    return frames.read(sample_rows(frames), slice(None, None, -(-frames.shape[1] // n_frames)))
