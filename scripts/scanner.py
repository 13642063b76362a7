"""Simulated raw scans of many kinds, from exact rays through ellipsoids. It shares no code with the package."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np

DARK = 100.0
OBJECTS = ("rock", "foam", "rod", "tube", "plate", "lamellae", "beads", "wires", "bar", "jar")


def ellipsoids(name: str, rng: np.random.Generator, radius: float, rows: int) -> list[tuple]:
    """Return an object as (density, centre, semi-axes, turn in radians). Lengths are in pixels."""
    tall, turn = 1e5, rng.uniform(0, np.pi)

    def scattered(count: int, reach: float, sizes: tuple[float, float], densities: tuple[float, ...]) -> list[tuple]:
        where = reach * radius * np.sqrt(rng.uniform(size=count)) * np.exp(2j * np.pi * rng.uniform(size=count))
        return [
            (
                rng.choice(densities),
                (at.real, at.imag, rng.uniform(-0.5, 0.5) * rows),
                rng.uniform(*sizes, 3) * radius,
                rng.uniform(0, 3),
            )
            for at in where
        ]

    def column(density: float, a: float, b: float, x: float = 0.0, y: float = 0.0) -> tuple:
        cos, sin = np.cos(turn), np.sin(turn)
        return (
            density,
            (radius * (x * cos - y * sin), radius * (x * sin + y * cos), 0),
            (a * radius, b * radius, tall),
            turn,
        )

    count = 10 + rows // 2
    match name:
        case "rock":
            return [column(1, 0.9, 0.75, 0.07, -0.05), *scattered(count, 0.5, (0.05, 0.2), (-0.4, 0.8))]
        case "foam":
            return [column(1, 0.97, 0.97, 0.02), *scattered(3 * count, 0.85, (0.03, 0.09), (-0.6,))]
        case "rod":  # turning changes nothing
            return [column(1, 1, 1)]
        case "tube":
            return [column(1, 1, 1), column(-1, *[rng.uniform(0.7, 0.95)] * 2), *scattered(4, 0.4, (0.05, 0.2), (0.5,))]
        case "plate":  # dense, and seen along its length in a view or two
            return [column(0.2, 0.95, 0.95), column(4, 0.8, rng.uniform(0.01, 0.06), 0, 0.2)]
        case "lamellae":
            return [column(1, 0.7, 0.025, 0, y) for y in np.linspace(-0.6, 0.6, 9)]
        case "beads":  # most rows hold only air
            return [
                (1, (0.3 * radius, 0.2 * radius, 0), (0.3 * radius, 0.2 * radius, 0.3 * rows + 1), turn),
                *scattered(4, 0.8, (0.05, 0.12), (2,)),
            ]
        case "wires":
            return [column(1, 0.03, 0.03, x, y) for x, y in [(0, 0), *rng.uniform(-0.65, 0.65, (6, 2))]]
        case "bar":
            return [column(1, 1, 0.3), *scattered(count, 0.2, (0.03, 0.1), (-0.5, 1))]
        case _:
            return [
                column(1, 0.95, 0.95, 0.04),
                column(-0.8, 0.85, 0.85, 0.04),
                *scattered(count, 0.5, (0.05, 0.25), (0.6,)),
            ]


@dataclass
class Scanner:
    """An object in a beam. `radius` is in halves of the detector, and `peak` is the largest line integral."""

    seed: int = 0
    name: str = "rock"
    rays: int = 96
    rows: int = 6
    views: int = 120
    span: float = 180
    radius: float = 0.75
    peak: float = 1.3
    photons: float = 2e4
    flats: int = 10
    off_center: float = 1.7
    source: float | None = None  # for a fan beam, in widths of the detector
    cone: bool = False  # whether that one source lights all rows
    center_row: float | None = None
    rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed)
        self.angles, self.center = np.arange(self.views) * self.span / self.views, (self.rays - 1) / 2 + self.off_center
        self.shapes = ellipsoids(self.name, self.rng, self.radius * self.rays / 2, self.rows)
        self._scale = 1.0
        self.exact = self.line_integrals()
        self._scale = self.peak / self.exact.max()
        self.exact *= self._scale
        self.beam = self.photons * (1 - 0.2 * np.linspace(-1, 1, self.rays) ** 2) * np.ones((self.rows, 1))

    @property
    def options(self) -> dict:
        """What `reconstruct` must be told."""
        distance = self.source and self.source * self.rays
        beam = {"beam": "cone" if self.cone else "fan", "ray_spacing": 1}
        return beam | {"source_distance": distance, "detector_distance": distance} if distance else {}

    def line_integrals(self, tilt_deg: float = 0.0, shifts: np.ndarray | None = None) -> np.ndarray:
        """Return [view, row, ray]. `shifts` move each view to the right and down."""
        shifts, tilt = np.zeros((self.views, 2)) if shifts is None else shifts, np.radians(tilt_deg)
        u = np.arange(self.rays) - self.center - shifts[:, :1, None]
        v = (((self.rows - 1) / 2 if self.center_row is None else self.center_row) - np.arange(self.rows))[
            :, None
        ] + shifts[:, 1:, None]
        u, z = u * np.cos(tilt) - v * np.sin(tilt), u * np.sin(tilt) + v * np.cos(tilt)
        angles = np.radians(self.angles)[:, None, None]
        if self.cone:
            return self._through_cone(u, z, angles)
        if self.source:
            fan = np.arctan(u / (self.source * self.rays))
            angles, u = angles - fan, self.source * self.rays * np.sin(fan)
        total = np.zeros(u.shape)
        for density, (x, y, height), (a, b, c), turn in self.shapes:
            width = (a * np.cos(angles - turn)) ** 2 + (b * np.sin(angles - turn)) ** 2
            inside = 1 - ((z - height) / c) ** 2 - (u - x * np.cos(angles) - y * np.sin(angles)) ** 2 / width
            total += 2 * density * a * b * np.sqrt(np.maximum(inside, 0) / width)
        return total * self._scale

    def _through_cone(self, u: np.ndarray, z: np.ndarray, angles: np.ndarray) -> np.ndarray:
        distance, total = self.source * self.rays, np.zeros(u.shape)
        across, up, ahead = (part / np.sqrt(u**2 + z**2 + distance**2) for part in (u, z, distance))
        for density, (x, y, height), (a, b, c), turn in self.shapes:
            cos, sin, centre = np.cos(angles - turn), np.sin(angles - turn), (x + 1j * y) * np.exp(-1j * turn)
            start = (distance * sin - centre.real) / a, (-distance * cos - centre.imag) / b, -height / c
            way = (across * cos - ahead * sin) / a, (across * sin + ahead * cos) / b, up / c
            speed, along = sum(d * d for d in way), sum(p * d for p, d in zip(start, way, strict=True))
            total += 2 * density * np.sqrt(np.maximum(along**2 - speed * (sum(p * p for p in start) - 1), 0)) / speed
        return total * self._scale

    def volume(self) -> np.ndarray:
        """Return the object on unit voxels, each the mean of four samples in its plane."""
        side = (np.arange(2 * self.rays) - self.rays + 0.5) / 2
        z, total = ((self.rows - 1) / 2 - np.arange(self.rows))[:, None, None], 0
        for density, (x, y, height), (a, b, c), turn in self.shapes:
            at = (side - x + 1j * (-side[:, None] - y)) * np.exp(-1j * turn)
            total = total + density * ((at.real / a) ** 2 + (at.imag / b) ** 2 <= 1 - ((z - height) / c) ** 2)
        return total.reshape(self.rows, self.rays, 2, self.rays, 2).mean(axis=(2, 4)) * self._scale

    def fresnel(self, delta_beta: float, wavelength: float, distance: float) -> np.ndarray:
        """Return the line integrals that a detector sees at `distance` behind the object. Lengths are in pixels."""
        fine = replace(self, rays=3 * self.rays, rows=1, off_center=3 * self.off_center)
        fine.shapes = [
            (density / 3, 3 * np.array(at), 3 * np.array(axes), turn) for density, at, axes, turn in self.shapes
        ]
        fine.rows, fine._scale = 3 * self.rows, self._scale
        wave = np.exp(-(0.5 + 0.5j * delta_beta) * np.pad(fine.line_integrals(), ((0, 0), (48, 48), (48, 48)), "edge"))
        down, across = (np.fft.fftfreq(count, 1 / 3) for count in wave.shape[1:])
        spectrum = np.fft.fft2(wave) * np.exp(-1j * np.pi * wavelength * distance * (down[:, None] ** 2 + across**2))
        blur = np.exp(-2 * (np.pi * 0.6) ** 2 * (down[:, None] ** 2 + across**2))  # the scintillator's, of 0.6 pixels
        intensity = np.fft.ifft2(np.fft.fft2(np.abs(np.fft.ifft2(spectrum)) ** 2) * blur).real[:, 48:-48, 48:-48]
        return -np.log(intensity.reshape(self.views, self.rows, 3, self.rays, 3).mean(axis=(2, 4)))

    def expose(self, line_integrals: np.ndarray, flux: float | np.ndarray = 1.0) -> np.ndarray:
        mean = np.reshape(flux, (-1, 1, 1)) * self.beam * np.exp(-line_integrals)
        return self.rng.poisson(mean) + DARK + self.rng.normal(0, 2, mean.shape).round()

    def record(self, line_integrals: np.ndarray | None = None, flux: float | np.ndarray = 1.0) -> dict:
        """Return the arrays of a Data Exchange file."""
        air = np.zeros((self.flats, self.rows, self.rays))
        data = self.expose(self.exact if line_integrals is None else line_integrals, flux)
        return {
            "data": data,
            "data_white": self.expose(air),
            "data_dark": self.expose(air[:5], 0),
            "theta": self.angles,
        }


def write(path: Path, arrays: dict, dtype: str = "u4") -> Path:
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"exchange/{name}"] = values if name == "theta" else values.astype(dtype)
    return path


def varied(seed: int) -> Scanner:
    """Return one of an endless series of sound scans."""
    rng = np.random.default_rng([seed, 1])
    span = rng.choice([180, 180, 180, 360, 360, 200, 140, 100])
    rays, rows = int(rng.choice([32, 48, 64, 100, 128, 200, 300, 512])), int(rng.choice([1, 1, 2, 5, 12, 32, 64]))
    offset = span == 360 and rng.uniform() < 0.2
    return Scanner(
        seed=seed,
        name=OBJECTS[seed % len(OBJECTS)],
        rays=rays,
        rows=min(rows, 4096 // rays),
        views=int(rng.choice([20, 45, 90, 120, 180, 360]) * max(span, 180) / 180),
        span=span,
        radius=rng.choice([0.4, 0.6, 0.75, 0.85, 0.9, 1.1, 1.5, 2.5]),
        peak=rng.choice([0.2, 0.6, 1.3, 2.5, 4]),
        photons=rng.choice([300, 2e3, 2e4, 2e4, 3e5]),
        flats=int(rng.choice([5, 10, 20])),
        off_center=0.3 * rays if offset else rng.uniform(-0.03, 0.03) * rays,
        source=rng.choice([2, 5]) if span == 360 and rng.uniform() < 0.4 else None,
    )
