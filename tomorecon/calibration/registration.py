"""Registering views with the mirror images of their opposites, which gives the tilt of the rotation axis."""

from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.steps import Block
from tomorecon.filters.binning import binned
from tomorecon.filters.noise import robust_std
from tomorecon.filters.warp import upright_maps, warp

_NOTICEABLE = 0.2, 1.0  # pixels by which a tilt moves the outer rows sideways, and the outer columns up or down
_PROOF = {True: 5, False: 3.5}  # standard errors. Resampling blurs the views, so it needs more than a geometry does
_MOST_LEFT = 0.5  # of the variance of two images that match
_FEWEST_PIXELS = 60
_SETTLED = 0.02  # pixels
_NEGLIGIBLE = 1e-6
_FINEST, _COARSEST = 384, 40  # pixels along the longer side
_PATCHES = 6  # each way. Their scatter gives the error


class Tilt(NamedTuple):
    """The axis's column in the middle row, its tilt, and that tilt's standard error."""

    center: float
    degrees: float
    error: float
    mismatch: float = 0.0  # what is left of the two images' variance
    method: str = "opposite views"

    def displacements(self, n_rows: int, n_rays: int) -> Array:
        """Return by how many pixels it moves the outer rows sideways, and the outer columns up or down."""
        return abs(np.tan(np.deg2rad(self.degrees))) * (np.array([n_rows, n_rays]) - 1) / 2

    def shows(self, n_rows: int, n_rays: int) -> bool:
        """Say whether it would show in the image."""
        return bool((self.displacements(n_rows, n_rays) >= _NOTICEABLE).any())

    def matters(self, n_rows: int, n_rays: int, resampled: bool) -> bool:
        """Say whether the data prove it, and it would show."""
        return bool(self.shows(n_rows, n_rays) and abs(self.degrees) >= _PROOF[resampled] * self.error)


class Pairing(NamedTuple):
    """The views to read, and the weights [pair, view] that make two mirror images of them."""

    views: Array
    one: Array
    other: Array
    turning: Array  # the same for how the first image changes with the angle. It is zero where that is known well


def find_tilt(frames: Block, pairing: Pairing, center: float) -> Tilt | None:
    """Register each image of `frames` with its mirrored partner, from coarse to fine. None means no match."""
    n_rows, _, n_rays = frames.values.shape
    finest = max(1, min(max(n_rows, n_rays) // _FINEST, n_rows // 12))
    small = _shrunk(frames.values, finest)
    images = [np.einsum("pv,rvc->rpc", weights.astype(np.float32), small) for weights in pairing[1:]]
    found, sigma = Tilt((center + 0.5) / finest - 0.5, 0.0, np.inf), max(max(small.shape[::2]) / _COARSEST, 1)
    coarse = before = None
    while True:
        # A coarse level works on a shrunk copy, as far as the rows allow.
        factor = max(1, min(int(sigma / 1.2), len(small) // 12))
        level = [_band(_shrunk(image, factor), sigma / factor) for image in images]
        middle = ((n_rows - 1) / 2 + 0.5) / (finest * factor) - 0.5
        start = found._replace(center=(found.center + 0.5) / factor - 0.5)
        if (better := _register(level, middle, start, sigma / factor)) is not None:
            better = found = better._replace(center=(better.center + 0.5) * factor - 0.5)
        if sigma == 1:
            # Blur hides noise. A mismatch that it leaves is a pattern, such as uneven light, which can pull as one.
            caution = 2 if coarse and coarse.mismatch > _MOST_LEFT * found.mismatch else 1
            # The scale before must support it too: the finest alone may have locked on to the pixels.
            error = caution * max(found.error, np.sqrt(found.error * before.error) if before else 0)
            return better and better._replace(center=(found.center + 0.5) * finest - 0.5, error=error)
        coarse, before = coarse or better, better
        sigma = max(sigma / 2.5, 1)


def _shrunk(images: Array, factor: int) -> Array:
    return binned(binned(images, factor, axis=0), factor)


def _band(images: Array, sigma: float) -> Array:
    """Blur by `sigma`, which quietens noise and aliasing. The beam's own slow changes are fitted later."""
    for axis in (0, 2):
        places = np.arange(images.shape[axis])
        weights = np.exp(-0.5 * ((places[:, None] - places) / min(sigma, len(places) / 10)) ** 2)
        weights = (np.where(weights > _NEGLIGIBLE, weights, 0) / weights.sum(axis=0)).astype(np.float32)
        images = np.moveaxis(np.moveaxis(images, axis, -1) @ weights, -1, axis)
    return images


def _register(images: list[Array], middle: float, found: Tilt, sigma: float) -> Tilt | None:
    """Take Gauss-Newton steps. Each pair may also be shifted, so that a stage that drifts is not taken to be tilted."""
    n_rows, count, n_rays = images[0].shape
    center, degrees, shifts = found.center, found.degrees, np.zeros((count, 2))
    sound, rows = np.zeros(images[0].shape, bool), range(n_rows)
    row, ray = np.mgrid[:n_rows, :n_rays].astype(np.float32)
    patch = (row * min(_PATCHES, n_rows // 4) // n_rows * _PATCHES + ray * _PATCHES // n_rays).astype(int)
    for _ in range(8):
        maps = [upright_maps((middle, center), degrees, 1.0, shifts * [1, sign]) for sign in (1, -1)]
        maps[1] = maps[1] @ np.array([[1, 0, 0], [0, 1, 0], [2 * center, 0, -1]])
        one, other, turning = (
            warp(image, sound, 0, each, rows)[0] for image, each in zip(images, (*maps, maps[0]), strict=True)
        )
        rim = min(1.5 * sigma, n_rows / 8), min(1.5 * sigma + 1, n_rays / 8)  # the blur is one-sided there
        moves, scores, stiffness, left, whole = np.zeros((count, 3)), [], 0.0, 0.0, 0.0
        for pair in range(count):
            inside = np.ones(row.shape, bool)
            for (a, b, c), size, edge in (
                (each[pair, axis], (n_rows, n_rays)[axis], rim[axis]) for each in maps for axis in (0, 1)
            ):
                place = a + b * row + c * ray
                inside &= (place >= edge) & (place <= size - 1 - edge)
            if inside.sum() < _FEWEST_PIXELS:
                return None
            u, v = (ray - center)[inside], (middle - row)[inside]
            slopes = [[slope[inside] for slope in np.gradient(image[:, pair])] for image in (one, other)]
            # Columns: the tilt, the shifts right and down, then the turn and a plane of background.
            sides = [np.column_stack([v * across + u * down, across, down]) for down, across in slopes]
            extra = np.column_stack([turning[:, pair][inside], np.ones_like(u), u, v])
            residual = (other - one)[:, pair][inside]
            solved = _solve(residual, sides, extra)
            moves[pair], stiffness = solved[0], stiffness + solved[1]
            scores.append((solved[1], np.bincount(patch[inside], solved[2], _PATCHES**2), solved[3]))
            left, whole = left + np.var(residual), whole + np.var(one[:, pair][inside]) + np.var(other[:, pair][inside])
        if not stiffness > 0:
            return None
        turn = sum(own * move for (own, *_), move in zip(scores, moves[:, 0], strict=True)) / stiffness
        slides = moves[:, 1:] + (moves[:, :1] - turn) * np.array([coupling for *_, coupling in scores])
        shifts += np.clip(slides, -2 * sigma, 2 * sigma)
        degrees += float(np.rad2deg(np.clip(turn, -0.03, 0.03)))
        center, shifts[:, 0] = center + shifts[:, 0].mean(), shifts[:, 0] - shifts[:, 0].mean()
        if abs(turn) * max(n_rows, n_rays) < _SETTLED and np.abs(slides).max() < _SETTLED:
            break
    pulls = sum(pull for _, pull, _ in scores)
    error = np.sqrt(np.sum(pulls**2) * 1.5) / stiffness + abs(turn)
    return Tilt(center, degrees, float(np.rad2deg(error)), left / whole) if left < _MOST_LEFT * whole else None


def _solve(residual: Array, sides: list[Array], extra: Array) -> tuple[Array, float, Array, Array]:
    """Fit one pair. Return its three moves, how firmly it fixes the tilt, each pixel's pull on the tilt, and how
    the shifts follow a change of the tilt."""
    weights = 1 / (1 + (residual / (4 * robust_std(residual) + 0.2 * residual.std() + 1e-30)) ** 2)
    roots = np.sqrt(weights)[:, None].astype(float)
    table = np.column_stack([residual, *sides]) * roots
    table -= (extra * roots) @ np.linalg.lstsq(extra * roots, table, rcond=1e-7)[0]
    residual, one, other = table[:, 0], table[:, 1:4], table[:, 4:]
    # The product of the two sides' slopes, unlike a square, gains nothing from noise.
    both, normal = one + other, 2 * (one.T @ other + other.T @ one)
    # A shift that the picture cannot show, as along a plain rod, must stay put. Here noise holds it.
    shifts = both[:, 1:].T @ both[:, 1:]
    shifts += (1e-3 * np.trace(shifts) + 1e-300) * np.eye(2)
    coupling = np.linalg.solve(shifts, both[:, 1:].T @ both[:, 0])
    lever = both[:, 0] - both[:, 1:] @ coupling
    firmness = max(float(np.r_[1, -coupling] @ normal @ np.r_[1, -coupling]), 0.0)
    turn = lever @ residual / firmness if firmness else 0.0
    moves = np.r_[turn, np.linalg.solve(shifts, both[:, 1:].T @ residual) - coupling * turn]
    return moves, firmness, lever * (residual - both @ moves), coupling
