"""The exposures and monitor readings that a file states, unless its frames plainly contradict them."""

from collections.abc import Iterator

import numpy as np

from tomorecon.corrections.survey import Survey
from tomorecon.formats.scan import Doses, exposures, stated_doses
from tomorecon.signals.arrays import Array
from tomorecon.signals.profiles import robust_std, running_median

_NEGLIGIBLE = 1e-4
_BEAM_LOST = 0.02  # of the usual dose. Scaling such a view up would hide it from the repairs
_MONITOR_NOISE = 0.03


def choose_doses(survey: Survey, use_flats: bool) -> tuple[list[float], list[float]]:
    """Return the dose of each view and of each flat, relative to the flats' mean. They are empty if all are alike."""
    stated = stated_doses(survey.scan)
    if stated is None or survey.scan.input_kind != "counts":
        return [], []
    readings = [each for each in (stated, *stated.others) if _differ(each)]
    if not readings:
        return [], []
    frames = _Frames(survey, use_flats)
    trials = [trial for reading in readings for trial in frames.trials(reading)]
    alike = Doses(np.ones(survey.scan.shape[1]), np.ones(frames.n_flats))
    rivals = [*trials, alike]
    chosen = next((one for one in trials if not any(frames.refutes(one, other) for other in rivals)), alike)
    if not _differ(chosen):
        if trials and _differ(trials[0]):
            survey.assume("exposure", f"the same for all frames, which contradict {trials[0].source}", "--flat")
        return [], []
    span = " to ".join(dict.fromkeys(f"{end:.1%}" for end in (chosen.views.min(), chosen.views.max())))
    measure = "the flats' dose" if _valid(stated.flats).any() else "the first views' dose"
    measure = measure if frames.n_flats else "their usual dose"
    survey.assume("exposure", f"the views had {span} of {measure}, by {chosen.source}, and are rescaled", "--flat")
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
            seen = np.isfinite(beam) & (usual > 0) & (beam > 0.2 * np.median(np.nan_to_num(beam)))
            self._clear = np.nan_to_num(views[:, seen] / beam[seen], nan=1, posinf=1, neginf=1)
        # The mean of the logarithms is the object's mass, which turning hardly changes, plus that of the dose.
        self._level = np.log(np.maximum(self._clear, 1e-6)).sum(axis=1, dtype=float) / max(seen.sum(), 1)
        self._lit = self._level > np.median(self._level) + np.log(_BEAM_LOST)

    def trials(self, stated: Doses) -> Iterator[Doses]:
        """Yield `stated` with its gaps filled, and then smoothed if it may be noisier than the beam."""
        if len(stated.views) not in (1, len(self._level)):
            return
        views = np.broadcast_to(stated.views, self._level.shape)
        if np.mean(valid := _valid(views)) < 0.5:
            return
        views, flats = self._filled(views, valid), np.ones(self.n_flats)
        known = _valid(stated.flats)
        if self.n_flats and known.any():
            flats *= np.median(stated.flats[known])
            if len(known) == self.n_flats:
                flats[known] = stated.flats[known]
        else:
            flats *= np.median(views[: max(3, len(views) // 30)])  # flats are taken first
        unit = flats.mean() if self.n_flats else np.median(views)
        yield Doses(views / unit, flats / unit, stated.source)
        if len(views) > 16 and 0 < robust_std(np.diff(np.log(views))) < _MONITOR_NOISE * np.sqrt(2):
            yield Doses(running_median(views, 7) / unit, flats / unit, f"{stated.source}, smoothed")

    def _filled(self, doses: Array, valid: Array) -> Array:
        """Replace missing readings, and lone ones that their view does not share, by what the view shows."""
        places = np.arange(len(doses))
        logs = np.interp(places, places[valid], np.log(doses[valid]))
        if len(doses) <= 16:
            return np.exp(logs)
        rest = (self._level - logs)[self._order]
        rest = np.interp(places, places[valid[self._order]], rest[valid[self._order]])
        course = np.empty(len(doses))
        course[self._order] = running_median(np.pad(rest, 3, "reflect"), 3)[3:-3]
        shown, usual = self._level - course, np.median(logs)
        glitch = np.abs(shown - logs) > max(0.05, 8 * robust_std(np.diff(rest)))
        glitch &= np.abs(shown - usual) < np.abs(logs - usual)
        return np.exp(np.where((glitch | ~valid) & (np.abs(shown - usual) < 1), shown, logs))

    def refutes(self, doses: Doses, rival: Doses) -> bool:
        """Say whether the frames plainly fit `rival` and not `doses`."""
        if not self._clear.size or doses is rival:
            return False
        order = self._order[self._lit[self._order]]
        rest, other = ((self._level - np.log(each.views))[order] for each in (doses, rival))
        if len(order) >= 8:
            # The object's own slow change may happen to cancel a true dose, but not from one view to the next.
            chance = 1 + 2 / np.sqrt(len(order))
            for spread, factor, least in ((np.std, 3, 0.005), (lambda x: np.diff(x).std(), chance, 0.002)):
                if spread(rest) > factor * spread(other) + least:
                    return True
                if spread(other) > factor * spread(rest) + least:
                    return False
        if not self.n_flats:
            return False
        clear, rivals = (np.mean(self._clear[order] / each.views[order, None], axis=0) for each in (doses, rival))
        top, rival_top = np.percentile(clear, 98), np.percentile(rivals, 98)
        # Nothing is brighter than air. A wide object may reach the flats' level by chance, but not along a plateau.
        too_bright = top > 1.05 * max(rival_top, 1) and rival_top < 1.03
        air = abs(rival_top - 1) < 0.01 and np.count_nonzero(np.abs(rivals - 1) < 0.005) > max(0.05 * len(rivals), 3)
        return bool(too_bright or (air and abs(top - 1) > 0.02))
