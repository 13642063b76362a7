"""The campaign's scans: a simulated scanner with an ordinary camera, and small copies of measured scans."""

import sys
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import mrcfile
import numba
import numpy as np
import tifffile
from scipy import io, ndimage

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import OBJECTS, ellipsoids

MEASURED = ("tooth", "neutron360", "nxtomo", "htc2022", "fuse", "haadf", "dendrite")


@dataclass(kw_only=True)
class Scan:
    """What the user hands over, and what is true of it. Frames are [view, row, ray], and lengths are in voxels."""

    name: str
    beam: str = "parallel"
    rows: int
    rays: int
    center: float
    angles: np.ndarray | None
    options: dict = field(default_factory=dict)
    data: np.ndarray | None = None
    flats: np.ndarray | None = None
    darks: np.ndarray | None = None
    has_flats: bool = False
    counts: bool = True  # or else line integrals
    offset_detector: bool = False
    interior: bool = False  # whether every ray meets the object
    air: tuple[int, int] = (0, 0)  # how many columns at each side never see the object
    dark: float | np.ndarray = 0.0
    gain: float = 1.0  # counts for a photon
    read_noise: float = 2.0
    source: float = np.inf  # from the axis
    shifts: np.ndarray | float = 0.0  # of each view, to the right and down
    row_offset: float = 0.0  # how far below the detector's middle the central ray lands
    lost_columns: int = 0  # at the border, where no method could know the object
    lost_rows: float = 0.0
    true_arc: float | None = None  # degrees from the first view to the last, if a fault has left out views

    @property
    def span(self) -> float:
        return float(np.ptp(self.angles) + abs(self.angles[1] - self.angles[0]))

    @property
    def full_turn(self) -> bool:
        return self.span > 359

    @property
    def field_radius(self) -> float:
        """The radius of the circle in which every line is measured."""
        half = (max if self.offset_detector else min)(self.center, self.rays - 1 - self.center) - self.lost_columns
        return half / np.hypot(1, half / self.source)

    def record(self) -> None:
        """Move the measured views by `shifts`. The pattern of the flat field stays where it is."""
        if np.any(self.shifts):
            flat = np.maximum(self.flats.mean(axis=0) - self.dark, 1) if self.has_flats else 1
            views = zip((self.data - self.dark) / flat, self.shifts, strict=True)
            moved = np.array([ndimage.shift(view, shift[::-1], mode="nearest") for view, shift in views])
            self.data = moved * flat + self.dark

    def write(self, path: Path) -> Path:
        """Write a Data Exchange file, with counts as a 16-bit camera gives them."""
        with h5py.File(path, "w") as file:
            for name, frames in {"data": self.data, "data_white": self.flats, "data_dark": self.darks}.items():
                if frames is not None:
                    stored = frames.round().clip(0, 65535).astype("u2") if self.counts else frames.astype("f4")
                    file[f"exchange/{name}"] = stored
            if self.angles is not None:
                file["exchange/theta"] = self.angles
                file["exchange/theta"].attrs["units"] = "degrees"
        return path

    def __str__(self) -> str:
        kind = self.beam + " offset" * self.offset_detector + " no flat" * (self.counts and not self.has_flats)
        return f"{self.name}, {kind}, {len(self.angles)}x{self.rows}x{self.rays} over {self.span:.0f}°"


@numba.njit(fastmath=True, cache=True, error_model="numpy")
def _add_chords(total, shapes, angle, u, v, divergence, rise):
    """Add one view's chords. Each ray crosses the plane of the axis at (u, v), along (u divergence, 1, v rise)."""
    for density, x, y, z, a, b, c, turn in shapes:
        cos, sin = np.cos(angle - turn), np.sin(angle - turn)
        x0, y0 = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        for i in range(len(total)):
            across, up = u[i] * divergence, v[i] * rise
            px, py, pz = (u[i] * cos - x0) / a, (u[i] * sin - y0) / b, (v[i] - z) / c
            dx, dy, dz = (across * cos - sin) / a, (across * sin + cos) / b, up / c
            speed, along = dx * dx + dy * dy + dz * dz, px * dx + py * dy + pz * dz
            inside = max(along * along - speed * (px * px + py * py + pz * pz - 1), 0.0)
            total[i] += 2 * density * np.sqrt(inside * (1 + across * across + up * up)) / speed


@dataclass(kw_only=True)
class Simulated(Scan):
    """Ellipsoids in a beam. The defaults are those of a perfect instrument."""

    shapes: np.ndarray  # for each: the density, the centre, the semi-axes and the turn about z
    seed: int = 0
    tilt_deg: float = 0.0
    photons: float = 2e4
    blur: float = 0.0  # the scintillator's standard deviation, in pixels
    hardening: float = 0.0  # two equally bright spectral lines attenuate by this share more and less than their mean
    scatter: float = 0.0  # the share of the signal that is spread widely
    vignetting: float = 0.0  # the share of the light that the corners lose
    pixel_spread: float = 0.0  # of the pixels' sensitivities
    n_flats: int = 10
    n_darks: int = 5

    def line_integrals(self, angles: np.ndarray, nudge: float = 0.0) -> np.ndarray:
        """Return the exact integrals along the rays that land `nudge` to the right of each pixel's middle."""
        row, ray = np.indices((self.rows, self.rays)).reshape(2, -1)
        total, rise = np.zeros((len(angles), row.size)), (self.beam == "cone") / self.source
        shifts, tilt = np.broadcast_to(self.shifts, (len(angles), 2)), np.exp(1j * np.radians(self.tilt_deg))
        pixels = ray + nudge - self.center + 1j * ((self.rows - 1) / 2 + self.row_offset - row)
        for view, angle, (right, down) in zip(total, np.radians(angles), shifts, strict=True):
            at = (pixels - right + 1j * down) * tilt
            _add_chords(view, self.shapes, angle, at.real.copy(), at.imag.copy(), 1 / self.source, rise)
        return total.reshape(-1, self.rows, self.rays)

    def transmission(self) -> np.ndarray:
        """Return the share of the open beam's signal that each pixel gets."""
        rays = [self.line_integrals(self.angles, nudge).astype("f4") for nudge in (-0.25, 0.25)]
        primary = sum(np.exp(-float(1 + sign * self.hardening) * p) for p in rays for sign in (-1, 1)) / 4
        haze = ndimage.uniform_filter(primary, (1, self.rows, self.rays // 2), mode="nearest")
        signal = primary + self.scatter * (haze - primary)
        return ndimage.gaussian_filter(signal, (0, self.blur, self.blur), mode="nearest")

    def record(self) -> None:
        """Expose the darks, the flats and the views."""
        rng = np.random.default_rng(self.seed)
        row, ray = np.indices((self.rows, self.rays))
        off_axis = ((row - self.rows / 2) ** 2 + (ray - self.rays * rng.uniform(0.4, 0.6)) ** 2) / (self.rays / 2) ** 2
        beam = self.photons * (1 - self.vignetting) ** off_axis * rng.normal(1, self.pixel_spread, row.shape)

        def expose(share: np.ndarray) -> np.ndarray:
            photons = rng.poisson(beam * share)
            return self.gain * photons + self.dark + rng.normal(0, self.read_noise, photons.shape)

        self.darks = expose(np.zeros((self.n_darks, 1, 1)))
        self.flats = expose(np.ones((self.n_flats, 1, 1))) if self.has_flats else None
        self.data = expose(self.transmission())

    def truth(self) -> np.ndarray:
        """Return the object on unit voxels that hold the field, as sharply as the detector can show it."""
        size = self.rays + 2 * max(int(self.field_radius - self.rays / 2 + 2), 0)
        side, volume = (np.arange(3 * size) - (3 * size - 1) / 2) / 3, np.zeros((self.rows, size, size))
        for density, x, y, z, a, b, c, turn in self.shapes:
            at = (side - x - 1j * (side[:, None] + y)) * np.exp(-1j * turn)
            level = (at.real / a) ** 2 + (at.imag / b) ** 2
            for image, height in zip(volume, (self.rows - 1) / 2 - np.arange(self.rows), strict=True):
                if abs(height - z) < c:
                    inside = (level <= 1 - ((height - z) / c) ** 2).view("u1")
                    image += density / 9 * sum(inside[i::3, j::3] for i in range(3) for j in range(3))
        in_plane = np.hypot(self.blur, 0.35)  # with the blur of backprojection by linear interpolation
        return ndimage.gaussian_filter(volume, (self.blur, in_plane, in_plane), mode="nearest")


def simulated(rng: np.random.Generator) -> Simulated:
    """Draw a sound scan, not yet exposed: its views cover the field, and it has flats unless its air is even."""
    beam = str(rng.choice(["parallel", "fan", "cone"], p=[0.5, 0.2, 0.3]))
    rows = int(rng.choice({"parallel": [1, 2, 4, 8, 12, 32], "fan": [1, 1, 3], "cone": [1, 16, 24, 32, 48]}[beam]))
    rays = int(rng.integers(64, 193 if rows < 16 else 105))
    source = np.inf if beam == "parallel" else rays * rng.uniform(1.5, 5)
    orbit = rng.choice(["least", "full", "offset"], p=[0.55, 0.3, 0.15] if beam == "parallel" else [0.2, 0.65, 0.15])
    offset = bool(orbit == "offset")
    off_center = rng.choice([-1, 1]) * rays * (rng.uniform(0.2, 0.38) if offset else rng.uniform(0, 0.04))
    span, endpoint = 180 if orbit == "least" else 360, bool(rng.uniform() < 0.3)
    if orbit == "least" and beam != "parallel":  # A short scan needs half a turn and the fan's opening.
        span, endpoint = 180 + 2 * np.degrees(np.arctan(0.55 * rays / source)) + rng.uniform(2, 20), True
    views = round(rays * span / 180 * rng.uniform(1, 1.5 if rows < 16 else 1.2))
    truncated = rng.uniform() < 0.12
    name = str(rng.choice(["rock", "foam", "jar"] if truncated else ["rock", "rock", "foam", "jar", *OBJECTS]))
    fill = rng.uniform(1.15, 1.9) if truncated else rng.uniform(0.8 if offset else 0.55, 0.92)
    photons, tube = 10 ** rng.uniform(3.2, 5), beam != "parallel" or rng.uniform() < 0.15
    has_flats = bool(truncated or offset or fill > 0.8 or rng.uniform() < 0.85)
    scan = Simulated(
        name=name + " truncated" * truncated,
        beam=beam,
        rows=rows,
        rays=rays,
        center=(rays - 1) / 2 + off_center,
        angles=np.linspace(0, span, views + endpoint, endpoint=endpoint),
        source=source,
        offset_detector=offset,
        interior=fill > 1.55,
        has_flats=has_flats,
        shapes=np.empty((0, 8)),
        seed=int(rng.integers(2**32)),
        photons=photons,
        gain=rng.uniform(3000, 45000) / photons,
        dark=rng.uniform(80, 400),
        read_noise=rng.uniform(1.5, 12),
        blur=rng.uniform(0.3, 0.8),
        hardening=tube * rng.uniform(0.05, 0.3),
        scatter=rng.uniform(0, 0.03 if tube else 0.005),
        vignetting=has_flats * rng.uniform(0, 0.35),
        pixel_spread=has_flats * rng.uniform(0.003, 0.03),
        n_flats=int(rng.choice([5, 10, 20, 30])),
        n_darks=int(rng.choice([1, 5, 10])),
    )
    radius = fill * scan.field_radius
    scan.shapes = np.array([[value, *at, *axes, turn] for value, at, axes, turn in ellipsoids(name, rng, radius, rows)])
    scan.shapes[:, 0] *= rng.uniform(0.4, 2.8) / scan.line_integrals(np.arange(0, 180, 12)).max()
    shadow = radius / np.sqrt(1 - (radius / source) ** 2) + 1
    scan.air = max(int(scan.center - shadow), 0), max(int(rays - 1 - scan.center - shadow), 0)
    if beam != "parallel":
        zoom = round(rng.uniform(1.3, 4), 2)
        scan.options = {
            "beam": beam,
            "source_distance": source,
            "detector_distance": zoom * source,
            "ray_spacing": zoom,
        }
    return scan


def measured(name: str, folder: Path, rng: np.random.Generator) -> Scan:
    """Return a binned or cropped copy of a measured scan, with its first view at 0°."""
    folder, flats, darks, known = folder / name, None, None, {}
    lines = {"input_kind": "line-integrals"}
    match name:
        case "tooth":
            with h5py.File(folder / "tooth.h5") as file:
                names = "data", "data_white", "data_dark", "theta"
                data, flats, darks, angles = (file["exchange"][key][()] for key in names)
            center, binning = 296.0, 4
        case "nxtomo":
            with h5py.File(folder / "savu_rows52-83.nx") as file:
                detector, first = file["entry0000/instrument/detector"], rng.integers(24)
                frames, key = detector["data"][:, first : first + 8], detector["image_key"][()]
                angles = file["entry0000/sample/rotation_angle"][()][key == 0]
            (data, flats, darks), center, binning = (frames[key == kind] for kind in range(3)), 85.9, 1
        case "neutron360":
            data = tifffile.imread(folder / "sinogram_360_neutron_image.tif")[::2, None]
            angles, center, binning = np.linspace(0, 360, len(data)), 244.9, 3
        case "htc2022":
            disc = rng.choice(["ta", "tb", "tc", "td", "solid_disc"])
            data = io.loadmat(folder / f"htc2022_{disc}_full.mat", simplify_cells=True)["CtDataFull"]["sinogram"]
            name, data, angles, center, binning = f"{name} {disc}", data[::3, None], np.arange(241) * 1.5, 279.5, 4
            lengths = {"source_distance": 410.66, "detector_distance": 553.74, "ray_spacing": 0.8}
            known = {"beam": "fan", "source": 553.74 / 0.8, "counts": False, "options": lines | lengths}
        case "fuse":
            data = np.array([tifffile.imread(path)[96:160] for path in sorted(folder.glob("proj_*.tif"))])
            data, angles, center, binning = data.reshape(226, 32, 2, -1).mean(axis=2), np.arange(226) * 1.6, 124.1, 2
            lengths = {"beam": "cone", "source_distance": 70, "detector_distance": 112, "ray_spacing": 0.176}
            known = {"beam": "cone", "source": 112 / 0.176, "options": lengths}
        case "haadf":
            data = mrcfile.read(folder / "haadf_aligned_cols112-143.mrc").transpose(0, 2, 1)[:, 12:20]
            angles, center, binning = np.loadtxt(folder / "haadf_aligned_cols112-143.rawtlt"), 128.0, 2
            known = {"counts": False, "options": lines}
        case _:
            file = io.loadmat(folder / "RealDataDend.mat")
            data, angles, center, binning = file["sinoRD"].T[:, None], np.degrees(file["anglesRad"].ravel()), 629.0, 7
            known = {"counts": False, "options": lines}
    rays = data.shape[2] // binning
    data, flats, darks = (
        None if frames is None else frames[..., : rays * binning].reshape(*frames.shape[:2], rays, -1).mean(3, float)
        for frames in (data, flats, darks)
    )
    if flats is not None:
        dark = darks.mean(axis=0)
        clear = ((data - dark) / np.maximum(flats.mean(axis=0) - dark, 1)).mean(axis=1).min(axis=0) > 0.85
        known = {"has_flats": True, "dark": dark, "air": (int(clear.argmin()), int(clear[::-1].argmin()))}
    frames = {"data": data, "flats": flats, "darks": darks, "angles": (angles - angles[0]).astype(float)}
    return Scan(name=name, rows=data.shape[1], rays=rays, center=(center + 0.5) / binning - 0.5, **frames, **known)
