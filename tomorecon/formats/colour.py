"""Which value is taken from each pixel of a colour picture."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.reporting.guesses import Guess

CHANNELS = ("grey", "red", "green", "blue")
MIXED_TO_GREY = Guess("colours", "mixed to grey, with the camera's gamma left as it is", "--channel")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, by which JPEG itself stores brightness

# The choice holds for every picture of a scan, whichever reader comes upon it: views, flats and darks.
_CHOSEN: ContextVar[str | None] = ContextVar("channel", default=None)


@contextmanager
def choosing_channel(channel: str | None) -> Iterator[None]:
    """Give this `channel` to the pictures that are opened meanwhile. Without one, they must be grey."""
    if channel == "gray":
        channel = "grey"
    if channel is not None and channel not in CHANNELS:
        raise unknown("channel", channel, CHANNELS)
    token = _CHOSEN.set(channel)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def as_photographs() -> AbstractContextManager[None]:
    """Mix colours to grey, unless a channel has been chosen. A series of pictures comes from a camera."""
    return choosing_channel(_CHOSEN.get() or "grey")


def chosen_channel() -> str | None:
    """Return the channel for a picture that is being opened."""
    return _CHOSEN.get()


def one_channel(image: Array, channel: str | None, path: Path) -> Array:
    """Return [row, column] of an image [row, column, colour], in its own number type. Opacity is ignored."""
    if image.ndim == 2:
        return image
    if image.shape[2] < 3 or np.array_equal(image[..., 1:3], image[..., :2]):
        return image[..., 0]
    if channel is None:
        raise InputError(
            f"{path} is a colour picture. If its colours are a colour map, save the measured values as a greyscale "
            "image. If it is a photograph, give --channel grey, red, green or blue."
        )
    if channel != "grey":
        return image[..., CHANNELS.index(channel) - 1]
    mixed = image[..., :3] @ _LUMA
    return (mixed if image.dtype.kind == "f" else np.rint(mixed)).astype(image.dtype)
