"""Recipes: the options of `reconstruct`, kept in a TOML file or taken from a result's record. They run no code."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tomorecon.errors import InputError
from tomorecon.errors.checks import unknown
from tomorecon.formats.readers.npy import sidecar
from tomorecon.formats.record import check_format_version, parse_record
from tomorecon.methods.table import AUTO, METHODS
from tomorecon.settings.method_options import SolverSettings, TuningOptions
from tomorecon.settings.options import ReconstructSettings
from tomorecon.settings.values import flag, json_safe
from tomorecon.textfiles.decoding import read_text

# What may be replaced, and which computers are called upon, is not for a file to say.
NOT_IN_A_RECIPE = ("overwrite", "resume", "scheduler", "quiet", "recipe")
FILE_OPTIONS = ("flat", "dark", "angles", "vectors", "support")
_ABOUT_THE_OBJECT = ("nonneg", "box", "support", "materials", "metal")  # options that a run never chooses


def with_recipe(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return `options` with those of their recipe filled in. What is given beside the recipe outranks it."""
    given = {name: value for name, value in options.items() if name != "recipe"}
    source = options.get("recipe")
    if source is None:
        return given
    given = {name: value for name, value in given.items() if value is not None}
    recipe = read_recipe(source, is_own_method=callable(given.get("method")))
    method = given.get("method")
    if isinstance(method, str) and method != recipe.get("method", method):
        recipe = {name: value for name, value in recipe.items() if not _tunes_another_method(name, value, method)}
    for name, value in recipe.items():
        if name not in given and isinstance(value, str) and value.startswith("<") and value.endswith(">"):
            raise InputError(f"The recipe's {name} was given in Python, and was not stored. Give {flag(name)} again.")
    return recipe | given


def _tunes_another_method(name: str, value: Any, method: str) -> bool:
    """Say whether an option only tunes the recipe's own method. What is known of the object is never dropped."""
    if name not in (*TuningOptions.declared(), "relaxation", "stop"):
        return False
    return method in METHODS and not METHODS[method].suits(name, value)


def read_recipe(source: Any, is_own_method: bool = False) -> dict[str, Any]:
    """Return the options in a TOML file, a result or its record, or a mapping.

    Only a function of the user's may have options that tomorecon does not know.
    """
    if isinstance(source, Mapping):
        entries, folder, where = dict(source), Path(), "the recipe"
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        entries, folder, where = _read_file(path), path.parent, f"the recipe {path}"
    else:
        raise InputError(f"recipe must be a file, a record or a mapping of options, not {type(source).__name__}.")
    if "format_version" in entries and "kind" in entries:
        entries = _asked_in(entries, where)
    recipe = {str(key).lstrip("-").replace("-", "_"): value for key, value in entries.items()}
    known = [name for name in ReconstructSettings.declared() if name not in NOT_IN_A_RECIPE]
    for name in recipe:
        if name in NOT_IN_A_RECIPE:
            raise InputError(f"Take {name} out of {where}, and give {flag(name)} with the command.")
        if name not in known and not is_own_method:
            raise InputError(f"In {where}: {unknown('option', name, known)}")
    try:
        ReconstructSettings.pick(recipe)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None
    return with_files_in(folder, recipe)


def with_files_in(folder: Path, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return `options` with the files that they name as absolute paths, if those lie in `folder`."""
    found = dict(options)
    for name in FILE_OPTIONS:
        value = options.get(name)
        if isinstance(value, str | os.PathLike) and value not in ("", "auto", "circle"):
            path = folder / value
            if os.path.exists(path) or any(mark in path.name for mark in "*?"):  # noqa: PTH110  (it never raises)
                found[name] = str(path.absolute())
    return found


def recipe_text(options: Mapping[str, Any]) -> str:
    """Return the TOML that `read_recipe` reads as these `options`."""
    kept = {name: value for name, value in options.items() if value is not None and name not in NOT_IN_A_RECIPE}
    lines = [f"{name} = {json.dumps(json_safe(value), ensure_ascii=False)}\n" for name, value in kept.items()]
    return "".join(lines) or "# Every option is at its default.\n"


def _read_file(path: Path) -> dict[str, Any]:
    if path.name and path.suffix.lower() != ".toml" and sidecar(path).is_file():  # the result stands for its record
        path = sidecar(path)
    text = read_text(path).replace("\u00a0", " ")  # which comes with text that is copied from a web page
    if not text.strip():
        raise InputError(f"The recipe {path} is empty. Save it again, or leave out --recipe.")
    if text.lstrip().startswith("{"):
        try:
            entries = json.loads(text)
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}. Copy the record again.") from None
        return parse_record(text, path) if "kind" in entries else entries
    try:
        entries = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, a path with backslashes single ones, "
            "and a number a decimal point."
        ) from None
    for name, value in entries.items():
        if not isinstance(value, str | int | float | list):
            raise InputError(f'In the recipe {path}, {name} is a table or a date. Write lines such as method = "fbp".')
    return entries


def _asked_in(record: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Return the options that the user gave for a result, without anything that was estimated or chosen for it."""
    check_format_version(record, where)
    settings = record.get("settings")
    if record["kind"] != "result" or not isinstance(settings, dict):
        raise InputError(f"The record of a reconstruction is needed, but {where} is that of a {record['kind']}.")
    of_the_method = SolverSettings.declared()
    # A record's settings are the user's own, except for those of the method, which are the ones in force.
    asked = {name: value for name, value in settings.items() if name not in of_the_method}
    chosen = record.get("shared") or {}
    if "identity" in record:
        given = record["identity"]["options"]
        asked |= {name: given[name] for name in of_the_method if name in given}
        for name, value in asked.items():
            if isinstance(value, str) and " with the digest " in value:  # a mask or a function
                asked[name] = settings.get(name)
    elif "method" in chosen:
        asked |= {name: settings.get(name) for name in _ABOUT_THE_OBJECT} | {"method": AUTO}
    else:
        asked |= {name: settings.get(name) for name in of_the_method if name not in chosen}
    defaults = ReconstructSettings.pick({}).values()
    return {name: value for name, value in asked.items() if value not in (None, json_safe(defaults.get(name)))}
