import numpy as np
import pytest

from tomorecon.formats.writers.window import Quantizer, choose_window


def test_the_window_maps_onto_the_whole_range():
    quantize = Quantizer((-1, 1.55), "uint8")
    assert quantize(np.float32([-7, -1, -0.994, 0, 1.55, 1.6, 1, 1])).tolist() == [0, 0, 1, 100, 255, 255, 200, 200]
    assert quantize.clipped == 0.25 and not quantize.findings()


@pytest.mark.parametrize(("dtype", "high"), [("uint8", 1.5), ("uint16", 17)])
def test_only_a_far_outlier_is_clipped(dtype, high):
    images = np.linspace(-1, 1, 40_000, dtype="f4").reshape(4, 100, 100)
    assert choose_window(images, dtype) == (-1, 1)
    images[2, 0, 0] = 1e6
    window = choose_window(images, dtype)
    assert window == pytest.approx((-1, high), rel=0.01)
    assert choose_window(images.reshape(8, 50, 100)[::-1], dtype) == window


def test_a_nearly_empty_volume_keeps_what_it_has():
    images = np.zeros((1, 200, 200), "f4")
    assert choose_window(images, "uint8") == (0, 1)
    images[0, 0, 0] = 0.00123456
    assert choose_window(images, "uint8") == (0, 0.00124)
