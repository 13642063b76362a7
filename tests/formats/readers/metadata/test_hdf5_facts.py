import h5py
import numpy as np
import pytest

import tomorecon as tr
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.formats.scan import stated_pose
from tomorecon.reporting.guesses import Suspect

FRAMES = np.arange(4 * 3 * 6, dtype=np.uint16).reshape(4, 3, 6)
DETECTOR, ROTATION = "measurement/instrument/detector/", "process/acquisition/rotation/"
ANGLES = np.arange(40) * 4.5
FLUX = np.random.default_rng(0).uniform(0.5, 1, 40)
ONES, DARK = np.ones(40), 100


def integrals(air=False, shifts=0 * ONES):
    """Return [view, row, ray] of a lopsided object, which overfills the view unless there is `air`."""
    t = np.arange(-16, 16) - (2 * np.cos(np.deg2rad(ANGLES)) + shifts)[:, None]
    return np.sqrt(np.clip(1 - (t / (9 if air else 30)) ** 2, 0, 1))[:, None].repeat(2, axis=1)


def counts(line_integrals, doses):
    return DARK + 1e4 * np.reshape(doses, (-1, 1, 1)) * np.exp(-line_integrals)


def nxtomo(frames, key, extra):
    items = {"instrument/detector/data": frames, "instrument/detector/image_key": key, **extra}
    return {"definition": "NXtomo"} | items


def normalized(path, **options):
    return tr.prepare(path, center=16, size=32, **options).sinograms.transpose(1, 0, 2)


@pytest.mark.parametrize(
    ("dose", "air", "stated"),
    [
        (0.5, False, {DETECTOR + "exposure_time_flat": 0.1}),
        (
            2,
            False,
            {
                DETECTOR + "brightfield_exposure_time": 400,
                DETECTOR + "brightfield_exposure_time@units": "ms",
                DETECTOR + "exposure_time@units": "s",
            },
        ),
        (0.5, True, {DETECTOR + "exposure_time_flat": 0, "process/acquisition/flat_fields/flat_exposure_time": [0.1]}),
        (1, False, {DETECTOR + "exposure_time_flat": 0.1, DETECTOR + "different_flat_exposure": "Same"}),
        (1, True, {DETECTOR + "exposure_time_flat": 0.1}),  # the air contradicts these two
        (1, True, {DETECTOR + "exposure_time_flat": 0.4}),
    ],
)
def test_the_flats_own_exposure_and_a_dark_of_one_number(write, dose, air, stated):
    items = {"exchange/data": counts(integrals(air), 1), "exchange/data_white": counts(np.zeros((2, 2, 32)), dose)}
    items |= {DETECTOR + "exposure_time": [0.2], "process/acquisition/dark_fields/dark_field_value": [DARK]}
    np.testing.assert_allclose(normalized(write(items | stated), no_repair=True), integrals(air), atol=1e-4)


def spoiled(values, *changes):
    values = np.array(values, float)
    for place, value in changes:
        values[place] = value
    return values


DOSES, TIMES = np.r_[1, 0.7, 1, FLUX], np.r_[2, 2, 2, ONES]  # three flats, and the views


@pytest.mark.parametrize(
    ("true", "monitor", "time"),
    [
        (DOSES, 200 * DOSES, None),
        (DOSES, None, DOSES),
        (DOSES * TIMES, DOSES * TIMES, TIMES),  # it counts for the whole exposure
        (DOSES * TIMES, DOSES, TIMES),  # it is a current
        (TIMES, 0 * TIMES + 200, TIMES),
        (TIMES, 0 * TIMES, TIMES),
        (TIMES, np.nan * TIMES, TIMES),
        (TIMES, DOSES, TIMES),  # it saw another beam
        (np.ones(43), np.linspace(1, 0.6, 43), None),
        (DOSES, spoiled(DOSES, (9, 0), (20, np.nan), (30, 50)), None),
        (np.ones(43), DOSES[:7], None),
        (TIMES, np.r_[0, 0, 0, ONES], TIMES),
    ],
)
def test_the_monitor_and_count_time(write, true, monitor, time):
    frames = counts(np.r_[np.zeros((4, 2, 32)), integrals()], np.r_[0, true])
    logs = {"control/data": monitor, "instrument/detector/count_time": time}
    extra = {name: np.r_[0, log] for name, log in logs.items() if log is not None}
    path = write(nxtomo(frames, np.repeat([2, 1, 0], [1, 3, 40]), extra))
    np.testing.assert_allclose(normalized(path), integrals(), atol=2e-3)


def test_a_monitor_of_another_flicker_is_set_aside(write):
    frames = counts(np.r_[np.zeros((1, 2, 32)), integrals()], np.r_[1, FLUX])
    path = write(nxtomo(frames, np.r_[1, 0 * ONES], {"control/data": np.r_[1, FLUX[::-1]]}))
    guesses = tr.prepare(path, center=16, size=32, no_repair=True).guesses
    assert any("contradict the monitor" in guess.value for guess in guesses)


def test_the_monitor_serves_without_flats(write):
    path = write(nxtomo(counts(integrals(air=True), FLUX) - DARK, 0 * ONES, {"control/data": FLUX}))
    np.testing.assert_allclose(normalized(path, input_kind="counts", no_repair=True), integrals(air=True), atol=1e-3)


@pytest.mark.parametrize("theta", [{}, {"exchange/theta": np.zeros(4)}])
def test_start_and_step(write, theta):
    items = {"exchange/data": FRAMES, ROTATION + "rotation_start": [10], ROTATION + "rotation_step": [-90]} | theta
    assert load(write(items)).angles_deg.tolist() == [10, -80, -170, -260]
    assert any(isinstance(guess, Suspect) for guess in load(write(items | {ROTATION + "num_angles": [5]})).guesses)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_views_show_the_sign_of_their_shifts(write, sign):
    shifts = 8 * FLUX - 6
    path = write({"exchange/data": integrals(True, shifts), "exchange/data_shift_x": sign * shifts})
    np.testing.assert_allclose(stated_pose(load(path)).shifts, np.c_[shifts, 0 * shifts])


@pytest.mark.parametrize(("value", "unit"), [(6.5e-6, "m"), (6.5, "um")])
def test_a_length_with_no_unit(write, value, unit):
    scan = load(write({"exchange/data": FRAMES, DETECTOR + "actual_pixel_size_x": value}))
    assert (scan.ray_spacing, scan.unit) == (value, unit)


def turn(name, degrees):
    path, vector = f"instrument/detector/transformations/r{name}", [int(name == axis) for axis in "xyz"]
    return {path: degrees, f"{path}@vector": vector, f"{path}@transformation_type": "rotation"}


@pytest.mark.parametrize(
    ("stated", "axes", "suspect"),
    [
        ({"instrument/detector/x_flipped": True, "instrument/detector/y_flipped": False}, [2], False),
        ({"instrument/detector/x_flipped": "False", "instrument/detector/y_flipped": [1]}, [1], False),
        (turn("z", 180) | turn("y", 0), [2], False),
        (turn("z", 0) | turn("y", 180), [1], False),
        (turn("x", 0) | turn("y", 180) | {"@NeXus_Coordinate_System": "McStas"}, [2], False),
        (turn("z", -180) | {"@NeXus_Coordinate_System": "McStas"}, [1, 2], False),
        (turn("y", 180) | {"@version": 1.4}, [1], False),
        (turn("y", 180), [2], True),
        (turn("z", 90), [], True),
    ],
)
def test_a_flipped_detector(write, stated, axes, suspect):
    stored = np.flip(FRAMES, axes)
    scan = load(write(nxtomo(stored, [1, 0, 0, 0], stated)), dark=stored[1])
    np.testing.assert_array_equal(scan.read(slice(1, 3)), FRAMES[1:, 1:3].transpose(1, 0, 2))
    np.testing.assert_array_equal([scan.read_flat(), scan.read_dark()], FRAMES[:2])
    assert any(isinstance(guess, Suspect) for guess in scan.guesses) == suspect


def test_an_external_raw_file(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", FRAMES.shape, "u2", external=[("a.raw", 8, h5py.h5f.UNLIMITED)])
    with pytest.raises(InputError, match=r"a\.raw, which is missing"):
        load(tmp_path / "scan.h5")
    (tmp_path / "a.raw").write_bytes(bytes(8) + FRAMES.tobytes())
    scan = load(tmp_path / "scan.h5")
    np.testing.assert_array_equal(scan.read(), FRAMES.transpose(1, 0, 2))
    (tmp_path / "a.raw").write_bytes(FRAMES.tobytes())
    for use in (scan.read, lambda: load(tmp_path / "scan.h5")):
        with pytest.raises(InputError, match=r"a\.raw, which is truncated"):
            use()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([(np.s_[:2], 2, np.s_[:]), (np.s_[1:3], 2, np.s_[:])], "cover only 75%"),
        ([(np.s_[:], 4, np.s_[:])], "takes more"),
        ([(np.s_[:2], 2, np.s_[:]), (np.s_[2:], 4, np.s_[1:3])], "takes more"),
        ([(np.s_[::2], 2, np.s_[:]), (np.s_[1::2], 2, np.s_[:2])], None),
        ([(np.s_[2:], 2, np.s_[:]), (np.s_[:2, :, [0, 1, 3]], 2, np.s_[..., :3])], "cover only 75%"),
        ([(np.s_[2:], 2, np.s_[:]), *((np.s_[:2, :, at], 2, np.s_[..., :3]) for at in ([0, 1, 3], [2, 4, 5]))], None),
    ],
)
def test_a_virtual_data_set_must_be_whole(write, tmp_path, parts, message):
    write({"x": FRAMES[:2]}, "part.h5")
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for place, claimed, taken in parts:
        layout[place] = h5py.VirtualSource("part.h5", "x", (claimed, 3, 6))[taken]
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    if message is None:
        assert load(tmp_path / "scan.h5").shape == (3, 4, 6)
        return
    with pytest.raises(InputError, match=message):
        load(tmp_path / "scan.h5")


def test_a_virtual_data_set_that_grows_with_its_source(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        source = h5py.VirtualSource(file.create_dataset("x", data=FRAMES, maxshape=(None, 3, 6)))
        layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype, maxshape=(None, 3, 6))
        layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
        file.create_virtual_dataset("exchange/data", layout)
    np.testing.assert_array_equal(load(tmp_path / "scan.h5").read(), FRAMES.transpose(1, 0, 2))


def translated(write, name, positions, unit="mm", pixel=10.0):
    """Return a scan of 40 views, whose two flats were taken with the sample moved out by 9 units."""
    stated = {f"sample/{name}": np.r_[9, positions, 9], f"sample/{name}@units": unit}
    if pixel:
        stated |= {"instrument/detector/x_pixel_size": pixel, "instrument/detector/x_pixel_size@units": "um"}
    return write(nxtomo(np.ones((42, 2, 64)), np.r_[1, 0 * ONES, 1], stated))


@pytest.mark.parametrize("name", ["x_translation", "y_translation", "z_translation"])
@pytest.mark.parametrize(("travel", "unit", "pixel"), [(0.05, "mm", 10.0), (-1e-4, "m", 10.0), (2, "", None)])
def test_a_sample_that_travels_is_refused(write, name, travel, unit, pixel):
    with pytest.raises(InputError, match=f"helical.*{name}"):
        tr.prepare(translated(write, name, np.linspace(1, 1 + travel, 40), unit, pixel))


@pytest.mark.parametrize(
    ("positions", "suspect"),
    [
        (3 * ONES, False),
        (3 + 1e-3 * FLUX, False),
        (np.r_[9, 3 * ONES[1:]], False),
        (np.nan * ONES, False),
        (np.linspace(0, 0.002, 40), False),
        (0.03 * (np.arange(40) % 3), True),
    ],
    ids=["constant", "encoder noise", "stray reading", "not logged", "slight drift", "jitter"],
)
def test_a_sample_that_stays_is_read(write, positions, suspect):
    scan = load(translated(write, "y_translation", positions))
    assert any(isinstance(guess, Suspect) for guess in scan.guesses) == suspect


def test_a_helical_data_exchange_scan_is_refused(write):
    assert load(write({"exchange/data": FRAMES, "process/acquisition/scan_type": [b"Single"]})).shape == (3, 4, 6)
    with pytest.raises(InputError, match="helical"):
        load(write({"exchange/data": FRAMES, "process/acquisition/scan_type": [b"Helical"]}))
