import csv

import numpy as np
import pytest
from skimage.metrics import structural_similarity

import tomorecon as tr
from tomorecon.studies.verdict import verdict


def test_the_default_problem_is_the_head_problem():
    (row,) = tr.compare(method="cav", relaxation="optimal", constraint="nonneg", grazing=0)
    problem, settings = (
        tr.head_problem(noise=0.05),
        {"weighting": "cav", "relaxation": "optimal", "constraint": tr.Box(0)},
    )
    errors = tr.sirt(problem.matrix, problem.sinogram, iterations=40, reference=problem.image, **settings).history.error
    assert (row["error"], row["best_iteration"]) == (pytest.approx(errors.min(), rel=1e-4), errors.argmin() + 1)
    assert row["auto_error"] == pytest.approx(errors[row["auto_iteration"] - 1], rel=1e-4)
    best = tr.sirt(problem.matrix, problem.sinogram, iterations=row["best_iteration"], **settings).x.reshape(63, 63)
    span = np.ptp(problem.image)
    assert row["psnr"] == pytest.approx(-10 * np.log10(np.mean((best - problem.image) ** 2) / span**2), abs=0.01)
    assert row["ssim"] == pytest.approx(structural_similarity(best, problem.image, data_range=span), abs=1e-3)


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1 $\\bad$"])
def test_the_report_is_whole_and_text_stays_text(tmp_path, name):
    options = {"size": 20, "views": 6, "method": "sart,fbp", "relaxation": "psi2,9", "constraint": "none", "name": name}
    rows = tr.compare(output=tmp_path, **options)
    assert [row["stop_reason"] for row in rows] == ["iterations", "direct", "diverged"]
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and name.replace("<", "&lt;").replace(">", "&gt;") in page
    assert page.count('src="data:image/png') == page.count("src=") == 2 + 3 + 3 + 3
    stored = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert stored[0]["name"] == ("'" + name if name[0] == "=" else name)
    assert float(stored[0]["error"]) == rows[0]["error"]
    with pytest.raises(tr.InputError, match="--overwrite"):
        tr.compare(output=tmp_path, **options)


def test_a_scan_is_ranked_on_views_that_the_solver_never_saw():
    problem = tr.simulate(size=32, views=30, noise=0.02)
    (row,) = tr.compare(problem.sinogram, method="fbp", views="::3", center=15.5)
    geometry, used = (tr.ParallelBeam(angles_deg=problem.geometry.angles_deg, n_rays=32), np.arange(30) % 3 == 0)
    predicted = tr.Projector(geometry.select_views(~used)).project(
        tr.fbp(geometry.select_views(used), problem.sinogram[used])
    )
    expected = np.linalg.norm(predicted - problem.sinogram[~used]) / np.linalg.norm(problem.sinogram[~used])
    assert row["held_out_error"] == pytest.approx(expected, rel=1e-4) and "ssim" not in row


def test_every_family_runs_on_a_fan_beam():
    methods = ["drop", "tv", "siht", "iwgp", "cgls", "art", "os-sart", "mlem", "fbp"]
    rows = tr.compare(
        method=methods,
        relaxation="optimal",
        constraint="box:0:1",
        size=24,
        views=24,
        source_distance=40,
        detector_distance=80,
    )
    assert sorted(row["method"] for row in rows) == sorted(methods) and max(row["error"] for row in rows) < 0.5
    assert {row["method"] for row in rows if row["constraint"] == "none"} == {"cgls", "fbp"}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"weight": 1}, "None of the methods"), ({"constraint": "noneg"}, "nonneg"), ({"bin": 2}, "measured scan")],
)
def test_bad_options(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.compare(**options)


def test_a_problem_is_judged_by_its_truth():
    options = {"method": "cav", "relaxation": "optimal", "constraint": "none", "iterations": 5}
    assert tr.compare(tr.head_problem(noise=0.05), **options)[0]["error"] == tr.compare(**options)[0]["error"]
    with pytest.raises(tr.InputError, match="--noise does not apply"):
        tr.compare(tr.head_problem(), noise=0.1)


def test_an_output_that_cannot_be_written_is_refused_first(tmp_path, monkeypatch):
    monkeypatch.setattr("tomorecon.studies.engine.run_trial", None)
    (tmp_path / "file").touch()
    with pytest.raises(tr.InputError, match="Cannot write"):
        tr.compare(output=tmp_path / "file" / "out")


def test_the_verdict_owns_up_to_ties_and_to_the_automatic_stop():
    usual = {"relaxation": "", "constraint": "none", "best_iteration": 7, "stop_reason": "iterations"}
    a, b, c = (
        usual | {"label": f"{m} (unconstrained)", "method": m, "error": e, "auto_error": s}
        for m, e, s in [("a", 0.1, 0.3), ("b", 0.101, 0.2), ("c", 0.4, 0.4)]
    )
    assert verdict([a, c], "error")[:2] == [
        "Best: a (unconstrained)",
        "Its error is 0.1000, 75.0% below the 0.4000 of c (unconstrained).",
    ]
    headline, _, own, other = verdict([a, b, c], "error")
    assert "near tie" in headline and "0.3000" in own and "b (unconstrained) wins, with 0.2000" in other
