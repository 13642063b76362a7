"""The dock widget: a slice that follows the controls, and a button for the volume."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import napari
from qtpy import QtWidgets
from qtpy.QtCore import QEvent, QSignalBlocker, QTimer

from tomorecon.cli import summaries
from tomorecon.errors import InputError
from tomorecon.errors.warning import muted
from tomorecon.methods.table import AUTO, CANDIDATES, METHODS
from tomorecon.napari import controls, reader
from tomorecon.napari.jobs import Worker
from tomorecon.napari.layers import SCAN_KEY, VOLUME_KEY, PreviewLayer
from tomorecon.napari.panel import FILE_OPTIONS, Panel
from tomorecon.running.files import staged
from tomorecon.running.progress import Progress, reporting_to
from tomorecon.settings.input_options import AngleOptions, GeometryOptions, ReadOptions
from tomorecon.settings.method_options import SolverSettings
from tomorecon.settings.values import flag
from tomorecon.workflows.preview import Preview, Previewer
from tomorecon.workflows.recipes import read_recipe, recipe_text, with_files_in, with_recipe
from tomorecon.workflows.reconstruct import reconstruct

_REST_MS = 400  # for which the controls must be still before the exact slice is begun
# These describe one scan, and would be wrong for the next without any sign of it.
_OF_ONE_SCAN = {*ReadOptions.declared(), *AngleOptions.declared(), *GeometryOptions.declared(), "tilt", "skip_views"}


class ReconstructionWidget(Panel):
    """Shows one slice of a scan as `tomorecon reconstruct` would give it, and runs that command."""

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._previewer = Previewer("")
        self._index: int | None = None
        self._layer = PreviewLayer(napari_viewer)
        self._asked: dict[str, Any] = {}  # the options of the slice that is under way
        self._job: Any = None  # the exact slice that is begun once the controls rest
        self._showing = ""
        self._drafts, self._slices, self._volumes = self._workers = Worker(), Worker(), Worker()
        self._rest = QTimer(self, singleShot=True, interval=_REST_MS)
        self._connect()
        for worker in self._workers:  # Python waits for running threads before it exits
            self.destroyed.connect(worker.drop)
            QtWidgets.QApplication.instance().aboutToQuit.connect(worker.drop)
        self._follow_layers()

    @property
    def busy(self) -> bool:
        """Whether a slice or a volume is yet to come."""
        return self._rest.isActive() or any(worker.busy for worker in self._workers)

    def open(self, path: str) -> None:
        """Take the scan at `path`. The method and the corrections stay, but not what described the last scan."""
        if not path:  # as from a dialog that was cancelled
            return
        earlier = self._previewer.path
        if Path(path).absolute() != Path(earlier).absolute():
            if earlier and ("*" in earlier or os.path.exists(earlier)):  # noqa: PTH110  (it never raises)
                self._drop(lambda name, _: name in _OF_ONE_SCAN, "which described the last scan")
            self.output.setText(f"{Path(path).stem.strip('*?') or 'scan'}_volume.tif")
        self._previewer = Previewer(path)
        self._index = None
        self._layer.remove()
        self.show_chosen({})
        for text in (self.summary, self.message, self.outcome):
            text.clear()
        self.progress.setValue(0)
        self.scan.setText(path)
        self._request()

    def load_recipe(self, path: str) -> None:
        """Set every control as a TOML file or a result's record says."""
        if not path:
            return
        try:
            kept = {name: self.controls[name].isChecked() for name in FILE_OPTIONS}
            self.take(read_recipe(path) | kept)
        except InputError as error:
            self.note.setText(_sentence(error))
            return
        self.note.setText(f"Loaded {path}.")
        self._request()

    def save_recipe(self, path: str) -> None:
        """Write the options that the controls hold as a TOML file. The dialog has asked before it is replaced."""
        if not path:
            return
        target = Path(path)
        try:
            text = recipe_text(with_files_in(Path(), with_recipe(self.options())))
            with staged(target.parent, target.name) as scratch:
                (scratch / target.name).write_text(text, encoding="utf-8")
        except InputError as error:
            self.note.setText(_sentence(error))
            return
        self.note.setText(f"Saved {path}.")

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # which is how napari closes a widget
            self._viewer.layers.events.inserted.disconnect(self._follow_layers)
            self._rest.stop()
            for worker in self._workers:
                worker.drop()
        super().changeEvent(event)

    def _connect(self) -> None:
        dialog = QtWidgets.QFileDialog
        self.choose_file.clicked.connect(lambda: self.open(dialog.getOpenFileName(self)[0]))
        self.choose_folder.clicked.connect(lambda: self.open(dialog.getExistingDirectory(self)))
        self.choose_output.clicked.connect(
            lambda: self.output.setText(dialog.getSaveFileName(self)[0] or self.output.text())
        )
        self.load.clicked.connect(
            lambda: self.load_recipe(dialog.getOpenFileName(self, "Load a recipe", "", "*.toml *.json")[0])
        )
        self.save.clicked.connect(
            lambda: self.save_recipe(dialog.getSaveFileName(self, "Save the recipe", "recipe.toml", "*.toml")[0])
        )
        self.scan.editingFinished.connect(lambda: self.open(self.scan.text().strip()))
        self.flags.editingFinished.connect(self._request)
        self.flags.textEdited.connect(self.note.clear)
        self.output.textChanged.connect(self._options)
        self.slider.valueChanged.connect(self.slice.setValue)
        self.slice.valueChanged.connect(self._move_to)
        self.vertical.toggled.connect(self._turn)
        for name, control in self.controls.items():
            control.changed.connect(self._suit_the_method if name == "method" else self.note.clear)
            follow = partial(self._request, draft=name in ("center", "tilt"))
            control.changed.connect(self._options if name in FILE_OPTIONS else follow)
        self._rest.timeout.connect(lambda: self._slices.start(self._job))
        self._drafts.gave.connect(self._show)
        self._slices.gave.connect(self._show)
        self._slices.failed.connect(self._fail)
        self._slices.progressed.connect(lambda news: self.status.setText(f"{self._showing}{news[0]}…"))
        self.start.clicked.connect(self._start_volume)
        self.cancel.clicked.connect(self._cancel_volume)
        self._volumes.progressed.connect(self._show_progress)
        self._volumes.gave.connect(self._show_volume)
        self._volumes.failed.connect(lambda error: self.outcome.setText(_sentence(error)))
        self._volumes.idle.connect(partial(self._set_running, False))
        self._viewer.layers.events.inserted.connect(self._follow_layers)

    def _suit_the_method(self) -> None:
        name = self.controls["method"].currentText()
        methods = [METHODS[each] for each in (CANDIDATES if name == AUTO else [name])]

        def is_unsuited(option: str, value: Any) -> bool:
            return option in SolverSettings.declared() and not any(each.suits(option, value) for each in methods)

        self._drop(is_unsuited, f"which {name} cannot take")

    def _drop(self, is_unwanted: Callable[[str, Any], bool], reason: str) -> None:
        """Clear some options, among the controls and the other flags alike, and say which."""
        dropped = self.clear_options(is_unwanted)
        self.note.setText(f"Cleared {', '.join(map(flag, dropped))}, {reason}." if dropped else "")

    def _follow_layers(self, event: Any = None) -> None:
        """Take the scan that was just dropped on napari, or at the start the last one that is open."""
        layers = [event.value] if event else self._viewer.layers
        if paths := [layer.metadata[SCAN_KEY] for layer in layers if SCAN_KEY in layer.metadata]:
            self.open(paths[-1])

    def _options(self, *_: Any) -> dict[str, Any] | None:
        """Show the command that the controls spell, and return its options. If it is not valid, say why."""
        self.command.clear()
        if not self._previewer.path:
            return None
        try:
            arguments = [self._previewer.path, "-o", self.output.text(), *self.words()]
            options = controls.options_of(arguments)
        except InputError as error:
            self._fail(error)
            return None
        self.command.setPlainText(controls.for_this_shell(["tomorecon", "reconstruct", *arguments]))
        return options

    def _turn(self) -> None:
        self._index = None
        self._request()

    def _move_to(self, index: int) -> None:
        self.slider.setValue(index)
        if index != self._index:
            self._index = index
            self._request(draft=True)

    def _request(self, draft: bool = False) -> None:
        """Ask for the slice of the present controls, in place of any that is under way."""
        self._rest.stop()
        self._drafts.drop()
        self._slices.drop()
        if (options := self._options()) is None:
            return
        is_vertical = self.vertical.isChecked()
        self._asked = options
        self._showing = ""
        self._job = partial(self._previewer.vertical if is_vertical else self._previewer.exact, options, self._index)
        self.status.setText("Working…")
        self._rest.start()
        if draft and not is_vertical:
            self._drafts.start(partial(self._previewer.draft, options, self._index))

    def _show(self, preview: Preview) -> None:
        record = preview.result.record
        self._index = preview.index
        for control in (self.slice, self.slider):
            with QSignalBlocker(control):
                control.setMaximum(preview.count - 1)
                control.setValue(preview.index)
        self._layer.draw(preview.result.x, record, preview.vertical)
        if preview.vertical:
            self._showing = f"This is row {preview.index} of every slice, by FBP."
        elif preview.exact:
            self._showing = f"This is what the command gives with --slices {preview.index}."
        else:
            self._showing = "This is a draft by FBP. "
        if preview.exact or preview.vertical:  # a draft may still rest on a value that has since been cleared
            self._drafts.drop()
            asked = with_recipe(self._asked)
            chosen = controls.chosen_values(record)
            self.show_chosen({name: value for name, value in chosen.items() if asked.get(name, AUTO) == AUTO})
            self.message.setPlainText(_warnings(record))
            self.summary.setPlainText("\n".join(summaries.reconstruction(record, None)))
        self.status.setText(self._showing)

    def _fail(self, error: Exception) -> None:
        self._drafts.drop()
        self._layer.hide()
        self.summary.clear()
        self.status.setText("There is no slice for these settings.")
        self.message.setPlainText(_sentence(error))

    def _start_volume(self) -> None:
        if (options := self._options()) is not None:
            self._set_running(True)
            self._volumes.start(partial(_write_volume, self._previewer.path, self.output.text(), options))

    def _cancel_volume(self) -> None:
        self._volumes.drop()
        self.cancel.setEnabled(False)
        self.outcome.setText("Cancelled. Finished slabs are kept for --resume.")

    def _set_running(self, running: bool) -> None:
        self.start.setEnabled(not running)
        self.cancel.setEnabled(running)

    def _show_progress(self, news: tuple[str, float]) -> None:
        self.outcome.setText(f"{news[0]}…")
        self.progress.setValue(round(100 * news[1]))

    def _show_volume(self, written: tuple[Path, Mapping[str, Any], reader.Layer]) -> None:
        path, record, (data, keywords, _) = written
        for layer in list(self._viewer.layers):  # that of the volume which this one has replaced
            if layer.metadata.get(VOLUME_KEY) == keywords["metadata"][VOLUME_KEY]:
                self._viewer.layers.remove(layer)
        self._layer.hide()
        self._viewer.add_image(data, **keywords)
        self.progress.setValue(100)
        self.status.setText("This is the volume.")
        self.message.setPlainText(_warnings(record))
        self.outcome.setText(f"Wrote {path} in {record['seconds']:.1f} s.")


def _write_volume(scan: str, output: str, options: Mapping[str, Any], progress: Progress) -> Iterator[Any]:
    with reporting_to(progress), muted(""):
        record = reconstruct(scan, output, **{**options, "quiet": True}).record
    yield Path(output).absolute(), record, reader.volume_layer(Path(output).resolve())


def _warnings(record: Mapping[str, Any]) -> str:
    return "\n".join(f"Warning: {warning}" for warning in record["warnings"])


def _sentence(error: Exception) -> str:
    return f"Error: {error}" if isinstance(error, InputError) else f"Unexpected {type(error).__name__}: {error}"
