import numpy as np
import pytest

import tomorecon as tr
from tomorecon.calibration.fit import Fit

METHODS = [{}, {"method": "tv", "filter": None, "iterations": 50}, {"method": None, "filter": None}]


@pytest.mark.parametrize("options", METHODS)
def test_angles_that_belong_to_other_views(lab, rebuild, options):
    scan = lab.Scanner(rows=1).record()
    scan["data"] = np.random.default_rng(0).permutation(scan["data"])
    with pytest.warns(tr.TomoreconWarning) as caught:
        rebuild(scan, **options)
    assert any("Check the angles first" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(6))
def test_golden_angles_taken_for_even_ones(lab, rebuild, seed):
    scanner = lab.Scanner(seed=seed, rows=2)
    even, scanner.angles = scanner.angles, np.arange(120) * 111.246 % 180
    with pytest.warns(tr.TomoreconWarning) as caught:
        rebuild(scanner.record(scanner.line_integrals()) | {"theta": even})
    assert "Check the angles first" in str([warning.message for warning in caught])


@pytest.mark.parametrize(("span", "rays", "off"), [(180, 96, 4), (360, 96, -3), (180, 600, 10)])
def test_a_wrong_centre(lab, rebuild, span, rays, off):
    scanner = lab.Scanner(rows=1, span=span, rays=rays)
    with pytest.warns(tr.TomoreconWarning, match=f"--center {int(scanner.center)}"):
        rebuild(scanner.record(), center=scanner.center + off)


def test_half_a_turn_taken_for_a_whole(lab, rebuild):
    scanner = lab.Scanner(rows=1, name="bar")
    with pytest.warns(tr.TomoreconWarning, match="covered 180°"):
        rebuild(scanner.record(), angles="0:360", center=scanner.center)


def test_a_few_iterations_that_miss_the_mass(lab, rebuild):
    scan, options = lab.Scanner(rows=1).record(), {"method": "sirt", "filter": None, "iterations": 10}
    with pytest.warns(tr.TomoreconWarning, match="6.% of the mass"):  # 1 - 0.9¹⁰
        rebuild(scan, **options)
    rebuild(scan, momentum=True, **options)


@pytest.mark.parametrize(("source", "span"), [(2, 360), (25, 360), (4, 220)])
def test_a_fan_that_turns_the_other_way(lab, rebuild, source, span):
    scanner = lab.Scanner(rows=1, span=span, source=source, views=180)
    rebuild(scanner.record(), **scanner.options)
    with pytest.warns(tr.TomoreconWarning) as caught:
        rebuild(scanner.record(), reverse=True, **scanner.options)
    assert "--reverse" in str([warning.message for warning in caught])


def test_the_picture_of_a_sound_scans_residual_is_blank_up_to_its_edges(beam, exact):
    geometry = beam(128)
    fit = Fit.of_sinogram(exact(geometry, "rock", 55)[0], geometry, np.arange(geometry.n_angles))
    assert np.abs(fit.misfit_picture(geometry)).max() < 0.005
