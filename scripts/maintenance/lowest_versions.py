"""Print each dependency at the lowest version that pyproject.toml allows, as constraints for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("cluster", "fits")


def lowest(requirement: str) -> str:
    """Turn ``numpy>=2.0`` into ``numpy==2.0``."""
    found = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    if found is None:
        raise SystemExit(f"{requirement} has no lower bound. Write it as NAME>=VERSION in pyproject.toml.")
    return f"{found[1]}=={found[2]}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    print("\n".join(map(lowest, project["dependencies"] + optional)))
