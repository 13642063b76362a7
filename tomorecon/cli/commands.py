"""The commands. Each imports its workflow when it runs, so that ``--help`` is quick."""

from pathlib import Path
from typing import Annotated, Any

import typer
import typer.core

from tomorecon._version import __version__
from tomorecon.cli import study_commands, summaries
from tomorecon.cli.flags import Input, Json, output_flag, passed, with_options
from tomorecon.cli.own_code import CommandWithOwnCode, Import, own_options
from tomorecon.errors import InputError
from tomorecon.settings.options import OutputOptions, ReconstructSettings
from tomorecon.settings.scan_options import ScanSettings

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tomorecon {__version__}")
        raise typer.Exit


@app.callback()
def tomorecon(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Fast tomographic reconstruction on a CPU."""


@app.command(cls=CommandWithOwnCode)
@with_options(
    ReconstructSettings,
    center="The centre of rotation, as a detector column counted from 0. Default: the file's, or auto.",
)
def reconstruct(
    context: typer.Context,
    input: Input,
    output: Annotated[  # text, since a Path would drop a folder's slash
        str,
        output_flag(
            "A .tif, .h5, .npy, .mrc, .nrrd or .ome.zarr, or FOLDER/ for a TIFF of each slice. "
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

    record = reconstruct(input, output, **passed(options) | own_options(context)).record
    summaries.show(record, json, options["quiet"], lambda: summaries.reconstruction(record, output, options["report"]))


@app.command(cls=CommandWithOwnCode)
@with_options(
    ReconstructSettings,
    resume="Skip the scans that are done, and continue those that were interrupted.",
    overwrite="Replace what an earlier batch wrote.",
)
def batch(
    context: typer.Context,
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="The scans: files, folders or patterns.")],
    output: Annotated[Path, output_flag("A folder for the results, index.html and scans.csv.", "DIR")],
    format: Annotated[
        str, typer.Option(metavar="NAME", help="tif, h5, npy, mrc, nrrd, zarr, or folder for a TIFF of each slice.")
    ] = "tif",
    json: Annotated[bool, typer.Option("--json", help="Print the table as JSON, instead of a summary.")] = False,
    imports: Import = None,
    **options: Any,
) -> None:
    """Reconstruct many scans with one recipe, and show them side by side."""
    from tomorecon.workflows.batch import PAGE, batch

    rows = batch(inputs, output, format=format, **passed(options) | own_options(context))
    summaries.show(rows, json, options["quiet"], lambda: summaries.batch(rows, output / PAGE))
    if failed := [row for row in rows if row["error"]]:
        raise InputError(f"{len(failed)} of {len(rows)} scans failed. Correct them, and run again with --resume.")


@app.command()
@with_options(OutputOptions)
def samples(output: Annotated[Path, output_flag("A folder for the files.", "DIR")], **options: Any) -> None:
    """Write sample scans and sample studies, to try the other commands on."""
    from tomorecon.workflows.samples import SAMPLES, write_samples

    write_samples(output, OutputOptions.parse(passed(options)))
    if not options["quiet"]:
        print("\n".join(f"{output / name}: {what}" for name, what in SAMPLES.items()))


class _InfoCommand(typer.core.TyperCommand):
    """Lets --report go without a file's name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = list(args)
        for place, word in enumerate(args):
            is_named = place + 1 < len(args) and args[place + 1].lower().endswith(".html")
            if word == "--report" and not is_named:
                words[place] = "--report="
        return super().parse_args(ctx, words)


@app.command(cls=_InfoCommand)
@with_options(ScanSettings)
def info(
    input: Input,
    center_sheet: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a slice at trial centres of rotation to this PNG.")
    ] = None,
    report: Annotated[
        str | None,
        typer.Option(metavar="[FILE.html]", help="Write the page of evidence. Default: NAME.html, in this folder."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier sheet or report.")] = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Say what a scan holds, how it would be read, and what is wrong with it."""
    from tomorecon.workflows.info import info

    page = None
    if report is not None:
        name = Path(input).absolute().stem.translate(str.maketrans("", "", "*?[]"))
        page = Path(report or f"{name or 'scan'}.html")
    record = info(input, ScanSettings.parse(options), center_sheet, overwrite, page)
    summaries.show(record, json, False, lambda: summaries.information(record, [center_sheet, page]))


study_commands.add_to(app)
