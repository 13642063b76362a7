"""What `matrix`, `compare` and `study` print when they are done."""

from collections.abc import Sequence
from pathlib import Path

from tomorecon.cli.summaries import Record, sizes
from tomorecon.studies.columns import tabulate


def matrix(record: Record, output: Path) -> list[str]:
    return [f"Wrote {output}: {sizes(record['shape'])}, {record['entries']:,} entries, {record['model']} model."]


def study(summary: Sequence[Record], files: Sequence[str], output: Path) -> list[str]:
    measured = "judged_on" in summary[0]  # then there are no seeds to take a mean over
    shown = {"error_mean": "held_out_error", "seconds_mean": "seconds"} if measured else {}
    shown = shown or {name: name for name in ("error_mean", "error_std", "ssim_mean", "seconds_mean")}
    hidden = ["runs"] * measured + ["diverged"] * (not any(line["diverged"] for line in summary))
    hidden += ["judged_on"] * all(line.get("judged_on") == 1 for line in summary)
    rows = [
        {
            shown.get(name, name): value
            for name, value in line.items()
            if name in shown or not (name in hidden or name.endswith(("_mean", "_std")))
        }
        for line in summary
    ]
    return [*table(rows), "", f"Wrote {', '.join(files[:-1])} and {files[-1]} to {output}"]


def table(rows: Sequence[Record]) -> list[str]:
    headings, cells, numeric = tabulate(rows)
    widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
    lines = [headings, ["-" * width for width in widths], *cells]
    return [
        "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(line, widths, numeric, strict=True)
        ).rstrip()
        for line in lines
    ]
