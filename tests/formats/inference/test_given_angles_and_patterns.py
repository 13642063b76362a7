"""Lists of angles that state a unit or lack their angles, and folders that hold several series."""

import re

import numpy as np
import pytest
import tifffile

from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.reporting.guesses import Suspect

DEGREES = np.arange(20) * 18.0


def angles_of(folder, heading, row):
    rows = (row.format(k=k, deg=angle, rad=np.radians(angle)) for k, angle in enumerate(DEGREES))
    (folder / "list.txt").write_text("\n".join([heading, *rows]))
    return load(np.ones((20, 5)), angles=folder / "list.txt").angles_deg


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("# rotation [rad]", "{rad}"),
        ("# the angles of the scan, in radians", "{rad}"),
        ("# unit: rad\ntheta", "{rad}"),
        ("index,angle_rad", "{k},{rad}"),
        ("no;theta\n-;rad", "{k};{rad}"),
        ("", "{rad} rad"),
        ("Tilt angles", "{deg}"),
        ("Tilt angles\nscan 12", "{k} {deg}"),
        ("# converted from radians to degrees", "{deg}"),
        ("# Bio-Rad", "{deg}"),
    ],
)
def test_a_given_list_states_its_unit(tmp_path, heading, row):
    np.testing.assert_allclose(angles_of(tmp_path, heading, row), DEGREES)


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("index,theta", "{k},"),
        ("index,theta", "{k}"),
        ("index\ttheta", "{k}\t"),
        ("theta;frame", ";{k}"),
        ("frame,theta,current", "{k},,{deg}"),
        ("file,frame,theta\n-,-,deg", "p{k}.tif,{k},"),
        ("# frame,theta", "{k},"),
        ("index,theta\n0,n/a", "{k},{deg}"),
    ],
)
def test_an_empty_column_of_angles_is_named(tmp_path, heading, row):
    with pytest.raises(InputError, match="column theta"):
        angles_of(tmp_path, heading, row)


def write_series(folder, names, count):
    for name in names:
        for k in range(count):
            tifffile.imwrite(folder / name.format(k), np.ones((2, 5), "f4"))


@pytest.mark.parametrize(
    "names",
    [
        ("b4_2021_rod_{:03}.tif", "b4_2021_rod_low_{:03}.tif"),
        ("rod_{}.tif", "rod_{}_low.tif"),
        ("rod_{:03}.tif", "rod_2_{:03}.tif"),
        ("rod[1]_{:02}.tif", "rod[1]_x{:02}.tif"),
    ],
)
def test_the_suggested_pattern_opens_one_series(tmp_path, names):
    write_series(tmp_path, names, 12)
    with pytest.raises(InputError, match="several series") as caught:
        load(tmp_path)
    assert load(re.search(r"such as ['\"](.*?)['\"]", str(caught.value))[1]).shape[1] == 12


def test_two_scans_that_differ_only_in_a_number(tmp_path):
    write_series(tmp_path, ["rod_0304_{:03}.tif", "rod_0305_{:03}.tif"], 20)
    assert [guess for guess in load(tmp_path).guesses if isinstance(guess, Suspect) and "rod_0305_000" in guess.value]
