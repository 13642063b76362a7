"""A slab reads the rows and slices around it that its corrections and its method ask for."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

import tomorecon as tr
from tomorecon.corrections import base, steps
from tomorecon.methods.table import METHODS
from tomorecon.planning import budget, surveying

OPTIONS = {"method": "fbp", "input_kind": "line-integrals", "center": 7.5, "margin": 0, "axes": "slice,angle,ray"}
STACK = tr.simulate(size=16, views=12).sinogram * np.linspace(1, 2, 13)[:, None, None] ** 3


def blurred(stack):
    return uniform_filter1d(stack, 5, axis=0, mode="nearest")


@dataclass(frozen=True)
class Blur(base.Correction):
    name, halo = "blur", 2

    @classmethod
    def estimate(cls, survey):
        return cls()

    def apply(self, block, rows):
        inside = slice(rows[0] - block.rows[0], rows[-1] + 1 - block.rows[0])
        return replace(block, rows=rows, values=blurred(block.values)[inside], bad=block.bad[inside])


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(budget, "slab_size", lambda *_: 3)
    monkeypatch.setattr(steps, "_BLOCK_VALUES", 500)


@pytest.mark.parametrize("slices", [np.s_[:], np.s_[4:9], np.s_[1::5]])
def test_corrections_get_their_rows(monkeypatch, slices):
    expected = tr.reconstruct(blurred(blurred(STACK)), **OPTIONS).x[slices]
    monkeypatch.setattr(surveying, "CORRECTIONS", (*surveying.CORRECTIONS, Blur, Blur))
    np.testing.assert_allclose(tr.reconstruct(STACK, slices=slices, **OPTIONS).x, expected, atol=1e-4)


def test_a_method_gets_its_slices(monkeypatch):
    def joining(operator, data, filter):
        return blurred(tr.fbp(operator.geometry, data, filter=filter))

    expected = blurred(tr.reconstruct(STACK, **OPTIONS).x)
    monkeypatch.setitem(METHODS, "fbp", replace(METHODS["fbp"], function=joining, halo=2))
    result = tr.reconstruct(STACK, **OPTIONS)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
    assert len(result.slice_iterations) == 13
