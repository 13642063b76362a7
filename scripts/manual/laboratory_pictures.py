"""Draw the pictures of the gallery, of the tutorial on a new method, and of the page on semi-convergence.

The last two come from the pages' own code.
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import tomorecon as tr

DOCS = Path(__file__).resolve().parents[2] / "docs"
GALLERY = ("grains", "binary", "three-phases", "smooth", "foam", "spikes")


def run_page(page: str, blocks: int) -> None:
    """Run the first Python blocks of a page."""
    code = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)
    exec("\n".join(code[:blocks]), {})


def draw_gallery(path: str) -> None:
    figure = Figure((9, 1.75), 110, layout="constrained")
    for panel, name in zip(figure.subplots(1, len(GALLERY)), GALLERY, strict=True):
        size = 48 if name == "spikes" else 144
        panel.imshow(tr.simulate(phantom=name, size=size, views=1).image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(name, fontsize=10)
        panel.set_axis_off()
    figure.savefig(path)


def main() -> None:
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        draw_gallery("gallery.png")
        run_page("tutorial/new-method.md", 2)
        run_page("how-to/semi-convergence.md", 4)
        made = {"gallery": "gallery.png", "new-method": "race/curves.png", "semi-convergence": "semi-convergence.png"}
        for name, source in made.items():
            with Image.open(source) as picture:
                picture.convert("RGB").quantize(128).save(DOCS / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
