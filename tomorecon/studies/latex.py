"""The tables of a comparison and of a study, for a paper."""

from collections.abc import Sequence
from pathlib import Path

from tomorecon._version import __version__
from tomorecon.formats.writers.latex import escaped, write_tabular
from tomorecon.studies.columns import tabulate
from tomorecon.studies.seeds import CONFIDENCE, WINNER
from tomorecon.studies.study_file import Study
from tomorecon.studies.study_tables import Row, grouped, title_of
from tomorecon.studies.variants import telling_words

_MOST_PROBLEMS_ACROSS = 5
_HEADINGS = {"ssim": "SSIM", "best_error": "best error", "success_rate": "success", "judged_on": "judged on"}
_LEFT_OUT = ("label", "best_within", "auto_iteration", "seconds")  # of a comparison's row, so that it fits a page


def write_results(path: Path, plan: Study, ranked: Sequence[Row]) -> None:
    """Write a comparison's ranking."""
    headings, cells, numeric = tabulate([{name: row[name] for name in row if name not in _LEFT_OUT} for row in ranked])
    lines = [
        [_number(cell) if is_number else escaped(cell) for cell, is_number in zip(line, numeric, strict=True)]
        for line in cells
    ]
    notes = [_source(plan), f"The {plan.error_name} of each run's best iterate, and the iteration at which it came."]
    write_tabular(path, list(map(escaped, headings)), lines, numeric, notes)


def write_summary(path: Path, plan: Study, summary: Sequence[Row]) -> None:
    """Write a study's means, with a line for each method. A few problems stand side by side, and more in blocks."""
    problems = grouped(summary, plan.swept)
    words = telling_words(plan.variants)
    options = list(dict.fromkeys(name for each in words.values() for name in list(each)[1:]))
    cells = {variant.label: variant.cells for variant in plan.variants}

    def method_cells(label: str) -> list[str]:
        first = next(iter(words[label].values()))
        return [escaped(first), *(_setting(cells[label].get(name)) for name in options)]

    method_headings = ["method", *options]
    if 1 < len(problems) <= _MOST_PROBLEMS_ACROSS:
        titles = [title_of(plan, key) for key in problems]
        headings = [*method_headings, *titles]
        by_label = grouped(summary, ["label"])
        lines = [[*method_cells(label), *(_mean(plan, line) for line in group)] for (label,), group in by_label.items()]
        count = len(titles)
    else:
        extras = [f"{name}_mean" for name in ("ssim", *plan.metrics) if f"{name}_mean" in summary[0]]
        extras += [name for name in ("success_rate", "judged_on") if name in summary[0]]
        measures = [plan.measure, *(name.removesuffix("_mean") for name in extras)]
        headings = [*plan.swept, *method_headings, *(_HEADINGS.get(name, name) for name in measures)]
        lines = [
            [
                *(_setting(line[name]) for name in plan.swept),
                *method_cells(line["label"]),
                _mean(plan, line),
                *("" if line[name] is None else _number(f"{line[name]:.3g}") for name in extras),
            ]
            for line in summary
        ]
        count = len(measures)
    numeric = [False] * (len(headings) - count) + [True] * count
    write_tabular(path, list(map(escaped, headings)), lines, numeric, _notes(plan, summary))


def _notes(plan: Study, summary: Sequence[Row]) -> list[str]:
    which = "best iterate" if plan.measure == "best_error" else "result"
    notes = [_source(plan), f"The {plan.error_name} of each run's {which}."]
    if any(line[f"{plan.measure}_ci"] is not None for line in summary):
        notes.append(f"Means over the seeds, with their {CONFIDENCE:.0%} confidence intervals.")
        notes.append("Bold marks a method that beats every other by paired differences.")
    if any(line["diverged"] for line in summary):
        notes.append("A dagger marks a mean that leaves out runs that diverged.")
    if len({line.get("judged_on") for line in summary}) > 1:
        notes.append("The held-out data differ between the problems, so compare errors only within each.")
    return notes


def _source(plan: Study) -> str:
    return f"{plan.name}. Made by tomorecon {__version__}."


def _mean(plan: Study, line: Row) -> str:
    mean, half = line[f"{plan.measure}_mean"], line[f"{plan.measure}_ci"]
    if mean is None:
        return "diverged"
    form = ".4f" if mean >= 1e-3 else ".1e"
    text = _digits(format(mean, form))
    if line.get("verdict") == WINNER:
        text = rf"\mathbf{{{text}}}"
    if half is not None:
        text += rf" \pm {_digits(format(half, form))}"
    return f"${text}$" + (r"\dag" if line["diverged"] else "")


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return _number(f"{value:g}")
    return "" if value is None else escaped(str(value))


def _number(text: str) -> str:
    return f"${_digits(text)}$" if text else ""


def _digits(text: str) -> str:
    """Return a number that Python has written, in the notation of mathematics."""
    if not text.lstrip("-")[:1].isdigit():
        return text.replace("inf", r"\infty") if "inf" in text else rf"\mathrm{{{text}}}"
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else text
