"""What a comparison writes: tables, figures, and one page that holds them all."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.formats.writers import paper
from tomorecon.formats.writers.tables import write_csv
from tomorecon.plotting.drawing import grey_window
from tomorecon.running.files import write_json
from tomorecon.settings.study_options import ReportOptions
from tomorecon.studies.curves import draw_curves, write_curves
from tomorecon.studies.latex import write_results
from tomorecon.studies.page import page
from tomorecon.studies.pictures import planes_of, save_grid
from tomorecon.studies.study_file import Study
from tomorecon.studies.study_tables import Row, without_curves
from tomorecon.studies.verdict import error_of, rank_of

_CURVES = {"curves": "error", "residuals": "residual", "steps": "relaxation_times_rho"}  # by the name of their file


def files_of(options: ReportOptions) -> list[str]:
    """Return the names of the files that a comparison leaves."""
    stems = ("images", "differences", *_CURVES)
    drawn = [f"{stem}.{suffix}" for stem in stems for suffix in paper.suffixes(options.figures)]
    return ["report.html", "results.csv", "results.tex", "curves.csv", *drawn, "record.json"]


def write(
    folder: Path,
    plan: Study,
    rows: Sequence[Row],
    planes: Sequence[list[Array]],
    truth: Array | None,
    record: dict[str, Any],
) -> None:
    """Write the files into `folder`, from each run's row and the planes of its best image."""
    options = plan.report
    runs = list(zip(without_curves(rows), planes, strict=True))
    ranked = sorted(runs, key=lambda run: rank_of(run[0]))
    write_csv(folder / "results.csv", [{"name": plan.name, **row} for row, _ in ranked])
    write_results(folder / "results.tex", plan, [row for row, _ in ranked])
    write_curves(folder / "curves.csv", plan, rows)
    write_json(folder / "record.json", record)
    for stem, quantity in _CURVES.items():
        paper.save(folder / stem, partial(draw_curves, plan, rows, quantity), options.figures)

    true_planes = None if truth is None else planes_of(truth)
    baseline = (true_planes or ranked[0][1])[0]
    window = options.window or grey_window(baseline)
    # The runs with the same settings stand in a row.
    settings = list(dict.fromkeys(_settings_of(row) for row in rows))
    runs.sort(key=lambda run: (not run[0]["relaxation"], settings.index(_settings_of(run[0]))))
    columns = min(max(len({row["method"] for row in rows}), 4), 6)
    images = [([f"{row['method']}: {error_of(row):.3f}", _settings_of(row)], each[0]) for row, each in runs]
    shown = images if truth is None else [*images, (["true image"], baseline)]
    save_grid(folder / "images", shown, options.figures, columns=columns, window=window)
    differences = [(caption, image - baseline) for caption, image in images]
    limit = float(np.median([np.percentile(abs(image), 99.5) for _, image in differences])) or 1.0
    save_grid(
        folder / "differences", differences, options.figures, columns=columns, window=(-limit, limit), is_signed=True
    )

    curves = [(folder / f"{stem}.png").read_bytes() for stem in _CURVES]
    text = page(plan.name, ranked, true_planes, window, limit, curves, record)
    (folder / "report.html").write_text(text, encoding="utf-8")


def _settings_of(row: Row) -> str:
    return row["label"].removeprefix(f"{row['method']} (").removesuffix(")")
