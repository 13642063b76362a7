"""The parts of a self-contained page. Every function here escapes its text, so a file's name stays text."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 94rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
p, li { max-width: 58rem }
img { max-width: 100%; vertical-align: top }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e4e4e4;
         overflow-wrap: break-word }
pre { background: #f3f3f3; padding: .8rem; white-space: pre-wrap }
.warning { border-left: 4px solid #c2410c; padding-left: .8rem }
"""
# Even if some text got through unescaped, a browser would run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
GENERATOR = '<meta name="generator" content="tomorecon report">'


def document(title: str, parts: Iterable[str]) -> str:
    """Return a whole page of `parts`, which the other functions here have made."""
    head = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<meta charset="utf-8">',
        GENERATOR,
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>",
        f"<style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1>",
    ]
    return "\n".join([*head, *parts, "</html>", ""])


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in headings) + "</tr>"] if headings else []
    lines += ["<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows]
    return "<table>" + "\n".join(lines) + "</table>"


def picture(figure: Figure, description: str) -> str:
    """Return a figure as a PNG that lies in the page itself."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
    )
