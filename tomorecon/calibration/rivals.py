"""The rival explanations of a residual. Each is tried by the same `Fit`, and one is named only if it clearly wins."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from tomorecon.calibration.center import find_center
from tomorecon.calibration.fit import Fit
from tomorecon.calibration.motion.drift import slow_terms, without_orbit
from tomorecon.corrections.survey import Survey
from tomorecon.filters.profiles import rough_variance, some_views
from tomorecon.formats.scan import angles_are_assumed, cropped_corner, is_simulated, stated_pose
from tomorecon.formats.stated import stated_center, stated_center_rows
from tomorecon.geometry.base import POSE, Geometry, source_distance_of
from tomorecon.geometry.cone import is_circular
from tomorecon.geometry.detector import detector_tilt
from tomorecon.geometry.fan import FanBeam
from tomorecon.geometry.grids import plane_of
from tomorecon.geometry.rays import detector_distance_of
from tomorecon.reporting.findings import Finding
from tomorecon.reporting.geometry_faults import CENTER, CENTER_ROW, DIRECTION, DISTANCE, DRIFT, MISSING_FAN, SIGN, SPAN

# By what factor a rival must lower the residual's energy. Half of it must be explained to overturn a guess, and two
# thirds to overturn a statement. A choice between two readings adds no freedom, so there far less is evidence.
GUESSED, STATED, EITHER_OR = 2.0, 3.0, 1.3
_CONFIRMS = 1.15  # that gain is enough for a value which was not fitted, but measured in another way
_NEAR = 0.1  # of the detector. A centre that is further off leaves a gross residual, so it needs the usual proof
_ROW_GUESSED = 1.6  # no other fault mimics a wrong centre row, and its residual is small beside the floor
_WORTH_A_SEARCH = 1.1  # a search that has gained less than this from its first steps goes no further
_SEARCH_STEPS = 6
_VISIBLE = 0.01  # the relative residual below which no fault of a sinogram's geometry shows in the image
_VISIBLE_SHIFT = 0.5  # pixels. Less does not blur the image more than interpolation does
_LEAST_SCALING = 0.015  # of the angles. Less moves the rim of a coarse image by less than a pixel
_LEAST_FAN = 0.02  # the tangent of half its opening. In less, no ray strays by a pixel of a coarse image
_TILT_SERIES, _HALF_TURN = 170, 180  # degrees. A tilt series covers less than the first
_DRIFT_TERMS = 4


class Rival(NamedTuple):
    """An explanation that was tried."""

    finding: Finding
    gain: float  # by what factor it lowers the residual's energy, at equal freedom
    needed: float  # the gain that proves it
    correction: Mapping[str, Any] | None = None  # the fields of `Axis` that adopt it, if it overturns only a guess
    is_stricter: bool = False  # it leaves the image less freedom, so its gain cannot be owed to another fault
    is_laxer: bool = False  # it leaves so much more freedom that it hides any other fault

    @property
    def is_proved(self) -> bool:
        return self.gain >= self.needed


def winner(rivals: Iterable[Rival]) -> Rival | None:
    """Return the rival that is proved, and that also explains the data clearly better than any other."""
    # The centre row acts along the axis and mimics no other fault. Unless it is proved, it stands in no one's way.
    rivals = [each for each in rivals if each.is_proved or each.finding.kind != CENTER_ROW.kind]
    # A drift has several numbers to fit with, and can mimic a simpler fault. So it must beat that one by far.
    proved = [each for each in rivals if each.is_proved and not each.is_laxer]
    simple = max((each.gain for each in proved if each.finding.kind != DRIFT.kind), default=0)
    rivals = [each for each in rivals if each.finding.kind != DRIFT.kind or each.gain > GUESSED * simple]
    ranked = sorted(rivals, key=lambda rival: (rival.is_stricter and rival.is_proved, rival.gain))
    if not ranked or not (best := ranked.pop()).is_proved:
        return None
    return best if best.is_stricter or all(best.gain >= EITHER_OR * rival.gain for rival in ranked) else None


class Contest:
    """Tries rivals of `geometry`, which describes the rows of the `fit`."""

    def __init__(self, survey: Survey, fit: Fit, geometry: Geometry) -> None:
        self._survey, self._geometry, self._fit = survey, geometry, fit
        self.residual = fit.residual(geometry)
        if self.is_visible:
            self._fit = fit.linearised(geometry)
            self.residual = self._fit.residual(geometry)
        # Edges that are sharper than a bin alias, and then act like noise. They show in fourth differences too.
        views = some_views(survey.sample.values)
        self.rough = fit.expected_noise(rough_variance(views - views.mean(axis=1, keepdims=True)))
        self._center_is_given = (
            isinstance(survey.settings.geometry.center, float) or stated_center(survey.scan) is not None
        )

    def score(self, trial: Geometry) -> float:
        """Return the score of another geometry."""
        return self._fit.residual(trial).score

    def _at_equal_freedom(self, trial: Geometry) -> float:
        """Return the score of a `trial`, which gets no credit for asking less of the data."""
        score = self.score(trial)
        return score / min(self._fit.strictness(trial) or 1, 1) if score < self.residual.score else score

    def rivals(self) -> list[Rival]:
        """Try all that a sinogram can show."""
        rivals = [*self.center(), *self.direction()]
        if self.is_visible:
            # A reversed fan of another width includes the plain reversal, so only one of the two may compete.
            plain = rivals[-1].gain if self._tangent else 1
            fans = [rival for rival in self._fan() if rival.gain > GUESSED * plain]
            rivals = [*rivals[: len(rivals) - bool(fans and self._tangent)], *fans, *self._span(), *self.drift()]
        return rivals

    def direction(self) -> Iterator[Rival]:
        """Yield the other direction of turn, unless it would only mirror the image."""
        survey = self._survey
        if self._tangent:
            score = self.score(self._recentred(self._geometry.replace(angles_deg=0.0 - self._geometry.angles_deg)))
            given = survey.settings.turning.reverse
            free = survey.repairing and not given and not is_simulated(survey.scan)
            correction = {"turn_reversed": self._is_as_read()} if free else None
            yield self._rival(DIRECTION, score, EITHER_OR, {"reverse": not given}, correction)

    def signs(self) -> Iterator[Rival]:
        """Yield the other signs of a slant, a yaw and a pitch. Each is also tried in the other direction of turn."""
        survey, geometry = self._survey, self._geometry
        asked, pose = survey.settings.geometry.changed(), {name: getattr(geometry, name, 0.0) for name in POSE[:3]}
        for name in (name for name, value in pose.items() if value):
            option, flipped = name.removesuffix("_deg"), geometry.replace(**{name: -pose[name]})
            unsure = len(stated_pose(survey.scan).poses) > 1 and option not in asked
            for reverse in (False, True)[: 1 + bool(self._tangent)] if unsure or self.is_visible else ():
                score = self.score(flipped.replace(angles_deg=0.0 - geometry.angles_deg) if reverse else flipped)
                remedy = {option: -pose[name]} | ({"reverse": not survey.settings.turning.reverse} if reverse else {})
                correction = {"pose": {name: -pose[name]}, "turn_reversed": reverse == self._is_as_read()}
                yield self._rival(SIGN, score, EITHER_OR if unsure else GUESSED, remedy, correction if unsure else None)

    def center(self) -> Iterator[Rival]:
        """Yield the centre that opposite views suggest, if it is not the one in use. It can beat only a given one."""
        found, own = self._recentred(self._geometry, always=True), self._geometry.center
        if abs(found.center - own) > max(2 * _VISIBLE_SHIFT, self._fit.step / 8):
            # In a round object a wrong centre leaves only a steady residual, so here that counts too.
            left = self._fit.residual(found)
            score = self.residual.score * (left.score + left.steady) / (self.residual.score + self.residual.steady)
            score /= min(self._fit.strictness(found) or 1, 1)
            remedy = {"center": round(found.center + cropped_corner(self._survey.scan)[1], 1)}
            needed = _CONFIRMS if abs(found.center - own) < _NEAR * found.n_rays else GUESSED
            yield self._rival(CENTER, score, needed if self._center_is_given else math.inf, remedy)

    def center_row(self) -> Iterator[Rival]:
        """Yield the best row for the central ray. It needs a fit of all rows."""
        survey, row, n_rows = self._survey, detector_tilt(self._geometry).pivot[0], self._survey.scan.shape[0]
        if self.residual.score > _ROW_GUESSED * self.residual.floor:
            best, score = self._search(
                lambda row: self.score(at_row(self._geometry, row)), row, n_rows / 4, 0.75 * n_rows
            )
            stated = survey.settings.geometry.center_row is not None or stated_center_rows(survey.scan)
            remedy = {"center_row": round(best + cropped_corner(survey.scan)[0], 1)}
            correction = None if stated else {"center_row": round(best, 1)}
            yield self._rival(CENTER_ROW, score, STATED if stated else _ROW_GUESSED, remedy, correction)

    def _span(self) -> Iterator[Rival]:
        """Yield the best stretch of the angles. The usual mistake is half a turn for a whole one, or the reverse."""
        scan, turning, angles = self._survey.scan, self._survey.settings.turning, self._geometry.angles_deg
        first, count, arc = scan.angles_deg[0], scan.shape[1], np.ptp(scan.angles_deg)
        first *= 1 if self._is_as_read() else -1

        def score(scale: float) -> float:
            return self.score(self._recentred(self._geometry.replace(angles_deg=first + (angles - first) * scale)))

        now = np.ptp(angles) / np.ptp(scan.angles_deg[self._survey.sample.views])  # after what was adopted
        ends = [1.0] if turning.endpoint else [1.0, 1 - 1 / count]
        usual = {turn * end / (arc * now): turn for turn in (180, 360) for end in ends}
        trials = {scale: score(scale) for scale in usual if abs(scale - 1) > _LEAST_SCALING}
        scale, left = self._search(score, 1.0, 0.04, 0.3)
        if abs(scale - 1) > _LEAST_SCALING and all(EITHER_OR * left < each for each in trials.values()):
            trials[scale] = left
        if not trials:
            return
        scale = min(trials, key=lambda scale: trials[scale])
        # Fewer degrees ask less of the data, whatever is wrong. So the angles in use get arcs of that length too.
        length = round(len(self._fit.views) * scale)
        parts = [self._fit.part(part) for part in (slice(length), slice(-length, None)) if scale < 1]
        own = np.mean([part.residual(self._geometry).score for part in parts]) if parts else self.residual.score
        start, stop = scan.angles_deg[0] + np.array([0, np.diff(scan.angles_deg[[0, -1]])[0] * now * scale])
        remedy: dict[str, Any] = {
            "angles": ":".join(f"{end * (-1 if turning.reverse else 1) + 0:.6g}" for end in (start, stop))
        }
        remedy |= {"endpoint": True} | ({"radians": False} if turning.radians else {})
        guessed = angles_are_assumed(scan) and scale in usual
        rival = self._rival(
            SPAN, trials[scale], GUESSED if guessed else STATED, remedy, span=usual.get(scale, arc * now * scale)
        )
        even = np.allclose(np.diff(scan.angles_deg, 2), 0, atol=0.5 * arc / count)  # or no range can replace them
        correction = {"angle_scale": float(now * scale)} if guessed else None
        gain, stricter = min(rival.gain, own / trials[scale]), scale in usual and scale > math.sqrt(2)
        in_order = self.residual.noise < GUESSED * self.rough  # or what seems noise is views that belong elsewhere
        needed = EITHER_OR if stricter and usual[scale] > _HALF_TURN and in_order else rival.needed
        # Matter far outside the fit's grid leaves a residual too, and fewer degrees can hide it.
        needed *= STATED if scale < 1 and self._fit.is_truncated else 1
        yield Rival(rival.finding, gain, needed if even else math.inf, correction, stricter, scale < math.sqrt(0.5))

    def _fan(self) -> Iterator[Rival]:
        """Yield the best opening of a fan. A negative one stands for the other direction of turn."""
        geometry, own, half = self._geometry, self._tangent, self._geometry.n_rays * self._geometry.ray_spacing / 2
        facts = {name: getattr(geometry, name) for name in ("n_rays", "center", "ray_spacing")}

        def trial(tangent: float) -> Geometry:
            distance, angles = half / max(abs(tangent), 1e-3), geometry.angles_deg * math.copysign(1, tangent)
            fan = FanBeam(angles_deg=angles, source_distance=distance, detector_distance=distance, shape=1, **facts)
            return self._recentred(fan)

        tangent, left = self._search(
            lambda tangent: self._at_equal_freedom(trial(tangent)), own, max(0.3 * own, 0.08), 0.7 + own, 0.7
        )
        if abs(abs(tangent) - own) > max(_LEAST_FAN, 0.1 * own) and abs(tangent) > _LEAST_FAN:
            distance, asked = float(f"{half / abs(tangent):.3g}"), self._survey.settings
            remedy: dict[str, Any] = {"detector_distance": distance}
            if source_distance_of(geometry) > distance:
                remedy = {"source_distance": distance} | remedy
            if not own and asked.geometry.beam:
                remedy["beam"] = "fan"
            if tangent < 0 and (asked.turning.reverse or not self._survey.repairing):
                remedy["reverse"] = not asked.turning.reverse
            needed = STATED if own or asked.geometry.beam or is_simulated(self._survey.scan) else GUESSED
            opening = 2 * math.degrees(math.atan(abs(tangent)))
            rival = self._rival(DISTANCE if own else MISSING_FAN, left, needed, remedy, opening=opening)
            # Without opposite rays, a fan can mimic much else.
            yield rival._replace(gain=rival.gain / (EITHER_OR if np.ptp(geometry.angles_deg) < _TILT_SERIES else 1))

    def drift(self) -> Iterator[Rival]:
        """Yield the slow shift of the views that explains most. A fit of all rows sees one along the axis too."""
        fit, angles = self._fit, self._geometry.angles_deg[self._fit.views]
        if not self.is_visible or self._survey.settings.axis.align:
            return
        axes = [axis for axis in (0, 2) if fit.values.shape[axis] > 1]
        slow = slow_terms(angles)[:, 1 : 1 + _DRIFT_TERMS // len(axes)]
        curves = np.array([without_orbit(slow, angles) if axis else slow for axis in axes])
        slopes = [
            np.gradient(fit.values, axis=axis) * each.T[:, None, :, None]
            for axis, each in zip(axes, curves, strict=True)
        ]
        amounts = fit.best_mixture(self._geometry, np.concatenate(slopes)).reshape(len(axes), -1)
        shifts = np.einsum("avt,at->va", curves, amounts)
        size = float(np.linalg.norm(shifts.std(axis=0))) * fit.step
        if size > _VISIBLE_SHIFT:
            views = zip(fit.values.swapaxes(0, 1), shifts, strict=True)
            moved = [ndimage.shift(view, -np.r_[0, shift][-2:], mode="nearest") for view, shift in views]
            score = fit.with_values(np.stack(moved, axis=1)).residual(self._geometry).score
            # Shifts can mimic the aliasing of sharp edges, and get no credit for that.
            gain = (self.residual.score + self.rough) / (score + self.rough)
            yield self._rival(DRIFT, score, STATED, {"align": True}, shift=size)._replace(gain=gain)

    @property
    def is_visible(self) -> bool:
        """Whether the residual is so far above the noise that a rival could win, and would show in the image."""
        return self.residual.score > max(GUESSED * self.residual.floor, _VISIBLE**2)

    @property
    def _tangent(self) -> float:
        """The tangent of half the fan's opening. It is zero in a parallel beam."""
        return self._geometry.n_rays * self._geometry.ray_spacing / 2 / detector_distance_of(self._geometry)

    def _is_as_read(self) -> bool:
        """Say whether the geometry turns in the direction that the scan's angles give."""
        read = self._survey.scan.angles_deg[self._survey.sample.views]
        return bool(np.dot(np.diff(read), np.diff(self._geometry.angles_deg)) >= 0)

    def _recentred(self, trial: Geometry, always: bool = False) -> Geometry:
        """Return `trial` with its own centre, unless the user gave one. An estimate bends to suit its geometry."""
        if (self._center_is_given and not always) or not is_circular(trial):
            return trial
        found = find_center(self._fit.values, plane_of(self._fit.coarse(trial)), clean=False)
        return trial if found.is_unsure else trial.replace(center=(found.center + 0.5) * self._fit.step - 0.5)

    def _search(
        self, score: Callable[[float], float], start: float, step: float, farthest: float, largest: float = math.inf
    ) -> tuple[float, float]:
        """Return the place and the value of the minimum of `score`, by parabolas about the best trial."""
        tried = {start: self.residual.score} | {place: score(place) for place in (start - step, start + step)}
        for _ in range(_SEARCH_STEPS):
            best = min(tried, key=lambda place: tried[place])
            places = sorted(tried)
            near = places[min(max(places.index(best) - 1, 0), len(places) - 3) :][:3]
            parabola = np.polyfit(np.subtract(near, best), [tried[place] for place in near], 2)
            longest = 1.5 * np.ptp(near)
            move = -parabola[1] / (2 * parabola[0]) if parabola[0] > 0 else -math.copysign(longest, parabola[1])
            place = best + float(np.clip(move, -longest, longest))
            place = float(np.clip(place, max(start - farthest, -largest), min(start + farthest, largest)))
            hopeless = _WORTH_A_SEARCH * np.polyval(parabola, place - best) > self.residual.score
            if hopeless or min(abs(place - other) for other in tried) < step / 30:
                break
            tried[place] = score(place)
        best, least = min(tried.items(), key=lambda pair: pair[1])
        # A far-fetched geometry may merely leave the image more freedom. Then it fits as well still further on.
        beyond = score(2 * best - start) if GUESSED * least < self.residual.score else math.inf
        return best, least * max(self.residual.score / beyond, 1)

    def _rival(
        self, kind: Finding, score: float, needed: float, remedy: Mapping[str, Any],
        correction: Mapping[str, Any] | None = None, **figures: Any,
    ) -> Rival:  # fmt: skip
        finding = kind.given(remedy, residual=math.sqrt(self.residual.score), left=math.sqrt(score), **figures)
        return Rival(finding, self.residual.score / score, needed, correction)


def at_row(geometry: Geometry, row: float) -> Geometry:
    """Return a cone beam with another centre row, and with the centre where the axis's shadow crosses that row."""
    (old, center), degrees, aspect = detector_tilt(geometry)
    return geometry.replace(center_row=row, center=center + (old - row) * math.tan(math.radians(degrees)) * aspect)
