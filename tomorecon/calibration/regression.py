"""The size of one signature in a residual, with an error bar that does not take the residual for white noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomorecon.arrays import Array

_BLOCKS = 12  # of neighbouring views, which the jackknife leaves out in turn

# What no fault explains is smooth and systematic, like the signatures themselves. So it counts as only so many
# independent values, however many rays it covers.
SYSTEMATIC_VALUES = 16
_LEAST_INFORMATION = 0.2  # of a signature's energy. If noise makes up the rest, the size is unknown
_NONLINEAR_SHARE = 0.1  # of a residual. A linear fit cannot be trusted to explain the last of it


class Coefficient(NamedTuple):
    """The result of a regression."""

    size: float
    error: float  # one standard deviation. It is infinite if the signature is no more than noise
    significance: float  # how many standard deviations the residual is from holding none of the signature
    others: Array  # the sizes of the free signatures that go with it


def regress(
    residual: Array, signature: Array, free: Sequence[Array], systematic: float, of_noise: Array | None = None
) -> Coefficient:
    """Fit a `signature` and the `free` ones to a `residual`. All are [row, view, ...], in the order of the angles.

    `systematic` is the mean square of the residual beyond its noise. `of_noise` is the signature that an image of the
    noise alone gives. That much of the `signature` carries no information.
    """
    columns = np.array([_by_view(each) for each in (signature, *free, residual)])
    blocks = np.array_split(columns, min(_BLOCKS, columns.shape[1]), axis=1)
    products = np.array([np.einsum("avk,bvk->ab", block, block) for block in blocks]) / residual.size
    whole = products.sum(axis=0)
    sizes, information = _least_squares(whole)
    if information <= 0:
        return Coefficient(0.0, math.inf, 0.0, np.zeros(len(free)))
    without_each = [_least_squares(whole - block)[0][0] for block in products]
    by_jackknife = (len(blocks) - 1) * np.var(without_each)
    left = max(systematic - sizes @ whole[:-1, -1], _NONLINEAR_SHARE * systematic)
    error = math.sqrt(by_jackknife + left / SYSTEMATIC_VALUES / information)
    size = float(sizes[0])
    significance = abs(size) / error if error else 0.0
    # Noise in a signature pulls its size towards zero, to this share of the truth.
    dilution = 1 - (0.0 if of_noise is None else float(np.mean(_by_view(of_noise) ** 2)) / information)
    error = math.hypot(error, size * (1 - dilution)) / dilution if dilution > _LEAST_INFORMATION else math.inf
    return Coefficient(size, error, significance, sizes[1:])


def _by_view(values: Array) -> Array:
    return np.moveaxis(values, 1, 0).reshape(values.shape[1], -1).astype(float)


def _least_squares(products: Array) -> tuple[Array, float]:
    """Return the sizes of all signatures, and the mean square of the part of the first that no other mimics."""
    scales = np.sqrt(np.maximum(np.diag(products)[:-1], 0))
    if not scales[0]:
        return np.zeros(len(scales)), 0.0
    scales[scales == 0] = 1
    inverse = np.linalg.inv(products[:-1, :-1] / np.outer(scales, scales) + 1e-9 * np.eye(len(scales)))
    return inverse @ (products[:-1, -1] / scales) / scales, float(scales[0] ** 2 / inverse[0, 0])
