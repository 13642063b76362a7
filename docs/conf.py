"""The site's settings, for `make docs`.

The pages hold no Sphinx markup, so that they read well on a git host. What only the site has is added here: the
sidebar, from the links in index.md; the commands' flags, from the Typer app; and the docstrings.
"""

import inspect
import re

import typer

import tomorecon as tr
from tomorecon.cli.commands import app as commands
from tomorecon.workflows.prepared import Prepared

project = "tomorecon"
release = tr.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
myst_enable_extensions = ["deflist"]
default_role = "code"
smartquotes = False  # they would turn the two hyphens of a flag into a dash
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
suppress_warnings = ["ref.python"]  # a shape such as (n_angles, n_rays) in a type is not meant as a link
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"tomorecon {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def sidebar(index: str) -> str:
    """List each page under the last section of the index that links to it."""
    text, seen = "", set()
    for section in reversed(index.split("\n## ")[1:]):
        pages = [page for page in dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", section)) if page not in seen]
        seen.update(pages)
        if pages:
            lines = ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", *pages, "```"]
            text = "\n" + "\n".join(lines) + "\n" + text
    return text


def flags(_: str) -> str:
    """Give each command a section, with the words of its --help."""
    group, parts = typer.main.get_command(commands), []
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"tomorecon {name}")
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        parts += [f"## tomorecon {name}", command.help, f"```text\n{usage}\n```"]
        for record in filter(None, (parameter.get_help_record(context) for parameter in command.params)):
            text = re.sub(r"(?<![\w-])--[a-z-]+", r"`\g<0>`", re.sub(r"[\[\]<>*]", r"\\\g<0>", record[1]))
            parts.append(f"`{record[0]}`\n: {text}")
    return "\n\n".join(["", *parts])


def docstrings(_: str) -> str:
    """Document every public name, and the class that `prepare` returns."""
    lines = ["", "## Every name", "", "```{eval-rst}"]
    paths = {f"tomorecon.{name}": getattr(tr, name) for name in tr.__all__ if not name.startswith("_")}
    paths[f"{Prepared.__module__}.Prepared"] = Prepared
    for path, thing in sorted(paths.items(), key=lambda item: item[1].__name__.lower()):
        if not inspect.isclass(thing):
            lines += [f".. autofunction:: {path}", ""]
            continue
        foreign = [base.__name__ for base in thing.__mro__ if not base.__module__.startswith("tomorecon")]
        lines += [f".. autoclass:: {path}", "   :members:", f"   :inherited-members: {', '.join(foreign)}", ""]
    return "\n".join([*lines, "```"])


def complete(_: object, page: str, source: list[str]) -> None:
    if addition := {"index": sidebar, "reference/commands": flags, "reference/api": docstrings}.get(page):
        source[0] += addition(source[0])


def setup(app) -> None:
    app.connect("source-read", complete)
