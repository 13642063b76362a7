"""What `matrix`, `compare` and `study` print when they are done."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tomorecon.cli.summaries import Record, sizes
from tomorecon.studies.columns import tabulate

if TYPE_CHECKING:
    from tomorecon.studies.study_file import Study


def matrix(record: Record, output: Path) -> list[str]:
    return [f"Wrote {output}: {sizes(record['shape'])}, {record['entries']:,} entries, {record['model']} model."]


def study(plan: "Study", summary: Sequence[Record], files: Sequence[str], output: Path) -> list[str]:
    from tomorecon.studies.variants import telling_words

    shown = {name: name for name in (*plan.swept, "label")}
    if len({line.get("judged_on") for line in summary}) > 1:
        shown["judged_on"] = "judged_on"
    if not plan.measured:  # a scan has no seeds to take a mean over
        shown["runs"] = "runs"
    if any(line["diverged"] for line in summary):
        shown["diverged"] = "diverged"
    shown[f"{plan.measure}_mean"] = "held_out_error" if plan.measured and plan.measure == "error" else plan.measure
    shown[f"{plan.measure}_ci"] = f"{plan.measure}_ci"
    shown |= {f"{name}_mean": name for name in ("ssim", *plan.metrics, "seconds")}
    shown |= {"success_rate": "success", "verdict": "verdict"}
    shown = {name: heading for name, heading in shown.items() if any(line.get(name) is not None for line in summary)}
    words = telling_words(plan.variants)
    summary = [{**line, "label": ", ".join(words[line["label"]].values())} for line in summary]
    lines = table([{heading: line.get(name) for name, heading in shown.items()} for line in summary])
    if "verdict" in shown:
        lines += ["", "Means over the seeds, ± their 95% intervals. A winner beats each other method seed by seed."]
    return [*lines, "", f"Wrote {', '.join(files[:-1])} and {files[-1]} to {output}"]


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
