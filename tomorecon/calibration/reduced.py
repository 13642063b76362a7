"""A small copy of all rows of a scan, for estimates that one sinogram cannot serve."""

import math
from functools import cached_property

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.survey import Survey
from tomorecon.filters.binning import binned
from tomorecon.geometry.trajectory import typical_views

_VIEWS, _ROWS, _RAYS = 144, 48, 768  # the most that are kept
_BLOCK_VALUES = 2**22


class Reduced:
    """Some views of a survey, with rows and rays averaged in groups. They are read when they are first needed."""

    def __init__(self, survey: Survey) -> None:
        n_rows, _, n_rays = survey.scan.shape
        self._survey = survey
        self.n_rows = n_rows
        typical = typical_views(survey.geometry)
        self.views = typical[
            spread_views(survey.geometry.angles_deg[typical], _VIEWS)
        ]  # as places among the survey's views
        self.rows_in_bin, self.rays_in_bin = math.ceil(n_rows / _ROWS), math.ceil(n_rays / _RAYS)

    @cached_property
    def values(self) -> Array:
        """The line integrals [row, view, ray]."""
        survey, (n_rows, _, n_rays) = self._survey, self._survey.scan.shape
        numbers, count = survey.sample.views[self.views], max(_BLOCK_VALUES // (n_rows * n_rays), 1)
        parts = (survey.frames(numbers[first : first + count]).values for first in range(0, len(numbers), count))
        return np.concatenate([binned(binned(part, self.rows_in_bin, 0), self.rays_in_bin) for part in parts], axis=1)


def spread_views(angles_deg: Array, most: int) -> Array:
    """Return the rising places of at most `most` views that are spread over all angles."""
    return np.sort(np.argsort(angles_deg, kind="stable")[:: math.ceil(len(angles_deg) / most)])
