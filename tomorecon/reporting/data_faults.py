"""The kinds of finding about the measured values: the light, the detector and the views."""

from tomorecon.reporting.findings import Finding

NO_AIR = Finding(
    "level-unknown",
    "There is no flat, and no ray seems to pass through air, as in an interior scan. The brightest rays are taken "
    "for air, so the image's level cannot be known and is too low. Give a flat, or the count in air, with --flat.",
)
FADE = Finding(
    "flux-drift",
    "The flux changes {amount} during the scan, but no air is in view to show its course, so it is not "
    "corrected. Divide each view by the beam monitor's reading, or take flats before and after.",
)
WANDERS = Finding(
    "uneven-light",
    "Around view {view}, one side of the detector is {excess:.0%} brighter than air, although the flux is allowed "
    "for. So the beam has moved or changed its shape, which shades the image. Take flats during the scan.",
)
SATURATION = Finding(
    "saturation",
    "The detector is saturated: {share:.0%} of the sampled {frames} are clipped at {level:.10g}, so "
    "thin parts and edges come out wrong. Expose for less time, or give another --flat.",
)
LIT_DARKS = Finding(
    "darks-hold-light",
    "The darks show the pattern of the flats, at about {share:.0%} of its strength. So light reached the detector "
    "while they were taken, and thick parts come out far too dense. Give darks taken without the beam with --dark.",
)
SHADED_FLATS = Finding(
    "flats-hold-an-object",
    "In part of the detector the views are {excess:.0%} brighter than the flats. So the flats hold a shadow that "
    "the views lack, such as that of the sample, and the image is wrong. Give flats of the empty beam with --flat.",
)
VIEW_ORDER = Finding(
    "view-order",
    "In {count} places a view does not follow from its neighbours, but would fit elsewhere in the scan. The views may "
    "be out of order, as when files are sorted as text: 1, 10, 100, 2. Check that each view has its own angle.",
)
PATCH_ON_THE_AXIS = Finding(
    "patch-on-axis",
    "{count:,} pixels on the axis of rotation, the first in row {row} and column {column}, stand out in every view. "
    "They may be dead, or may show something on the axis, so they are left as they are. A flat would tell which.",
)
OBSTRUCTED = Finding(
    "obstruction",
    "In {count} views something crosses the beam that the other views do not show, such as a pillar of the rig. It "
    "spoils the whole image. Try {remedy}.",
)
EMPTY = Finding(
    "empty",
    "The scan is empty: no view shows more than noise and an even level. Check that the sample was in the beam, and "
    "that --dataset and --flat name the right data.",
)
UNCONFIRMED_KIND = Finding(
    "kind-unconfirmed",
    "The values are taken for line integrals, but no ray shows the zero of air: they run from {low:.4g} to {high:.4g}. "
    "If they are intensities, the image is inverted. Say which they are with --input-kind counts or line-integrals.",
)
_SEEN = "Some detector columns read too high or too low in many views, and these stripes leave ring artefacts"
RINGS = Finding("ring-artefacts", _SEEN + " in the image. On a sample of the slices, {remedy} weakened them.")
LASTING_RINGS = Finding("ring-artefacts", _SEEN + " in the image.")
SUSPECT_INPUT = Finding("suspect-input", "The {what} are taken as {value}. If that is wrong, give the true {option}.")
ZINGERS = Finding(
    "zingers",
    "About {share:.2%} of the readings are zingers: bright spikes from stray hits, which leave fine lines across the "
    "image. Try {remedy}.",
)

_NO_EFFECT = Finding("option-without-effect", "{option} changes next to nothing, because {reason}.")
TOO_SMALL_FOR_ZINGERS = _NO_EFFECT.variant(option="--remove-zingers", reason="it needs 3 views and 5 rays")
TOO_SMALL_FOR_STRIPES = _NO_EFFECT.variant(option="--remove-stripes", reason="it needs 4 views and 16 rays")
STRAIGHT_POLYNOMIAL = _NO_EFFECT.variant(
    option="--beam-hardening", reason="its polynomial hardly bends over line integrals of up to {top:.3g}"
)
NARROW_PHASE_FILTER = _NO_EFFECT.variant(
    option="--delta-beta",
    reason="Paganin's filter would be {width:.2g} pixels wide, for {energy:g} keV, a distance of {distance:g} m "
    "and pixels of {pixel:g} m. Check that --propagation and --ray-spacing are in the right unit, {unit}",
)

_NO_HARDENING = Finding(
    "hardening-unsettled",
    "The data cannot settle the beam hardening, because {reason}. It is not corrected. "
    "Give --beam-hardening coefficients, such as 1,0.1 for p + 0.1 p².",
)
HARDENING_OFF_PLANE = _NO_HARDENING.variant(reason="the source's plane misses the object")
HARDENING_TRUNCATED = _NO_HARDENING.variant(reason="the object is wider than the view")
HARDENING_NO_OBJECT = _NO_HARDENING.variant(reason="they show no object")
HARDENING_FEW_VIEWS = _NO_HARDENING.variant(reason="the views are too few")
HARDENING_ROUND = _NO_HARDENING.variant(reason="the object looks the same from all sides")
HARDENING_UNSURE = _NO_HARDENING.variant(
    reason="the object looks too much the same from all sides, or the views' sums vary for another reason"
)
