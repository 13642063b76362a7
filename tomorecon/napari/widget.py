"""The dock widget: a slice that follows the controls, and a button for the volume."""

import shlex
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import napari
from qtpy import QtWidgets
from qtpy.QtCore import QEvent, QSignalBlocker, QSize, Qt, QTimer

from tomorecon.cli import summaries
from tomorecon.errors import InputError
from tomorecon.errors.warning import muted
from tomorecon.napari import controls, reader
from tomorecon.napari.jobs import Worker
from tomorecon.napari.layers import SCAN_KEY, PreviewLayer
from tomorecon.running.progress import Progress, reporting_to
from tomorecon.settings.values import flag
from tomorecon.workflows.preview import Preview, Previewer
from tomorecon.workflows.reconstruct import reconstruct

_SLICE_OPTIONS = ("center", "tilt", "method", "weight", "remove_stripes", "delta_beta", "energy", "propagation")
_FILE_OPTIONS = ("overwrite", "resume")
_REST_MS = 400  # for which the controls must be still before the exact slice is begun


class ReconstructionWidget(QtWidgets.QScrollArea):
    """Shows one slice of a scan as `tomorecon reconstruct` would give it, and runs that command."""

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(widgetResizable=True, minimumWidth=400)
        self._viewer, self._previewer = napari_viewer, Previewer("")
        self._index: int | None = None
        self._layer = PreviewLayer(napari_viewer)
        self._job: Any = None  # the exact slice that is begun once the controls rest
        self._showing = ""
        self._drafts, self._slices, self._volumes = self._workers = Worker(), Worker(), Worker()
        self._rest = QTimer(self, singleShot=True, interval=_REST_MS)
        self._build()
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
        """Take the scan at `path`. The controls keep their values, for the next scan of a series."""
        if not path:  # as from a dialog that was cancelled
            return
        self._previewer, self._index = Previewer(path), None
        for text in (self.summary, self.message, self.outcome):
            text.clear()
        self.scan.setText(path)
        self.output.setText(f"{Path(path).stem}_volume.tif")
        self._request()

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # which is how napari closes a widget
            self._viewer.layers.events.inserted.disconnect(self._follow_layers)
            self._rest.stop()
            for worker in self._workers:
                worker.drop()
        super().changeEvent(event)

    def _build(self) -> None:
        self.scan = QtWidgets.QLineEdit(placeholderText="Drop a scan on napari, or name it here")
        self.flags = QtWidgets.QLineEdit(placeholderText="such as --angles 0:360 --bin 2")
        self.output = QtWidgets.QLineEdit()
        self.slice = QtWidgets.QSpinBox(maximum=0, keyboardTracking=False)
        self._slider = QtWidgets.QSlider(Qt.Orientation.Horizontal, maximum=0)
        self.controls = {name: controls.control_for(name) for name in _SLICE_OPTIONS + _FILE_OPTIONS}
        self.status, self.message, self.summary, self.command = _label(), _Pane(), _Pane(), _Pane()
        self.message.setStyleSheet("color: #e8793a")
        self.message.textChanged.connect(lambda: self.message.setVisible(bool(self.message.toPlainText())))
        self.message.hide()
        self.start, self.cancel = QtWidgets.QPushButton("Reconstruct the volume"), QtWidgets.QPushButton("Cancel")
        self.cancel.setEnabled(False)
        self.progress, self.outcome = QtWidgets.QProgressBar(value=0), _label()
        dialog = QtWidgets.QFileDialog
        file = _button("File…", lambda: self.open(dialog.getOpenFileName(self)[0]))
        folder = _button("Folder…", lambda: self.open(dialog.getExistingDirectory(self)))
        save = _button("File…", lambda: self.output.setText(dialog.getSaveFileName(self)[0] or self.output.text()))

        upper, lower = QtWidgets.QFormLayout(verticalSpacing=3), QtWidgets.QFormLayout(verticalSpacing=3)
        upper.addRow("scan", _row(self.scan, file, folder))
        upper.addRow("slice", _row(self._slider, self.slice))
        lower.addRow("output", _row(self.output, save))
        for name, control in self.controls.items():
            (lower if name in _FILE_OPTIONS else upper).addRow(flag(name), control)
        upper.addRow("other flags", self.flags)
        upper.addRow(self.status)
        for whole_width in (self.command, _row(self.start, self.cancel), self.progress, self.outcome):
            lower.addRow(whole_width)
        self.setWidget(QtWidgets.QWidget())
        column = QtWidgets.QVBoxLayout(self.widget())
        column.addLayout(upper)
        column.addWidget(self.message, stretch=2)
        column.addWidget(self.summary, stretch=3)
        column.addLayout(lower)

    def _connect(self) -> None:
        self.scan.editingFinished.connect(lambda: self.open(self.scan.text().strip()))
        self.flags.editingFinished.connect(self._request)
        self.output.textChanged.connect(self._options)
        self._slider.valueChanged.connect(self.slice.setValue)
        self.slice.valueChanged.connect(self._move_to)
        for name, control in self.controls.items():
            follow = partial(self._request, draft=name in ("center", "tilt"))
            control.changed.connect(self._options if name in _FILE_OPTIONS else follow)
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
        words = [word for control in self.controls.values() for word in control.words()]
        try:
            words += controls.typed_words(self.flags.text(), words)
            arguments = [self._previewer.path, "-o", self.output.text(), *words]
            options = controls.options_of(arguments)
        except InputError as error:
            self._fail(error)
            return None
        self.command.setPlainText(shlex.join(["tomorecon", "reconstruct", *arguments]))
        return options

    def _move_to(self, index: int) -> None:
        self._slider.setValue(index)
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
        self._showing, self._job = "", partial(self._previewer.exact, options, self._index)
        self.status.setText("Working…")
        self._rest.start()
        if draft:
            self._drafts.start(partial(self._previewer.draft, options, self._index))

    def _show(self, preview: Preview) -> None:
        record, self._index = preview.result.record, preview.index
        for control in (self.slice, self._slider):
            with QSignalBlocker(control):
                control.setMaximum(preview.count - 1)
                control.setValue(preview.index)
        chosen = controls.chosen_values(record)
        for name, control in self.controls.items():
            if isinstance(control, controls.Number) and (preview.exact or name in chosen):
                control.show_chosen(chosen.get(name))
        self._layer.draw(preview.result.x, record)
        self._showing = "This is a draft by FBP. "
        if preview.exact:
            self._drafts.drop()
            self._showing = f"This is what the command gives with --slices {preview.index}."
            self.message.setPlainText(_warnings(record))
            self.summary.setPlainText("\n".join(summaries.reconstruction(record, None)))
        self.status.setText(self._showing)

    def _fail(self, error: Exception) -> None:
        self._drafts.drop()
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
        self._viewer.add_image(data, **keywords)
        self.progress.setValue(100)
        self.outcome.setText(f"Wrote {path} in {record['seconds']:.1f} s.\n{_warnings(record)}".strip())


def _write_volume(scan: str, output: str, options: Mapping[str, Any], progress: Progress) -> Iterator[Any]:
    with reporting_to(progress), muted(""):
        record = reconstruct(scan, output, **{**options, "quiet": True}).record
    yield Path(output).absolute(), record, reader.volume_layer(Path(output).resolve())


def _warnings(record: Mapping[str, Any]) -> str:
    return "\n".join(f"Warning: {warning}" for warning in record["warnings"])


def _sentence(error: Exception) -> str:
    return f"Error: {error}" if isinstance(error, InputError) else f"Unexpected {type(error).__name__}: {error}"


def _label() -> QtWidgets.QLabel:
    selectable = Qt.TextInteractionFlag.TextSelectableByMouse
    return QtWidgets.QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText, textInteractionFlags=selectable)


class _Pane(QtWidgets.QPlainTextEdit):
    """Text that scrolls, so that a long summary does not push the buttons out of the window."""

    def __init__(self) -> None:
        super().__init__(readOnly=True)

    def sizeHint(self) -> QSize:
        return QSize(200, 66)


def _button(text: str, action: Callable[[], None]) -> QtWidgets.QPushButton:
    button = QtWidgets.QPushButton(text)
    button.clicked.connect(action)
    return button


def _row(*widgets: QtWidgets.QWidget) -> QtWidgets.QHBoxLayout:
    row = QtWidgets.QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row
