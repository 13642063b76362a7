"""What a batch keeps of each scan: a picture, some figures, and what was wrong."""

import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image

from tomorecon.arrays import Array
from tomorecon.filters.noise import robust_std
from tomorecon.plotting.drawing import grey_window, sizes
from tomorecon.solvers.result import Result

FIGURES = ("input_shape", "shape", "method", "center", "tilt", "pixel_size", "unit", "level", "noise", "seconds")
_PICTURE_SIDE = 384
_SHOULD_AGREE = ("input_shape", "shape", "method", "pixel_size", "unit")
# How far a figure must lie from the batch's median to count at all: in columns, degrees, and shares of that median.
_LEAST_DISTANCES = {"center": 2.0, "tilt": 0.2}
_LEAST_SHARES = {"level": 0.25, "noise": 0.5}
_DEVIATIONS = 5  # robust standard deviations of the batch, by which it must differ too


@dataclass
class Entry:
    """One scan. Until it has been tried, it has neither figures nor an error."""

    name: str
    input: str
    output: str
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    picture: bytes = b""  # the middle slice, as a PNG
    greys: tuple[float, float] = (0.0, 1.0)  # the values that are black and white in it
    differs: list[str] = field(default_factory=list)  # the figures in which it is unlike the others

    @property
    def status(self) -> str:
        if self.error:
            return "failed"
        return "done" if self.figures else "not run"

    def row(self) -> dict[str, Any]:
        """Return its line in the table."""
        return {
            "name": self.name,
            "status": self.status,
            "input": self.input,
            "output": self.output if self.figures else None,
            **{name: self.figures.get(name) for name in FIGURES},
            "differs": ", ".join(self.differs),
            "warnings": " ".join(self.warnings),
            "error": self.error,
        }

    def describe(self, result: Result) -> None:
        """Fill in what the `result` shows."""
        record = result.record
        image = _middle_slice(result)
        self.warnings = list(record["warnings"])
        self.greys = grey_window(image)
        self.picture = _png(image, self.greys)
        steps = np.diff(image, axis=1)
        self.figures = {
            "input_shape": sizes(record["input_shape"]),
            "shape": sizes(record["shape"]),
            "method": record["method"],
            "center": round(record["center"], 2),
            "tilt": record["tilt_deg"],
            "pixel_size": _rounded(record["pixel_size"], 6),
            "unit": record["unit"],
            "level": _rounded(np.percentile(image, 99), 3),
            "noise": _rounded(robust_std(steps) / np.sqrt(2), 2) if steps.size else 0.0,
            "seconds": record["seconds"],
        }


def mark_differences(entries: Sequence[Entry]) -> None:
    """Note in each entry where it is unlike most others. Among fewer than three, none is."""
    done = [entry for entry in entries if entry.figures]
    for entry in done:
        entry.differs = []
    if len(done) < 3:
        return
    for name in FIGURES:
        for entry, is_odd in zip(done, _odd_ones(name, [entry.figures[name] for entry in done]), strict=True):
            if is_odd:
                entry.differs.append(name)


def _odd_ones(name: str, values: list[Any]) -> list[bool]:
    if name in _SHOULD_AGREE:
        usual, count = Counter(values).most_common(1)[0]
        return [value != usual and 2 * count > len(values) for value in values]
    if name not in _LEAST_DISTANCES | _LEAST_SHARES:
        return [False] * len(values)
    median = np.median(values)
    least = _LEAST_DISTANCES.get(name) or _LEAST_SHARES[name] * abs(median)
    limit = max(least, _DEVIATIONS * float(robust_std(np.array(values) - median)))
    return [abs(value - median) > limit for value in values]


def _middle_slice(result: Result) -> Array:
    """Return the middle slice of the middle time frame, as attenuation."""
    image = np.asarray(result.x[tuple(length // 2 for length in result.x.shape[:-2]) or slice(None)], float)
    if window := result.record.get("window"):
        return window[0] + image * (window[1] - window[0]) / np.iinfo(result.record["dtype"]).max
    return image


def _png(image: Array, greys: tuple[float, float]) -> bytes:
    low, high = greys
    picture = Image.fromarray(np.rint(255 * np.clip((image - low) / (high - low), 0, 1)).astype(np.uint8))
    picture.thumbnail((_PICTURE_SIDE, _PICTURE_SIDE))
    file = io.BytesIO()
    picture.save(file, "PNG")
    return file.getvalue()


def _rounded(value: Any, digits: int) -> float:
    return float(f"{value:.{digits}g}")
