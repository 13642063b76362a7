"""The commands. Each imports its workflow when it runs, so that ``--help`` is quick."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tomorecon._version import __version__
from tomorecon.cli import summaries
from tomorecon.cli.flags import with_options
from tomorecon.cli.own_code import CommandWithOwnCode, Import
from tomorecon.settings import options as groups

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)

Input = Annotated[str, typer.Argument(metavar="INPUT", help="A file, a folder of projections, or a pattern.")]
Json = Annotated[bool, typer.Option("--json", help="Print the record as JSON, instead of a summary.")]


def _output(help: str, metavar: str = "FILE") -> Any:
    return typer.Option("--output", "-o", help=help, metavar=metavar)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tomorecon {__version__}")
        raise typer.Exit


def _passed(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were given. Unlike a Python caller, a command is not quiet unless asked."""
    return {name: value for name, value in options.items() if value is not None} | {"quiet": bool(options["quiet"])}


@app.callback()
def tomorecon(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Fast tomographic reconstruction on a CPU."""


@app.command(cls=CommandWithOwnCode)
@with_options(
    groups.ReconstructSettings,
    center="The centre of rotation, as a detector column counted from 0. Default: the file's, or auto.",
)
def reconstruct(
    input: Input,
    output: Annotated[  # text, since a Path would drop a folder's slash
        str,
        _output(
            "A .tif, .h5, .npy, .mrc or .ome.zarr, or FOLDER/ for a TIFF of each slice. "
            "A PNG preview and the record go beside it.",
            "PATH",
        ),
    ],
    json: Json = False,
    imports: Import = None,
    **options: Any,
) -> None:
    """Turn a scan into an image or a volume."""
    from tomorecon.workflows.reconstruct import reconstruct

    record = reconstruct(input, output, **_passed(options)).record
    summaries.show(record, json, options["quiet"], lambda: summaries.reconstruction(record, output))


@app.command()
@with_options(groups.OutputOptions)
def samples(output: Annotated[Path, _output("A folder for the files.", "DIR")], **options: Any) -> None:
    """Write sample scans and a sample study, to try the other commands on."""
    from tomorecon.workflows.samples import SAMPLES, write_samples

    write_samples(output, groups.OutputOptions.parse(_passed(options)))
    if not options["quiet"]:
        print("\n".join(f"{output / name}: {what}" for name, what in SAMPLES.items()))


@app.command()
@with_options(groups.ScanSettings)
def info(
    input: Input,
    center_sheet: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a slice at nine trial centres of rotation to this PNG.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier sheet.")] = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Say what a scan holds, how it would be read, and what is wrong with it."""
    from tomorecon.workflows.info import info

    record = info(input, groups.ScanSettings.parse(options), center_sheet, overwrite)
    summaries.show(record, json, False, lambda: summaries.information(record, center_sheet))


@app.command()
@with_options(groups.SimulateSettings, size="Pixels along the image's side. Default: 128.")
def simulate(output: Annotated[Path, _output("A .h5, .npz, .npy or .tif file.")], **options: Any) -> None:
    """Write a phantom's sinogram or raw scan."""
    from tomorecon.workflows.simulate import simulate

    problem = simulate(output, **_passed(options))
    if not options["quiet"]:
        print(f"Wrote {output}: {problem.geometry}.\nThe data are {problem.note}.")


@app.command()
@with_options(groups.MatrixSettings, size="Pixels along the image's side. Default: 128.")
def matrix(
    output: Annotated[Path, _output("A .npz (SciPy), .mtx (Matrix Market) or .mat (MATLAB) file.")],
    model: Annotated[str, typer.Option(metavar="NAME", help="line, linear or strip.")] = "line",
    json: Json = False,
    **options: Any,
) -> None:
    """Write the system matrix of a geometry."""
    from tomorecon.workflows.simulate import write_matrix

    record = write_matrix(output, model, groups.MatrixSettings.parse(_passed(options)))
    summaries.show(record, json, options["quiet"], lambda: summaries.matrix(record, output))


@app.command()
@with_options(
    groups.CompareSettings,
    groups.ProblemSettings,
    groups.ScanSettings,
    views="For a phantom, the number of views. For a scan, A:B:STEP: those to solve with; the rest are held out.",
    noise="Gaussian noise relative to the data. Default: 0.05.",
    iterations="Passes over the data. Default: 40, or 100 for a scan, but siht, iwgp and tv run until they converge.",
    momentum="Nesterov momentum, for the SIRT family.",
    model="Projection model. Default: line for the head problem, and else linear.",
)
def compare(
    input: Annotated[
        str | None, typer.Argument(metavar="[INPUT]", help="A measured scan. Default: the head problem.")
    ] = None,
    output: Annotated[Path | None, _output("A folder for the report, the table and the figures.", "DIR")] = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Run methods side by side, on a phantom or a scan."""
    from tomorecon.studies.compare import compare

    rows = compare(input, output, **_passed(options))
    ending = f"Open {output / 'report.html'}" if output else "Give -o DIR for a report with pictures."
    summaries.show(rows, json, options["quiet"], lambda: [*summaries.table(rows), "", ending])


@app.command()
@with_options(groups.StudySettings)
def study(
    input: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's file.")],
    output: Annotated[Path, _output("A folder for the tables, the plot and the images.", "DIR")],
    json: Json = False,
    **options: Any,
) -> None:
    """Run a sweep that is written down in a file."""
    from tomorecon.studies.study import files_of, run_study
    from tomorecon.studies.study_file import read_study
    from tomorecon.studies.study_tables import summarize

    plan = read_study(input)
    rows = run_study(plan, output, groups.StudySettings.parse(_passed(options)))
    summaries.show(rows, json, options["quiet"], lambda: summaries.study(summarize(plan, rows), files_of(plan), output))
