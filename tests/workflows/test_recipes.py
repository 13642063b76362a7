import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.workflows.recipes import read_recipe, recipe_text, with_recipe

TEXT = '# Für die Proben\nmethod = "fbp"\nremove-stripes = true\nray_spacing = "6.5 µm"\nwindow = [0, 1.5]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_recipe_as_people_save_it(tmp_path, encoding, line_end):
    (tmp_path / "r.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    expected = {"method": "fbp", "remove_stripes": True, "ray_spacing": "6.5 µm", "window": [0, 1.5]}
    assert read_recipe(tmp_path / "r.toml") == expected


@given(
    st.text(st.characters(exclude_categories=["C"], exclude_characters="\u00a0")),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_a_saved_recipe_reads_back(tmp_path, dataset, center):
    options = {"dataset": dataset, "center": center, "nonneg": True}
    (tmp_path / "r.toml").write_text(recipe_text(options | {"overwrite": True}), encoding="utf-8")
    assert read_recipe(tmp_path / "r.toml") == options


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('filtre = "hann"', r"r\.toml: Unknown option 'filtre'. Did you mean 'filter'"),
        ("", "is empty"),
        ("bin = 0", r"r\.toml: bin must be"),
        ("method = fbp", "not valid TOML"),
        ("[reconstruct]\nbin = 2", "is a table"),
        ("overwrite = true", "Take overwrite out"),
        ('{"format_version": 4, "kind": "scan"}', "that of a scan"),
    ],
)
def test_bad_recipes(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(tr.InputError, match=message):
        read_recipe(tmp_path / "r.toml")


def test_options_override_it_and_its_files_lie_beside_it(tmp_path):
    (tmp_path / "angles.txt").touch()
    (tmp_path / "r.toml").write_text('method = "fbp"\nfilter = "hann"\nbin = 2\nangles = "angles.txt"')
    options = with_recipe({"recipe": tmp_path / "r.toml", "method": "cgls", "bin": 4, "filter": None})
    assert options == {"method": "cgls", "bin": 4, "angles": str(tmp_path / "angles.txt")}


@pytest.mark.parametrize("asked", [{"nonneg": True}, {"method": "tv", "iterations": 5, "ray_spacing": "2.0um"}])
def test_a_record_keeps_only_what_was_asked(tmp_path, asked):
    data = tr.simulate(size=32, views=24, noise=0.02, center=16).sinogram
    first = tr.reconstruct(data, tmp_path / "a.tif", **asked)
    assert read_recipe(tmp_path / "a.tif.json") == read_recipe(tmp_path / "a.tif") == asked
    np.testing.assert_array_equal(tr.reconstruct(data, recipe=first.record).x, first.x)
    in_memory = read_recipe(tr.reconstruct(data, **asked).record)
    assert (
        asked.items() <= in_memory.items()
        and in_memory.get("center", "auto") == in_memory.get("weight", "auto") == "auto"
    )


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("stored/*/result.tif.json")))
def test_the_records_of_earlier_releases(path):
    assert read_recipe(path)["method"] == json.loads(path.read_text())["method"]
