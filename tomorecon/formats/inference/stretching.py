"""Noticing pictures that were each stretched to their own range, as an automatic contrast saves them."""

import numpy as np

from tomorecon.formats.storage import Stored
from tomorecon.reporting.guesses import Suspect

STRETCHED = Suspect(
    "values",
    "measurements on one scale, although each picture just reaches black and white, as if stretched to its own range",
    "values, saved without an automatic contrast",
)
_SAMPLED = 6
_RARE = 0.01  # of the pixels. More at one end of the scale are saturated air or a black border


def is_each_stretched(pictures: Stored) -> bool:
    """Tell whether each of some pictures [picture, row, column] just touches both ends of its number type."""
    if pictures.dtype.kind != "u" or pictures.shape[0] < _SAMPLED:
        return False
    white = np.iinfo(pictures.dtype.name).max
    places = set()
    for index in np.linspace(0, pictures.shape[0] - 1, _SAMPLED).astype(int):
        picture = pictures.read((slice(index, index + 1), slice(None), slice(None)))
        if not all(0 < np.mean(picture == end) < _RARE for end in (0, white)):
            return False
        places.add((picture.argmin(), picture.argmax()))
    return len(places) == _SAMPLED  # a dead and a hot pixel would stay where they are
