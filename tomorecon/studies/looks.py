"""How the curves of a figure are told apart: by marker and dash, so that colour is never needed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.lines import Line2D

from tomorecon.formats.writers.paper import COLOURS, DASHES, MARKERS

Name = tuple[str, str]  # of a curve: its method, and the settings that set it apart
Look = dict[str, Any]


def name_of_curve(words: Mapping[str, str], without: Sequence[str | None] = ()) -> Name:
    """Return the name of a variant's curve, without the words for some options."""
    method, *settings = (word for at, (option, word) in enumerate(words.items()) if at == 0 or option not in without)
    return method, ", ".join(settings)


def too_many(names: Sequence[Name]) -> bool:
    """Say whether these curves cannot all get a look of their own."""
    return _shared_settings(names) is None and len(names) > len(MARKERS)


def looks_of(names: Sequence[Name]) -> tuple[dict[Name, Look], list[tuple[Line2D, str]]]:
    """Return the look of each curve, and the entries of the legend.

    Where several methods run with the same few settings, a marker stands for a method and a dash for a setting.
    """
    settings = _shared_settings(names)
    if settings is None:
        looks = {name: _marked(at) | {"linestyle": DASHES[at % len(DASHES)]} for at, name in enumerate(names)}
        return looks, [(Line2D([], [], **look), _text(name)) for name, look in looks.items()]
    counts = Counter(method for method, _ in names)
    looks, legend = {}, []
    for at, (method, count) in enumerate(counts.items()):
        for name in (name for name in names if name[0] == method):
            dash = settings.index(name[1]) if count > 1 else len(settings)
            looks[name] = _marked(at) | {"linestyle": DASHES[dash]}
        if count > 1:
            legend.append((Line2D([], [], linestyle="none", **_marked(at)), method))
        else:
            legend.append((Line2D([], [], **looks[name]), _text(name)))
    legend += [
        (Line2D([], [], color="black", linestyle=dash), text or "as it is")
        for text, dash in zip(settings, DASHES, strict=False)
    ]
    return looks, legend


def _shared_settings(names: Sequence[Name]) -> list[str] | None:
    """Return the settings for which dashes can stand, if that makes the legend shorter."""
    counts = Counter(method for method, _ in names)
    settings = list(dict.fromkeys(setting for method, setting in names if counts[method] > 1))
    dashes = len(settings) + (1 in counts.values())
    fits = dashes <= len(DASHES) and len(counts) <= len(MARKERS)
    return settings if fits and settings and len(counts) + len(settings) <= len(names) else None


def _marked(index: int) -> Look:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "markerfacecolor": "white"}


def _text(name: Name) -> str:
    return ", ".join(filter(None, name))
