"""Turning attenuation into integers: choosing the window, and mapping it onto a type's range."""

import math
from collections.abc import Iterable

import numpy as np

from tomorecon.arrays import Array
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.image_faults import FLAT_WINDOW

_TAIL = 1e-4  # the share at each end that cannot set the window alone
_MARGIN = {"uint8": 0.25, "uint16": 8.0}  # how far beyond the bulk the window may go, in widths of the bulk
_BITS = 18  # a float's leading bits name its bin: the sign, the exponent, and a precision of 0.2%


def choose_window(images: Iterable[Array], dtype: str) -> tuple[float, float]:
    """Return a window for float32 `images` that holds them all, unless a few outliers would take most of its levels.

    It rests on counts alone, so it is the same however the images are grouped or ordered.
    """
    counts, least, most = np.zeros(2**_BITS, np.int64), math.inf, -math.inf
    for image in images:
        counts += np.bincount(image.view(np.uint32).ravel() >> (32 - _BITS), minlength=len(counts))
        least, most = min(least, float(image.min())), max(most, float(image.max()))
    if least == most:
        return least, least + max(abs(least), 1)
    used = np.flatnonzero(counts)
    values = (used.astype(np.uint32) << (32 - _BITS)).view(np.float32)
    order = np.argsort(values)
    shares = np.cumsum(counts[used][order]) / counts.sum()
    low, high = map(float, values[order][np.searchsorted(shares, [_TAIL, 1 - _TAIL])])
    if high > low:  # else the outliers are all there is to see
        margin = _MARGIN[dtype] * (high - low)
        least, most = max(least, low - margin), min(most, high + margin)
    # Round numbers can be typed again, and seldom follow the last digits of the volume.
    digits = 2 - math.floor(math.log10(most - least))
    scale = 10.0**digits
    return round(math.floor(least * scale) / scale, digits), round(math.ceil(most * scale) / scale, digits)


class Quantizer:
    """Maps a window onto the whole range of an unsigned type, and counts what lies outside."""

    def __init__(self, window: tuple[float, float], dtype: str) -> None:
        self.window, self._dtype = window, dtype
        self._seen = self._clipped = 0
        self._least, self._most = math.inf, -math.inf

    def __call__(self, image: Array) -> Array:
        self._seen += image.size
        self._clipped += int(np.count_nonzero((image < self.window[0]) | (image > self.window[1])))
        self._least, self._most = min(self._least, float(image.min())), max(self._most, float(image.max()))
        return self._levels(image)

    def _levels(self, image: Array) -> Array:
        low, high = self.window
        levels = image.astype(np.float64)
        np.clip(levels, low, high, out=levels)
        levels -= low
        levels /= high - low
        levels *= np.iinfo(self._dtype).max
        return np.rint(levels, out=levels).astype(self._dtype)

    @property
    def clipped(self) -> float:
        """The share of the pixels so far that lay outside the window."""
        return self._clipped / self._seen

    def findings(self) -> list[Finding]:
        """Return a warning if the window has left nothing of the picture."""
        darkest, brightest = map(int, self._levels(np.array([self._least, self._most])))
        if self._least == self._most or (self.clipped < 1 and brightest - darkest > 1):
            return []
        return [FLAT_WINDOW.given(low=self.window[0], high=self.window[1], least=self._least, most=self._most)]
