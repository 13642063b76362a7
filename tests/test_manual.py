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
import typer

import tomorecon as tr
from tomorecon.cli import main
from tomorecon.cli.commands import app

ROOT = Path(__file__).parents[1]
README, CONTRIBUTING = ROOT / "README.md", ROOT / "CONTRIBUTING.md"
PAGES = [README, CONTRIBUTING, *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FENCE = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def links(page):
    """Return the file and the anchor of each link within the project."""
    found = re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", FENCE.sub("", page.read_text("utf-8")))
    return [((page.parent / target if target else page).resolve(), anchor) for target, anchor in found]


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "samples"
    assert main(["samples", "-o", str(folder), "--quiet"]) == 0
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name_of)
def test_examples(page, tmp_path, monkeypatch, request):
    # The README starts in an empty folder, and so does a page that writes the samples itself.
    if page != README and "\ntomorecon samples " not in page.read_text("utf-8"):
        shutil.copytree(request.getfixturevalue("samples"), tmp_path / "samples")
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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    for target, anchor in links(page):
        assert target.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", FENCE.sub("", target.read_text("utf-8")).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], target


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "index.md"
    pages = {page.resolve() for page in PAGES if page not in (README, CONTRIBUTING, index)}
    assert pages <= {target for target, _ in links(index)}


def test_every_kind_of_finding_is_listed():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "tomorecon").rglob("*.py"))
    table = (ROOT / "docs" / "reference" / "judging.md").read_text("utf-8").partition("| `kind` | what")[2]
    listed = re.findall(r"`([\w-]+)`", " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)))
    assert set(listed) == {*re.findall(r'\bFinding\(\s*"([\w-]+)"', source), "other"}


def test_the_code_map_names_every_package_and_no_missing_file():
    text, package = (ROOT / "docs" / "reference" / "code-map.md").read_text("utf-8"), ROOT / "tomorecon"
    assert set(re.findall(r"^\| `(\w+)/`", text, re.MULTILINE)) == {
        path.parent.name for path in package.glob("*/__init__.py")
    }
    for name in re.findall(r"`([\w/]+\.pyi?)`", text):
        assert any(package.rglob(name)) or (ROOT / name).exists(), name


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_flags_exist(page):
    """Commands on the reader's own files cannot be run, but their flags can be checked."""
    commands = typer.main.get_command(app).commands
    for name, rest in re.findall(r"^tomorecon (\w+)(.*)", page.read_text("utf-8").replace("\\\n", ""), re.MULTILINE):
        if name in commands and "--import" not in rest:  # an imported method brings flags of its own
            known = {flag for each in commands[name].params for flag in (*each.opts, *each.secondary_opts)}
            assert set(re.findall(r" (--[a-z-]+)", rest.partition("#")[0])) <= known, rest


@pytest.mark.parametrize("name", ["views", "dose", "limited_angle"])
def test_example_studies(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["study", str(tmp_path)])
    runpy.run_path(str(ROOT / "scripts" / "examples" / f"study_{name}.py"))
    assert (tmp_path / "plot.png").stat().st_size > 10_000
