"""Write tomorecon/settings/keywords.py, from which type checkers and editors learn the workflows' options."""

import re
import textwrap
from pathlib import Path

import tomorecon as tr

TARGET = Path(__file__).parents[2] / "tomorecon" / "settings" / "keywords.py"
HEAD = '''"""The workflows' options, for type checkers. scripts/maintenance/write_keywords.py writes this file."""

from collections.abc import Sequence
from typing import Any, TypedDict
'''


def source() -> str:
    """Return a TypedDict for each workflow, from the options that its docstring lists. Each is written once."""
    users: dict[str, tuple[str, ...]] = {}
    workflows = (tr.reconstruct, tr.prepare, tr.simulate, tr.compare, tr.study)
    for workflow in workflows:
        own = workflow.__code__.co_varnames[: workflow.__code__.co_argcount + workflow.__code__.co_kwonlyargcount]
        for name, kind, help in re.findall(r"^(\w+) : (.+)\n((?:    .+\n)+)", workflow.__doc__, re.MULTILINE):
            if name not in own:
                lines = textwrap.fill(f'"""{" ".join(help.split())}"""', 116).replace("\n", "\n    ")
                lines = lines.removesuffix('"""') + '\n    """' if "\n" in lines else lines
                entry = f"    {name}: {kind if kind == 'Any' else f'{kind} | None'}\n    {lines}\n"
                users[entry] = (*users.get(entry, ()), workflow.__name__.title())
    text, shared = HEAD, [group for group in dict.fromkeys(users.values()) if len(group) > 1]
    for group in [*shared, *((workflow.__name__.title(),) for workflow in workflows)]:
        name = f"{group[0]}Keywords" if len(group) == 1 else f"_Shared{shared.index(group)}"
        bases = [f"_Shared{index}" for index, other in enumerate(shared) if len(group) == 1 and group[0] in other]
        body = "".join(entry for entry in users if users[entry] == group) or "    pass\n"
        text += f"\n\nclass {name}({', '.join(bases or ['TypedDict'])}, total=False):\n{body}"
    return text


if __name__ == "__main__":
    TARGET.write_text(source(), encoding="utf-8")
