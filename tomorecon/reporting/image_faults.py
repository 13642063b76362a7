"""The kinds of finding about the image: what the views cover, what the object holds, and how the method ended."""

from tomorecon.reporting.findings import Finding

FLAT_WINDOW = Finding(
    "window",
    "The window {low:g} to {high:g} leaves no shades of grey: the values run from {least:.3g} to {most:.3g}. "
    "Give --window in the result's unit, or leave it out.",
)
METAL = Finding(
    "metal",
    "The object holds matter {contrast:.0f} times as dense as the rest, such as metal, which casts streaks across the "
    "image. On a sample of the slices, {remedy} weakened them.",
)
CUPPING = Finding(
    "cupping",
    "The object seems {share:.0%} less dense in its core than at its rim, as beam hardening makes it. On a sample of "
    "the slices, {remedy} removed that.",
)
NOT_ROUND = Finding(
    "support",
    "The shadows are not those of a circle, so --support circle takes the smallest about their middle that holds "
    "them. Their hull fits more closely: try {remedy}.",
)
UNCOVERED = Finding(
    "coverage",
    "The views do not cover the field: {missing:.0%} of the lines through the object were never measured. They span "
    "{span:.0f}°, and this detector needs {needed:.0f}° without a gap. Edges along the missing lines are lost or "
    "smeared, and values near them are wrong.",
)
STEEP_HELIX = Finding(
    "coverage",
    "The views do not cover the field: one turn of the helix rises {factor:.1f} times as far as a view is high, so "
    "some slices are seen for less than half a turn. Check --pitch and its unit.",
)
POOR_FIT = Finding(
    "solver-residual",
    "The image leaves a residual of {residual:.0%}, which is far more than the noise of the data. "
    "Check any bounds, a prior's strength, --size and --margin, and then the angles and --center.",
)

UNCONVERGED = Finding(
    "too-few-iterations",
    "After {iterations} iterations the image holds {mass:.0%} of the mass that the data show. Use more --iterations.",
)
OSCILLATING = Finding(
    "too-few-iterations",
    UNCONVERGED.wording
    + " With its default step, SIRT oscillates for tens of iterations. With --momentum it does not.",
)

MATERIALS = Finding("materials", "The data contradict --materials {count}: {reason}. The image may be wrong.")
FEWER_MATERIALS = MATERIALS.variant(reason="they show only {found}, which are used")
OTHER_MATERIALS = MATERIALS.variant(reason="{share:.0%} of the object has other attenuations")
BETWEEN_MATERIALS = MATERIALS.variant(reason="{share:.0%} of the object ends up between them")
