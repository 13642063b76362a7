"""The commands that simulate scans and compare methods."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tomorecon.cli import study_summaries, summaries
from tomorecon.cli.flags import Json, output_flag, passed, with_options
from tomorecon.cli.own_code import CommandWithOwnCode, Import, imported_functions, own_options
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.settings.study_options import (
    CompareSettings,
    MatrixSettings,
    ProblemSettings,
    SimulateSettings,
    StudySettings,
)


def add_to(app: typer.Typer) -> None:
    """Give the program these commands."""
    app.command()(simulate)
    app.command()(matrix)
    app.command(cls=CommandWithOwnCode)(compare)
    app.command(cls=CommandWithOwnCode)(study)


@with_options(SimulateSettings, size="Pixels along the image's side. Default: 128.")
def simulate(output: Annotated[Path, output_flag("A .h5, .npz, .npy or .tif file.")], **options: Any) -> None:
    """Write a phantom's sinogram or raw scan."""
    from tomorecon.workflows.simulate import simulate

    problem = simulate(output, **passed(options))
    if not options["quiet"]:
        print(f"Wrote {output}: {problem.geometry}.\nThe data are {problem.note}.")


@with_options(MatrixSettings, size="Pixels along the image's side. Default: 128.")
def matrix(
    output: Annotated[Path, output_flag("A .npz (SciPy), .mtx (Matrix Market) or .mat (MATLAB) file.")],
    model: Annotated[str, typer.Option(metavar="NAME", help="line, linear or strip.")] = "line",
    json: Json = False,
    **options: Any,
) -> None:
    """Write the system matrix of a geometry."""
    from tomorecon.workflows.simulate import write_matrix

    record = write_matrix(output, model, MatrixSettings.parse(passed(options)))
    summaries.show(record, json, options["quiet"], lambda: study_summaries.matrix(record, output))


@with_options(
    CompareSettings,
    ProblemSettings,
    ScanSettings,
    views="For a phantom, the number of views. For a scan, A:B:STEP: those to solve with; the rest are held out.",
    noise="Gaussian noise relative to the data. Default: 0.05.",
    iterations="Passes over the data. Default: 40, or 100 for a scan, but siht, iwgp and tv run until they converge.",
    momentum="Nesterov momentum, for the SIRT family.",
    model="Projection model. Default: line for the head problem, and else linear.",
)
def compare(
    context: typer.Context,
    input: Annotated[
        str | None, typer.Argument(metavar="[INPUT]", help="A measured scan. Default: the head problem.")
    ] = None,
    output: Annotated[Path | None, output_flag("A folder for the report, the table and the figures.", "DIR")] = None,
    json: Json = False,
    imports: Import = None,
    **options: Any,
) -> None:
    """Run methods side by side, on a phantom or a scan."""
    from tomorecon.studies.compare import compare

    given = passed(options) | own_options(context)
    if isinstance(given.get("stop"), list):  # commas join stopping rules, and do not sweep them
        given["stop"] = [given["stop"]]
    rows = compare(input, output, **given)
    ending = f"Open {output / 'report.html'}" if output else "Give -o DIR for a report with pictures."
    summaries.show(rows, json, options["quiet"], lambda: [*study_summaries.table(rows), "", ending])


@with_options(StudySettings)
def study(
    context: typer.Context,
    input: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's file.")],
    output: Annotated[Path, output_flag("A folder for the tables, the plot and the images.", "DIR")],
    json: Json = False,
    imports: Import = None,
    **options: Any,
) -> None:
    """Run a sweep that is written down in a file."""
    from tomorecon.studies.study import files_of, run_study
    from tomorecon.studies.study_file import read_study
    from tomorecon.studies.study_tables import summarize

    settings = StudySettings.parse(passed(options))
    plan = read_study(input, imported_functions(context), settings.report)
    rows = run_study(plan, output, settings)
    summaries.show(
        rows, json, options["quiet"], lambda: study_summaries.study(plan, summarize(plan, rows), files_of(plan), output)
    )
