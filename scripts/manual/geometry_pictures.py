"""Draw the pictures of docs/how-to/geometries.md, each by the `plot` method of a geometry."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import tomorecon as tr


def in_parallel(cone: tr.ConeBeam, shape: tuple[int, int, int]) -> tr.VectorBeam:
    """Return a parallel beam along the central rays of `cone`, with pixels as large as the voxels."""
    table = cone.to_vectors()
    table[:, :3] = table[:, 3:6] - table[:, :3]
    return tr.VectorBeam(table, beam="parallel", n_rays=cone.n_rays, n_rows=cone.n_rows, shape=shape)


def tomosynthesis() -> tr.VectorBeam:
    table = np.tile([0, 0, 90.0, 0, 0, -20, 1, 0, 0, 0, -1, 0], (41, 1))
    table[:, 1] = np.linspace(-50, 50, len(table))
    return tr.VectorBeam(table, n_rays=80, n_rows=96, shape=(16, 48, 48), pixel_size=1)


def geometries() -> Iterator[tuple[str, tr.ConeBeam | tr.VectorBeam]]:
    circle = tr.ConeBeam(
        angles_deg=np.arange(0, 360, 3), n_rays=64, n_rows=64, source_distance=70, detector_distance=130
    )
    yield "circle", circle
    yield "slant", circle.replace(slant_deg=15)
    yield "yaw", circle.replace(yaw_deg=25)
    yield "helix", circle.replace(angles_deg=np.arange(-720, 720, 3), pitch=30, n_rows=48, shape=(200, 64, 64))
    yield "laminography", in_parallel(circle.replace(slant_deg=30), (8, 64, 64))
    yield "tilt-series", in_parallel(circle.replace(angles_deg=np.arange(-60, 61, 2), tilt_deg=30), (64, 16, 64))
    yield "vectors", tomosynthesis()
    yield "region", circle.replace(shape=(20, 20, 20), origin=(6, 9, 0))


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, geometry in geometries():
        figure, path = geometry.plot(), folder / f"{name}.png"
        figure.set_size_inches(10, 3.6)
        figure.savefig(path, dpi=90)
        Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "docs" / "pictures" / "geometries")
