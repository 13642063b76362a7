import csv

import numpy as np
import pytest

import tomorecon as tr
from tomorecon.studies.engine import _Job

STUDY = """name = "Größe $x^$"
[simulate]
size = 16
views = [4, 8]
noise = 0.05
seed = [0, 1]

[[reconstruct]]
label = "=1+1"
method = "fbp"

[[reconstruct]]
method = "cav"
iterations = 5
box = [0, 1]
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    return tmp_path / "study.toml"


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_rows_means_and_spreads(path, tmp_path):
    rows = tr.study(path, tmp_path / "out")
    assert len(rows) == len(table(tmp_path / "out" / "runs.csv")) == 8 and (tmp_path / "out" / "plot.png").exists()
    problems = [tr.simulate(size=16, views=4, noise=0.05, seed=seed) for seed in (0, 1)]
    errors = [np.linalg.norm(tr.fbp(p.geometry, p.sinogram) - p.image) / np.linalg.norm(p.image) for p in problems]
    first = table(tmp_path / "out" / "summary.csv")[0]
    assert (first["label"], first["views"], first["runs"]) == ("'=1+1", "4", "2")
    assert (float(first["error_mean"]), float(first["error_std"])) == pytest.approx(
        (np.mean(errors), np.std(errors, ddof=1))
    )
    assert (rows[1]["box"], rows[1]["max_iterations"], rows[1]["iterations"]) == ("0.0:1.0", 5, 5)


def test_it_can_be_stopped_continued_and_extended(path, tmp_path, monkeypatch):
    expected, calls, call = [row["error"] for row in tr.study(path)], [], _Job.__call__

    def counted(job, run):
        calls.append(run)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return call(job, run)

    monkeypatch.setattr(_Job, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        tr.study(path, tmp_path / "out")
    assert not (tmp_path / "out" / "runs.csv").exists()
    with pytest.raises(tr.InputError, match="--resume"):
        tr.study(path, tmp_path / "out")
    assert [row["error"] for row in tr.study(path, tmp_path / "out", resume=True)] == expected and len(calls) == 9
    path.write_text(STUDY.replace("[0, 1]\n\n", "[0, 1, 2]\n\n"), encoding="utf-8")
    assert len(tr.study(path, tmp_path / "out", resume=True)) == 12 and len(calls) == 13


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_line_end(path, encoding):
    expected = [row["error"] for row in tr.study(path)]
    path.write_bytes(STUDY.replace("\n", "\r\n\r\n").encode(encoding))
    assert [row["error"] for row in tr.study(path)] == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise", "noize", "Did you mean 'noise'"),
        ("iterations", "iteration", "Did you mean 'iterations'"),
        ("[simulate]", "[simulation]", "Did you mean 'simulate'"),
        ('"cav"', '"cavv"', "Did you mean 'cav'"),
        ("[simulate]\n", "", r"size belongs under \[simulate\]"),
        ("0.05", "0,05", "line 5.*decimal point"),
        ("[4, 8]", "[]", "empty"),
        ('"fbp"', '"fbp"\nnonneg = true', "cannot honour --nonneg"),
        ("name =", "format_version = 99\nname =", "Upgrade"),
    ],
)
def test_mistakes_are_named_before_anything_runs(path, tmp_path, old, new, message):
    path.write_text(STUDY.replace(old, new), encoding="utf-8")
    with pytest.raises(tr.InputError, match=message):
        tr.study(path, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("seeds", [range(20_000), range(10**15)])
def test_too_many_runs_are_refused_before_any_is_made(seeds, monkeypatch):
    monkeypatch.setattr("tomorecon.studies.sweeps.itertools", None)
    with pytest.raises(tr.InputError, match=f"{len(seeds) * 20_000:,} combinations"):
        tr.study({"simulate": {"seed": seeds}, "reconstruct": [{"iterations": range(1, 10_001)}] * 2})
