"""Text with ``key=value`` lines under ``[section]`` lines, as scanners and microscopes write it."""

from collections import defaultdict


def plain_name(name: str) -> str:
    """Return a name without its letter case and padding."""
    return " ".join(name.lower().split())


def parse_sections(text: str) -> dict[str, dict[str, str]]:
    """Return the values by the `plain_name` of their section and key."""
    # configparser would stop at a stray line, and join an indented key to the value before it.
    sections: dict[str, dict[str, str]] = defaultdict(dict)
    keys = sections[""]
    for line in map(str.strip, text.split("\n")):
        if line.startswith("[") and line.endswith("]"):
            keys = sections[plain_name(line[1:-1])]
        elif "=" in line:
            key, value = line.split("=", 1)
            keys[plain_name(key)] = value.strip()
    return dict(sections)
