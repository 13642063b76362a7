"""Many scans with one recipe."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from tomorecon.errors import InputError
from tomorecon.errors.checks import choose
from tomorecon.errors.warning import muted, warn_caller
from tomorecon.formats.writers.tables import write_csv
from tomorecon.formats.writers.volumes import BLOCK_FORMATS
from tomorecon.methods.own import split_own_options
from tomorecon.methods.request import make_request
from tomorecon.planning.budget import PROCESS_BYTES, memory_budget
from tomorecon.running.cluster import Cluster, connect
from tomorecon.running.files import PathLike, check_output, make_folder, staged, writing
from tomorecon.running.progress import Progress, reporting_to, showing
from tomorecon.settings.keywords import ReconstructKeywords
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.signatures import takes
from tomorecon.workflows.batches.entries import Entry, mark_differences
from tomorecon.workflows.batches.names import output_names, scan_paths
from tomorecon.workflows.batches.page import MARK, page
from tomorecon.workflows.recipes import recipe_text, with_files_in, with_recipe
from tomorecon.workflows.reconstruct import check_output_options, reconstruct

PAGE, TABLE = "index.html", "scans.csv"
_ENDINGS = {suffix[1:]: suffix for suffix in BLOCK_FORMATS} | {
    "zarr": ".ome.zarr",
    "ome.zarr": ".ome.zarr",
    "folder": "/",
}


@takes(ReconstructSettings)
def batch(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    format: str = "tif",
    **options: Unpack[ReconstructKeywords],
) -> list[dict[str, Any]]:
    """Reconstruct many scans with the same options, as ``tomorecon batch`` does.

    A scan that fails gives a warning, and the others go on. Each scan has its own centre, repairs and choices.

    Parameters
    ----------
    inputs : path or iterable of path
        Files or folders, each of which is one scan. A pattern stands for every scan that it matches.
    output : path
        A folder. It gets each result under its scan's name, a page ``index.html`` and a table ``scans.csv``.
    format : {"tif", "h5", "npy", "mrc", "nrrd", "zarr", "folder"}
        The results' format. The last is a folder with a TIFF for each slice.
    **options

    Returns
    -------
    list of dict
        The lines of ``scans.csv``, in the order of the inputs. ``"status"`` is ``"done"`` or ``"failed"``.

    Raises
    ------
    InputError
        For options that no scan could take, before any is begun.

    Examples
    --------
    >>> import tomorecon as tr
    >>> problems = [tr.simulate(f"core{k}.h5", size=32, views=24, seed=k) for k in range(2)]
    >>> rows = tr.batch("core*.h5", "day", method="fbp")
    >>> [(row["name"], row["status"]) for row in rows]
    [('core0', 'done'), ('core1', 'done')]
    """
    asked = with_files_in(Path(), with_recipe(options))
    ours, own_options = split_own_options(asked, ReconstructSettings.declared())
    settings = ReconstructSettings.parse(ours)
    make_request(settings.solver, own_options)
    folder = Path(output).absolute()
    entries = _entries(scan_paths(inputs), folder, choose("format", str(format).lower().lstrip("."), _ENDINGS))
    check_output_options(settings, entries[0].output)
    _check_folder(folder, settings)
    with showing(settings.writing.quiet) as progress, connect(settings.running.scheduler) as cluster:
        places = {entry.name: place for place, entry in enumerate(entries)}
        try:
            for entry in _finished(entries, asked, progress, cluster):
                entries[places[entry.name]] = entry
        finally:  # an interrupted batch shows how far it came
            _write_overview(folder, entries, asked)
    for entry in entries:
        if entry.error:
            warn_caller(f"{entry.name} failed: {entry.error}")
    return [entry.row() for entry in entries]


def _entries(scans: Sequence[Path], folder: Path, ending: str) -> list[Entry]:
    """Return an entry for each scan. No output may be another's input, which `reconstruct` could not know."""
    names = output_names(scans)
    outputs = [f"{folder / name}{ending}" for name in names]
    places = {Path(output).resolve() for output in outputs}
    for scan in scans:
        if places.intersection([scan.resolve(), *scan.resolve().parents]):
            raise InputError(f"An output in {folder} would replace the input {scan}. Choose another folder.")
    return [Entry(name, str(scan), output) for name, scan, output in zip(names, scans, outputs, strict=True)]


def _check_folder(folder: Path, settings: ReconstructSettings) -> None:
    with writing(folder):
        make_folder(folder)
        is_ours = (folder / PAGE).is_file() and MARK.encode() in (folder / PAGE).read_bytes()[:1024]
    if is_ours and not (settings.writing.overwrite or settings.running.resume):
        raise InputError(
            f"{folder} holds an earlier batch. Give --resume to add what it lacks, or --overwrite to replace it."
        )
    for name in (PAGE, TABLE):
        check_output(folder / name, is_ours or settings.writing.overwrite)


def _finished(
    entries: Sequence[Entry], options: Mapping[str, Any], progress: Progress, cluster: Cluster | None
) -> Iterator[Entry]:
    """Yield each entry once its scan has been tried. A cluster gets whole scans, if there are enough to fill it."""
    if cluster is None or len(entries) < cluster.threads():
        for done, entry in enumerate(list(entries)):
            with reporting_to(_WithinBatch(progress, done, len(entries))):
                yield _ScanJob(options)(entry)
    else:
        inputs = [Path(entry.input) for entry in entries if os.path.exists(entry.input)]  # noqa: PTH110
        if problem := cluster.unseen([Path(entries[0].output).parent, *inputs]):
            raise InputError(problem)
        memory, _ = memory_budget(options.get("memory"), cluster.memory_per_task(PROCESS_BYTES))
        job = _ScanJob({**options, "scheduler": None, "threads": 1, "memory": memory})
        for done, entry in enumerate(cluster.map(job, list(entries)), start=1):
            progress.update(_WithinBatch.TASK, done, len(entries))
            yield entry
    progress.update(_WithinBatch.TASK, len(entries), len(entries))


@dataclass(frozen=True)
class _ScanJob:
    """Reconstructs one scan, here or on a worker. Whatever goes wrong with it is kept in its entry."""

    options: Mapping[str, Any]

    def __call__(self, entry: Entry) -> Entry:
        entry = replace(entry)
        options: dict[str, Any] = {**self.options, "quiet": True}
        try:
            with muted(""):  # the record holds the warnings
                entry.describe(reconstruct(entry.input, entry.output, **options))
        except InputError as error:
            entry.error = str(error)
        except Exception as error:  # one scan must not cost the night's others
            entry.error = f"Unexpected {type(error).__name__}: {error}"
        return entry


class _WithinBatch(Progress):
    """Shows one scan's progress as a part of the batch's."""

    TASK = "Reconstructing the scans"

    def __init__(self, progress: Progress, done: int, total: int) -> None:
        self._progress = progress
        self._done = float(done)
        self._total = total
        self._first = done

    def update(self, task: str, done: float, total: float) -> None:
        if task == "Reconstructing":
            self._done = self._first + 0.99 * done / total
        self._progress.update(self.TASK, self._done, self._total)


def _write_overview(folder: Path, entries: Sequence[Entry], options: Mapping[str, Any]) -> None:
    mark_differences(entries)
    rows = [{name: _storable(value) for name, value in entry.row().items()} for entry in entries]
    with staged(folder, TABLE) as scratch:
        (scratch / PAGE).write_text(_storable(page(entries, recipe_text(options))), encoding="utf-8")
        write_csv(scratch / TABLE, rows)


def _storable(value: Any) -> Any:
    """Return text without the bytes of a file's name that are no characters."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else value
