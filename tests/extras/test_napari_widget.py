"""The real widget in a real viewer, driven by keys and clicks. It needs a screen, such as Xvfb."""

import json
import shlex
import threading
import time
from types import SimpleNamespace

import napari
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

import tomorecon as tr
from tomorecon.cli import main
from tomorecon.corrections import survey
from tomorecon.napari.controls import for_this_shell
from tomorecon.napari.layers import PreviewLayer
from tomorecon.running.slabs import SlabJob
from tomorecon.settings.options import ReconstructSettings


def until(condition):
    deadline = time.monotonic() + 600  # only so that a fault cannot hang the run
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.005)


def settle(widget):
    until(lambda: not widget.busy)


def enter(control, text):
    control.selectAll()
    QTest.keyClick(control, Qt.Key.Key_Delete)
    QTest.keyClicks(control, text)
    QTest.keyClick(control, Qt.Key.Key_Return)


def commands_image(widget, *more):
    """Run the command that the widget shows."""
    program, *arguments = shlex.split(widget.command.toPlainText())
    assert program == "tomorecon" and main([*arguments, "-o", "command.tif", "--overwrite", *more]) == 0
    return tifffile.imread("command.tif")


def assert_shows_the_commands_slice(viewer, widget):
    settle(widget)
    assert widget.status.text().endswith(f"--slices {widget.slice.value()}."), widget.message.toPlainText()
    expected = commands_image(widget, "--slices", str(widget.slice.value()))
    np.testing.assert_array_equal(viewer.layers["preview"].data, expected)
    return expected


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("napari") / "my samples"
    assert main(["samples", "-o", str(folder), "--quiet"]) == 0
    return folder


@pytest.fixture(scope="module")
def viewer():
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def widget(viewer, tmp_path, monkeypatch):
    escaped = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.excepthook", lambda *error: escaped.append(error))  # Qt only prints those of a slot
    dock, widget = viewer.window.add_plugin_dock_widget("tomorecon", "Reconstruct")
    yield widget
    settle(widget)
    viewer.window.remove_dock_widget(dock)
    viewer.layers.clear()
    assert not escaped


@pytest.fixture
def flawed(viewer, widget, samples):
    widget.controls["method"].setCurrentText("fbp")
    viewer.open(samples / "flawed.h5", plugin="tomorecon")
    settle(widget)
    return widget


@pytest.fixture
def gate(monkeypatch):
    """Holds up each slab after the first `free` ones, until it is opened."""

    class Gate:
        free, threads, reached, opened = 0, set(), threading.Event(), threading.Event()

    def held(job, *arguments):
        Gate.threads.add(threading.current_thread())
        if (count := len(calls)) >= Gate.free:
            Gate.reached.set()
            assert Gate.opened.wait(600)
        calls.append(count)
        return solve(job, *arguments)

    solve, calls = SlabJob.__call__, []
    monkeypatch.setattr(SlabJob, "__call__", held)
    yield Gate
    Gate.opened.set()


def test_the_preview_follows_every_control(viewer, flawed):
    widget, controls = flawed, flawed.controls
    assert "--remove-stripes" in widget.message.toPlainText() and "repaired" in widget.summary.toPlainText()
    assert controls["tilt"].toolTip() == ReconstructSettings.declared()["tilt"].metadata["help"]
    before = assert_shows_the_commands_slice(viewer, widget)
    for act in (
        lambda: enter(widget.slice, "0"),
        lambda: QTest.keyClick(controls["center"], Qt.Key.Key_Up),
        lambda: enter(controls["tilt"], "-0.4"),
        controls["remove_stripes"].click,
        lambda: enter(widget.flags, "--ray-spacing 1e-6"),
        lambda: [
            enter(controls[name], text)
            for name, text in {"delta_beta": "50", "energy": "20", "propagation": "0.02"}.items()
        ],
        lambda: controls["method"].setCurrentText("tv"),
        lambda: QTest.keyClick(controls["weight"], Qt.Key.Key_Up),
    ):
        act()
        after = assert_shows_the_commands_slice(viewer, widget)
        assert not np.array_equal(after, before), widget.command.toPlainText()
        before = after
    assert float(controls["center"].text()) == pytest.approx(74.3 + 0.5, abs=0.1)


def test_a_cone_scan_by_the_default_method(viewer, widget, samples):
    enter(widget.scan, str(samples / "cone.h5"))
    settle(widget)
    assert (widget.slice.value(), widget.slice.maximum()) == (32, 63)
    widget.slice.setValue(20)
    assert_shows_the_commands_slice(viewer, widget)


def test_a_stale_preview_is_dropped_and_the_scan_is_not_surveyed_again(viewer, flawed, gate, monkeypatch):
    drawn, draw = [], PreviewLayer.draw
    monkeypatch.setattr(PreviewLayer, "draw", lambda *given: drawn.append(given[2]["center"]) or draw(*given))
    monkeypatch.setattr(survey, "look_at", None)
    enter(flawed.controls["center"], "70")
    until(gate.reached.is_set)
    for center in ("71", "72", "73"):
        enter(flawed.controls["center"], center)
    gate.opened.set()
    settle(flawed)
    assert set(drawn) == {73} and flawed.status.text().startswith("This is what the command gives")
    assert threading.main_thread() not in gate.threads


def test_the_button_writes_the_commands_volume(viewer, flawed):
    enter(flawed.output, "a volume.tif")
    flawed.start.click()
    settle(flawed)
    assert flawed.progress.value() == 100 and flawed.outcome.text().startswith("Wrote")
    np.testing.assert_array_equal(tifffile.imread("a volume.tif"), commands_image(flawed))
    np.testing.assert_array_equal(viewer.layers["a volume.tif"].data, tifffile.imread("a volume.tif"))
    flawed.start.click()
    settle(flawed)
    assert "already exists" in flawed.outcome.text()


def test_a_run_is_cancelled_and_resumed(widget, tmp_path, request):
    tr.simulate("tall.h5", size=32, views=40, slices=200)
    widget.controls["method"].setCurrentText("fbp")
    widget.open("tall.h5")
    settle(widget)
    gate = request.getfixturevalue("gate")
    gate.free = 1
    widget.start.click()
    until(lambda: gate.reached.is_set() and widget.progress.value() > 0)
    assert not widget.start.isEnabled()
    widget.cancel.click()
    gate.opened.set()
    settle(widget)
    assert not (tmp_path / "tall_volume.tif").exists() and widget.outcome.text().startswith("Cancelled")
    expected = commands_image(widget)
    widget.controls["resume"].click()
    widget.start.click()
    settle(widget)
    np.testing.assert_array_equal(tifffile.imread("tall_volume.tif"), expected)
    assert 0 < json.loads((tmp_path / "tall_volume.tif.json").read_text())["resumed_slices"] < 200


def test_bad_input_shows_our_message_and_the_viewer_lives_on(viewer, flawed, samples):
    controls = flawed.controls
    for control, text, message in (
        (controls["center"], "900", "lies outside the detector"),
        (controls["tilt"], "<b>x</b>", "not '<b>x</b>'"),
        (controls["weight"], "3", "cannot honour --weight"),
        (flawed.flags, "--bins 2", "No such option"),
        (flawed.flags, "--help", "No such option"),
        (flawed.flags, "--dataset 'x", "is not closed"),
        (flawed.flags, "--method=tv", "is set by its control"),
        (flawed.scan, "absent.h5", "does not exist"),
    ):
        before = control.text()
        enter(control, text)
        settle(flawed)
        assert flawed.message.toPlainText().startswith("Error: ") and message in flawed.message.toPlainText()
        assert flawed.message.isVisible()
        enter(control, before)
    settle(flawed)
    viewer.layers.remove("preview")
    enter(flawed.flags, "")
    assert_shows_the_commands_slice(viewer, flawed)


def test_a_closed_widget_lets_go_of_the_viewer(viewer, samples):
    dock, closed = viewer.window.add_plugin_dock_widget("tomorecon", "Reconstruct")
    viewer.window.remove_dock_widget(dock)
    viewer.open(samples / "head.h5", plugin="tomorecon")
    assert not closed.busy
    viewer.layers.clear()


def test_another_method_drops_what_it_cannot_take(viewer, flawed):
    controls = flawed.controls
    controls["method"].setCurrentText("tv")
    enter(controls["weight"], "3")
    enter(flawed.flags, "--iterations 2 --bin 2 --box 0 1")
    controls["method"].setCurrentText("fbp")
    assert (controls["weight"].text(), flawed.flags.text()) == ("", "--bin 2")
    assert "--weight, --iterations, --box" in flawed.note.text()
    assert_shows_the_commands_slice(viewer, flawed)


def test_a_new_scan_starts_afresh(viewer, flawed, samples):
    controls = flawed.controls
    enter(controls["center"], "70")
    enter(controls["ray_spacing"], "2um")
    enter(flawed.flags, "--reverse --filter hann")
    settle(flawed)
    flawed.open(str(samples / "head.h5"))
    assert "preview" not in viewer.layers and not controls["center"].lineEdit().placeholderText()
    assert flawed.options() == {"method": "fbp", "filter": "hann"}


def test_a_typed_value_is_never_called_automatic(flawed):
    center = flawed.controls["center"]
    found = center.lineEdit().placeholderText()
    for control, text in ((center, "70"), (flawed.flags, "--center 70")):
        enter(control, text)
        settle(flawed)
        enter(control, "")
        assert not center.lineEdit().placeholderText()
        settle(flawed)
        assert center.lineEdit().placeholderText() == found != ""


def test_the_vertical_section_is_a_row_of_the_volume(viewer, widget, samples):
    widget.controls["method"].setCurrentText("fbp")
    widget.open(str(samples / "cone.h5"))
    widget.vertical.click()
    settle(widget)
    enter(widget.slice, "20")
    settle(widget)
    np.testing.assert_allclose(viewer.layers["preview"].data, commands_image(widget)[:, 20], atol=1e-4)


@pytest.mark.filterwarnings("ignore::tomorecon.errors.TomoreconWarning")
def test_a_saved_recipe_sets_the_controls_again(viewer, flawed):
    enter(flawed.controls["beam_hardening"], "1,0.1")
    enter(flawed.flags, "--bin 2 --filter hann")
    expected, options = assert_shows_the_commands_slice(viewer, flawed), flawed.options()
    flawed.save_recipe("mine.toml")
    image = tr.reconstruct(flawed.scan.text(), recipe="mine.toml", slices=flawed.slice.value()).x
    np.testing.assert_array_equal(image, expected)
    flawed.take({"center": 3})
    flawed.load_recipe("mine.toml")
    assert flawed.options() == options


def test_the_run_button_stays_in_place(viewer, flawed):
    QApplication.processEvents()
    place = flawed.start.geometry()
    enter(flawed.controls["center"], "900")
    settle(flawed)
    flawed.outcome.setText("A long warning. " * 200)
    QApplication.processEvents()
    assert flawed.start.geometry() == place and flawed.rect().contains(place)
    assert not viewer.layers["preview"].visible


def test_the_command_suits_cmd_exe(monkeypatch):
    monkeypatch.setattr("tomorecon.napari.controls.os", SimpleNamespace(name="nt"))
    assert for_this_shell(["C:\\my scans\\a.h5", "--raw-type", ">u2"]) == '"C:\\my scans\\a.h5" --raw-type ">u2"'
