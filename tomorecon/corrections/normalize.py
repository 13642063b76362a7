"""From detector values to line integrals."""

from dataclasses import dataclass, field, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from tomorecon.arrays import Array
from tomorecon.corrections.air import air_count
from tomorecon.corrections.base import Correction
from tomorecon.corrections.doses import choose_doses
from tomorecon.corrections.repairs.limits import check_darks, check_saturation, choose_sentinels
from tomorecon.corrections.repairs.references import FlatGroup, choose_frames
from tomorecon.corrections.steps import Block, as_slice
from tomorecon.corrections.survey import Survey
from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.filters.filling import fill_bad
from tomorecon.filters.profiles import some_views
from tomorecon.formats.frame_stacks import mean_frame
from tomorecon.formats.scan import KINDS, Scan, exposures
from tomorecon.machine.threads import spread
from tomorecon.reporting.decisions import Source

_ALL_FLATS: list[FlatGroup] = [{"place": 0, "frames": None}]
# Views come a few at a time, and each batch would read all flats and darks again.
_LAST_MEANS: WeakKeyDictionary[Scan, tuple[object, list[Any]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Normalization(Correction):
    """Turns stored values into line integrals, and marks the rays that hold no measurement."""

    name = "normalization"
    air_level: float | None = None  # stands in for the flat
    sentinels: list[float] = field(default_factory=list)  # stored values that mean "no reading"
    flat_groups: list[FlatGroup] | None = None  # the flats to use, unless it is the mean of all
    dark_frames: list[int] | None = None  # the same
    view_doses: list[float] = field(default_factory=list)  # how much beam each view got, unless all frames got the same
    flat_doses: list[float] = field(default_factory=list)  # and each flat, in the same unit
    gain: float | None = None  # counts for each detected photon. This and the next are only for the record
    read_noise: float | None = None  # counts

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        scan, sample, given = survey.scan, survey.sample, survey.settings.reading.flat
        level, sentinels, groups, darks = given if isinstance(given, float) else None, [], None, None
        doses = choose_doses(survey, use_flats=level is None)
        if survey.may_repair("sentinels"):
            sentinels = choose_sentinels(survey)
        if survey.may_repair("flats") or survey.may_repair("darks"):
            groups, darks = choose_frames(survey, level is None, *doses)
        if level is None and (flats := exposures(scan).flats) is not None:
            survey.flats_used = min(len(group["frames"]) for group in groups) if groups else flats.shape[1]
        if scan.input_kind == "counts":
            check_saturation(survey, sentinels)
            check_darks(survey, darks)
            if exposures(scan).flats is None and level is None:
                counts = np.where(_marked(sample.values, sentinels), np.nan, sample.values)
                dark = mean_frame(exposures(scan).darks, as_slice(sample.rows), darks)
                dark = None if dark is None else np.where(_marked(dark, sentinels), np.nan, dark)
                if doses[0]:
                    counts = _rescaled(counts, dark, 1 / np.array(doses[0], np.float32)[sample.views, None])
                level = air_level(counts, dark)
                survey.decide("air_level", level, Source.DATA)
        camera = (survey.noise.gain, survey.noise.read_noise)
        gain, read_noise = (float(f"{each:.4g}") if scan.input_kind == "counts" else None for each in camera)
        return cls(level, sentinels, groups, darks, *doses, gain, read_noise)

    def apply(self, block: Block, rows: range) -> Block:
        kind, groups = block.scan.input_kind, self.flat_groups or _ALL_FLATS
        last = _LAST_MEANS.get(block.scan)
        if last is None or last[0] != (self, rows):
            last = _LAST_MEANS[block.scan] = (self, rows), self._means(block.scan, rows)
        dark, *fields = last[1]
        places = [group["place"] for group in groups]  # each view gets its own flat, from the two taken around it
        shares = np.array([np.interp(block.views + 0.5, places, own) for own in np.eye(len(places))], np.float32).T
        doses = np.array(self.view_doses, np.float32)[block.views, None] if self.view_doses else None
        values, bad = np.empty(block.values.shape, np.float32), np.empty(block.values.shape, bool)

        def task(start: int, stop: int) -> None:
            for part in (slice(first, min(first + step, stop)) for first in range(start, stop, step)):
                floor, *beams = (mean[part] if isinstance(mean, np.ndarray) else mean for mean in (dark, *fields))
                flat = beams[0] if len(beams) == 1 else shares @ np.array(beams).swapaxes(0, 1)
                if doses is not None:  # the flat that each view would have had
                    shape = block.values[part].shape
                    flat = _rescaled(np.broadcast_to(_field("flat", flat, shape), shape), floor, doses)
                lost = _marked(block.values[part], self.sentinels) if self.sentinels else None
                to_line_integrals(block.values[part], kind, flat, floor, lost, (values[part], bad[part]))

        step = max(1, 2**20 // values[0].size)
        spread(task, len(values), block.threads, 20 * values.size)
        return replace(block, values=values, bad=bad)

    def _means(self, scan: Scan, rows: range) -> list[Any]:
        """Return the dark, and then the flat of each group."""
        _, flats, darks = exposures(scan)
        means: list[Any] = [mean_frame(darks, as_slice(rows), self.dark_frames), self.air_level]
        if self.air_level is None:
            means[1:] = [mean_frame(flats, as_slice(rows), group["frames"]) for group in self.flat_groups or _ALL_FLATS]
        for mean in means if self.sentinels else ():
            if isinstance(mean, np.ndarray):
                mean[_marked(mean, self.sentinels)] = np.nan
        if self.flat_doses:
            for place, group in enumerate(self.flat_groups or _ALL_FLATS, start=1):
                dose = np.mean(np.array(self.flat_doses)[group["frames"] or slice(None)])
                means[place] = _rescaled(means[place][:, None], means[0], np.float32(1 / dose))[:, 0]
        return means


def _rescaled(counts: Array, dark: Array | None, factor: Any) -> Array:
    """Return `counts` [row, frame, ray] as they would be with `factor` times the beam. The dark does not grow."""
    floor = np.float32(0) if dark is None else dark[:, None]
    with np.errstate(all="ignore"):  # bad pixels stay bad
        return (counts - floor) * factor + floor


def _marked(values: Array, sentinels: list[float]) -> Array:
    with np.errstate(over="ignore"):
        return np.isin(values, np.array(sentinels).astype(values.dtype))


def to_line_integrals(
    raw: Array,
    kind: str,
    flat: Array | float | None = None,
    dark: Array | float | None = None,
    lost: Array | None = None,
    out: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Convert stored values to line integrals: ``-log((raw - dark) / (flat - dark))`` for counts.

    Transmission gives ``-log(raw)``, and line integrals stay as they are. `raw` is [slice, view, ray], of any number
    type. A `flat` or `dark` is a number, [slice, ray], or shaped like `raw`. Rays that are known to be bad are `lost`.

    Return float32 line integrals, and which of them are bad: not finite, or with a count or a flat that is not above
    the dark. Bad rays are filled by `fill_bad`, and negative values are kept. Both arrays go to `out`, if given.
    """
    if kind not in KINDS:
        raise unknown("input kind", kind, KINDS)
    sinograms, bad = out or (np.empty(np.shape(raw), np.float32), np.empty(np.shape(raw), bool))
    with np.errstate(all="ignore"):  # every fault ends as NaN or infinity, and is marked below
        sinograms[...] = raw
        if kind == "counts":
            if flat is None:
                raise InputError("Counts need a flat field or an air level. Give one with --flat.")
            floor = _field("dark", 0.0 if dark is None else dark, sinograms.shape)
            beam = _field("flat", flat, sinograms.shape) - floor
            sinograms -= floor
            sinograms /= np.where(beam > 0, beam, np.float32(np.nan))
        if kind != "line-integrals":
            np.negative(np.log(sinograms, out=sinograms), out=sinograms)
    np.logical_not(np.isfinite(sinograms, out=bad), out=bad)
    if lost is not None:
        bad |= lost
    fill_bad(sinograms, bad)
    return sinograms, bad


def air_level(counts: Array, dark: Array | float | None = None) -> float:
    """Return the count in air, with the mean `dark` included, so that it serves as the flat of `to_line_integrals`.

    The `counts` [slice, view, ray] may be of any number type. NaN and infinity are ignored.
    """
    signal = some_views(np.asarray(counts), 256)
    floor = _field("dark", 0.0 if dark is None else dark, signal.shape)
    floor = np.where(np.isfinite(floor), floor, np.nan)
    signal -= floor
    if (bad := ~np.isfinite(signal)).all():
        return 0.0
    fill_bad(signal, bad)
    return air_count(signal) + float(np.nanmean(floor))


def _field(name: str, values: Array | float, shape: tuple[int, ...]) -> Array:
    """Return a flat or dark field as float32 of shape (n_slices, 1, n_rays)."""
    field = np.asarray(values, dtype=np.float32)
    if field.shape == shape:
        return field
    try:
        return np.broadcast_to(field, (shape[0], shape[2]))[:, None, :]
    except ValueError:
        raise InputError(
            f"The {name} field has shape {field.shape}, but the views have {shape[0]} rows of {shape[2]} "
            "rays. Give a field from the same detector region."
        ) from None
