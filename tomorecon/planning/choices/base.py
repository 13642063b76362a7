"""How the choices for a whole job are made: once, from a sample of the data, each in the light of those before it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from tomorecon.arrays import Array
from tomorecon.formats.scan import Guess
from tomorecon.planning.solver import Solver
from tomorecon.settings.findings import Finding


class Sample(NamedTuple):
    """A few sinograms that stand for a whole job."""

    values: Array
    bad: Array
    work: float  # voxels times views, for the whole scan
    selected: float = 1.0  # the share of it that is asked for


class Choice(NamedTuple):
    """Arguments for all slices, their lines in the summary, and what was found wrong."""

    shared: dict[str, Any]
    guesses: Sequence[Guess] = ()
    findings: Sequence[Finding] = ()


Chooser = Callable[[Any, Sample], Choice | None]


def settled(make: Callable[[dict[str, Any]], Solver], sample: Sample, choosers: Iterable[Chooser]) -> Choice:
    """Return all choices. Each is made with the solver that `make` gives for those before it."""
    total, solver = Choice({}), make({})
    for choose in choosers:
        if choice := choose(solver, sample):
            notes = (*total.guesses, *choice.guesses), (*total.findings, *choice.findings)
            total = Choice(total.shared | choice.shared, *notes)
            solver = make(total.shared)
    return total
