"""Convex shapes, with their exact line integrals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.base import Lines


class _Region(NamedTuple):
    """An intersection, in a shape's own coordinates (p, q)."""

    ellipse: tuple[float, float, float] | None  # the half-axes, and the centre's q
    sides: list[tuple[float, float, float]]  # half-planes a p + b q <= c


KINDS: dict[str, Callable[[float, float], _Region]] = {
    "ELIP": lambda u, v: _Region((u, v, 0), []),
    "RECT": lambda u, v: _Region(None, [(1, 0, u), (-1, 0, u), (0, 1, v), (0, -1, v)]),
    "TRIA": lambda u, v: _Region(None, [(0, -1, 0), (1 / u, 1 / v, 1), (-1 / u, 1 / v, 1)]),
    "SEGM": lambda u, v: _Region((math.hypot(u, v), math.hypot(u, v), v), [(0, 1, 0)]),
}


@dataclass(frozen=True)
class Shape:
    """One row of a phantom table: a shape of sizes `u` and `v` at (cx, cy), turned counter-clockwise."""

    type: str
    cx: float
    cy: float
    u: float
    v: float
    angle_deg: float
    density: float

    @property
    def radius(self) -> float:
        """A circle of this radius about (cx, cy) holds the shape."""
        return {"RECT": math.hypot(self.u, self.v), "SEGM": self.u}.get(self.type, max(self.u, self.v))

    def scaled(self, factor: float) -> "Shape":
        """Return the shape with all lengths multiplied by `factor`."""
        return replace(self, cx=self.cx * factor, cy=self.cy * factor, u=self.u * factor, v=self.v * factor)

    def contains(self, x: Array, y: Array) -> Array:
        """Return which of the points lie inside."""
        p, q = self._turn(x - self.cx, y - self.cy)
        ellipse, sides = KINDS[self.type](self.u, self.v)
        inside = np.ones(p.shape, bool)
        if ellipse:
            inside &= (p / ellipse[0]) ** 2 + ((q - ellipse[2]) / ellipse[1]) ** 2 <= 1
        for a, b, c in sides:
            inside &= a * p + b * q <= c
        return inside

    def chords(self, lines: Lines) -> Array:
        """Return the length of each line within the shape."""
        distance = lines.offset - self.cx * lines.cos - self.cy * lines.sin
        near = abs(distance) <= self.radius
        cos, sin = self._turn(lines.cos[near], lines.sin[near])
        # Each line is (p + t * dp, q + t * dq), and each boundary narrows the range of t.
        p, q, dp, dq = distance[near] * cos, distance[near] * sin, -sin, cos
        enter, leave = np.full(p.shape, -np.inf), np.full(p.shape, np.inf)
        ellipse, sides = KINDS[self.type](self.u, self.v)
        if ellipse:
            u, v, centre = ellipse
            speed = (dp / u) ** 2 + (dq / v) ** 2
            middle = -(p * dp / u**2 + (q - centre) * dq / v**2) / speed
            half = np.sqrt(np.maximum(speed - ((p * dq - (q - centre) * dp) / (u * v)) ** 2, 0)) / speed
            enter, leave = middle - half, middle + half
        for a, b, c in sides:
            room, rate = c - a * p - b * q, a * dp + b * dq
            crossing = np.divide(room, rate, out=np.where(room >= 0, np.inf, -np.inf), where=rate != 0)
            enter = np.where(rate < 0, np.maximum(enter, crossing), enter)
            leave = np.where(rate >= 0, np.minimum(leave, crossing), leave)
        lengths = np.zeros(near.shape)
        lengths[near] = np.maximum(leave - enter, 0)
        return lengths

    def _turn(self, x: Array, y: Array) -> tuple[Array, Array]:
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        return x * cos + y * sin, y * cos - x * sin
