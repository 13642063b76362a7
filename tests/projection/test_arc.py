"""A detector that is an arc about the source, against rays that are written out here."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.projection.fbp_chain import FbpChain

SOURCE, DETECTOR, SPACING = 50.0, 90.0, 1.7
BLOB, WIDTH = np.array([7.0, -5.0, 2.0]), 3.0
POSES = [{}, {"pitch": 6.0}, {"tilt_deg": 7.0}, {"slant_deg": 12.0}]
COMMON = {"source_distance": SOURCE, "detector_distance": DETECTOR, "ray_spacing": SPACING, "detector": "arc"}


def fan(n_angles=12, **changes):
    arguments = {"n_rays": 56, "shape": 40, "pixel_size": 1.0, "center": 26.8} | COMMON | changes
    return tr.FanBeam(angles_deg=np.arange(n_angles) * 360 / n_angles, **arguments)


def cone(n_angles=12, **changes):
    arguments = {"n_rays": 56, "n_rows": 36, "shape": (30, 40, 40), "pixel_size": 1.0, "center": 26.8} | COMMON
    return tr.ConeBeam(angles_deg=np.arange(n_angles) * 360 / n_angles - 180, **arguments | changes)


def blob(geometry):
    z, y, x = (np.arange(side) - (side - 1) / 2 for side in (1, *geometry.shape)[-3:])
    z = -z if len(geometry.shape) == 3 else BLOB[2:]
    squares = (x - BLOB[0]) ** 2 + (-y[:, None] - BLOB[1]) ** 2 + (z[:, None, None] - BLOB[2]) ** 2
    return np.exp(-squares / (2 * WIDTH**2)).reshape(geometry.shape)


def exact(geometry):
    """The Gaussian's line integrals, from each ray's distance to its middle."""
    solid = len(geometry.shape) == 3
    tilt, slant = (np.radians(getattr(geometry, name, 0)) for name in ("tilt_deg", "slant_deg"))
    gamma = (np.arange(geometry.n_rays)[:, None] - geometry.center) * SPACING / DETECTOR
    height = (geometry.center_row - np.arange(geometry.n_rows)) * SPACING if solid else np.zeros(1)
    views = []
    for turn in geometry.angles_rad:
        right, level, z = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
        beam, up = level * np.cos(slant) + z * np.sin(slant), z * np.cos(slant) - level * np.sin(slant)
        right, up = right * np.cos(tilt) + up * np.sin(tilt), up * np.cos(tilt) - right * np.sin(tilt)
        rays = DETECTOR * (np.cos(gamma) * beam + np.sin(gamma) * right) + height[:, None, None] * up
        source = -SOURCE * beam + z * (geometry.pitch * turn / (2 * np.pi) if solid else BLOB[2])
        squares = (np.cross(BLOB - source, rays) ** 2).sum(axis=-1) / (rays**2).sum(axis=-1)
        views.append(np.sqrt(2 * np.pi) * WIDTH * np.exp(-squares / (2 * WIDTH**2)))
    return np.stack(views, axis=1).reshape(geometry.sinogram_shape)


def gap(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("geometry", [fan(), *(cone(**pose) for pose in POSES)])
def test_projections_are_line_integrals(geometry):
    assert gap(tr.Projector(geometry).project(blob(geometry)), exact(geometry)) < 0.02
    assert gap(tr.Projector(geometry, "line").project(blob(geometry)), exact(geometry)) < 0.05
    assert gap(tr.Projector(geometry.replace(detector="flat")).project(blob(geometry)), exact(geometry)) > 0.02


@settings(max_examples=12)
@given(st.sampled_from([None, *POSES]), st.integers(1, 9), st.floats(-2, 8), st.integers(0, 99))
def test_the_projector_is_its_matrix_and_has_its_adjoint(pose, n_rays, center, seed):
    detector = {"n_rays": n_rays, "center": center, "ray_spacing": 6.0, "pixel_size": 3.0}
    geometry = fan(5, shape=7, **detector) if pose is None else cone(5, n_rows=4, shape=(5, 6, 7), **detector, **pose)
    A, matrix, rng = tr.Projector(geometry), tr.system_matrix(geometry, "linear"), np.random.default_rng(seed)
    x, y = rng.random(A.shape[1]), rng.random(A.shape[0])
    np.testing.assert_allclose(A @ x, matrix @ x, atol=1e-3)
    np.testing.assert_allclose(A.T @ y, matrix.T @ y, atol=1e-3)
    np.testing.assert_allclose(A.squared_row_norms().ravel(), matrix.power(2).sum(axis=1), atol=1e-3)


@pytest.mark.parametrize("geometry", [fan(90), cone(90), cone(90, tilt_deg=7.0)])
def test_fbp_and_its_transpose(geometry):
    data = exact(geometry)
    image = tr.fbp(geometry, data)
    assert gap(image, blob(geometry)) < 0.04
    chain = FbpChain(geometry, "ramp", np.dtype(np.float64), 1)
    other = np.random.default_rng(0).random((1, *geometry.shape))
    assert gap(chain.apply(data[None])[0], image) < 1e-4
    assert np.vdot(chain.apply(data[None]), other) == pytest.approx(np.vdot(data, chain.transpose(other)))


@pytest.mark.filterwarnings("ignore::tomorecon.errors.TomoreconWarning")
@pytest.mark.parametrize("geometry", [fan(90), cone(90)])
def test_a_simulated_scan_reads_back_and_slabs_agree(tmp_path, geometry):
    problem = tr.simulate(tmp_path / "a.h5", geometry=geometry, phantom="discs")
    assert gap(tr.Projector(geometry).project(problem.image), problem.sinogram) < 0.05
    whole = tr.reconstruct(tmp_path / "a.h5", method="fbp")
    assert whole.record["geometry"]["detector"] == "arc"
    if whole.x.ndim == 3:
        part = tr.reconstruct(tmp_path / "a.h5", method="fbp", slices="4:6")
        np.testing.assert_allclose(part.x, whole.x[4:6], atol=1e-4 * whole.x.max())


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"detector": "bent"}, "Unknown detector"), ({"ray_spacing": 9.0}, "along the arc"), ({"yaw_deg": 2}, "no yaw")],
)
def test_bad_arcs_are_refused(changes, message):
    with pytest.raises(tr.InputError, match=message):
        cone(**changes)


@pytest.mark.parametrize("pose", POSES[:2])
def test_projections_agree_with_rtks_cylindrical_detector(monkeypatch, pose):
    pytest.importorskip("itk")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "benchmarks")
    from rtk_peer import Rtk

    geometry = cone(center=27.5, **pose)  # RTK bends its detector about the middle column
    volume = blob(geometry).astype(np.float32)
    assert gap(tr.Projector(geometry).project(volume), Rtk(geometry, 1).project(volume)()) < 1e-4
