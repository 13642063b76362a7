"""A user's functions, arrays and matrices in studies and comparisons."""

import csv
import json
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import aslinearoperator

import tomorecon as tr
from tomorecon.cli import main

SMALL = {"size": 16, "views": 8, "noise": 0.02}
SART = {"method": "sart", "iterations": 4, "grazing": 0}
CODE = """
import numpy as np

def plain(A, b, *, step=1.0, iterations=5, callback=None):
    x = np.zeros(A.shape[1])
    rate = step / (A.T @ (A @ np.ones_like(x))).max()
    for k in range(iterations):
        x = x + rate * (A.T @ (b.ravel() - A @ x))
        if callback:
            callback(k + 1, x)
    return x

def third(state):
    return state.k == 3

def clipped(x):
    return np.clip(x, 0, 0.1)

def damped(x, step):
    return x / (1 + step)

def worst(x, truth):
    return abs(x - truth).max()
"""
exec(CODE, OWN := {})
plain = OWN["plain"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def undrawn(monkeypatch):
    """Leave out the figures, which take most of a small study's time."""
    monkeypatch.setattr("tomorecon.studies.study.draw", lambda *given: None)
    monkeypatch.setattr("tomorecon.formats.writers.paper.save", lambda *given: None)


def error(x, problem):
    return np.linalg.norm(np.ravel(x) - problem.image.ravel()) / np.linalg.norm(problem.image)


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def pairs(c):
    """Return an option of each kind that depends on c, with the solver that takes it."""
    return {
        "relaxation": (tr.sirt, "sirt", lambda state: c / state.spectral_radius),
        "stop": (tr.sirt, "sirt", lambda state: state.k >= 2 * c),
        "constraint": (tr.sirt, "sirt", lambda x: np.minimum(x, c / 5)),
        "weighting": (tr.sirt, "sirt", (np.linspace(1, 1 + 9 * c, 128), None)),
        "prox": (tr.fista, "fista", lambda x, step: gaussian_filter(x, c)),
    }


@pytest.mark.parametrize("option", pairs(1))
def test_two_values_are_two_runs_and_a_resumed_study_sees_a_change(option, undrawn):
    problem = tr.simulate(**SMALL)
    solver, method, _ = pairs(1)[option]
    for resume, factors in ((False, (0.5, 1.5)), (True, (1.0, 1.5))):
        values = [pairs(c)[option][2] for c in factors]
        study = {"simulate": SMALL, "reconstruct": [{**SART, "method": method, option: values}]}
        rows = tr.study(study, "out", resume=resume)
        expected = [
            error(solver(problem.geometry, problem.sinogram, iterations=4, **{option: v}).x, problem) for v in values
        ]
        assert [row["error"] for row in rows] == pytest.approx(expected, rel=1e-5) and expected[0] != expected[1]
        assert [line["runs"] for line in table("out/summary.csv")] == ["1", "1"]
    assert len(Path("out/runs.jsonl").read_text().splitlines()) == 1 + 3


@pytest.mark.parametrize(
    "swept",
    [
        {"angles": [np.arange(0, 180, 20), np.arange(0, 90, 10)]},
        {"angles": [list(range(0, 180, 20)), list(range(0, 90, 10))]},
        {"phantom": [np.tri(16).reshape(8, 32), np.tri(16)], "views": 8},
        {"phantom": ["a/p.npy", "b/p.npy"], "views": 8},
    ],
)
def test_two_problems_are_never_two_seeds(swept, undrawn):
    for name, picture in (("a", np.tri(16)), ("b", np.eye(16))):
        Path(name).mkdir()
        np.save(f"{name}/p.npy", picture)
    one, other = tr.study({"simulate": {"size": 16, **swept}, "reconstruct": [SART]}, "out")
    assert one["error"] != other["error"] and len(table("out/summary.csv")) == 2


def test_a_changed_metric_problem_or_matrix_is_seen_and_an_unchanged_one_is_kept(undrawn):
    problem = tr.simulate(**SMALL)
    own = tr.Problem(problem.matrix, problem.sinogram, problem.image)

    def run(problems, scale):
        study = {"problem": problems, "reconstruct": [SART], "metrics": {"top": lambda x, truth: scale * x.max()}}
        return tr.study(study, "out", resume=True)

    first = run([problem, own], 1)
    assert run([problem, own], 1) == first
    assert run([problem, own], 2)[0]["top"] == 2 * first[0]["top"]
    changed = [tr.simulate(**SMALL, seed=1), tr.Problem(2 * problem.matrix, problem.sinogram, problem.image)]
    assert all(new["error"] != old["error"] for new, old in zip(run(changed, 1), first, strict=True))


def test_a_function_that_cannot_be_known_is_run_again(undrawn, capsys):
    lock = threading.Lock()
    study = {"simulate": SMALL, "reconstruct": [{**SART, "stop": lambda state: lock.locked()}]}
    assert tr.study(study, "out")[0]["iterations"] == 4
    with lock:
        assert tr.study(study, "out", resume=True, quiet=False)[0]["iterations"] == 1
    assert "cannot be known whether stop has changed" in capsys.readouterr().err


def test_own_options_may_share_names_with_the_problem_and_methods_with_ours():
    def sart(A, b, *, noise=1.0):
        return np.full(A.geometry.shape, noise)

    rows = tr.study({"simulate": SMALL, "reconstruct": [{"method": sart, "noise": np.array([0, 1])}, SART]})
    assert [(row["method"], row["noise"], row["method_noise"]) for row in rows[:2]] == [
        ("sart 2", 0.02, 0),
        ("sart 2", 0.02, 1),
    ]
    assert rows[0]["error"] == 1 and rows[2]["method"] == "sart"


def test_an_option_of_the_problem_can_be_referred_to():
    stop = {"method": "sart", "grazing": 0, "stop": "discrepancy:{noise}"}
    for row in tr.study({"simulate": SMALL | {"noise": [0.1, 0.2]}, "reconstruct": [stop]}):
        assert row["residual_curve"][-1] <= 1.02 * row["noise"] < row["residual_curve"][-2]


@pytest.mark.parametrize("kind", [np.asarray, aslinearoperator])
def test_any_matrix_or_operator(kind):
    rng = np.random.default_rng(0)
    A, truth = rng.random((40, 12)), rng.random((3, 4))
    problem = tr.Problem(kind(A), A @ truth.ravel(), truth)
    methods = [{"method": ["cav", "art", "cart", plain], "iterations": 5}, {"method": "tv", "weight": 0.1}]
    b = problem.sinogram
    by_hand = [
        tr.sirt(A, b, weighting="cav", iterations=5).x,
        tr.art(A, b, iterations=5).x,
        tr.cart(A, b, iterations=5).x,
    ]
    by_hand += [plain(A, b), tr.tv(A, b, weight=0.1, shape=(3, 4)).x]
    rows = tr.study({"problem": problem, "reconstruct": methods})
    assert [row["error"] for row in rows] == pytest.approx([error(x, problem) for x in by_hand], rel=1e-6)
    with pytest.raises(tr.InputError, match="fbp needs a geometry"):
        tr.compare(problem, method="fbp")
    with pytest.raises(tr.InputError, match="needs 12 values"):
        tr.Problem(kind(A), b, np.ones(5))


def test_a_vector_gets_a_whole_report():
    A = np.random.default_rng(0).normal(size=(20, 7))
    rows = tr.compare(
        tr.Problem(A, A @ np.arange(7), np.arange(7)), "out", method=["cgls", plain], against="projections"
    )
    assert (
        rows[0]["method"] == "cgls"
        and rows[0]["error"] < 1e-6
        and "20 × 7" in Path("out/report.html").read_text("utf-8")
    )


def test_a_problems_own_projector_is_used():
    made = tr.simulate(**SMALL)
    A = tr.Projector(made.geometry, "strip", dtype=np.float64)
    (row,) = tr.study({"problem": tr.Problem(A, made.sinogram, made.image), "reconstruct": [SART]})
    assert row["error"] == pytest.approx(error(tr.sirt(A, made.sinogram, iterations=4).x, made), rel=1e-12)


def test_the_cost_of_a_users_method_is_counted():
    def wasteful(A, b, callback):
        A.project(np.ones(A.geometry.shape))
        for k in range(3):
            callback(k, x := A.backproject(A.project(np.stack([A.backproject(b)] * 2)))[0] * 1e-6)
        return x

    rows = tr.study({"simulate": SMALL, "reconstruct": [{"method": [wasteful, plain]}, SART]})
    assert [row["projections_curve"][:3] for row in rows] == [[5, 10, 15], [2, 4, 6], [2, 4, 6]]


def broken(*given):
    raise ZeroDivisionError("oh")


def short(*given):
    return np.ones(3)


@pytest.mark.parametrize("function", [broken, short])
@pytest.mark.parametrize("option", ["method", "relaxation", "stop", "constraint", "weighting", "prox"])
def test_a_failure_names_the_function_and_keeps_the_finished_runs(option, function):
    with pytest.raises(tr.InputError, match=rf"{function.__name__}.*finished runs \(1\) are kept in out") as caught:
        tr.study({"simulate": SMALL, "reconstruct": [SART, {option: function}]}, "out")
    assert [row["method"] for row in caught.value.rows] == ["sart"]
    assert len(Path("out/runs.jsonl").read_text().splitlines()) == 2
    if function is broken:
        assert "in broken" in caught.value.trace and "tomorecon/" not in caught.value.trace.replace(__file__, "")


@pytest.mark.parametrize("function", [broken, short])
def test_a_failing_metric_is_named(function):
    with pytest.raises(tr.InputError, match="The metric mine"):
        tr.study({"simulate": SMALL, "reconstruct": [SART], "metrics": {"mine": function}})


def test_a_comparison_reports_what_it_finished():
    with pytest.raises(tr.InputError, match=r"broken raised.*reported in out"):
        tr.compare(output="out", method=["fbp", broken], **SMALL)
    assert [line["method"] for line in table("out/results.csv")] == ["fbp"]


def test_a_comparison_sweeps_as_a_study_does():
    problem = tr.simulate(**SMALL)
    half = partial(plain, step=0.5)
    rows = tr.compare(problem, method=[plain, "cgls"], step=np.array([0.5, 1]), iterations=3, damping="0,2")
    assert sorted(row["label"] for row in rows) == [
        *(f"cgls (unconstrained, damping={value})" for value in (0.0, 2.0)),
        *(f"plain (unconstrained, step={value})" for value in (0.5, 1.0)),
    ]
    (alone,) = tr.study({"problem": problem, "reconstruct": [{"method": half, "iterations": 3}]})
    assert next(row for row in rows if row["step"] == 0.5)["error_curve"] == alone["error_curve"]


def test_the_commands_take_imported_functions(undrawn, capsys):
    Path("mine.py").write_text(CODE)
    Path("s.toml").write_text(
        'metrics = ["worst"]\n[simulate]\nsize = 16\nviews = 8\n[[reconstruct]]\nmethod = "plain"\nstep = [0.5, 1]\n'
        '[[reconstruct]]\nmethod = "sart"\nstop = "third,residual"\nconstraint = "clipped"\n'
        '[[reconstruct]]\nprox = "damped"\n'
    )
    assert main(["study", "s.toml", "-o", "out"]) == 2 and not Path("out").exists()
    assert main(["study", "s.toml", "-o", "out", "--import", "mine.py"]) == 0
    rows = table("out/runs.csv")
    assert [row["stop_reason"] for row in rows[:3]] == ["iterations", "iterations", "third"] and float(
        rows[3]["worst"]
    ) > 0
    assert Path("out/definition.toml").read_text() == Path("s.toml").read_text()
    record = json.loads(Path("out/record.json").read_text())
    assert record["version"] == tr.__version__ and "def third(state)" in str(record["functions"])
    capsys.readouterr()
    flags = "--import mine.py --method cav,plain --step 0.5,1 --relaxation psi2 --constraint clipped --metrics worst"
    assert main(["compare", "--size", "16", "--views", "8", "--stop", "third", "--json", *flags.split()]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert sorted((row["method"], row["best_within"]) for row in rows) == [("cav", 3), ("plain", 5), ("plain", 5)]


@pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
@pytest.mark.parametrize("option", pairs(1))
def test_reconstruct_takes_the_solvers_own_options(option):
    problem = tr.simulate(**SMALL | {"views": 8})
    solver, method, value = pairs(1)[option]
    ours = tr.reconstruct(problem, method=method, iterations=4, grazing=0, margin=0, **{option: value}).x
    np.testing.assert_allclose(
        ours, solver(problem.geometry, problem.sinogram, iterations=4, **{option: value}).x, atol=1e-5
    )


def test_own_code_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    study = {"simulate": SMALL | {"seed": "0:2"}, "reconstruct": [{"method": plain}, {**SART, "stop": OWN["third"]}]}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        rows = tr.study(study, scheduler=client)
    assert [row["error"] for row in rows] == pytest.approx([row["error"] for row in tr.study(study)])
