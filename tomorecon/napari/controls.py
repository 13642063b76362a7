"""Controls for the options of `reconstruct`, built from their one table. They spell a command line."""

import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

import typer
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QAbstractSpinBox, QCheckBox, QComboBox, QWidget

from tomorecon.cli.commands import app
from tomorecon.errors import InputError
from tomorecon.evidence.command import command_line
from tomorecon.methods.table import AUTO, CANDIDATES, METHODS
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.values import boolean, flag

_CHOICES = {"beam": ["as in the file", "parallel", "fan", "cone"], "detector": ["as in the file", "flat", "arc"]}
_HINTS = {
    "angles": "such as 0:360",
    "source_distance": "such as 70mm",
    "detector_distance": "such as 112mm",
    "ray_spacing": "such as 88um",
    "beam_hardening": "auto, or such as 1,0.2",
    "metal": "auto, or a threshold",
}
_STEPS = {"center": 0.5, "center_row": 0.5, "tilt": 0.05}  # in bins and in degrees. Any other number steps by a factor
_FACTOR = 2**0.5


class Switch(QCheckBox):
    changed = Signal()

    def __init__(self, name: str) -> None:
        super().__init__(objectName=name)
        self.toggled.connect(self.changed)

    def words(self) -> list[str]:
        return [flag(self.objectName())] if self.isChecked() else []

    def take(self, words: list[str]) -> bool:
        self.setChecked(bool(words))
        return True


class Choice(QComboBox):
    """One of some names. The first is the default, and needs no flag."""

    changed = Signal()

    def __init__(self, name: str, choices: list[str]) -> None:
        super().__init__(objectName=name)
        self.addItems(choices)
        self.currentIndexChanged.connect(self.changed)

    def words(self) -> list[str]:
        return [flag(self.objectName()), self.currentText()] if self.currentIndex() else []

    def take(self, words: list[str]) -> bool:
        index = self.findText(words[-1]) if words else 0
        self.setCurrentIndex(max(index, 0))
        return index >= 0


class Number(QAbstractSpinBox):
    """A value as it is typed after its flag. While it is empty, the arrows step from the value that the run chose."""

    changed = Signal()

    def __init__(self, name: str) -> None:
        super().__init__(objectName=name)
        self._given, self._chosen = "", ""
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.editingFinished.connect(self._commit)
        self.show_chosen(None)

    def words(self) -> list[str]:
        return [flag(self.objectName()), self._given] if self._given else []

    def take(self, words: list[str]) -> bool:
        self._given = words[-1] if words else ""
        self.lineEdit().setText(self._given)
        return True

    def show_chosen(self, value: Any) -> None:
        """Show in grey what the run took by itself, or nothing if `value` is None."""
        self._chosen = f"{value:.6g}" if isinstance(value, int | float) else ""
        hint = f"{self._chosen} (automatic)" if self._chosen else _HINTS.get(self.objectName(), "")
        self.lineEdit().setPlaceholderText(hint)

    def stepEnabled(self) -> Any:
        return QAbstractSpinBox.StepEnabledFlag.StepUpEnabled | QAbstractSpinBox.StepEnabledFlag.StepDownEnabled

    def stepBy(self, steps: int) -> None:
        try:
            value = float(self.text().replace("auto", "").strip() or self._chosen)
        except ValueError:
            return
        step = _STEPS.get(self.objectName())
        self.lineEdit().setText(f"{round(value + steps * step, 4):.8g}" if step else f"{value * _FACTOR**steps:.4g}")
        self._commit()

    def _commit(self) -> None:
        if self._given != self.text().strip():
            self._given = self.text().strip()
            self.changed.emit()


def control_for(name: str) -> QWidget:
    """Return the control of an option. Its ``words()`` are its part of the command line.

    ``take(words)`` sets it to such words, and says whether it can show them.
    """
    declared = ReconstructSettings.declared()[name].metadata
    if name == "method":
        control = Choice(name, list(dict.fromkeys([AUTO, *CANDIDATES, *METHODS])))
    elif name in _CHOICES:
        control = Choice(name, _CHOICES[name])
    else:
        control = Switch(name) if declared["parse"] is boolean else Number(name)
    control.setToolTip(declared["help"])
    return control


def chosen_values(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a run took for the options that can be left to it."""
    values = {"center": record["center"], "center_row": record["center_row"], "tilt": record["tilt_deg"]}
    method = METHODS.get(record["method"])
    if method and method.strength_parameter in record["parameters"]:
        values[method.strength] = record["parameters"][method.strength_parameter][0]
    return values


def words_of(name: str, value: Any) -> list[str]:
    """Return an option as the command line spells it."""
    command, lacking = command_line("scan", "output", {name: value})
    if lacking:
        raise InputError(f"{flag(name)} holds an array, which the widget cannot show. Put it in a file, and name that.")
    return shlex.split(command)[len(["tomorecon", "reconstruct", "scan", "-o", "output"]) :]


def for_this_shell(words: list[str]) -> str:
    """Join the words of a command. cmd.exe knows no single quotes, and takes < > & | for its own."""
    if os.name != "nt":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\+-]+", word) else f'"{_before_a_quote(word)}"' for word in words)


def _before_a_quote(word: str) -> str:
    return word + "\\" if word.endswith("\\") else word  # or the backslash would escape the quote


def typed_words(text: str, controlled: list[str]) -> list[str]:
    """Split typed flags as a shell would, and refuse one that is also among the `controlled` words."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""  # a backslash is part of a Windows path
    try:
        words = list(lexer)
    except ValueError:
        raise InputError("A quotation mark among the other flags is not closed.") from None
    for word in words:
        if word.startswith("--") and word.partition("=")[0] in controlled:
            raise InputError(f"{word.partition('=')[0]} is set by its control and among the other flags. Clear one.")
    return words


def options_of(arguments: list[str]) -> dict[str, Any]:
    """Return the options that ``tomorecon reconstruct`` reads from its `arguments`."""
    command: Any = typer.main.get_command(app)
    try:
        parsed = command.commands["reconstruct"].make_context("reconstruct", list(arguments), help_option_names=[])
    except Exception as error:  # Typer does not export the class of its usage errors
        raise InputError(getattr(error, "format_message", error.__str__)()) from None
    own = ("input", "output", "json", "imports")  # the command's, which are no options of the workflow
    return {name: value for name, value in parsed.params.items() if name not in own and value is not None}
