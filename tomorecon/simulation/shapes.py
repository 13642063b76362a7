"""Convex shapes, with their exact line integrals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.geometry.poses import Bundle
from tomorecon.geometry.rays import Lines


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
    """One row of a phantom table: a shape of sizes `u` and `v` at (cx, cy), turned counter-clockwise.

    In a cone beam it reaches `w` above and below `cz`: an ellipse as an ellipsoid, and the others as prisms.
    """

    type: str
    cx: float
    cy: float
    u: float
    v: float
    angle_deg: float
    density: float
    cz: float = 0.0
    w: float = math.inf

    @property
    def radius(self) -> float:
        """A circle of this radius about (cx, cy) holds the shape."""
        return {"RECT": math.hypot(self.u, self.v), "SEGM": self.u}.get(self.type, max(self.u, self.v))

    def scaled(self, factor: float, upwards: float = 1.0) -> "Shape":
        """Return the shape with its lengths multiplied by `factor` in the plane, and by `upwards` along z."""
        plane = {name: getattr(self, name) * factor for name in ("cx", "cy", "u", "v")}
        return replace(self, **plane, cz=self.cz * upwards, w=self.w * upwards)

    def half_heights(self, x: Array, y: Array) -> Array:
        """Return how far the solid reaches above and below `cz` at these points."""
        if self.type != "ELIP" or self.w == math.inf:
            return np.where(self.contains(x, y), self.w, 0.0)
        p, q = self._turn(x - self.cx, y - self.cy)
        return self.w * np.sqrt(np.maximum(1 - (p / self.u) ** 2 - (q / self.v) ** 2, 0))

    def solid_chords(self, rays: Bundle) -> Array:
        """Return the length of each of a view's rays within the solid."""
        x, y, z = np.moveaxis(rays.point - (self.cx, self.cy, self.cz), -1, 0)
        dx, dy, dz = np.moveaxis(rays.directions, -1, 0)
        (p, q), (dp, dq), (ellipse, sides) = self._turn(x, y), self._turn(dx, dy), KINDS[self.type](self.u, self.v)
        enter, leave = np.full(dz.shape, -np.inf), np.full(dz.shape, np.inf)
        if ellipse:
            (u, v, centre), w = ellipse, self.w if self.type == "ELIP" else math.inf
            speed = (dp / u) ** 2 + (dq / v) ** 2 + (dz / w) ** 2 + np.finfo(float).tiny
            middle = -(p * dp / u**2 + (q - centre) * dq / v**2 + z * dz / w**2) / speed
            nearest = (
                ((p + middle * dp) / u) ** 2 + ((q - centre + middle * dq) / v) ** 2 + ((z + middle * dz) / w) ** 2
            )
            half = np.sqrt(np.maximum(1 - nearest, 0) / speed)
            enter, leave = middle - half, middle + half
        limits = [(c - a * p - b * q, a * dp + b * dq) for a, b, c in sides]
        if self.type != "ELIP":
            limits += [(self.w - z, dz), (self.w + z, -dz)]
        return _length_within(enter, leave, limits)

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
        lengths = np.zeros(near.shape)
        lengths[near] = _length_within(enter, leave, [(c - a * p - b * q, a * dp + b * dq) for a, b, c in sides])
        return lengths

    def _turn(self, x: Array, y: Array) -> tuple[Array, Array]:
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        return x * cos + y * sin, y * cos - x * sin


def _length_within(enter: Array, leave: Array, limits: list[tuple[Array, Array]]) -> Array:
    """Return what is left of the range of t from `enter` to `leave`, where ``t * rate <= room`` for all `limits`."""
    for room, rate in limits:
        never = np.where(np.broadcast_to(room, rate.shape) >= 0, np.inf, -np.inf)
        crossing = np.divide(room, rate, out=never, where=rate != 0)
        enter = np.where(rate < 0, np.maximum(enter, crossing), enter)
        leave = np.where(rate >= 0, np.minimum(leave, crossing), leave)
    return np.maximum(leave - enter, 0)
