"""The sentence for each decision. The summary and the record's `guesses` are made here, and nowhere else."""

from collections.abc import Callable, Iterable, Sequence
from string import Formatter
from typing import Any, NamedTuple

from tomorecon.reporting.decisions import Decision
from tomorecon.reporting.guesses import Guess
from tomorecon.settings.values import flag, runs

REPAIR_FLAG = "--no-repair"


class Topic(NamedTuple):
    """How the decisions of one name are worded.

    Each sentence is a format string, under the decision's reason. It may name the ``value`` and the figures, and
    use the formats of `_FORMATS`.
    """

    heading: str
    option: str  # that overrides the decision. Every decision has one
    sentences: dict[str, str]


_RESCALED = "the views had {value:percentages} of %s, by {log}, and are rescaled"
_DEAD = "no weight for {value:,} that %s, the first in row {row} and column {column}"
_LEFT_OUT = "{count} of {total} disagree with the others and are left out: {value:runs}"
_LEVEL = "air wanders from {value[0]:.3g} to {value[1]:.3g}, by %s, and is subtracted"
_FLUX = "the views had {value:percentages} of the beam that was assumed, by %s, and are rescaled"

_REPAIRS = {
    "sentinels": {"": "no weight for rays that read {value:alternatives}, {share:.2%} of those sampled"},
    "flats": {
        "left out": _LEFT_OUT,
        "drift": "each view gets its own from the {value} sets taken around it, which differ by {drift:.1%}",
    },
    "darks": {"left out": _LEFT_OUT},
    "pixels": {
        "stuck": _DEAD % "are stuck or hot",
        "unlit": _DEAD % "have no signal, being dead or outside the beam",
    },
    "rows": {
        "interpolated": "{value:runs} hold no measurement, and are interpolated from the rows around them",
        "no weight": "{value:runs} hold no measurement, and get no weight",
        "blank": "{value:runs} hold no measurement, and their slices are left blank",
    },
    "views": {"": "{count} out of line with their neighbours are left out: {value:runs}"},
    "level": {"air": _LEVEL % "the air beside the object", "steps": _LEVEL % "the steps between views"},
    "flux": {"air": _FLUX % "the air beside the object", "steps": _FLUX % "the steps between views"},
    "direction": {"": "the angles are negated, since the data show that the stage turned that way"},
}

_VALUES = {
    "exposure": Topic(
        "exposure",
        "--flat",
        {
            "contradicted": "the same for all frames, which contradict {log}",
            "of flats": _RESCALED % "the flats' dose",
            "of first views": _RESCALED % "the first views' dose",
            "of usual view": _RESCALED % "their usual dose",
        },
    ),
    "air_level": Topic("air level", "--flat", {"": "{value:.6g} counts, since there is no flat"}),
    "air_offset": Topic(
        "air offset",
        "--air-offset",
        {"": "{value:.4g} is subtracted, since the detector's edges show air at that level"},
    ),
    "beam_hardening": Topic(
        "beam hardening",
        "--beam-hardening",
        {
            "chords": "{value:polynomial}, which makes rays through the round object follow their chords",
            "sums": "{value:polynomial}, which gives all views the same sum",
            "none": "none shows in the data",
        },
    ),
    "energy": Topic("energy", "--energy", {"": "{value:g} keV, from the file"}),
    "propagation": Topic("propagation", "--propagation", {"": "{value:g} m, from the file"}),
    "phase_width": Topic(
        "phase",
        "--delta-beta",
        {
            "": "Paganin's filter, {value:.3g} pixels wide. The result is the attenuation μ per {unit}, "
            "and δ is {delta_per_mu:.5g} times that"
        },
    ),
}

_FROM_THE_FILE = "{value:g}, from the file"
_OTHER_READINGS = "{value:g}. The header could also mean {others:alternatives}, "
_TILT = "{value:.3f}° ± {error:.3f}°, by {method}"
_SIGNED = {"": "{value:g}, since {evidence}, and the data give it this sign"}

_GEOMETRY = {
    "center": Topic(
        "centre",
        "--center",
        {"stated": _FROM_THE_FILE, "estimated": "{value:g}, by {method}", "aligned": "{value:g}, by the alignment"},
    ),
    "center_row": Topic(
        "centre row",
        "--center-row",
        {
            "stated": _FROM_THE_FILE,
            "likeliest reading": _OTHER_READINGS + "and the data cannot tell",
            "best reading": _OTHER_READINGS + "which the data fit worse",
            "middle": "{value:g}, the middle, since the data prove no other",
            "estimated": "{value:g}, which explains the data far better than the middle row",
        },
    ),
    "tilt": Topic(
        "tilt",
        "--tilt",
        {
            "stated": "{value:g}°, from the file",
            "header": "{value:g}°, from the header",
            "best reading": "{value:g}°, the reading of the header that is nearest to the data's {estimate:.2f}°",
            "unsure sign": "none. The header's {stated:g}° is of unsure sign, and these views cannot settle it",
            "estimated": _TILT,
            "resampled": _TILT
            + ". The views are turned upright, and about {slices} slices at each end are partly extrapolated",
        },
    ),
    "stated_shifts": Topic("shifts", "--align", {"": "the file's, of up to {value:.1f} pixels, are undone"}),
    "shifts": Topic(
        "shifts", "no --align", {"": "{value[0]:.2f} pixels RMS across the axis and {value[1]:.2f} along it are undone"}
    ),
    "angles": Topic(
        "angles", "--angles", {"": "0° to {value[1]:.5g}°, evenly spaced: the file holds none, and the data show it"}
    ),
    "reverse": Topic(
        "direction", "--reverse", {"": "as the angles give it, since the data fit the other about as well"}
    ),
    "slant": Topic("slant", "--slant", _SIGNED),
    "pitch": Topic("pitch", "--pitch", _SIGNED),
}

_EXTRAPOLATED = "are partly extrapolated, since some views miss their rim"
_MARGIN = "{value} beyond each edge is solved for and cropped, since the object is wider than the "

_GRID = {
    "missing_cone": Topic(
        "coverage",
        "--slant",
        {"": "laminography never measures a cone of ±{value:.0f}° about the axis, so flat layers are blurred"},
    ),
    "missing_wedge": Topic("coverage", "--angles", {"": "a missing wedge leaves {value:.0%} of the lines unmeasured"}),
    "size": Topic("size", "--size", {"": "{value}, since a full turn with the axis off centre sees a wider field"}),
    "slices": Topic("slices", "--slices", {"": "{value} about z = {z:.4g}, which is where the views see the axis"}),
    "depth": Topic(
        "slices",
        "a larger --pixel-size",
        {"": "{value} about the source's plane. The view reaches {lost:.0f} beyond them"},
    ),
    "margin": Topic("margin", "--margin", {"truncated": _MARGIN + "detector", "small grid": _MARGIN + "image"}),
    "whole_slices": Topic(
        "end slices",
        "--slices",
        {"some": "those outside {value[0]}:{value[1]} " + _EXTRAPOLATED, "none": "all " + _EXTRAPOLATED},
    ),
    "slab": Topic(
        "slabs",
        "--memory",
        {"": "{value} slices at a time, overlapping, since the whole volume does not fit into the budget"},
    ),
}

# What spoils FBP's image. The decision on the default method names one of these as its `flaw`.
_FLAWS = {
    "noise": "Noise would put an error of about {error:.0%} into FBP's image",
    "streaks": "Too few views would put an error of about {error:.0%} into FBP's image",
    "wedge": "The views miss {error:.0%} of the lines, which smears FBP's image",
    "corners": "Parts of the object leave the view, and FBP gets them wrong",
}
_FBP = "fbp with the filter {filter}, since "
_TV = "{value}{huber:huber}. "
_SHARED = {"": "{value:.4g} for all slices, from a sample of {count}"}
_METAL = ". Its rays are replaced, and it is put back. The sampled slices hold {found:some}"
_CIRCLE = "a circle fitted to the shadows. %s radius is {radius:.4g}, about ({x:.3g}, {y:.3g})"
_LEVELS = "attenuations of {value:list}, from "

_METHOD = {
    "method": Topic(
        "method",
        "--method",
        {
            "filter given": _FBP + "--filter is given",
            "denoised": _FBP + "its main flaw is noise, which is removed afterwards, as by --denoise",
            "good enough": _FBP + "the views are many and bright",
            "too slow": _FBP + "iterating takes far longer. {flaw}, which --method tv would lessen in about "
            "{seconds:duration} on two cores",
            "flaw": _TV + "{flaw}",
            "no orbit": _TV + "The poses are too far from a circle for FBP",
            "options": _TV + "It is chosen because of {options:flags}",
        },
    ),
    "model": Topic("model", "--model", {"": "{value}, which is far faster than linear at this size"}),
    "ray_weights": Topic(
        "ray weights",
        "--ray-weights",
        {"": "by each ray's noise, since the scan holds counts", "no noise": "none, since the data show no noise"},
    ),
    "head_start": Topic("start", "--iterations", {"": "from FBP, since the method runs until it converges"}),
    "start": Topic(
        "start",
        "--start",
        {
            "smoothed": "from FBP, with half of the amplitude left at {cutoff:g} cycles a bin",
            "by difference": "from FBP. The method takes no x0, so it solves for what FBP leaves of the data",
        },
    ),
    "weight": Topic("weight", "--weight", _SHARED),
    "tau": Topic("tau", "--weight", _SHARED),
    "sparsity": Topic("sparsity", "--sparsity", _SHARED),
    "stop": Topic(
        "stop",
        "--stop",
        {
            "sample": "after {value} iterations in all slices, from a sample of {count}",
            "slab": "after {value} iterations in all slabs, as in the middle one",
        },
    ),
    "metal": Topic(
        "metal",
        "--metal",
        {
            "contrast": "whatever is far denser than the object's {matter:.3g}" + _METAL,
            "threshold": "whatever exceeds {value:g}" + _METAL,
        },
    ),
    "support": Topic(
        "support",
        "--support",
        {
            "hull": "the pixels that lie in the object's shadow in every view",
            "circles": _CIRCLE % "In a sampled slice its",
            "cylinder": _CIRCLE % "In all slices its",
        },
    ),
    "materials": Topic(
        "materials",
        "--materials",
        {
            "image": _LEVELS + "an image of the sampled slices",
            "rays": _LEVELS + "the rays that meet no hole",
            "hardened rays": _LEVELS
            + "the rays that meet no hole. They also show beam hardening, which {hardening:polynomial} undoes",
        },
    ),
    "negative_data": Topic("negative data", "another --method", {"": "clipped to zero, as {method} needs"}),
    "grazing": Topic(
        "short rays", "--grazing", {"": "no weight for those that graze or miss the grid, {count} in each row"}
    ),
}

TOPICS: dict[str, Topic] = {
    **{name: Topic(name, REPAIR_FLAG, sentences) for name, sentences in _REPAIRS.items()},
    **_VALUES,
    **_GEOMETRY,
    **_GRID,
    **_METHOD,
}


def worded(decision: Decision) -> Guess:
    """Return a decision in words."""
    if decision.words is not None:
        return decision.words
    topic = TOPICS.get(decision.name)
    if topic is None or decision.reason not in topic.sentences:
        raise LookupError(f"reporting/wording.py needs a Topic {decision.name!r} with a sentence {decision.reason!r}.")
    figures = dict(decision.figures)
    if "flaw" in figures:
        figures["flaw"] = _FLAWS[figures["flaw"]].format(**figures)
    sentence = _Words().format(topic.sentences[decision.reason], value=decision.value, **figures)
    return Guess(topic.heading, sentence, topic.option)


def all_worded(decisions: Iterable[Decision]) -> tuple[Guess, ...]:
    """Return each of the `decisions` in words."""
    return tuple(map(worded, decisions))


def _polynomial(terms: Sequence[float]) -> str:
    """Write out a polynomial that begins with p."""
    text = "p"
    for term, power in zip(terms[1:], "²³", strict=False):
        text += f" {'-' if term < 0 else '+'} {abs(term):.4g} p{power}"
    return text


def _duration(seconds: float) -> str:
    """Write a time with one significant digit."""
    if seconds > 7200:
        amount, unit = seconds / 3600, "h"
    elif seconds > 120:
        amount, unit = seconds / 60, "min"
    else:
        amount, unit = seconds, "s"
    return f"{max(float(f'{amount:.1g}'), 1):.0f} {unit}"


_FORMATS: dict[str, Callable[[Any], str]] = {
    "alternatives": lambda values: " or ".join(f"{value:.10g}" for value in values),
    "duration": _duration,
    "flags": lambda names: ", ".join(map(flag, names)),
    "huber": lambda threshold: " in Huber's form" if threshold else "",
    "list": lambda values: ", ".join(f"{value:g}" for value in values),
    "percentages": lambda ends: " to ".join(dict.fromkeys(f"{end:.1%}" for end in ends)),
    "polynomial": _polynomial,
    "runs": runs,
    "some": lambda found: "some" if found else "none",
}


class _Words(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return _FORMATS[format_spec](value) if format_spec in _FORMATS else format(value, format_spec)
