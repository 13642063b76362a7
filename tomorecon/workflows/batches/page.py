"""A batch's page. It holds its pictures, so it can be sent on by itself."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from tomorecon._version import __version__
from tomorecon.workflows.batches.entries import Entry

MARK = '<meta name="generator" content="tomorecon batch">'
_LABELS = {
    "input_shape": "rows × views × rays",
    "shape": "result",
    "method": "method",
    "center": "centre",
    "tilt": "tilt, in degrees",
    "pixel_size": "pixel size",
    "unit": "unit",
    "level": "level",
    "noise": "noise",
    "seconds": "seconds",
}
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2126; background: #fff; max-width: 84rem; margin: 1.5rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: 0 0 .5rem } h2 { font-size: 1.05rem; margin: 0 0 .4rem } p { margin: .4rem 0 }
a { color: #14539a } footer, .small { color: #56606a; font-size: .82rem } footer { margin-top: 2rem; max-width: 52rem }
main { display: grid; gap: 1rem; margin-top: 1.2rem; align-items: start;
       grid-template-columns: repeat(auto-fill, minmax(min(17rem, 100%), 1fr)) }
article { border: 2px solid #dde2e7; border-radius: .4rem; padding: .7rem }
article.noted { border-color: #c77700 } article.failed { border-color: #b3261e }
img { display: block; width: 100%; aspect-ratio: 1; object-fit: contain; background: #000; image-rendering: pixelated }
table { width: 100%; border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums }
th { text-align: left; font-weight: 400; color: #56606a } td { text-align: right }
tr.differs > * { background: #ffe9c2; color: #1c2126; font-weight: 600 } .remark { font-size: .88rem }
"""


def page(entries: Sequence[Entry], recipe: str) -> str:
    """Return the page for the scans of a batch, which was run with the TOML `recipe`."""
    done = sum(entry.status == "done" for entry in entries)
    title = f"{done} of {len(entries)} scans reconstructed"
    groups = {
        "Failed": [entry.status == "failed" for entry in entries],
        "Not run": [entry.status == "not run" for entry in entries],
        "With warnings": [bool(entry.warnings) for entry in entries],
        "Unlike the others": [bool(entry.differs) for entry in entries],
    }
    overview = "".join(_links(heading, entries, marks) for heading, marks in groups.items() if any(marks))
    cards = "\n".join(_card(entry, number) for number, entry in enumerate(entries))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
{overview or "<p>None has a warning, and none is marked as unlike the others.</p>"}
<details><summary>The recipe</summary><pre>{escape(recipe)}</pre></details>
<main>{cards}</main>
<footer>Each picture is the middle slice, in its own grey scale. The level is the attenuation that 1% of its pixels
exceed, and the noise is a robust standard deviation from neighbouring pixels. A marked figure is unlike that of most
other scans, which need not be a fault. scans.csv holds the same figures. Made by tomorecon {__version__}.</footer>
</body></html>
"""


def _links(heading: str, entries: Sequence[Entry], marks: Sequence[bool]) -> str:
    links = [f'<a href="#scan{place}">{escape(each.name)}</a>' for place, each in enumerate(entries) if marks[place]]
    return f"<p><strong>{heading}:</strong> {', '.join(links)}</p>"


def _card(entry: Entry, number: int) -> str:
    parts = [f"<h2>{escape(entry.name)}</h2>"]
    if entry.figures:
        source = "data:image/png;base64," + base64.b64encode(entry.picture).decode()
        parts.append(f'<img alt="The middle slice of {escape(entry.name)}" src="{source}">')
        parts.append('<p class="small">Black is {:.3g} and white is {:.3g}.</p>'.format(*entry.greys))
        parts.append(f"<table>{''.join(_line(entry, name) for name in _LABELS)}</table>")
    elif entry.error:
        parts.append(f'<p class="remark"><strong>Error:</strong> {escape(entry.error)}</p>')
    else:
        parts.append('<p class="remark">The batch was stopped before this scan. --resume continues it.</p>')
    parts += [f'<p class="remark"><strong>Warning:</strong> {escape(warning)}</p>' for warning in entry.warnings]
    files = f"{entry.input} → {Path(entry.output).name}" if entry.figures else entry.input
    parts.append(f'<p class="small">{escape(files)}</p>')
    look = ""
    if entry.error:
        look = "failed"
    elif entry.warnings or entry.differs:
        look = "noted"
    return f'<article id="scan{number}" class="{look}">{"".join(parts)}</article>'


def _line(entry: Entry, name: str) -> str:
    value = entry.figures[name]
    if name in entry.differs:
        return f'<tr class="differs"><th>{_LABELS[name]} (differs)</th><td>{_text(value)}</td></tr>'
    return "" if value is None else f"<tr><th>{_LABELS[name]}</th><td>{_text(value)}</td></tr>"


def _text(value: object) -> str:
    if value is None:
        return "none"
    return f"{value:g}" if isinstance(value, float) else escape(str(value))
