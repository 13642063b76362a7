"""The kinds of finding about the geometry: the axis, the angles, the distances and any motion."""

from tomorecon.reporting.data_faults import SUSPECT_INPUT
from tomorecon.reporting.findings import Finding

UNSURE_CENTER = Finding(
    "center-unsure",
    "The centre of rotation {center:.1f} may be off by {error:.1f} bins or so. Check it, and set it with --center if "
    "it is wrong. `tomorecon info --center-sheet` draws trial centres.",
)
OPEN_CENTER = Finding(
    "center-unknown",
    "These views do not fix the centre of rotation, so {source} is assumed. Check it, and set it with --center if it "
    "is wrong. `tomorecon info --center-sheet` draws trial centres.",
)
TILT_IGNORED = Finding(
    "tilt",
    "The rotation axis is tilted by {degrees:.2f}°, so the centre {given:g} fits only some rows. In the middle row it "
    "is {center:.2f}. Give that centre, or {remedy}, to have the tilt undone.",
)
JITTER = Finding("jitter", "The views shift by about {shift:.1f} pixels RMS, which blurs the image. Try {remedy}.")
_RESIDUAL = "The data leave a residual of {residual:.0%} that no image explains, which is far more than their noise. "
UNEXPLAINED = Finding(
    "residual",
    _RESIDUAL + "None of the usual faults of a geometry accounts for it, so the image has artefacts whose cause is "
    "unknown. --report draws the residual.",
)
UNLIKE_NEIGHBOURS = Finding(
    "residual",
    _RESIDUAL + "Views of neighbouring angles do not resemble each other. Check the angles first: do they belong to "
    "these views, in this order?",
)
UNEXPLAINED_WITHOUT_ANGLES = Finding(
    "residual", _RESIDUAL + "The file holds no angles, so check the angles first. Give their range with --angles."
)
UNCONFIRMED_ANGLES = Finding(
    "angles-unconfirmed",
    "The file holds no angles, and the data do not confirm the {span:.0f}° that are assumed. With other angles the "
    "image is another. Give the true range with --angles.",
)
AXIS_ALONG_ROWS = Finding(
    "axis-along-rows",
    "The sum of each detector column stays the same as the object turns, and that of each row does not. So the axis "
    "of rotation lies along the rows, and the image is wrong. Swap slice and ray in --axes, as in "
    "--axes angle,ray,slice for a series of pictures.",
)
UNEVEN_LIGHT = Finding(
    "uneven-light",
    "The data leave a residual of {residual:.0%}, in a pattern that does not turn with the object. The light is "
    "uneven, which leaves ring artefacts and a false rim. Give a --flat that was taken with this scan.",
)
TAKEN_FOR_FANS = Finding(
    "cone-taken-for-fans",
    "The {rows} rows are taken for separate fans. If one source lit them all, the outer rays cross {slices:.0f} "
    "slices, and the image is wrong away from the middle row. Give --beam cone, or --beam fan.",
)
MISSING_CONE = Finding(
    "missing-cone", "The rows are taken for separate fans, but the data show a cone beam. Try {remedy}."
)
JUMP = Finding(
    "jump",
    "The picture jumps at view {views} and does not come back. If views are missing or out of order there, the "
    "angles are wrong. Otherwise the sample has moved or changed.",
)
WRONG_POSES = Finding(
    "residual",
    "The data leave a residual of {residual:.0%} that no volume explains, which is far more than their noise. Check "
    "the poses: their signs, their units and their order. In Python, prepare(...).geometry.plot() draws them.",
)
ALIGNMENT_IMPOSSIBLE = Finding(
    "alignment-impossible", "The views are too few, or show too little detail, to be aligned."
)
SHIFTS_UNSETTLED = Finding(
    "alignment-unsettled",
    "The alignment did not settle. Check the angles, and whether the sample changed during the scan.",
)
CENTER_OPEN_AFTER_ALIGNMENT = Finding(
    "alignment-truncated",
    "The object is wider than the view, so less than a full turn cannot settle the centre or a slow drift across the "
    "axis: if details look like arcs, try other values of --center.",
)
DRIFT_REMAINS = Finding(
    "alignment-drift",
    "The views drift across the axis, and as the object is wider than the view, a part of that may remain.",
)
UNSURE_HEIGHTS = Finding(
    "alignment-heights",
    "The shifts along the axis are uncertain by about {error:.1f} pixels, for lack of detail along it.",
)
_LEAD = "The data leave a residual of {residual:.1%} in this geometry, and would leave {left:.1%} "
SPAN = Finding("angle-span", _LEAD + "if the angles covered {span:.0f}°. Check the angles, or try {remedy}.")
SPAN_OF_UNEVEN_ANGLES = Finding("angle-span", _LEAD + "if the angles covered {span:.0f}°. Check the angles.")
_CHANGES = Finding(
    "growth",
    _LEAD + "if the sample {changes} by {share:.1%} during the scan. That blurs the image, and no option corrects it.",
)
GROWS = _CHANGES.variant(changes="grew")
SHRINKS = _CHANGES.variant(changes="shrank")
DIRECTION = Finding("direction", _LEAD + "in the other direction of turn. Try {remedy}.")
MISSING_FAN = Finding(
    "missing-distances",
    _LEAD + "if the rays came from a point source, in a fan of {opening:.0f}°. Give the scanner's own distances and "
    "--ray-spacing, or try {remedy}, which leaves the unit of length as it is.",
)
DISTANCE = Finding(
    "detector-distance",
    _LEAD + "in a fan of {opening:.0f}°. Check that the detector's distance is measured from the source, and in the "
    "unit of the ray spacing, or try {remedy}.",
)
CENTER = Finding("center", _LEAD + "with another centre of rotation. Try {remedy}.")
CENTER_ROW = Finding("center-row", _LEAD + "if the central ray met another row. Try {remedy}.")
SIGN = Finding("pose-sign", _LEAD + "with other signs. Try {remedy}.")
DRIFT = Finding("drift", _LEAD + "without a slow drift of the views by about {shift:.1f} pixels RMS. Try {remedy}.")
CENTER_FROM_HEADER = OPEN_CENTER.variant(source="the header's")
CENTER_IN_THE_MIDDLE = OPEN_CENTER.variant(source="the detector's middle")
UNSURE_SLANT = SUSPECT_INPUT.variant(
    what="views", value="having a slant of {slant:g}, since {evidence}, but its sign is unsure", option="--slant"
)
