"""The manual's examples run, its links lead somewhere, and the example studies draw their figures."""

import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import matplotlib
import pytest

import tomorecon as tr
from tomorecon.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            assert tr.study(tomllib.loads(code))
        else:
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                if words[:1] == ["tomorecon"]:
                    assert main(words[1:]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text("utf-8").lower()


@pytest.mark.parametrize("name", ["views", "dose", "limited_angle"])
def test_example_studies(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["study", str(tmp_path)])
    runpy.run_path(str(ROOT / "scripts" / f"study_{name}.py"))
    assert (tmp_path / "plot.png").stat().st_size > 10_000
