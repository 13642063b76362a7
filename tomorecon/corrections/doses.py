"""The exposures and monitor readings that a file states, unless its frames plainly contradict them."""

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.air import FAINT
from tomorecon.corrections.camera import DIM
from tomorecon.corrections.survey import FEWEST_VIEWS, Survey
from tomorecon.filters.noise import SIGNIFICANT, robust_std
from tomorecon.filters.profiles import running_median
from tomorecon.formats.scan import Doses, exposures, stated_doses
from tomorecon.reporting.decisions import Source

_NEGLIGIBLE = 1e-4  # of the dose. Files round their readings to about that
_BEAM_LOST = 0.02  # of the usual dose. Scaling such a view up would hide it from the repairs
_MONITOR_NOISE = 0.04  # of the dose. Readings that change by more from view to view follow the beam
_PLATEAU = 0.005  # of the beam. The mean of all views of air is that close to the flats
_LEAST_AIR = 0.02  # of the tiles, which must lie on that plateau
_STEADY = 0.002  # of the dose. Views that flicker by less say nothing against a reading


def choose_doses(survey: Survey, use_flats: bool) -> tuple[list[float], list[float]]:
    """Return the dose of each view and of each flat, relative to the flats' mean. They are empty if all are alike."""
    stated = stated_doses(survey.scan)
    readings = [] if stated is None else [each for each in (stated, *stated.others) if _differ(each)]
    if stated is None or not readings or survey.scan.input_kind != "counts":
        return [], []
    frames = _Frames(survey, use_flats)
    trials = [trial for reading in readings for trial in frames.trials(reading)]
    alike = Doses(np.ones(survey.scan.shape[1]), np.ones(frames.n_flats))
    chosen = next((one for one in trials if not any(frames.refutes(one, other) for other in [*trials, alike])), alike)
    if not _differ(chosen):
        if trials and _differ(trials[0]):
            survey.decide("exposure", (1.0, 1.0), Source.DATA, "contradicted", log=trials[0].source)
        return [], []
    if not frames.n_flats:
        measure = "of usual view"
    elif _valid(stated.flats).any():
        measure = "of flats"
    else:
        measure = "of first views"
    survey.decide("exposure", (chosen.views.min(), chosen.views.max()), Source.FILE, measure, log=chosen.source)
    views, flats = ([float(f"{dose:.6g}") for dose in doses] for doses in (chosen.views, chosen.flats))
    return views, flats


def _differ(doses: Doses) -> bool:
    values = np.r_[doses.views, doses.flats]
    values = values[_valid(values)]
    return len(values) > 1 and bool(np.ptp(values) > _NEGLIGIBLE * values.max())


def _valid(doses: Array) -> Array:
    valid = np.isfinite(doses) & (doses > 0)
    return valid & (doses > _BEAM_LOST * np.median(doses[valid])) if valid.any() else valid


class _Frames:
    """What the miniature shows of the beam: how bright each view is, and how it compares with the flats."""

    def __init__(self, survey: Survey, use_flats: bool) -> None:
        scan = survey.raw.miniature
        flats, dark, flat = exposures(scan).flats, scan.read_dark(), scan.read_flat()
        self.n_flats = flats.shape[1] if use_flats and flats is not None else 0
        self._order = np.argsort(scan.angles_deg, kind="stable")
        with np.errstate(all="ignore"):  # tiles that hold no measurement are left out
            floor = np.zeros(scan.shape[::2], np.float32) if dark is None else dark
            views = (scan.read() - floor[:, None]).transpose(1, 0, 2).reshape(scan.shape[1], -1)
            usual = np.median(np.nan_to_num(views), axis=0)
            beam = (flat - floor).ravel() if self.n_flats and flat is not None else usual
            seen = np.isfinite(beam) & (usual > 0) & (beam > DIM * survey.noise.beam)
            self._clear = np.nan_to_num(views[:, seen] / beam[seen], nan=1, posinf=1, neginf=1)
        # The mean of the logarithms is the object's mass, which turning hardly changes, plus that of the dose.
        self._level = np.log(np.maximum(self._clear, 1e-6)).sum(axis=1, dtype=float) / max(seen.sum(), 1)
        self._lit = self._level > np.median(self._level) + np.log(_BEAM_LOST)

    def trials(self, stated: Doses) -> list[Doses]:
        """Return `stated` with its gaps filled, and then smoothed too, since a monitor may be noisier than the beam."""
        views = np.resize(stated.views, self._level.shape)
        if len(stated.views) not in (1, len(views)) or (valid := _valid(views)).sum() < (~valid).sum():
            return []
        views, known = self._filled(views, valid), _valid(stated.flats)
        first = np.median(stated.flats[known] if known.any() else views[: max(3, len(views) // 30)])
        flats = np.where(known, stated.flats, first) if len(known) == self.n_flats else np.full(self.n_flats, first)
        unit = flats.mean() if self.n_flats else np.median(views)
        smoothed = Doses(running_median(views, 7) / unit, flats / unit, f"{stated.source}, smoothed")
        noisy = 0 < robust_std(np.diff(np.log(views))) < _MONITOR_NOISE
        return [Doses(views / unit, flats / unit, stated.source), smoothed][: 1 + noisy]

    def _filled(self, doses: Array, valid: Array) -> Array:
        """Replace missing readings, and lone ones that their view does not share, by what the view shows."""
        logs = np.interp(np.arange(len(doses)), np.flatnonzero(valid), np.log(doses[valid]))
        rest = (self._level - logs)[self._order]
        stray = (rest - running_median(np.pad(rest, 3, "reflect"), 3)[3:-3])[np.argsort(self._order)]
        shown, usual = logs + stray, np.median(logs)
        glitch = np.abs(stray) > FAINT + SIGNIFICANT * robust_std(np.diff(rest))
        glitch &= np.abs(shown - usual) < np.abs(logs - usual)
        return np.exp(np.where((glitch | ~valid) & (np.abs(shown - usual) < 1), shown, logs))

    def refutes(self, doses: Doses, other: Doses) -> bool:
        """Say whether the frames plainly fit `other` and not `doses`."""
        order = self._order[self._lit[self._order]]
        if self._clear.size and len(order) >= FEWEST_VIEWS:
            # The object's own slow change may happen to cancel a true dose, but not from one view to the next.
            rests = np.array([(self._level - np.log(each.views))[order] for each in (doses, other)])
            for spreads, chance in ((rests.std(axis=1), 3), (np.diff(rests).std(axis=1), 1 + 2 / np.sqrt(len(order)))):
                if spreads.max() > chance * (spreads.min() + _STEADY):
                    return bool(spreads.argmin())
        if not (self._clear.size and self.n_flats):
            return False
        clear, others = (np.mean(self._clear[order] / each.views[order, None], axis=0) for each in (doses, other))
        top, other_top = np.percentile(clear, 98) - 1, np.percentile(others, 98) - 1
        # Nothing is brighter than air. A wide object may reach the flats' level by chance, but not along a plateau.
        plateau = np.count_nonzero(np.abs(others - 1) < _PLATEAU) > max(_LEAST_AIR * len(others), SIGNIFICANT)
        return bool(other_top < FAINT and (top > max(other_top, 0) + FAINT or (plateau and top < -FAINT)))
