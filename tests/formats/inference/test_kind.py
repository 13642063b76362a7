import numpy as np
import pytest

from tomorecon.errors import InputError
from tomorecon.formats.inference.kind import guess_input_kind


@pytest.mark.parametrize("name", ["disc", "tube", "rock", "pebble"])
@pytest.mark.parametrize(("radius", "center"), [(40, None), (61, None), (90, 21.5), (90, 105.5)])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_three_kinds(exact, beam, name, radius, center, noise):
    sinograms = exact(beam(128, 60, 360, center), name, radius, noise)
    for scale in (1e-6, 0.5, 1e6):
        assert guess_input_kind(scale * sinograms)[0] == "line-integrals"
    transmission = np.exp(-sinograms)
    assert guess_input_kind(transmission)[0] == "transmission"
    for counts in (transmission * 1e-6, transmission * 1e6, (transmission * 4e4).astype(">u2")):
        assert guess_input_kind(counts)[0] == "counts"


@pytest.mark.parametrize("radius", [17, 24, 40])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_truncated_line_integrals(exact, beam, radius, noise):
    assert guess_input_kind(exact(beam(32), "disc", radius, noise))[0] == "line-integrals"


def test_bad_pixels_and_a_fading_beam(exact, beam):
    counts = 3e4 * np.exp(-2 * exact(beam(128), "pebble", 40)) * (1 - 0.3 * np.linspace(-1, 1, 128) ** 2)
    counts[..., [0, 50]], counts[..., 70], counts[:, 3] = 0, np.inf, np.nan
    assert guess_input_kind(counts)[0] == "counts"


@pytest.mark.parametrize("value", [0.0, 0.5, 1e4, np.nan])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 4, 7), (2, 1, 64)])
def test_featureless_floats(value, shape):
    assert guess_input_kind(np.full(shape, value))[0] == "line-integrals"


def test_ambiguous_data_are_refused(exact, beam):
    for sinograms in (np.full((1, 9, 64), 900, np.uint16), exact(beam(64), "tube", 48)):
        with pytest.raises(InputError, match="--input-kind"):
            guess_input_kind(sinograms)


def test_measured_scans(raw_scans):
    for name, (raw, _, flat, _) in raw_scans.items():
        assert guess_input_kind(raw[::4])[0] == ("line-integrals" if flat is None else "counts"), name
