import shlex
from html.parser import HTMLParser

import numpy as np
import pytest
import tifffile

import tomorecon as tr
from tomorecon.cli import main
from tomorecon.evidence.planes import planes_by_fbp, planes_of_volume
from tomorecon.evidence.repaired_rays import marked_sinogram, marked_view
from tomorecon.planning.budget import Limits
from tomorecon.planning.opening import open_scan
from tomorecon.planning.surveying import plan_scan
from tomorecon.settings.scan_options import ScanSettings

pytestmark = pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = [], [], {}
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        if self.tags and text.strip():
            self.texts.setdefault(self.tags[-1], []).append(text)


@pytest.fixture
def spoilt(lab, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scanner = lab.Scanner(rays=48, rows=8, views=60, span=360)
    scanner.beam[2:4, 12] = 0
    scan = scanner.record()
    scan["data"][17] = scan["data_dark"][0]
    return lambda name="scan.h5": lab.write(tmp_path / name, scan)


def plan_of(path, **options):
    settings = ScanSettings.parse(options)
    return plan_scan(open_scan(path, settings), settings)


def test_the_page_stands_alone_and_its_command_repeats_the_run(spoilt, tmp_path):
    name = "<script>&amp; $x$ 'a'.h5"
    options = {"method": "sart", "iterations": 3, "box": (0, 1), "center": 28, "skip_views": "3,5:7", "slices": "1:7"}
    first = np.array(tr.reconstruct(spoilt(name), "out.tif", report=True, **options).x)
    page = Page(tmp_path / "out.html")
    assert "script" not in page.tags and page.texts["h1"] == [f"Reconstruction of {name}"]
    # Three planes, the remedy of the centre, a view, a sinogram and the residual.
    assert len(page.sources) == 7 and all(source.startswith("data:image/png") for source in page.sources)
    assert main([*shlex.split(page.texts["pre"][0])[1:], "--overwrite", "--quiet"]) == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), first)


def test_info_writes_it_without_a_volume(spoilt, tmp_path):
    spoilt()
    assert main(["info", "--report", "scan.h5"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "scan.html"]
    assert "span of the angles" in Page(tmp_path / "scan.html").texts["td"]
    assert main(["info", "scan.h5", "--report", "scan.html"]) == 2


def test_a_page_that_is_not_ours_is_kept(spoilt, tmp_path):
    (tmp_path / "out.html").write_text("mine")
    for more in ({}, {"resume": True}):
        with pytest.raises(tr.InputError, match=r"out\.html already exists"):
            tr.reconstruct(spoilt(), "out.tif", report=True, **more)
    with pytest.raises(tr.InputError, match="give an output"):
        tr.reconstruct(spoilt(), report=True)
    assert (tmp_path / "out.html").read_text() == "mine"


def test_a_finished_run_gets_its_report_by_resuming(spoilt, tmp_path):
    path = spoilt()
    tr.reconstruct(path, "out.tif", method="fbp", dtype="uint8")
    tr.reconstruct(path, "out.tif", method="fbp", dtype="uint8", resume=True, report=True)
    assert len(Page(tmp_path / "out.html").sources) == 6


def test_exactly_the_repaired_rays_are_marked(spoilt):
    plan = plan_of(spoilt())
    assert np.argwhere(marked_view(plan).repaired).tolist() == [[2, 12], [3, 12]]
    expected = np.zeros((60, 48), bool)
    expected[17] = expected[:, 12] = True
    np.testing.assert_array_equal(marked_sinogram(plan, 2).repaired, expected)


@pytest.mark.parametrize("cone", [False, True])
def test_the_planes_of_info_are_those_of_the_volume(lab, tmp_path, cone):
    scanner = lab.Scanner(rays=40, rows=12, views=48, span=360, source=3 if cone else None, cone=cone)
    path = lab.write(tmp_path / "scan.h5", scanner.record())
    options = scanner.options | {"roi": "4:31,6:"}
    volume = tr.reconstruct(path, method="fbp", filter="shepp-logan", **options).x
    plan = plan_of(path, **options)
    for quick, whole in zip(
        planes_by_fbp(plan, Limits(2**31, "", 1)), planes_of_volume(plan, volume, None), strict=True
    ):
        np.testing.assert_allclose(quick.values, whole.values, atol=1e-4 * volume.max())
        assert quick.extent == whole.extent
