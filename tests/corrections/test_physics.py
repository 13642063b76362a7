import warnings

import h5py
import numpy as np
import pytest

import tomorecon as tr
from tomorecon.corrections import steps
from tomorecon.planning import budget, surveying
from tomorecon.running.partial_output import PartialOutput

PIXEL, KEV, METRES = 1e-6, 20, 0.01
WAVELENGTH = 1.2398e-9 / KEV
PHASE = {"delta_beta": 500, "energy": KEV, "propagation": METRES, "ray_spacing": PIXEL}


def gap(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def hardened(p):
    return -np.log(0.6 * np.exp(-1.5 * p) + 0.4 * np.exp(-0.25 * p))


@pytest.fixture(scope="module")
def propagated(lab):
    scanner = lab.Scanner(rays=64, rows=24, views=48, peak=0.01, photons=1e9, radius=0.7)
    return scanner, scanner.record(scanner.fresnel(500, WAVELENGTH / PIXEL, METRES / PIXEL))


def test_true_fresnel_propagation_is_undone(propagated, rebuild):
    scanner, scan = propagated
    truth = rebuild(scanner.record(scanner.fresnel(500, 1, 0)), center=scanner.center, ray_spacing=PIXEL).x
    result = rebuild(scan, **PHASE)
    assert gap(result.x, truth) < 0.04 and "μ per m, and δ is 2.466" in str(result.record["guesses"])
    assert (
        gap(
            tr.prepare(
                scan["data"].swapaxes(0, 1), flat=scan["data_white"].mean(axis=0), dark=scan["data_dark"][0]
            ).sinograms,
            scanner.exact.swapaxes(0, 1),
        )
        > 1
    )


@pytest.mark.parametrize("rows", [1, 90])
def test_the_filter_is_the_written_formula(rows):
    down, across = np.mgrid[:rows, :200]
    wave = 0.1 * np.cos(2 * np.pi * across / 16) * np.cos(2 * np.pi * down / 10)
    options = {"input_kind": "transmission", "center": 99, "no_repair": True, "tilt": 0, "axes": "slice,angle,ray"}
    found = tr.prepare(np.stack([0.5 + wave] * 4, axis=1), **options, **PHASE).sinograms[rows // 2, 0, 50:150]
    gain = 1 + np.pi * WAVELENGTH * METRES * 500 * (1 / 16**2 + (rows > 1) / 10**2) / PIXEL**2
    np.testing.assert_allclose(np.exp(-found), 0.5 + wave[rows // 2, 50:150] / gain, atol=3e-5)


def test_slabs_leave_no_seam(propagated, rebuild, monkeypatch):
    options = PHASE | {
        "propagation": METRES / 30,
        "tilt": 1.5,
        "beam_hardening": "1,2",
        "center": 33.2,
        "remove_zingers": True,
    }
    with warnings.catch_warnings(action="ignore"):  # the values are not the true ones
        whole = rebuild(propagated[1], **options).x
        monkeypatch.setattr(budget, "slab_size", lambda *_: 5)
        monkeypatch.setattr(steps, "_BLOCK_VALUES", 9000)
        for slices in (np.s_[:], np.s_[2::9]):
            np.testing.assert_allclose(
                rebuild(propagated[1], slices=slices, **options).x, whole[slices], atol=1e-4 * whole.max()
            )


@pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")
def test_a_resumed_run_estimates_nothing_again(lab, monkeypatch, tmp_path):
    scanner = lab.Scanner(name="bar", rays=48, rows=16, views=40)
    scan = scanner.record(
        hardened(scanner.line_integrals(2, scanner.rng.normal(0, 0.5, (40, 2)))), np.linspace(1, 0.7, 40)
    )
    options = PHASE | {
        "propagation": 1e-4,
        "align": True,
        "beam_hardening": "1,0.2",
        "skip_views": "3",
        "method": "sart",
    }
    monkeypatch.setattr(budget, "slab_size", lambda *_: 6)
    path, add = lab.write(tmp_path / "scan.h5", scan), PartialOutput.add
    whole = tr.reconstruct(path, **options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(PartialOutput, "add", lambda partial, *slab: 1 / 0 if partial.outcomes else add(partial, *slab))
        tr.reconstruct(path, tmp_path / "out.npy", **options)
    monkeypatch.setattr(surveying, "Survey", None)
    resumed = tr.reconstruct(path, tmp_path / "out.npy", resume=True, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.record["resumed_slices"] == 6 and resumed.record["guesses"] == whole.record["guesses"]


def test_the_file_gives_the_energy_and_the_distance(propagated, lab, tmp_path):
    scan = propagated[1]
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/definition"], file["entry/sample/rotation_angle"] = "NXtomo", np.r_[0, scan["theta"]]
        file["entry/instrument/detector/data"] = np.concatenate([scan["data_white"][:1], scan["data"]])
        file["entry/instrument/detector/image_key"] = np.arange(49) == 0
        for name, value, unit in [
            ("detector/distance", 10, "mm"),
            ("detector/x_pixel_size", 1, "um"),
            ("beam/incident_energy", 2e4, "eV"),
        ]:
            file[f"entry/instrument/{name}"] = value
            file[f"entry/instrument/{name}"].attrs["units"] = unit
    stated, given = (tr.prepare(tmp_path / "scan.nx", delta_beta=500, **more) for more in ({}, {"propagation": 1e4}))
    assert {"--energy", "--propagation"} <= {guess.option for guess in stated.guesses}
    np.testing.assert_allclose(stated.sinograms, given.sinograms, atol=1e-7)
    np.testing.assert_allclose(stated.sinograms, tr.prepare(tmp_path / "scan.nx", **PHASE).sinograms, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (PHASE | {"energy": 20000}, "Check its unit"),
        (PHASE | {"energy": None}, "needs --energy"),
        (PHASE | {"ray_spacing": None}, "--ray-spacing"),
        (PHASE | {"ray_spacing": 1}, "pixels wide"),
        (PHASE | {"delta_beta": -1}, "greater than 0"),
        ({"energy": 20}, "--delta-beta"),
        ({"beam_hardening": "1,-5"}, "must rise"),
        ({"beam_hardening": "0,0"}, "coefficients"),
        ({"beam_hardening": "yes"}, "finite number"),
        ({"tilt": float("nan")}, "finite"),
    ],
)
def test_senseless_values(lab, rebuild, options, message):
    with pytest.raises(tr.InputError, match=message):
        rebuild(lab.Scanner(rows=2, rays=32, views=20).record(), **options)


@pytest.mark.parametrize("coefficients", ["1,0.25,0.5", [0, 1, 0.25, 0.5]])
def test_a_given_polynomial(lab, coefficients):
    p = lab.Scanner(rows=1).exact[:, 0]
    np.testing.assert_allclose(
        tr.prepare(p, beam_hardening=coefficients).sinograms[0], p + p**2 / 4 + p**3 / 2, atol=1e-5
    )


@pytest.mark.parametrize(
    "settings", [{"name": "bar"}, {"name": "rock", "peak": 2}, {"name": "bar", "span": 360, "source": 2}]
)
def test_hardening_is_found(lab, rebuild, settings):
    scanner = lab.Scanner(photons=1e5, **settings)
    truth, scan = rebuild(scanner.record(), **scanner.options).x, scanner.record(hardened(scanner.exact))
    found = rebuild(scan, beam_hardening="auto", **scanner.options).x
    assert gap(found * truth.sum() / found.sum(), truth) < 0.05
    assert rebuild(scanner.record(), beam_hardening="auto", **scanner.options).record["hardening"] == []


def test_hardening_that_cannot_be_settled(lab, rebuild):
    scanner = lab.Scanner(radius=1.4)
    with pytest.warns(tr.TomoreconWarning, match="cannot settle.*wider"):
        assert rebuild(scanner.record(hardened(scanner.exact)), beam_hardening="auto").record["hardening"] == []
