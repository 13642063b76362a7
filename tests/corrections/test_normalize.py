import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import tomorecon as tr
from tomorecon.corrections.air import air_offset
from tomorecon.corrections.normalize import air_level, to_line_integrals
from tomorecon.errors import InputError
from tomorecon.filters.binning import bin_detector
from tomorecon.filters.filling import fill_bad

masks = arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=7), fill=st.nothing())


@pytest.mark.parametrize("dtype", ["u2", ">u2", "f2", "f8", "i4"])
def test_formula_in_any_number_type(dtype):
    raw = np.array([[[600, 90, 350, 1600]]] * 2, dtype, order="F")
    raw.flags.writeable = False
    sinograms, bad = to_line_integrals(raw, "counts", np.full((2, 4), 1100, dtype), np.full((2, 4), 100, dtype))
    assert sinograms.dtype == np.float32
    np.testing.assert_allclose(sinograms[1, 0], np.log([2, 8**0.5, 4, 1 / 1.5]), rtol=1e-6)
    assert bad[1, 0].tolist() == [False, True, False, False]


def test_every_kind_of_bad_pixel():
    raw = np.array([[[0, 5, np.nan, np.inf, -np.inf, 5, 0.5, 1, 1e300, 5]]])
    flat = np.array([[9, 9, 9, 9, 9, 1, 0, 9, 9, 9]])
    sinograms, bad = to_line_integrals(raw, "counts", flat, 1.0)
    assert np.flatnonzero(~bad).tolist() == [1, 9]
    np.testing.assert_allclose(sinograms, np.log(2), rtol=1e-6)


def test_other_kinds():
    raw = np.float32([[[0.5, 0, 2]]])
    np.testing.assert_allclose(to_line_integrals(raw, "transmission")[0][0, 0], np.log([2, 1, 0.5]), atol=1e-7)
    sinograms, bad = to_line_integrals(-raw, "line-integrals")
    assert np.array_equal(sinograms, -raw) and not bad.any()


@pytest.mark.parametrize(
    ("kind", "flat", "message"),
    [("count", 1, "'counts'"), ("counts", None, "--flat"), ("counts", [1, 1], "3 rays")],
)
def test_refusals(kind, flat, message):
    with pytest.raises(InputError, match=message):
        to_line_integrals(np.ones((1, 2, 3)), kind, flat)


@given(masks)
def test_fill_agrees_with_numpy(bad):
    values = np.random.default_rng(0).normal(size=bad.shape)
    filled = np.where(bad, np.nan, values)
    fill_bad(filled, bad)
    assert np.isfinite(filled).all()
    for row in np.ndindex(bad.shape[:2]):
        if (good := np.flatnonzero(~bad[row])).size:
            np.testing.assert_allclose(filled[row], np.interp(range(bad.shape[2]), good, values[row][good]))


@given(masks, st.integers(1, 8))
def test_binning_agrees_with_masked_means(bad, factor):
    values = np.random.default_rng(0).random(bad.shape, np.float32)
    if factor > bad.shape[2]:
        with pytest.raises(InputError, match="--bin"):
            tr.prepare(values, axes="slice,angle,ray", input_kind="line-integrals", bin=factor)
        return
    binned, lost = bin_detector(values, bad, factor)
    groups = np.ma.array(values, mask=bad)[..., : bad.shape[2] // factor * factor]
    groups = groups.reshape(*bad.shape[:2], -1, factor)
    assert np.array_equal(lost, groups.count(axis=-1) == 0) and binned.dtype == np.float32
    expected = np.where(lost, groups.data.mean(axis=-1), groups.mean(axis=-1).data)
    np.testing.assert_allclose(binned, expected, rtol=1e-5)


@pytest.mark.parametrize("photons", [400, 40_000])
@pytest.mark.parametrize("radius", [30, 60])
def test_air_level(exact, beam, photons, radius):
    counts = np.random.default_rng(1).poisson(photons * np.exp(-2 * exact(beam(128), "disc", radius))) + 100.0
    counts[..., 64], counts[..., 70] = 1e6, np.nan
    assert air_level(counts, 100.0) == pytest.approx(photons + 100, rel=0.01)
    assert air_level(counts * 1e-6) == pytest.approx(1e-6 * air_level(counts))


@pytest.mark.parametrize("noise", [0, 0.05])
def test_air_offset(exact, beam, noise):
    rock = exact(beam(128), "rock", 45, noise)
    for level in (0.4, -0.2):
        assert air_offset(1e6 * (rock + level)) == pytest.approx(1e6 * level, rel=0.02)
    assert air_offset(rock) == air_offset(rock + 0.01) == 0
    for name in ("disc", "tube", "rock"):
        for radius in (64, 70, 96, 200, 400):
            assert air_offset(exact(beam(128), name, radius, noise)) == 0, (name, radius)


def test_measured_air(raw_scans):
    assert air_level(raw_scans["neutron"][0]) == pytest.approx(47_000, rel=0.005)
    assert air_offset(raw_scans["dendrite"][0]) == 0  # the level of 660 at its edges is a container
    raw, _, flat, dark = raw_scans["tooth"]
    assert air_offset(to_line_integrals(raw, "counts", flat, dark)[0]) == 0
