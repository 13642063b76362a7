import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr

BASES = [tr.Wavelet(), tr.Wavelet("haar"), tr.Wavelet("db2"), tr.Wavelet("coif1", levels=1), tr.DCT()]


@pytest.mark.parametrize("basis", BASES, ids=repr)
@given(shape=st.just((63, 63)) | st.tuples(st.integers(1, 70), st.integers(1, 70)))
def test_a_basis_is_orthonormal_at_any_size(basis, shape):
    x, c = np.random.default_rng(0).normal(size=(2, *shape))
    x.flags.writeable = c.flags.writeable = False
    assert np.vdot(basis.analyze(x), c) == pytest.approx(np.vdot(x, basis.synthesize(c)), abs=1e-10)
    np.testing.assert_allclose(basis.synthesize(basis.analyze(x)), x, atol=1e-9)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_single_precision_stays_single(basis):
    assert basis.synthesize(basis.analyze(np.ones((33, 20), np.float32))).dtype == np.float32


def test_wavelets_agree_with_pywavelets_on_even_sizes():
    x = np.random.default_rng(0).normal(size=(64, 32))
    expected = pywt.coeffs_to_array(pywt.wavedec2(x, "db2", "periodization", level=2))[0]
    np.testing.assert_allclose(tr.Wavelet("db2", levels=2).analyze(x), expected, atol=1e-12)


def test_a_cosine_has_one_coefficient():
    image = np.ones((5, 1)) * np.cos(np.pi * 3 * (np.arange(7) + 0.5) / 7)
    assert np.argwhere(abs(tr.DCT().analyze(image)) > 1e-12).tolist() == [[0, 3]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.Wavelet("bior2.2"), "not an orthogonal wavelet"),
        (lambda: tr.Wavelet("db2", levels=0), "levels"),
        (lambda: tr.DCT().analyze(np.ones(4)), "one image"),
        (lambda: tr.siht(np.eye(6), np.ones(6), basis="db"), "Unknown basis"),
        (lambda: tr.siht(np.eye(6), np.ones(6), basis="dct"), "Give shape="),
        (lambda: tr.iwgp(np.eye(6), np.ones(6), shape=(2, 2)), "has 6 pixels"),
        (lambda: tr.tv(np.eye(6), np.ones(6), shape=6), r"must be \(rows, columns\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()
