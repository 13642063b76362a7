"""What holds for every format: axes, angles, flats, number types."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomorecon.errors import InputError, TomoreconWarning
from tomorecon.formats.load import load

STACK = np.arange(3 * 4 * 6, dtype=np.float32).reshape(3, 4, 6)
SINOGRAM = STACK[0]
DEGREES = [0, 45, 90, 135]


def guessed(scan):
    return "\n".join(map(str, scan.guesses))


def test_defaults_are_stated_with_their_options():
    scan = load(STACK)
    assert scan.shape == (3, 4, 6)
    assert scan.angles_deg.tolist() == DEGREES
    assert {guess.option for guess in scan.guesses} == {"--axes", "--angles", "--input-kind"}
    assert not load(STACK, axes="slice,angle,ray", angles="0:180", input_kind="counts").guesses


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"angles": "0:360"}, [0, 90, 180, 270]),
        ({"angles": "-60:60", "endpoint": True}, [-60, -20, 20, 60]),
        ({"angles": f"0:{np.pi}", "radians": True}, DEGREES),
        ({"angles": [90, 0, 135, 10], "reverse": True}, [-90, 0, -135, -10]),
    ],
)
def test_given_angles(options, expected):
    np.testing.assert_allclose(load(SINOGRAM, **options).angles_deg, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": [0, 0.79, 1.57, 2.36]}, "look like radians.*Add --radians"),
        ({"angles": DEGREES, "radians": True}, "look like degrees.*Leave out --radians"),
        ({"angles": [0, 60, 120]}, "4 views.*3 angles"),
        ({"angles": [0, 60, np.nan, 120]}, "must be finite"),
        ({"angles": np.ones((4, 2))}, "one list"),
        ({"angles": "0:180:2"}, "START:STOP"),
        ({"angles": "absent.txt"}, "absent.txt does not exist"),
        ({"axes": "angle,slice,ray"}, r"shape \(4, 6\)"),
        ({"axes": "ray,ray"}, "each once"),
        ({"input_kind": "count"}, "Did you mean 'counts'"),
        ({"flat": np.ones(5)}, r"\(5,\).*6 rays"),
        ({"flat": np.ones(6), "input_kind": "line-integrals"}, "apply to counts"),
        ({"dataset": "data"}, "Leave out --dataset"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        load(SINOGRAM, **options)


@pytest.mark.parametrize("array", [np.ones(4), np.ones((0, 4)), np.ones((2, 2, 2, 2)), 1j * SINOGRAM, None])
def test_arrays_that_are_no_scan(array):
    with pytest.raises(InputError, match=r"shape|real numbers"):
        load(array)


@pytest.mark.parametrize(
    ("name", "values", "radians", "expected", "guess"),
    [
        ("theta", np.deg2rad(DEGREES) + 292, False, np.add(DEGREES, np.rad2deg(292)), "unit: radians"),
        ("theta", DEGREES, False, DEGREES, "unit: degrees"),
        ("angles_rad", DEGREES, False, DEGREES, "is labelled rad"),
        ("angles_deg", np.deg2rad(DEGREES), False, DEGREES, "is labelled deg"),
        ("angles_deg", np.pi * np.arange(4), True, [0, 180, 360, 540], ""),
        ("theta", np.zeros(4), False, DEGREES, "holds none"),
    ],
)
def test_the_span_decides_the_unit_of_a_files_angles(tmp_path, name, values, radians, expected, guess):
    np.savez(tmp_path / "a.npz", data=SINOGRAM, **{name: values})
    scan = load(tmp_path / "a.npz", radians=radians)
    np.testing.assert_allclose(scan.angles_deg, expected)
    assert guess in guessed(scan)


def test_radians_forced_on_degrees_warns(tmp_path):
    np.savez(tmp_path / "a.npz", data=SINOGRAM, theta=DEGREES)
    with pytest.warns(TomoreconWarning, match="look like degrees"):
        load(tmp_path / "a.npz", radians=True)


@pytest.mark.parametrize(
    "text",
    [
        "0\n45\n90\n135\n",
        "0, 45, 90, 135",
        "Winkel (°)\r\n0,0\r\n45,0\r\n90,0\r\n135,0\r\n",
        "0 2.5\n45 2.5\n90 2.5\n135 2.5\n",
        "1 0\n2 45\n3 90\n4 135\n",
        "file,angle\na.tif,0\nb.tif,45\nc.tif,90\nd.tif,135\n",
        "time;angle\n5;0\n7;45\n8;90\n9;135\n",
    ],
)
def test_angle_files(tmp_path, text):
    (tmp_path / "list").write_text(text, encoding="utf-16")
    scan = load(SINOGRAM, angles=tmp_path / "list")
    assert scan.angles_deg.tolist() == DEGREES
    assert scan.files == (tmp_path / "list",)


def test_angles_from_npy(tmp_path):
    np.save(tmp_path / "list.npy", DEGREES[::-1])
    assert load(SINOGRAM, angles=str(tmp_path / "list.npy")).angles_deg.tolist() == DEGREES[::-1]


@pytest.mark.parametrize("angles", [[0, 0, *DEGREES, 135.0001], [*DEGREES, 0, 0], [-9, -9, *DEGREES]])
def test_angles_of_flats_and_darks_are_trimmed(angles):
    scan = load(np.ones((4, 9)), angles=angles)
    np.testing.assert_allclose(scan.angles_deg, DEGREES)
    assert f"4 of the {len(angles)}" in guessed(scan)


def test_an_ambiguous_trim_is_refused():
    with pytest.raises(InputError, match=r"4 views.*7 angles"):
        load(np.ones((4, 9)), angles=[0, 0, 45, 90, 135, 180, 180])


def test_the_angle_count_settles_the_axes(tmp_path):
    scan = load(SINOGRAM.T, angles=DEGREES)
    np.testing.assert_array_equal(scan.read()[0], SINOGRAM)
    assert "ray,angle" in guessed(scan)
    np.testing.assert_array_equal(load(STACK.transpose(1, 0, 2), angles=DEGREES).read(), STACK)
    np.savez(tmp_path / "a.npz", data=SINOGRAM.T, theta=DEGREES)
    assert load(tmp_path / "a.npz", angles="0:360").shape == (1, 4, 6)
    with pytest.raises(InputError, match="two axes"):
        load(np.ones((4, 5, 4)), angles=DEGREES)


parts = st.builds(slice, st.none() | st.integers(-5, 5), st.none() | st.integers(-5, 5), st.integers(1, 3))


@given(
    order=st.permutations(range(3)),
    dtype=st.sampled_from(["u1", "<u2", ">u2", ">i4", "f2", ">f4", "f8"]),
    fortran=st.booleans(),
    save=st.sampled_from([np.save, np.savez, np.savez_compressed]),
    slices=parts,
    views=parts,
)
def test_any_layout_reads_the_same_values(tmp_path, order, dtype, fortran, save, slices, views):
    with (tmp_path / "a").open("wb") as file:
        save(file, np.array(STACK.transpose(order), dtype, order="F" if fortran else "C"))
    scan = load(tmp_path / "a", axes=[("slice", "angle", "ray")[axis] for axis in order])
    values = scan.read(slices, views)
    np.testing.assert_array_equal(values, STACK[slices, views])
    assert values.dtype == scan.dtype == np.dtype(dtype).newbyteorder("=")
    assert values.flags.c_contiguous and values.flags.writeable


def test_large_slabs_are_read_in_blocks():
    frames = np.random.default_rng(0).random((11, 400, 500))
    scan = load(frames, axes="angle,slice,ray", input_kind="counts", flat=frames)
    np.testing.assert_array_equal(scan.read(views=slice(1, None, 2)), frames[1::2].transpose(1, 0, 2))
    np.testing.assert_allclose(scan.read_flat(), frames.mean(axis=0), rtol=1e-6)


def test_the_callers_arrays_are_left_alone():
    stack, angles = STACK.copy(), np.array(DEGREES, float)
    load(stack, angles=angles).read()[...] = -1
    np.testing.assert_array_equal(stack, STACK)
    assert angles.flags.writeable


def test_a_backward_selection_is_refused():
    with pytest.raises(InputError, match="positive step"):
        load(STACK).read(slice(None, None, -1))


def test_flats_are_averaged_without_overflow_and_make_counts():
    flats = np.full((5, 3, 6), 60000, np.uint16)
    flats[0, 1] = 65000
    scan = load(STACK, flat=flats, dark=np.full((3, 6), 100, np.uint16))
    assert scan.input_kind == "counts"
    assert scan.read_flat().dtype == np.float32
    np.testing.assert_array_equal(scan.read_flat(slice(1, 3)), [[61000] * 6, [60000] * 6])
    np.testing.assert_array_equal(scan.read_dark(), np.full((3, 6), 100))
    assert load(STACK).read_flat() is None


@pytest.mark.parametrize("shape", [(6,), (1, 6), (5, 6), (6, 1), (5, 1, 6)])
def test_flats_of_a_sinogram(shape):
    np.testing.assert_array_equal(load(SINOGRAM, flat=np.full(shape, 7)).read_flat(), np.full((1, 6), 7))


def test_the_kind_is_guessed_from_the_data():
    thickness = np.tile(np.sqrt(np.clip(1 - np.linspace(-2, 2, 64) ** 2, 0, None)), (20, 1))
    kinds = [load(data).input_kind for data in (thickness, np.exp(-thickness), 900 * np.exp(-thickness))]
    assert kinds == ["line-integrals", "transmission", "counts"]
