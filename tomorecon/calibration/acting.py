"""The one rule for acting on a hypothesis about the geometry.

A hypothesis is accepted if it is significant, changes the image visibly, and holds on separate parts of the data. It is
then adopted if it overturns only a guess. If it contradicts what was stated, or cannot be corrected, it is a warning.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomorecon.calibration.faults import Sizes
from tomorecon.calibration.fit import Residual
from tomorecon.calibration.regression import SYSTEMATIC_VALUES
from tomorecon.reporting.findings import Finding

# The standard deviations by which a hypothesis must stand out. A size that was fitted to the residual needs 4, which
# is to halve a systematic residual's energy. A choice between two values has no such freedom, and needs less.
FITTED_SIGMAS = 4.0
CHOICE_SIGMAS = 2.2
FITTED_GAIN = 1 + FITTED_SIGMAS**2 / SYSTEMATIC_VALUES
CHOICE_GAIN = 1 + CHOICE_SIGMAS**2 / SYSTEMATIC_VALUES

VISIBLE_RESIDUAL = 0.01  # relative. Artefacts of less do not show in the image
VISIBLE_SHIFT = 0.5  # pixels. Less does not blur the image more than interpolation does


@dataclass(frozen=True, eq=False, kw_only=True)
class Hypothesis:
    """Another geometry that was tried on the data."""

    finding: Finding  # with the options that correct it, if any do
    adoption: Mapping[str, Any] | None = None  # the fields of `Axis` that adopt it, if it overturns only a guess
    before: Residual
    after: Residual
    handicap: float = 1.0  # by this factor it would lower any residual, merely by asking less of the data
    other_sigmas: float = 0.0  # its significance by an estimate that sees deeper into the noise than a trial does
    is_fitted: bool
    is_visible: bool
    sizes: Sizes = field(default_factory=dict)  # of the faults that it stands for, if the table has them

    @property
    def gain(self) -> float:
        """The factor by which it lowers the residual's energy."""
        return self.before.score / self.after.score / self.handicap

    @property
    def sigmas(self) -> float:
        """By how many standard deviations it stands out, in the trial or by an estimate that the trial bears out."""
        by_trial = math.sqrt(SYSTEMATIC_VALUES * max(self.gain - 1, 0))
        return max(by_trial, self.other_sigmas if self.gain > math.sqrt(CHOICE_GAIN) else 0.0)

    @property
    def is_significant(self) -> bool:
        return self.sigmas >= (FITTED_SIGMAS if self.is_fitted else CHOICE_SIGMAS)

    @property
    def is_refuted(self) -> bool:
        return CHOICE_GAIN * self.before.score < self.after.score

    @property
    def holds_on_both_halves(self) -> bool:
        """Whether the first and the second half of the views each fit it better."""
        halves = np.array_split(self.before.by_view - self.after.by_view, 2)
        return all(half.mean() > 0 for half in halves)

    @property
    def is_accepted(self) -> bool:
        return self.is_significant and self.is_visible and self.holds_on_both_halves


def best_of(hypotheses: Iterable[Hypothesis]) -> Hypothesis | None:
    """Return the hypothesis that is accepted, unless another explains the data about as well."""
    tried = list(hypotheses)
    # Fitted sizes can mimic a plain choice. So they count only if they also beat it by their own margin.
    choice = max((each.gain for each in tried if each.is_accepted and not each.is_fitted), default=0.0)
    tried = [each for each in tried if not each.is_fitted or each.gain > FITTED_GAIN * choice]
    best = max(tried, key=lambda each: each.sigmas, default=None)
    if best is None or not best.is_accepted:
        return None
    others = [each for each in tried if each.finding.kind != best.finding.kind]
    return best if all(best.sigmas**2 >= CHOICE_GAIN * other.sigmas**2 for other in others) else None
