import mrcfile
import numpy as np
import pytest

import tomorecon as tr
from tomorecon.formats.stated import stated_tilts
from tomorecon.reporting.guesses import Suspect

LABEL = "    Tilt axis angle = 85.3, binning = 1"


def load(folder, name="a.mrc", labels=(), title=None, rotation=0.0, **options):
    with mrcfile.new(folder / name, np.random.default_rng(0).random((5, 6, 8), np.float32)) as file:
        for label in labels:
            file.add_label(label)
    if title:
        sections = "".join(f"[ZValue = {k}]\nTiltAngle = {10 * k}\nRotationAngle = {rotation}\n" for k in range(5))
        (folder / "a.mrc.mdoc").write_text(f"[T = {title}]\n{sections}")
    return tr.load(folder / name, input_kind="line-integrals", **options)


@pytest.mark.parametrize(("title", "axis"), [(-174.1, (84.1,)), (-5.9, (-5.9,)), (5.9, (-5.9,)), (40, ())])
def test_thermo_fishers_title_is_read_by_its_rotation(tmp_path, title, axis):
    scan = load(tmp_path, title=f"  TiltAxisAngle = {title}  Binning = 1", rotation=84.1)
    assert stated_tilts(scan) == pytest.approx(axis)
    assert any(isinstance(guess, Suspect) for guess in scan.guesses) == (not axis)


def test_a_label_comes_before_the_mdoc(tmp_path):
    assert stated_tilts(load(tmp_path, labels=[LABEL], title="Tilt axis angle = 12")) == pytest.approx((85.3,))


@pytest.mark.parametrize(
    ("name", "turned"), [("a.ali", False), ("a_ali.mrc", False), ("b.mrc", False), ("a_preali.mrc", True)]
)
def test_an_aligned_stack_is_upright(tmp_path, name, turned):
    labels = [LABEL, "NEWSTACK: Images copied, transformed"]
    assert bool(stated_tilts(load(tmp_path, name, labels, title=LABEL))) == turned


def test_exchanged_rows_and_columns_may_mirror(tmp_path):
    assert any("mirrored" in guess.value for guess in load(tmp_path, axes="angle,ray,slice").guesses)
