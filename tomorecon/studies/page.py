"""A comparison's page. Its pictures are laid out by the browser, so they suit a screen of any width."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from tomorecon.arrays import Array
from tomorecon.formats.writers import figures
from tomorecon.plotting.drawing import sizes
from tomorecon.studies.columns import tabulate
from tomorecon.studies.verdict import Row, error_of, name_of, verdict

_SHOWN = 12  # runs, before the rest are folded away
_PLANES = ("middle slice", "x-z plane", "y-z plane")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff; max-width: 72rem; margin: 1.5rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1rem; color: #56606a; margin: 0 } h2 { margin: 2.2rem 0 .5rem; line-height: 1.25 }
h1 + h2 { font-size: clamp(1.4rem, 4vw, 2rem); margin-top: .3rem } p { max-width: 52rem; margin: .5rem 0 }
figure { margin: 0 } figure img { display: block; width: 100% } .coarse { image-rendering: pixelated }
figcaption, .small { font-size: .85rem; line-height: 1.35 } figcaption { margin-top: .25rem }
.gallery { display: grid; gap: 1rem .6rem; margin: 1rem 0; align-items: start;
           grid-template-columns: repeat(auto-fill, minmax(min(15rem, 45%), 1fr)) }
.answer { grid-template-columns: repeat(2, minmax(0, 28rem)) }
.answer.single { grid-template-columns: minmax(0, 32rem) }
.answer.volume { grid-template-columns: repeat(3, minmax(0, 19rem)) }
.curves { grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)) }
.scroll { overflow: auto } .ranking { max-height: 28rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .75rem; text-align: left; white-space: nowrap }
th { position: sticky; top: 0; background: #fff; box-shadow: inset 0 -2px #1c2126 }
.number { text-align: right } tbody tr:nth-child(even) { background: #f2f4f6 } tbody tr:first-child { font-weight: 600 }
summary { cursor: pointer; color: #14539a; padding: .4rem 0 }
footer { margin-top: 2rem; color: #56606a; font-size: .85rem }
@media (max-width: 40rem) { table { font-size: .78rem } th, td { padding: .2rem .35rem } }
"""


def page(
    title: str,
    ranked: Sequence[tuple[Row, list[Array]]],
    truth: list[Array] | None,
    window: tuple[float, float],
    limit: float,
    curves: Sequence[bytes],
    record: Mapping[str, Any],
) -> str:
    """Return the page for rows and their planes, the best first. Differences are drawn up to `limit`."""
    rows, best = [row for row, _ in ranked], ranked[0][1]
    measure, baseline = "relative error" if truth else "held-out error", (truth or best)[0]
    headline, *sentences = verdict(rows, measure)
    leading = [("The best run", best)] * (rows[0]["stop_reason"] != "diverged")
    answer = "".join(
        _figure(f"{name}, {where}" if len(planes) > 1 else name, plane, window, largest=1024)
        for name, planes in leading + ([("The truth", truth)] if truth else [])
        for where, plane in zip(_PLANES, planes, strict=False)
    )
    captions = [
        f"{rank}. {name_of(row)}: " + ("diverged" if row["stop_reason"] == "diverged" else f"{error_of(row):.4f}")
        for rank, row in enumerate(rows, 1)
    ]
    slices = [(caption, planes[0]) for caption, (_, planes) in zip(captions, ranked, strict=True)]
    images = [_figure(caption, image, window) for caption, image in slices]
    more = _folded(f"The other {len(rows) - _SHOWN} runs", _gallery(images[_SHOWN:])) if len(rows) > _SHOWN else ""
    others = slices[not truth : _SHOWN]
    differences = [_figure(caption, image - baseline, (-limit, limit), "RdBu_r") for caption, image in others]
    plots = "".join(
        f'<figure><img alt="Curves of {what}" src="{_inline(png)}"></figure>'
        for what, png in zip(("the error", "the residual", "the step"), curves, strict=True)
    )
    geometry = record["geometry"]
    layout = f"A matrix of {sizes(geometry['shape'])}"
    if "n_rays" in geometry:
        layout = "{type}: {0} pixels, {n_angles} views of {n_rays} rays".format(sizes(geometry["shape"]), **geometry)
    facts = "".join(f"<li>{escape(fact)}</li>" for fact in (layout, *record["facts"]) if fact not in record["warnings"])
    volume = " Each is the middle slice, and its error is that of the whole volume." * (len(best) > 1)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<h2>{escape(headline)}</h2>
{"".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)}
{"".join(f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in record["warnings"])}
<div class="gallery answer {"volume" if len(best) > 1 else "" if truth else "single"}">{answer}</div>
<p class="small">In every image, black is {window[0]:.3g} and white is {window[1]:.3g}.</p>
<h2>Ranking</h2>
<p>Runs are ranked by the {measure} of their best iterate, “at” is its iteration, and “of” is how many were run.
“Auto stop” gives the error where the run would end by itself, which may be later than the curves go.
{f"Scroll the table for all {len(rows)} runs." * (len(rows) > _SHOWN)}</p>
<div class="scroll ranking" tabindex="0">{_table(rows)}</div>
<h2>Images</h2><p>The best iterate of each run, and its {measure}.{volume}</p>{_gallery(images[:_SHOWN])}{more}
<h2>Differences</h2><p>Each image minus {"the true image" if truth else "the best run's image"}, from -{limit:.2g} in
blue to {limit:.2g} in red, which is too dense.
{f"These are the first {_SHOWN} runs, and differences.png holds all." * (len(rows) > _SHOWN)}</p>{_gallery(differences)}
<h2>Convergence</h2><p>The error, the residual and the step λρ as the runs go on.</p>
<div class="gallery curves">{plots}</div>
<h2>The data</h2><ul>{facts}</ul>
<footer>Made by tomorecon {escape(record["version"])}.</footer>
</body></html>
"""


def _table(rows: Sequence[Row]) -> str:
    headings, cells, numeric = tabulate(rows)

    def line(tag: str, texts: Sequence[str]) -> str:
        classes = (' class="number"' if right else "" for right in numeric)
        return "<tr>" + "".join(f"<{tag}{c}>{escape(t)}</{tag}>" for c, t in zip(classes, texts, strict=True)) + "</tr>"

    return f"<table><thead>{line('th', headings)}</thead><tbody>{''.join(line('td', c) for c in cells)}</tbody></table>"


def _figure(caption: str, image: Array, window: tuple[float, float], colours: str = "gray", largest: int = 384) -> str:
    source = _inline(figures.png(figures.shrunk(image, largest), window, colours))
    look = ' class="coarse"' * (max(image.shape) <= 160)  # a browser would blur what it enlarges
    text = escape(caption)
    return f'<figure><img{look} alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'


def _gallery(items: Sequence[str]) -> str:
    return f'<div class="gallery">{"".join(items)}</div>'


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{summary}</summary>{content}</details>"


def _inline(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
