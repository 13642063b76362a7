"""Write tomorecon/settings/keywords.py, from which type checkers and editors learn the workflows' options."""

import re
import textwrap
from pathlib import Path

import tomorecon as tr

TARGET = Path(__file__).parents[1] / "tomorecon" / "settings" / "keywords.py"
HEAD = '''"""The workflows' options, for type checkers. scripts/write_keywords.py makes this from `options.py`."""

from collections.abc import Sequence
from typing import Any, TypedDict
'''


def source() -> str:
    """Return a TypedDict for each workflow, from the options that its docstring lists."""
    text = HEAD
    for workflow in (tr.reconstruct, tr.prepare, tr.simulate, tr.compare, tr.study):
        text += f"\n\nclass {workflow.__name__.title()}Keywords(TypedDict, total=False):\n"
        own = workflow.__code__.co_varnames[: workflow.__code__.co_argcount + workflow.__code__.co_kwonlyargcount]
        for name, kind, help in re.findall(r"^(\w+) : (.+)\n((?:    .+\n)+)", workflow.__doc__, re.MULTILINE):
            if name not in own:
                lines = textwrap.fill(f'"""{" ".join(help.split())}"""', 116).replace("\n", "\n    ")
                lines = lines.removesuffix('"""') + '\n    """' if "\n" in lines else lines
                text += f"    {name}: {kind if kind == 'Any' else f'{kind} | None'}\n    {lines}\n"
    return text


if __name__ == "__main__":
    TARGET.write_text(source(), encoding="utf-8")
