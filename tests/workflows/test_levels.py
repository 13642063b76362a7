"""Problems, prepared scans, arrays and geometries all fit where a user would put them."""

import inspect
import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import tomorecon as tr
from tomorecon.settings.options import ReconstructSettings

ANGLES = np.arange(30) * 12.0
DISTANCES = {"source_distance": 60, "detector_distance": 100}
GEOMETRIES = {
    "parallel": tr.ParallelBeam(
        angles_deg=ANGLES, n_rays=30, shape=(17, 24), center=15.2, pixel_size=0.5, ray_spacing=0.5
    ),
    "fan": tr.FanBeam(angles_deg=ANGLES, n_rays=30, shape=26, **DISTANCES),
    "cone": tr.ConeBeam(
        angles_deg=ANGLES, n_rays=30, n_rows=16, shape=(12, 20, 25), tilt_deg=2, center_row=7, **DISTANCES
    ),
}


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_a_problem_or_an_array_keeps_its_geometry(geometry, tmp_path):
    problem = tr.simulate(geometry=geometry, phantom="discs", noise=0.01)
    data, expected = problem.sinogram, tr.fbp(geometry, problem.sinogram)
    np.testing.assert_array_equal(tr.fbp(tr.Projector(geometry), data), expected)
    np.testing.assert_allclose(tr.reconstruct(problem, method="fbp").x, expected, atol=1e-5)
    np.testing.assert_allclose(
        tr.reconstruct(data, tmp_path / "x.npy", geometry=geometry, method="fbp").x, expected, atol=1e-5
    )
    counts = tr.reconstruct(1e4 * np.exp(-data / 20), geometry=tr.Projector(geometry), flat=1e4, method="fbp")
    np.testing.assert_allclose(20 * counts.x, expected, atol=1e-3)
    assert np.linalg.norm(tr.reconstruct(problem).x - problem.image) < 0.3 * np.linalg.norm(problem.image)
    np.testing.assert_array_equal(
        tr.cgls(geometry, data, iterations=2).x, tr.cgls(tr.Projector(geometry), data, iterations=2).x
    )


@pytest.mark.parametrize(
    ("cone", "options"), [(False, {"bin": 2}), (False, {"slices": "1:3"}), (True, {"slices": "2:6"})]
)
@pytest.mark.parametrize("method", ["fbp", "cgls"])
def test_a_prepared_scan_gives_what_its_file_does(lab, tmp_path, cone, options, method):
    scanner = lab.Scanner(rays=48, rows=12, views=60, span=360, radius=1.3, source=4 if cone else None, cone=cone)
    arrays, options = scanner.record(), options | scanner.options
    arrays["data"][:, :, 7] = 0
    path, solving = lab.write(tmp_path / "scan.h5", arrays), {"method": method}
    expected, found = tr.reconstruct(path, **options, **solving), tr.reconstruct(tr.prepare(path, **options), **solving)
    assert found.record["margin"] == expected.record["margin"] > 0
    assert np.linalg.norm(found.x - expected.x) < (1e-4 if method == "fbp" else 0.05) * np.linalg.norm(expected.x)


def test_another_geometry_is_not_resumed(tmp_path):
    problem, options = tr.head_problem(), {"output": tmp_path / "x.npy", "method": "fbp", "resume": True}
    first, again = (tr.reconstruct(problem.sinogram, geometry=problem.geometry, **options).record for _ in range(2))
    assert first == again
    with pytest.raises(tr.InputError, match="geometry was"):
        tr.reconstruct(problem.sinogram, geometry=problem.geometry.replace(center=49.5), **options)


def test_what_does_not_fit_is_named():
    problem = tr.head_problem()
    for source, options, cause in [
        (problem, {"geometry": problem.geometry}, "its own geometry"),
        (problem, {"angles": "0:180"}, "geometry or angles"),
        (problem, {"output": "fbp"}, "names a method"),
        (problem.sinogram.T, {"geometry": problem.geometry}, "swapped"),
        (problem.sinogram, {"geometry": "fan"}, "ParallelBeam"),
    ]:
        with pytest.raises(tr.InputError, match=cause):
            tr.reconstruct(source, **options)


def test_every_option_shows_with_its_help():
    for name, entry in ReconstructSettings.declared().items():
        assert name in inspect.signature(tr.reconstruct).parameters
        assert tr.reconstruct.__doc__.count(f"\n{name} : ") == 1
        for words in re.split(r"--[\w-]+", entry.metadata["help"]):  # flags are given their names in Python
            assert " ".join(words.split()) in " ".join(tr.reconstruct.__doc__.replace("``", "").split())
    for function in (getattr(tr, name) for name in tr.__all__ if name[0].islower()):
        shown = str(inspect.signature(function))
        assert len(shown) < 600 or ": " not in shown, "annotations make a long signature unreadable"
    assert pickle.loads(pickle.dumps(tr.reconstruct)) is tr.reconstruct
    with pytest.raises(tr.InputError, match="center"):
        tr.prepare(np.ones((9, 9)), centre=3)


def test_the_options_that_type_checkers_see_are_up_to_date():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "maintenance" / "write_keywords.py"))
    assert script["TARGET"].read_text("utf-8") == script["source"](), "run scripts/maintenance/write_keywords.py"


def test_everything_draws_itself_and_prints_briefly(tmp_path):
    problem = tr.simulate(
        tmp_path / "scan.h5", size=16, views=12, beam="cone", source_distance=40, detector_distance=80
    )
    head, volume = tr.head_problem(), tr.reconstruct(tmp_path / "scan.h5", tmp_path / "slices", method="fbp")
    vector = tr.sirt(np.eye(3), np.ones(3), iterations=2)
    things = [problem, head, volume, vector, tr.load(tmp_path / "scan.h5"), tr.prepare(tmp_path / "scan.h5")]
    for thing in [*things, tr.sirt(head.matrix, head.sinogram.ravel(), iterations=2)]:
        assert isinstance(thing.plot(), Figure) and len(repr(thing)) < 320
    figure = volume.plot()
    shown = [panel.images[0] for panel in figure.axes if panel.images]
    for image, plane in zip(shown, (volume.x[8], volume.x[:, 8], volume.x[:, ::-1, 8]), strict=True):
        np.testing.assert_array_equal(image.get_array(), plane)
    assert shown[0].get_extent()[1] == pytest.approx(18.27 / 2) and figure.axes[1].get_ylabel() == "z (cm)"
    assert figure.axes[-1].get_ylabel() == "attenuation per cm" and figure._repr_png_().startswith(b"\x89PNG")
    assert repr(volume) == "Result(16 × 16 × 16 volume, fbp)"
