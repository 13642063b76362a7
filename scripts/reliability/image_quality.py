"""Print the figures of image quality that the README states.

    python scripts/reliability/image_quality.py                     # the default against FBP's best filter
    python scripts/reliability/image_quality.py --helsinki FOLDER   # the four training discs of HTC 2022

The folder holds the challenge's files `htc2022_ta_full.mat` and `htc2022_ta_full_recon_fbp_seg.png`, for ta to td.
"""

import argparse
import statistics
import warnings
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data, filters, transform

import tomorecon as tr

SIDE = 256
FINER = 2  # the data come from a finer grid than the image's
THICKEST = 1.5  # line integral
EXPOSURES = [(400, 20000), (400, 500), (60, 20000), (60, 1000)]  # views, and photons for each ray
PICTURES = {"head": data.shepp_logan_phantom, "gravel": lambda: data.gravel()[:SIDE, :SIDE], "camera": data.camera}
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
KNOWN_DISC = {"method": "tv", "support": "circle", "materials": 1, "bin": 2, "size": 256}


def disc(side: int, share: float) -> np.ndarray:
    """Return the pixels within a `share` of the largest circle."""
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    return np.hypot(rows, columns) < share * side / 2


def error_ratio(picture: np.ndarray, views: int, photons: int, generator: np.random.Generator) -> float:
    """Return the default's error over the least error of FBP, within the field of view."""
    angles = np.linspace(0, 180, views, endpoint=False)
    fine = transform.resize(picture.astype(np.float32), (FINER * SIDE,) * 2) * disc(FINER * SIDE, 0.92)
    fine_beam = tr.ParallelBeam(angles_deg=angles, n_rays=FINER * SIDE, ray_spacing=1 / FINER, pixel_size=1 / FINER)
    lines = tr.Projector(fine_beam).project(fine)
    scale = THICKEST / lines.max()
    transmission = transform.downscale_local_mean(np.exp(-scale * lines), (1, FINER))
    sinogram = np.log(photons / np.maximum(generator.poisson(photons * transmission), 0.5))
    truth = scale * transform.downscale_local_mean(fine, FINER)
    beam = tr.ParallelBeam(angles_deg=angles, n_rays=SIDE)

    def error(image: np.ndarray) -> float:
        return float(np.linalg.norm((image - truth)[disc(SIDE, 0.96)]))

    least = min(error(tr.fbp(beam, sinogram, filter=name)) for name in FILTERS)
    return error(tr.reconstruct(sinogram, geometry=beam).x) / least


def print_ratios() -> None:
    generator = np.random.default_rng(0)
    ratios = []
    for name, picture in PICTURES.items():
        for views, photons in EXPOSURES:
            ratios.append(error_ratio(picture(), views, photons, generator))
            print(f"{name}, {views} views of {photons} photons: {ratios[-1]:.2f}", flush=True)
    print(f"The geometric mean is {statistics.geometric_mean(ratios):.2f}, and the worst is {max(ratios):.2f}.")


def helsinki_score(folder: Path, name: str, arc: int) -> float:
    """Return Matthews' correlation between the organisers' segmentation and that of our image from an `arc`."""
    views = slice(2 * arc + 1)  # they are half a degree apart
    image = tr.reconstruct(folder / f"htc2022_{name}_full.mat", views=views, **KNOWN_DISC).x.squeeze()
    with Image.open(folder / f"htc2022_{name}_full_recon_fbp_seg.png") as file:
        true = np.asarray(file.convert("1"))
    image = transform.resize(image.clip(0), true.shape, order=1, mode="edge")
    found = image > filters.threshold_otsu(image)
    return float(np.corrcoef(found.ravel(), true.ravel())[0, 1])


def print_helsinki(folder: Path) -> None:
    means = []
    for arc in (90, 60, 30):
        means.append(statistics.mean(helsinki_score(folder, name, arc) for name in ("ta", "tb", "tc", "td")))
        print(f"{arc}°: {means[-1]:.3f}", flush=True)
    print(f"The mean is {statistics.mean(means):.3f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--helsinki", type=Path, metavar="FOLDER", help="score the discs in this folder instead")
    args = parser.parse_args()
    warnings.simplefilter("ignore", tr.TomoreconWarning)
    if args.helsinki:
        print_helsinki(args.helsinki)
    else:
        print_ratios()


if __name__ == "__main__":
    main()
