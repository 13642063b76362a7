"""What every iterative solver returns."""

from dataclasses import dataclass, field
from typing import Any

from tomorecon.arrays import Array


@dataclass(frozen=True, eq=False)
class History:
    """Values after each iteration. Entry ``k - 1`` belongs to iteration k.

    Each has shape (iterations,), or (iterations, slices) for a stack, with NaN once a slice has stopped.

    Attributes
    ----------
    residual : ndarray
        ``‖b - A x‖ / ‖b‖``, with the ray weights in both norms.
    error : ndarray or None
        ``‖x - reference‖ / ‖reference‖``, if a reference was given.
    relaxation : ndarray or None
        The step length, for methods that have one.
    objective : ndarray or None
        What the method minimises, for methods with a prior or a likelihood.
    optimality : ndarray or None
        A relative measure of the distance from that minimum, for methods that stop on it.
    """

    residual: Array
    error: Array | None = None
    relaxation: Array | None = None
    objective: Array | None = None
    optimality: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A reconstruction, and how it came about.

    Attributes
    ----------
    x : ndarray
        The image, volume or vector.
    iterations : int
        The iteration that gave `x`. For a stack, the largest of `slice_iterations`.
    stop_reason : str
        ``"iterations"`` (the cap), ``"converged"``, a stopping rule's name, ``"callback"``, ``"direct"``
        (FBP) or ``"diverged"``. For a stack: ``"diverged"`` if any slice did, or else the commonest reason.
    history : History
    slice_iterations, slice_stop_reasons : tuple
        The same for each slice.
    parameters : dict
        What the solver chose for itself, such as ``"weight"``: a number, or one for each slice of a stack.
    record : dict
        From `reconstruct` only: the settings, the guesses and the outcome, as stored with the output.
    """

    x: Array = field(repr=False)
    iterations: int
    stop_reason: str
    history: History = field(repr=False)
    slice_iterations: tuple[int, ...] = field(repr=False)
    slice_stop_reasons: tuple[str, ...] = field(repr=False)
    parameters: dict[str, float | Array] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict, repr=False)


def overall_reason(reasons: tuple[str, ...]) -> str:
    """Return the one reason that describes a stack."""
    return "diverged" if "diverged" in reasons else max(sorted(set(reasons)), key=reasons.count)
