"""The parts of the dock widget and their layout. Together they spell the options of one command."""

import shlex
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from qtpy import QtWidgets
from qtpy.QtCore import QSignalBlocker, QSize, Qt

from tomorecon.errors import InputError
from tomorecon.napari import controls
from tomorecon.settings.values import flag

FILE_OPTIONS = ("overwrite", "resume")
_TABS = {
    "Image": ("center", "tilt", "method", "weight"),
    "Geometry": ("beam", "detector", "angles", "source_distance", "detector_distance", "ray_spacing", "center_row"),
    "Corrections": ("remove_stripes", "beam_hardening", "metal", "denoise", "delta_beta", "energy", "propagation"),
}


class Panel(QtWidgets.QWidget):
    """The settings scroll, and the buttons stay at the bottom however long the messages grow."""

    def __init__(self) -> None:
        super().__init__(minimumWidth=420)
        self.scan = QtWidgets.QLineEdit(placeholderText="Drop a scan on napari, or name it here")
        self.choose_file = QtWidgets.QPushButton("File…")
        self.choose_folder = QtWidgets.QPushButton("Folder…")
        self.slider = QtWidgets.QSlider(Qt.Orientation.Horizontal, maximum=0)
        self.slice = QtWidgets.QSpinBox(maximum=0, keyboardTracking=False)
        self.vertical = QtWidgets.QCheckBox("vertical", toolTip="Show one row of every slice. It reads the whole scan.")
        names = [name for names in _TABS.values() for name in names]
        self.controls = {name: controls.control_for(name) for name in (*names, *FILE_OPTIONS)}
        self.flags = QtWidgets.QLineEdit(placeholderText="such as --bin 2 --nonneg")
        self.load = QtWidgets.QPushButton("Load…")
        self.save = QtWidgets.QPushButton("Save…")
        self.note = _label()
        self.status = _label()
        self.message = _Pane()
        self.message.setStyleSheet("color: #e8793a")
        self.message.textChanged.connect(lambda: self.message.setVisible(bool(self.message.toPlainText())))
        self.message.hide()
        self.summary = _Pane()
        self.output = QtWidgets.QLineEdit()
        self.choose_output = QtWidgets.QPushButton("File…")
        self.command = _Pane()
        self.command.setMaximumHeight(self.command.sizeHint().height())
        self.outcome = _label()
        self.outcome.setMaximumHeight(5 * self.fontMetrics().lineSpacing())
        self.progress = QtWidgets.QProgressBar(value=0)
        self.start = QtWidgets.QPushButton("Reconstruct the volume")
        self.cancel = QtWidgets.QPushButton("Cancel", enabled=False)
        self._lay_out()

    def words(self) -> list[str]:
        """Return the flags of the controls, and then those that were typed."""
        words = [word for control in self.controls.values() for word in control.words()]
        return words + controls.typed_words(self.flags.text(), words)

    def options(self) -> dict[str, Any]:
        """Return the options that the `words` stand for."""
        return _options_in(self.words())

    def take(self, options: Mapping[str, Any]) -> None:
        """Show just these `options`, without a signal. Those that no control can show become other flags."""
        words = {name: controls.words_of(name, value) for name, value in options.items()}
        for name, control in self.controls.items():
            with QSignalBlocker(control):
                if control.take(words.get(name, [])):
                    words.pop(name, None)
        self._type([word for own in words.values() for word in own])

    def clear_options(self, is_unwanted: Callable[[str, Any], bool]) -> list[str]:
        """Clear some options without a signal, and return their names."""
        cleared = []
        for name, control in self.controls.items():
            if control.words() and is_unwanted(name, control.words()[-1]):
                with QSignalBlocker(control):
                    control.take([])
                cleared.append(name)
        with suppress(InputError):  # flags that cannot be read stay as they are, with their message
            typed = _options_in(controls.typed_words(self.flags.text(), []))
            if unwanted := [name for name, value in typed.items() if is_unwanted(name, value)]:
                kept = [controls.words_of(name, value) for name, value in typed.items() if name not in unwanted]
                self._type([word for own in kept for word in own])
                cleared += unwanted
        return cleared

    def show_chosen(self, values: Mapping[str, Any]) -> None:
        """Show in the empty fields what the run has found by itself."""
        for name, control in self.controls.items():
            if isinstance(control, controls.Number):
                control.show_chosen(values.get(name))

    def _type(self, words: list[str]) -> None:
        self.flags.setText(shlex.join(words))

    def _lay_out(self) -> None:
        tabs = QtWidgets.QTabWidget()
        for title, names in _TABS.items():
            page = QtWidgets.QWidget()
            page.setLayout(_form({flag(name): self.controls[name] for name in names}))
            tabs.addTab(page, title)
        settings = QtWidgets.QWidget()
        column = QtWidgets.QVBoxLayout(settings)
        scan = _row(self.scan, self.choose_file, self.choose_folder)
        column.addLayout(_form({"scan": scan, "slice": _row(self.slider, self.slice, self.vertical)}))
        column.addWidget(tabs)
        column.addLayout(_form({"other flags": self.flags, "recipe": _row(self.load, self.save)}))
        column.addWidget(self.note)
        column.addWidget(self.status)
        column.addWidget(self.message, stretch=2)
        column.addWidget(self.summary, stretch=3)
        scrolling = QtWidgets.QScrollArea(widgetResizable=True)
        scrolling.setWidget(settings)
        for name in FILE_OPTIONS:
            self.controls[name].setText(flag(name))
        whole = QtWidgets.QVBoxLayout(self)
        whole.addWidget(scrolling, stretch=1)
        whole.addWidget(self.outcome)
        whole.addLayout(_form({"output": _row(self.output, self.choose_output)}))
        whole.addLayout(_row(*(self.controls[name] for name in FILE_OPTIONS)))
        whole.addWidget(self.command)
        whole.addWidget(self.progress)
        whole.addLayout(_row(self.start, self.cancel))


def _options_in(words: list[str]) -> dict[str, Any]:
    return controls.options_of(["scan", "-o", "output", *words])


def _label() -> QtWidgets.QLabel:
    selectable = Qt.TextInteractionFlag.TextSelectableByMouse
    return QtWidgets.QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText, textInteractionFlags=selectable)


class _Pane(QtWidgets.QPlainTextEdit):
    """Text that scrolls, so that a long summary does not push the rest out of the window."""

    def __init__(self) -> None:
        super().__init__(readOnly=True, horizontalScrollBarPolicy=Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def sizeHint(self) -> QSize:
        return QSize(200, 66)


def _form(rows: Mapping[str, Any]) -> QtWidgets.QFormLayout:
    form = QtWidgets.QFormLayout(verticalSpacing=3)
    for label, field in rows.items():
        form.addRow(label, field)
    return form


def _row(*widgets: QtWidgets.QWidget) -> QtWidgets.QHBoxLayout:
    row = QtWidgets.QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row
