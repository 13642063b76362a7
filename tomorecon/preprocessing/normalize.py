"""From detector values to line integrals, and the level of the air beside the object."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.errors import InputError, unknown
from tomorecon.preprocessing.bad_pixels import fill_bad
from tomorecon.preprocessing.profiles import noise_level, running_median, some_views

KINDS = ("counts", "transmission", "line-integrals")


def to_line_integrals(
    raw: Array, kind: str, flat: Array | float | None = None, dark: Array | float | None = None
) -> tuple[Array, Array]:
    """Convert stored values to line integrals: ``-log((raw - dark) / (flat - dark))`` for counts.

    Parameters
    ----------
    raw : ndarray, shape (n_slices, n_angles, n_rays)
        Of any number type.
    kind : {"counts", "transmission", "line-integrals"}
        Transmission gives ``-log(raw)``, and line integrals stay as they are.
    flat, dark : float or ndarray, shape (n_slices, n_rays)
        Used for counts only, which need a `flat`: a measured one, or `air_level`.

    Returns
    -------
    sinograms : ndarray of float32, shaped like `raw`
        Finite everywhere: bad rays are filled by `fill_bad`. Negative values are kept.
    bad : ndarray of bool, shaped like `raw`
        Rays that are not finite, or whose count or flat is not above the dark.
    """
    if kind not in KINDS:
        raise unknown("input kind", kind, KINDS)
    with np.errstate(all="ignore"):  # every fault ends as NaN or infinity, and is marked below
        sinograms = np.array(raw, dtype=np.float32, order="C")
        if kind == "counts":
            if flat is None:
                raise InputError("Counts need a flat field or an air level. Give one with --flat.")
            floor = _field("dark", 0.0 if dark is None else dark, sinograms.shape)
            beam = _field("flat", flat, sinograms.shape) - floor
            sinograms -= floor
            sinograms /= np.where(beam > 0, beam, np.float32(np.nan))
        if kind != "line-integrals":
            np.negative(np.log(sinograms, out=sinograms), out=sinograms)
    bad = np.isfinite(sinograms)
    np.logical_not(bad, out=bad)
    fill_bad(sinograms, bad)
    return sinograms, bad


def air_level(counts: Array, dark: Array | float | None = None) -> float:
    """Estimate the count of a ray through air: the middle of the brightest plateau.

    Parameters
    ----------
    counts : ndarray, shape (n_slices, n_angles, n_rays)
        A few slices, of any number type. NaN and infinity are ignored.
    dark : float or ndarray, shape (n_slices, n_rays), optional

    Returns
    -------
    float
        The level with the mean dark included, so that it serves as the `flat` of `to_line_integrals`.
    """
    views = some_views(np.asarray(counts))
    floor = _field("dark", 0.0 if dark is None else dark, views.shape)
    floor = np.where(np.isfinite(floor), floor, np.nan)
    views -= floor
    bad = ~np.isfinite(views)
    if bad.all():
        return 0.0
    fill_bad(views, bad)
    # The median keeps hot pixels and columns from setting the starting point.
    level = np.percentile(running_median(views, 1)[..., 1:-1] if views.shape[-1] >= 32 else views, 99)
    bright = np.abs(np.diff(views, 2))[views[..., 1:-1] > 0.7 * level]
    reach = max(1.5 * np.median(bright) if bright.size and views.shape[-1] >= 32 else 0, 0.01 * abs(level))
    values = views[~bad]
    for _ in range(8):  # climb to the nearest mode; `reach` is about 2.5 standard deviations of the noise
        near = values[np.abs(values - level) <= reach]
        level = np.median(near) if near.size else level
    return float(level + np.nanmean(floor))


def air_offset(sinograms: Array) -> float:
    """Return the level of the air in line integrals, if it is plainly flat and not zero, and else 0.0.

    Both edges of the detector must show the same level, flat along the detector and steady from view to
    view, with the object rising above it. A level under 5% of the object's height counts as zero.

    Parameters
    ----------
    sinograms : ndarray, shape (n_slices, n_angles, n_rays)
        Finite line integrals of a few slices.
    """
    views = some_views(sinograms)
    half = views.shape[-1] // 24
    if half == 0:
        return 0.0
    # bands[side, slice, view, outer or inner half]
    bands = np.stack([views[..., : 2 * half], views[..., : -2 * half - 1 : -1]])
    bands = bands.reshape(*bands.shape[:-1], 2, half).mean(axis=-1)
    level = float(np.median(bands))
    noise = noise_level(views)
    low, high = np.percentile(views, [1, 99.5])
    height = high - level - 2 * noise
    left, right = bands.mean(axis=(1, 2, 3))
    outer, inner = bands.mean(axis=(0, 1, 2))
    plain = (
        height > 2 * noise
        and abs(level) > max(0.05 * height, 6 * noise / np.sqrt(bands.size * half))
        and abs(left - right) < min(0.05 * height, 0.2 * abs(level))
        and abs(inner - outer) < min(0.015 * height, 0.02 * abs(level)) + 6 * noise / np.sqrt(bands.size * half)
        and bands.std() < min(0.05 * height, 0.1 * abs(level)) + 1.5 * noise / np.sqrt(half)
        and level - low < 0.15 * height + 3 * noise
    )
    return level if plain else 0.0


def _field(name: str, values: Array | float, shape: tuple[int, ...]) -> Array:
    """Return a flat or dark field as float32 of shape (n_slices, 1, n_rays)."""
    field = np.asarray(values, dtype=np.float32)
    try:
        return np.broadcast_to(field, (shape[0], shape[2]))[:, None, :]
    except ValueError:
        raise InputError(
            f"The {name} field has shape {field.shape}, but the views have {shape[0]} rows of {shape[2]} "
            "rays. Give a field from the same detector region."
        ) from None
