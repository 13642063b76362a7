import shutil

import numpy as np
import pytest

import tomorecon as tr
from tomorecon.studies import pictures, subjects
from tomorecon.studies.study_file import read_study

FBP = [{"method": "fbp"}]


@pytest.fixture
def scan(tmp_path):
    tr.simulate(tmp_path / "scan.h5", size=24, views=30, noise=0.02, slices=3)
    return tmp_path / "scan.h5"


@pytest.fixture
def drawn(monkeypatch):
    """Keep what runs.png is drawn from."""
    calls, grid = [], pictures.figures.image_grid
    monkeypatch.setattr(
        pictures.figures, "image_grid", lambda images, **look: calls.append(images) or grid(images, **look)
    )
    return calls


@pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
def test_each_method_gets_what_reconstruct_gives_it(scan, tmp_path, drawn):
    methods = [*FBP, {}, {"method": "tv3d", "weight": 0.01, "iterations": 5}]
    options = {"views": "::2", "margin": 4}
    tr.study({"scan": {"input": scan, **options}, "reconstruct": methods}, tmp_path / "out")
    for method, (_, image) in zip(methods, drawn[0], strict=True):
        np.testing.assert_allclose(image, tr.reconstruct(scan, **options, **method).x[1], atol=1e-4)


def test_all_selections_of_views_are_judged_on_the_same_ones(scan):
    few, more = tr.study({"scan": {"input": scan, "views": ["::6", "::3"]}, "reconstruct": FBP})
    assert [(row["views_used"], row["views_held_out"], row["judged_on"]) for row in (few, more)] == [
        (5, 20, 1),
        (10, 20, 1),
    ]
    prepared, held = tr.prepare(scan), np.arange(30) % 3 > 0
    predicted = tr.Projector(prepared.geometry.select_views(held)).project(
        tr.reconstruct(scan, views="::6", method="fbp").x[1]
    )
    measured = prepared.sinograms[1, held]
    assert few["error"] == pytest.approx(np.linalg.norm(predicted - measured) / np.linalg.norm(measured), rel=1e-4)
    assert np.flatnonzero(subjects.held_out(20, [np.s_[::2], np.s_[:]])).tolist() == [5, 15]


def test_a_file_is_prepared_once_and_resumed_until_its_scan_changes(scan, tmp_path, monkeypatch, capsys, drawn):
    plans, make = [], subjects.plan_scan
    monkeypatch.setattr(subjects, "plan_scan", lambda *given: plans.append(1) or make(*given))
    path, out = tmp_path / "s.toml", tmp_path / "out"
    path.write_text('[scan]\ninput = "scan.h5"\nbin = [1, 2]\n[[reconstruct]]\nmethod = "cgls"\niterations = [2, 4]')
    rows = tr.study(path, out, quiet=False)
    assert [row["judged_on"] for row in rows] == [1, 1, 2, 2] and len(plans) == 2
    said = capsys.readouterr().err
    assert said.count("Scan: scan.h5, slice 1") == said.count("held-out data change with bin") == 1
    assert tr.study(path, out, resume=True) == rows and len(plans) == 2
    np.testing.assert_equal(drawn[1], drawn[0])
    assert "change with bin" in (out / "notes.txt").read_text()
    shutil.rmtree(out / ".images")
    with pytest.raises(tr.InputError, match=r"runs\.png already exists"):
        tr.study(path, out, resume=True)
    tr.simulate(scan, size=24, views=30, noise=0.2, slices=3, overwrite=True)
    assert tr.study(path, out, resume=True, overwrite=True)[1]["error"] > 2 * rows[1]["error"]


def test_a_warning_comes_once(scan, monkeypatch):
    make = subjects.plan_scan
    monkeypatch.setattr(
        subjects,
        "plan_scan",
        lambda *given: subjects.replace(make(*given), findings=(subjects.Finding("odd", "Odd."),)),
    )
    with pytest.warns(tr.TomoreconWarning) as caught:
        rows = tr.study({"scan": {"input": scan, "center": [10, 11.5]}, "reconstruct": FBP})
    assert [str(warning.message) for warning in caught] == ["Odd."]
    assert rows[1]["error"] < rows[0]["error"] and rows[1]["judged_on"] == 1


@pytest.mark.parametrize(
    ("name", "given", "cells"),
    [
        ("skip_views", [3, "7:9"], ["3,7:9"]),
        ("skip_views", [[], [3]], ["", "3"]),
        ("beam_hardening", [1, 0.2], ["1,0.2"]),
        ("beam_hardening", ["auto", [1, 0.2]], ["auto", "1,0.2"]),
        ("angles", list(range(0, 180, 6)), ["angles 1"]),
        ("angles", ["0:180", "0:360"], ["0:180", "0:360"]),
    ],
)
def test_options_whose_value_is_a_list(scan, name, given, cells):
    assert [run.case.cells[name] for run in read_study({"scan": {"input": scan, name: given}}).runs] == cells


def test_of_many_runs_some_are_drawn_and_the_best_is_among_them():
    plan = read_study({"simulate": {"seed": [0, 1]}, "reconstruct": [{"iterations": range(1, 101)}]})
    shown = pictures.choose_shown(plan, {run.key: {"error": abs(at - 2)} for at, run in enumerate(plan.runs)})
    assert len(shown) == 24 and [run.variant.cells["iterations"] for run in (*shown[:2], shown[-1])] == [1, 3, 100]


def test_a_comparison_reports_a_method_that_needs_the_neighbouring_slices(scan, tmp_path):
    method = {"method": "tv3d", "weight": 0.01, "iterations": 5}
    (row,) = tr.compare(scan, tmp_path / "out", constraint="none", **method)
    assert row["auto_error"] == tr.study({"scan": {"input": scan}, "reconstruct": [method]})[0]["error"]
