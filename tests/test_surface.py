"""The promises: what is public, and which way imports point."""

import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import tomorecon as tr
from tomorecon.cli.commands import app
from tomorecon.methods.table import METHODS
from tomorecon.reporting.guesses import Guess
from tomorecon.solvers.result import History
from tomorecon.solvers.rules.relaxation import RULES
from tomorecon.solvers.rules.stopping import STOP_RULES
from tomorecon.workflows.prepared import Prepared

ROOT = Path(__file__).parents[1]
LAYERS = [
    "napari",
    "cli",
    "studies",
    "workflows",
    "evidence",
    "running",
    "planning",
    "methods",
    "calibration",
    "corrections",
    "specimen",
    "formats",
    "simulation",
    "solvers",
    "projection",
    "geometry",
    "plotting",
    "textfiles",
    "filters",
    "arrays",
    "reporting",
    "usercode",
    "settings",
    "machine",
    "errors",
]


def signature(function):
    # A workflow shows its options as keywords, but they are pinned as its command's flags.
    full = getattr(function, "_written", None) or inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in full.parameters.values() if each.name != "self"]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def surface():
    returned = [History, Guess, Prepared]
    for thing in [getattr(tr, name) for name in tr.__all__ if name != "__version__"] + returned:
        name = thing.__name__
        if not inspect.isclass(thing):
            yield name + signature(thing)
        elif issubclass(thing, BaseException):
            yield f"{name}: {thing.__base__.__name__}"
        else:
            if thing in (tr.Result, tr.Scan, tr.Problem, *returned):  # users read these, and never build them
                yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing) if field.name[0] != "_")
            else:
                yield name + signature(thing)
            own = {
                key: value
                for base in thing.__mro__
                if "tomorecon" in base.__module__
                for key, value in vars(base).items()
            }
            for key in sorted(
                key for key in own if key[0] != "_" and key not in getattr(thing, "__dataclass_fields__", ())
            ):
                yield f"{name}.{key}" + (signature(own[key]) if inspect.isfunction(own[key]) else "")
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"tomorecon {name} {flag}"
            for option in command.params
            for flag in option.opts + option.secondary_opts
            if flag[0] == "-"
        )
    # PyTorch may be absent, so its module is read and not imported.
    for node in ast.parse((ROOT / "tomorecon" / "torch.py").read_text("utf-8")).body:
        if isinstance(node, ast.ClassDef) and node.name[0] != "_":
            for method in (each for each in node.body if isinstance(each, ast.FunctionDef)):
                if method.name == "__init__" or not method.name.startswith(("_", "extra_repr")):
                    arguments = re.sub(r"^self(, )?|: [\w.]+", "", ast.unparse(method.args))
                    name = f"torch.{node.name}.{method.name}".removesuffix(".__init__")
                    yield name if method.decorator_list else f"{name}({arguments})"
    for option, table in {"method": METHODS, "relaxation": RULES, "stop": STOP_RULES}.items():
        yield from (f"{option}={name}" for name in table)


def test_the_public_surface_is_pinned():
    today, pinned = set(surface()), set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
    assert today <= pinned
    for line in pinned - today:  # a released signature may only have gained arguments with defaults, at its end
        assert any(re.fullmatch(re.escape(line.removesuffix(")")) + r", \w+=.*\)", each) for each in today), line


def imports(path):
    tree = ast.parse(path.read_text("utf-8"))
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_form_no_cycle():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "tomorecon").rglob("*.py")
    }
    del files["tomorecon.__main__"], files["tomorecon"]
    graph = {
        name: {used for used in imports(path) if used in files and not f"{name}.".startswith(f"{used}.")}
        for name, path in files.items()
    }
    graphlib.TopologicalSorter(graph).prepare()

    def depth(module):
        layer = module.split(".")[1]
        return -1 if layer == "torch" else LAYERS.index(layer) if layer in LAYERS else len(LAYERS)

    assert [(user, used) for user in graph for used in graph[user] if depth(used) < depth(user)] == []
    assert [user for user in graph if ".solvers." in user and "tomorecon.geometry" in str(graph[user])] == []
    assert {path.parent.name for path in ROOT.glob("tomorecon/*/__init__.py")} == set(LAYERS)


def test_only_a_module_that_defines_a_private_name_uses_it():
    for path in (ROOT / "tomorecon").rglob("*.py"):
        source = path.read_text("utf-8")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr) and ast.unparse(node.value) != "self":
                own = re.search(rf"(def |self\.|^    ){node.attr}\b", source, re.MULTILINE)
                assert own or node.attr in ("_replace", "_asdict", "_fields", "_cache", "_getframe"), (
                    f"{path}: {node.attr}"
                )  # a tuple's and Numba's


def test_scripts_use_the_public_api_alone():
    used = {
        name for path in (ROOT / "scripts").rglob("*.py") for name in imports(path) if name.startswith("tomorecon.")
    }
    assert used <= {"tomorecon.torch", "tomorecon.torch.Projector"}


def test_nothing_but_their_own_modules_imports_the_extras():
    users = {
        path.relative_to(ROOT / "tomorecon").parts[0]
        for path in (ROOT / "tomorecon").rglob("*.py*")
        if path.suffix in (".py", ".pyi")
        and any(re.match(r"(tomorecon\.)?(torch|napari|qtpy)\b", name) for name in imports(path))
    }
    assert users == {"napari", "torch.py"}


@pytest.mark.parametrize("extra", ["torch", "napari"])
def test_a_missing_extra_gives_a_hint(extra):
    code = f"import sys; sys.modules['{extra}'] = None; import tomorecon.{extra}"
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert errors.splitlines()[-1].endswith(f"pip install '.[{extra}]'")
