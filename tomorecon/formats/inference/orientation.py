"""Telling from the values which axis of an array is the angle, and which the ray."""

from collections.abc import Iterable

import numpy as np

from tomorecon.arrays import Array
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.noise import differences, robust_std

Order = tuple[int, ...]
_FEWEST_VIEWS, _FEWEST_RAYS = 8, 16
_PLAIN = 0.05  # a relative change beyond what sampling and a real detector cause


def better_order(sample: Array, default: Order, others: Iterable[Order]) -> tuple[Order, str] | None:
    """Return the one of `others` that `sample` plainly supports, if it plainly contradicts `default`.

    Parameters
    ----------
    sample : ndarray of three axes
        Stored values of any kind, evenly spaced along each axis from end to end.
    default, others : tuple of int
        Transpositions that would make `sample` ``[slice, angle, ray]``.

    Returns
    -------
    tuple or None
        The order and a clause that can follow "because". None wherever the values leave it open.
    """
    with np.errstate(all="ignore"):  # every test below fails on NaN
        sample = np.array(sample, np.float64, order="C")
        fill_bad(sample, ~np.isfinite(sample))
        sample /= np.abs(sample).max() or 1.0
        supported = {}
        for order in others:
            readings = _above_air(sample, order)
            fitting = [values.transpose(order) for values in readings if _is_scan(values.transpose(order))]
            if fitting:
                rival = min(fitting, key=_mass_change)
                supported[order] = [_fault(values.transpose(default), rival) for values in readings]
    if len(supported) != 1:
        return None
    ((order, faults),) = supported.items()
    if not all(faults):
        return None
    return order, f"the views then keep their mass and have air at both ends, while in the default order {faults[0]}"


def _above_air(sample: Array, order: Order) -> list[Array]:
    """Return the ways to read `sample` as line integrals, if both ends of the ray axis show the same air."""
    views = sample.transpose(order)
    if views.shape[1] < _FEWEST_VIEWS or views.shape[2] < _FEWEST_RAYS:
        return []
    ends = views[..., [0, -1]]
    level, noise = np.median(ends), _air_noise(views)
    sign = np.sign(sample.mean() - level)
    low, height = np.percentile(sign * (sample - level), [1, 99])
    if not (height > 4 * noise and ends.std() < 0.03 * height + 1.3 * noise and -low < 0.1 * height + 3 * noise):
        return []
    if sign < 0 and height < 1.1 * level:  # counts, or line integrals of the other sign
        return [-np.log(np.maximum(sample / level, 0.01)), level - sample]
    return [sign * (sample - level)]


def _is_scan(views: Array) -> bool:
    """Tell whether the views are those of one turning object."""
    if not _mass_change(views) < _PLAIN or _is_frozen(views):
        return False
    if _motion(views) > _PLAIN:
        return len(views) == 1 or not _slides(views)
    # A centred disc. In a stack it could be like slices; with no shelf of air, a tilted plate.
    step = np.abs((views[..., [1, -2]] - views[..., [0, -1]]).mean(axis=1)).max()
    return len(views) == 1 and bool(step < 0.005 * views.max() + 4 * _air_noise(views) / np.sqrt(views.shape[1]))


def _slides(views: Array) -> bool:
    """Tell whether the centre of mass moves in a straight line, as along the slices of a tilted rod."""
    total = views.sum(axis=0)
    track = total @ np.arange(total.shape[1]) / total.sum(axis=1)
    return bool(abs(np.corrcoef(track, np.arange(len(track)))[0, 1]) > 0.97)


def _fault(views: Array, rival: Array) -> str | None:
    """Say why `views` cannot be a scan, judged against the same values in an order that can."""
    mass = views.sum(axis=2)
    # The median forgives a few blank or spoilt frames.
    spread = _rms(robust_std(mass - np.median(mass, axis=1, keepdims=True), axis=1))
    change = max(spread / _rms(mass), _mass_change(views) if views.shape[2] > 1 == len(rival) else 0)
    if change > max(_PLAIN, 5 * _mass_change(rival)):
        return "their mass changes"
    if _is_frozen(views) and _motion(views) < _motion(rival) / 3:
        return "a lopsided object would not turn"
    return None


def _is_frozen(views: Array) -> bool:
    """Tell whether the views stay alike although they are not symmetric, which no half turn allows."""
    profiles = views.mean(axis=1)
    rays = np.arange(views.shape[2])
    # The axis is the same in every slice.
    center = (profiles @ rays).sum() / profiles.sum()
    mirrored = np.array([np.interp(2 * center - rays, rays, profile) for profile in profiles])
    return bool(_smooth_rms(profiles - mirrored) / _rms(profiles) > max(_PLAIN, 4 * _motion(views)))


def _mass_change(views: Array) -> float:
    """Return the relative change of each slice's mass from view to view."""
    mass = views.sum(axis=2)
    return _rms(mass.std(axis=1)) / _rms(mass)


def _motion(views: Array) -> float:
    """Return the relative difference of the views from their mean, without the noise."""
    mean = views.mean(axis=1, keepdims=True)
    return _smooth_rms(views - mean) / _rms(mean)


def _air_noise(views: Array) -> float:
    return float(robust_std(differences(views[..., [0, -1]], 1, axis=1)))


def _smooth_rms(values: Array) -> float:
    """Return the root mean square of what neighbouring rays share, which leaves out white noise."""
    return float(np.sqrt(max(np.sum(values[..., 1:] * values[..., :-1]) / values.size, 0)))


def _rms(values: Array) -> float:
    return np.sqrt(np.mean(np.square(values)))  # a NumPy float, so that dividing by zero gives NaN
