"""Draw three planes of each measured scan at full size: the default above, and another run below it.

    python scripts/reliability/side_by_side.py out/repairs                    # against --no-repair
    python scripts/reliability/side_by_side.py out/methods --against fbp      # against plain FBP

A good error figure can hide rings, blur or a missing part, so look at them.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from measured_scans import measured_scans
from PIL import Image, ImageDraw

import tomorecon as tr

OTHERS = {"no-repair": {"no_repair": True}, "fbp": {"method": "fbp"}}
CAPTION_HEIGHT = 16
GAP = 6


def planes(volume: np.ndarray) -> list[np.ndarray]:
    if volume.ndim == 2:
        return [volume]
    slices, rows, columns = volume.shape
    return [volume[slices // 2], volume[:, rows // 2], volume[:, :, columns // 2]]


def sheet(runs: dict[str, list[np.ndarray]], zoom: int) -> Image.Image:
    """Return the planes of each run in a row, in one grey window."""
    first = next(iter(runs.values()))
    low, high = np.percentile(np.concatenate([plane.ravel() for plane in first]), [0.5, 99.5])
    height = zoom * max(plane.shape[0] for row in runs.values() for plane in row) + CAPTION_HEIGHT
    width = max(sum(zoom * plane.shape[1] + GAP for plane in row) for row in runs.values())
    picture = Image.new("L", (width, height * len(runs)), 255)
    for line, (caption, row) in enumerate(runs.items()):
        ImageDraw.Draw(picture).text((2, line * height + 2), caption, fill=0)
        left = 0
        for plane in row:
            grey = (255 * np.clip((plane - low) / (high - low), 0, 1)).astype(np.uint8)
            picture.paste(Image.fromarray(grey.repeat(zoom, 0).repeat(zoom, 1)), (left, line * height + CAPTION_HEIGHT))
            left += zoom * plane.shape[1] + GAP
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path, help="a folder for the pictures")
    parser.add_argument("names", nargs="*", help="the scans to draw. Default: all")
    parser.add_argument("--against", choices=OTHERS, default="no-repair")
    parser.add_argument("--method", help="in place of the default's own choice")
    parser.add_argument("--zoom", type=int, default=1)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", tr.TomoreconWarning)
    for name, (path, options) in measured_scans().items():
        if args.names and name not in args.names:
            continue
        runs = {}
        for title, more in (("default", {}), (args.against, OTHERS[args.against])):
            result = tr.reconstruct(path, **{"method": args.method} | options | more)
            record = result.record
            repairs = [guess["what"] for guess in record["guesses"] if guess["option"] == "--no-repair"]
            said = [finding["kind"] for finding in record["findings"]]
            caption = f"{name}, {title}: {record['method']}, repairs {repairs}, warnings {said}"
            runs[caption] = planes(result.x)
            print(caption, flush=True)
        sheet(runs, args.zoom).save(args.output / f"{name}.png")


if __name__ == "__main__":
    main()
