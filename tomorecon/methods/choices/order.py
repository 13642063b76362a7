"""The choices, in the order in which they are made. Each is made in the light of those before it."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from tomorecon.methods.choices.default_method import choose_method
from tomorecon.methods.choices.materials import choose_materials
from tomorecon.methods.choices.settings import (
    choose_metal,
    choose_model,
    choose_ray_weights,
    choose_start,
    choose_start_cutoff,
    choose_stop,
    choose_strength,
    choose_support,
)
from tomorecon.methods.sample import Sample
from tomorecon.methods.solver import Solver

Choice: TypeAlias = Callable[[Solver, Sample], Solver]

# For a scan. The model comes twice, because the method that is chosen may suit another than the first candidate.
FOR_A_SCAN: tuple[Choice, ...] = (
    choose_model,
    choose_metal,
    choose_support,
    choose_method,
    choose_ray_weights,
    choose_materials,
    choose_model,
    choose_start,
    choose_start_cutoff,
    choose_strength,
    choose_stop,
)

# A simulated problem is solved in one piece, and by the textbook's method unless the default is asked for.
FOR_A_SIMULATION: tuple[Choice, ...] = (
    choose_metal,
    choose_support,
    choose_method,
    choose_ray_weights,
    choose_materials,
    choose_start_cutoff,
)


def make_choices(solver: Solver, sample: Sample, choices: Iterable[Choice]) -> Solver:
    """Return `solver` with each of the `choices` made."""
    for choice in choices:
        solver = choice(solver, sample)
    return solver
