"""Curves, statistics, figures and LaTeX."""

import csv
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tomorecon as tr
from tomorecon.formats.writers.latex import escaped
from tomorecon.studies.looks import looks_of
from tomorecon.studies.seeds import independent_draws, paired_verdicts
from tomorecon.studies.study_file import read_study
from tomorecon.studies.study_tables import summarize
from tomorecon.workflows import samples

SMALL = {"size": 16, "views": 8, "noise": 0.05}
AWKWARD = '[a]_b $x$ 50% & \\input{x} ~^# <é> λ≥0 "--" *'


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    methods = [
        {"method": "cav", "relaxation": ["psi2", "1.5/rho"], "iterations": 6},
        {"method": "fbp", "label": AWKWARD},
    ]
    study = {"name": AWKWARD + "\n\\bad", "simulate": SMALL | {"seed": "0:4"}, "reconstruct": methods}
    return folder, study, tr.study(study, folder, figures="pdf,svg")


def test_the_curves_are_the_solvers(finished):
    folder, _, rows = finished
    problem = tr.simulate(**SMALL)
    options = {"weighting": "cav", "relaxation": "1.5/rho", "grazing": 0.05, "iterations": 6}
    history = tr.sirt(problem.geometry, problem.sinogram, reference=problem.image, **options).history
    row = rows[1]
    lines = [line for line in table(folder / "curves.csv") if (line["seed"], line["label"]) == ("0", row["label"])]
    expected = {"error": history.error, "residual": history.residual, "relaxation": history.relaxation}
    for name, values in (expected | {"relaxation_times_rho": [1.5] * 6, "projections": range(2, 14, 2)}).items():
        assert [float(line[name]) for line in lines] == row[f"{name}_curve"] == pytest.approx(list(values), rel=1e-5)
    assert row["best_within"] == 6 and "error_curve" not in table(folder / "runs.csv")[0]


def test_best_error_says_how_far_it_looked():
    (row,) = tr.study({"simulate": SMALL, "reconstruct": [{"method": "cgls"}]})
    assert row["best_within"] == len(row["error_curve"]) > row["iterations"]
    assert row["best_error"] == min(row["error_curve"])


def test_the_interval_is_students(finished):
    folder, _, rows = finished
    errors = [row["error"] for row in rows[::3]]
    low, high = stats.ttest_1samp(errors, 0).confidence_interval()
    assert float(table(folder / "summary.csv")[0]["error_ci"]) == pytest.approx((high - low) / 2)


def test_figures_have_a_columns_width_and_no_bitmap_fonts(finished):
    for name in ("plot", "curves", "steps", "runs"):
        pdf = (finished[0] / f"{name}.pdf").read_bytes()
        assert (
            float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(3.4 * 72) and b"Type3" not in pdf
        )
        assert "<svg" in (finished[0] / f"{name}.svg").read_text("utf-8")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and Poppler")
def test_the_table_compiles_and_text_stays_text(finished, tmp_path):
    shutil.copy(finished[0] / "summary.tex", tmp_path)
    signs = escaped("".join(map(chr, range(1, 0x400))))
    body = r"\documentclass{article}\begin{document}\noindent\input{summary}\par " + signs + r"\end{document}"
    (tmp_path / "a.tex").write_text(body)
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"], cwd=tmp_path, check=True)
    text = subprocess.run(["pdftotext", "a.pdf", "-"], cwd=tmp_path, capture_output=True, check=True).stdout.decode()
    assert "$x$ 50% & \\input{x}" in text


def test_figures_that_are_not_drawn_again_are_removed(finished, tmp_path):
    folder, study, rows = finished
    shutil.copytree(folder, tmp_path / "out")
    (tmp_path / "out" / "phase.pdf").write_text("the user's own")
    assert tr.study(study, tmp_path / "out", resume=True) == rows
    assert [path.name for path in (tmp_path / "out").glob("*.pdf")] == ["phase.pdf"]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.text())
def test_escaped_text_holds_no_command_of_its_own(text):
    rest = re.sub(
        r"\\[#$%&_{}]|\$[^$]+\$|\\text[a-z]+\{\}|\\texttt\{\\char34\}|\\.\{.\}|\\(dots|ss|ae|AE|o|O|l|L)\{\}",
        "",
        escaped(text),
    )
    assert rest.isascii() and not set(rest) & set("\\#$%&_^~\n") and rest.count("{") == rest.count("}")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 9))
def test_a_winner_passes_the_paired_test(seed, count):
    rng = np.random.default_rng(seed)
    one = rng.random(count)  # the seeds differ far more than the methods
    other = one + rng.normal(0.01, 0.01, count)
    verdicts = {line["verdict"] for line in paired_verdicts([dict(enumerate(one)), dict(enumerate(other))])}
    assert verdicts == ({"winner", "behind"} if stats.ttest_rel(one, other).pvalue < 0.05 else {"tied"})


def test_each_phantom_counts_once_and_seeds_without_noise_give_no_verdict():
    rows = [{"phantom_seed": phantom, "seed": seed} for phantom in (0, 1) for seed in (0, 1)]
    assert independent_draws(rows, [1, 3, 5, 9]) == {0: 2, 1: 7}
    study = {"simulate": {"size": 16, "views": 8, "seed": "0:3"}, "reconstruct": [{"method": ["fbp", "cgls"]}]}
    assert all(
        "verdict" not in line and line["error_ci"] is None for line in summarize(read_study(study), tr.study(study))
    )


@pytest.mark.parametrize(
    "names",
    [
        [(method, rule) for method in "abcde" for rule in "xy"] + [("mine", "")],
        [("a", str(step)) for step in range(11)],
        [(method, method) for method in "abcdefg"],
    ],
)
def test_no_two_curves_look_alike_in_grey(names):
    assert len({(look["marker"], look["linestyle"]) for look in looks_of(names)[0].values()}) == len(names)


def test_the_sample_of_the_papers_tables_is_the_papers_problem():
    plan = read_study(Path(samples.__file__).with_name("paper.toml"))
    definition = {**plan.definition, "simulate": {"preset": "paper", "noise": 0}}
    assert len(plan.runs) == 320
    best = {(row["method"], row["relaxation"], row["nonneg"]): row["best_error"] for row in tr.study(definition)}
    problem = tr.head_problem()
    for method, rule in (("landweber", "psi2"), ("drop", "optimal")):
        result = tr.sirt(
            problem.matrix, problem.sinogram, weighting=method, relaxation=rule, iterations=40, reference=problem.image
        )
        assert best[method, rule, False] == pytest.approx(result.history.error.min(), rel=1e-3)


def test_the_phase_diagram_has_a_corner_of_each_kind(tmp_path):
    definition = read_study(Path(samples.__file__).with_name("phase.toml")).definition
    corners = definition["simulate"] | {"views": [2, 12], "features": [5, 100], "phantom_seed": 0}
    rows = tr.study({**definition, "simulate": corners}, tmp_path)
    assert [row["success"] for row in rows if (row["views"], row["features"]) == (12, 5)] == [True] * 3
    assert [row["success"] for row in rows if (row["views"], row["features"]) == (2, 100)] == [False] * 3
    assert (tmp_path / "phase.png").exists() and table(tmp_path / "summary.csv")[0]["success_rate"] == "0.0"


@pytest.mark.parametrize(("method", "solver"), [("sirt", tr.sirt), ("art", tr.art), ("cart", tr.cart)])
def test_a_trained_relaxation_beats_a_fine_grid(method, solver):
    problem = tr.simulate(**SMALL)
    A = tr.Projector(problem.geometry)

    def least(step):
        return solver(A, problem.sinogram, relaxation=step, iterations=4, reference=problem.image).history.error.min()

    assert least(tr.train(problem, method=method, iterations=4)) <= 1.001 * min(map(least, np.linspace(0.02, 1.98, 50)))


def test_a_trained_factor_stops_at_the_best_iterate_and_serves_other_noise():
    problems = [tr.simulate(phantom="smooth", size=24, views=20, noise=0.1, seed=seed) for seed in range(4)]

    def excess(problem, factor):
        options = {"relaxation": 1, "reference": problem.image}
        stopped = tr.sirt(problem.geometry, problem.sinogram, stop=f"discrepancy:0.1:{factor}", **options)
        return stopped.history.error[-1] / tr.sirt(problem.geometry, problem.sinogram, **options).history.error.min()

    assert excess(problems[0], tr.train(problems[0], "discrepancy", relaxation=1)) == 1
    assert excess(problems[3], tr.train(problems[:3], "discrepancy", relaxation=1)) < 1.1
    with pytest.raises(tr.InputError, match="no noise"):
        tr.train(tr.simulate(size=16, views=8), "discrepancy")
