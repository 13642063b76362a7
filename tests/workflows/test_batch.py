import csv
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.cli import main
from tomorecon.running.slabs import SlabJob
from tomorecon.workflows.batch import batch
from tomorecon.workflows.batches.names import output_names


@pytest.fixture
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, center in enumerate([15.5, 15.5, 15.6, 19]):
        tr.simulate(f"rod{number}.h5", size=32, views=24, slices=2, center=center, noise=0.01, seed=number)
    return sorted(map(str, Path().glob("rod*.h5")))


def table():
    with Path("day/scans.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_bad_scan_is_reported_and_resume_does_only_that(scans, monkeypatch, capsys):
    whole = Path(scans[1]).read_bytes()
    Path(scans[1]).write_bytes(whole[:2000])
    command = ["batch", "rod*.h5", "-o", "day", "--format", "npy", "--method", "fbp"]
    assert main(command) == 2 and "1 of 4 scans failed" in capsys.readouterr().err
    assert [row["status"] for row in table()] == ["done", "failed", "done", "done"]
    np.testing.assert_array_equal(np.load("day/rod2.npy"), tr.reconstruct(scans[2], method="fbp").x)
    assert main(command) == 2 and "--resume" in capsys.readouterr().err
    Path(scans[1]).write_bytes(whole)
    computed, solve = set(), SlabJob.__call__

    def spy(job, *arguments):
        computed.add(job.plan.scan_plan.scan.path.name)
        return solve(job, *arguments)

    monkeypatch.setattr(SlabJob, "__call__", spy)
    assert main([*command, "--resume"]) == 0 and computed == {"rod1.h5"}
    assert ["center" in row["differs"] for row in table()] == [False, False, False, True]


def test_options_that_suit_no_scan_stop_it_at_once(scans):
    with pytest.raises(tr.InputError, match="cannot honour --weight"):
        batch(scans, "day", method="fbp", weight=1)
    assert not Path("day").exists()


def test_no_output_replaces_another_scan(scans):
    tr.simulate("rod0.tif", size=32, views=24)
    Path("other").mkdir()
    Path("rod0.h5").rename("other/rod0_tif.h5")
    with pytest.raises(tr.InputError, match="would replace the input"):
        batch(["other/rod0_tif.h5", "rod0.tif"], ".", overwrite=True)


def test_names_stay_text(scans):
    name = "=1+1 <img src=x onerror=alert(1)>"
    try:
        Path(scans[0]).rename(f"{name}.h5")
    except OSError:
        pytest.skip("this system allows no such name")
    with pytest.warns(tr.TomoreconWarning, match="absent failed"):
        batch([f"{name}.h5", "<b>/absent.h5"], "day", method="fbp")
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(Path("day/index.html").read_text("utf-8"))
    assert tags.count("img") == 1 and "b" not in tags
    assert table()[0]["name"] == f"'{name}"


def test_namesakes_are_told_apart_by_what_differs():
    paths = ["/x/mon/scan.h5", "/x/tue/scan.h5", "/x/rod.h5", "/x/rod.nxs", "/x/index.h5", "/x/oak.h5"]
    assert output_names(list(map(Path, paths))) == ["mon_scan", "tue_scan", "rod_h5", "rod_nxs", "x_index", "oak"]


@given(st.lists(st.from_regex(r"(/(a|A|a_a|a_2|index)){1,3}(\.h5|\.tif)?", fullmatch=True), unique=True, max_size=8))
def test_two_inputs_never_share_a_name(paths):
    names = output_names(list(map(Path, paths)))
    assert len({name.lower() for name in names} - {"index"}) == len(paths)


def test_on_a_cluster(scans):
    distributed = pytest.importorskip("distributed")
    Path(scans[0]).write_bytes(b"spoilt")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(**options) as client, pytest.warns(tr.TomoreconWarning, match="rod0 failed"):
        rows = batch(scans, "day", format="npy", method="fbp", scheduler=client)
    assert [row["status"] for row in rows] == ["failed", "done", "done", "done"]
    np.testing.assert_array_equal(np.load("day/rod3.npy"), tr.reconstruct(scans[3], method="fbp").x)
