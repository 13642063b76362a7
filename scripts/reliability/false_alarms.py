"""Count the sound scans that get a repair or a warning."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import tomorecon as tr

sys.path.append(str(Path(__file__).parents[1]))  # the simulated scanner serves several folders
from scanner import Scanner, varied, write

FORMS = ("raw", "raw", "raw", "raw", "no flats", "noisy line integrals", "exact line integrals")
ALARMS = ("--no-repair", "--tilt")
UNSURE = {"center-unsure", "center-unknown"}  # That the data leave the centre open is true, and no alarm.


def alarms(scanner: Scanner, form: str, folder: Path, method: str | None = "fbp") -> tuple[list[str], bool]:
    """Return the repairs and warnings that a scan gets, and whether its centre had to be given."""
    arrays, kind = scanner.record(), "counts"
    if form == "no flats":
        scanner.beam[...] = scanner.photons
        arrays = {"data": scanner.expose(scanner.exact) - 100, "theta": scanner.angles}
    elif form != "raw":
        noise = scanner.rng.normal(0, scanner.photons**-0.5 * ("noisy" in form), scanner.exact.shape)
        arrays, kind = {"data": scanner.exact + noise, "theta": scanner.angles}, "line-integrals"
    path = write(folder / "scan.h5", arrays, "u4" if form == "raw" else "f4")
    for center in (None, scanner.center):
        with warnings.catch_warnings(action="ignore", category=tr.TomoreconWarning):
            record = tr.reconstruct(
                path, method=method, slices=scanner.rows // 2, input_kind=kind, center=center, **scanner.options
            ).record
        if not UNSURE & {finding["kind"] for finding in record["findings"]}:
            break
    repairs = [f"{guess['what']}: {guess['value']}" for guess in record["guesses"] if guess["option"] in ALARMS]
    true = {"coverage"} if scanner.span < 180 else set()
    true |= {"level-unknown"} if form == "no flats" and scanner.radius > 1 else set()
    return repairs + [each["message"] for each in record["findings"] if each["kind"] not in true], center is not None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--first", type=int, default=70_000, help="the first seed. The rules were fitted on those below"
    )
    parser.add_argument("--count", type=int, default=500)
    arguments = parser.parse_args()
    counts = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.first + arguments.count):
            scanner, form = varied(seed), FORMS[seed % len(FORMS)]
            found, unsure = alarms(scanner, form, Path(folder), "sirt" if seed % 11 == 0 else "fbp")
            counts.append((bool(found), unsure))
            if found:
                settings = " ".join(f"{name}={value}" for name, value in vars(scanner).items() if np.isscalar(value))
                print(f"{form}: {settings}", *(f"    {line}" for line in found), sep="\n", flush=True)
    false, unsure = np.sum(counts, axis=0)
    print(f"{false} of {len(counts)} sound scans got a repair or a warning: {false / len(counts):.2%}.")
    print(f"In {unsure} the data left the centre open, which was said. They were judged with the true centre given.")


if __name__ == "__main__":
    main()
