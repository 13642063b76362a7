"""What every iterative solver returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tomorecon.arrays import Array
from tomorecon.plotting import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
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

    Examples
    --------
    >>> import tomorecon as tr
    >>> problem = tr.simulate(size=32, views=24)
    >>> result = tr.sirt(problem.geometry, problem.sinogram, iterations=20)
    >>> result.x.shape, result.iterations, result.stop_reason
    ((32, 32), 20, 'iterations')
    """

    x: Array = field(repr=False)
    iterations: int
    stop_reason: str
    history: History = field(repr=False)
    slice_iterations: tuple[int, ...] = field(repr=False)
    slice_stop_reasons: tuple[str, ...] = field(repr=False)
    parameters: dict[str, float | Array] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict, repr=False)
    _pixel_size: float | None = None

    def __repr__(self) -> str:
        kind = ("vector", "image", "volume")[min(self.x.ndim, 3) - 1]
        return f"Result({drawing.sizes(self.x.shape)} {kind}, {self._ending()})"

    def plot(self) -> "Figure":
        """Draw the image, or three planes through the middle of a volume, with the residual of each iteration.

        A vector is drawn as an image if its length is a square.

        Returns
        -------
        matplotlib.figure.Figure
        """
        record, history = self.record, self.history

        def curves(panel: Any) -> None:
            for name, values in {"residual": history.residual, "error": history.error}.items():
                if values is not None:
                    typical = np.ma.median(np.ma.masked_invalid(values.reshape(len(values), -1)), axis=1)
                    panel.plot(np.arange(1, len(values) + 1), typical, label=f"relative {name}")
            panel.set(xlabel="iteration", yscale="log" if (history.residual > 0).any() else "linear")
            panel.locator_params(axis="x", integer=True)
            panel.legend(frameon=False)

        beside = curves if len(history.residual) > 1 and self.x.ndim < 3 else None
        scale = record.get("pixel_size", self._pixel_size), record.get("unit")
        window = record.get("dtype", "float32") != "float32" and record["window"]
        label = "{}, for {:.4g} to {:.4g}".format(record["dtype"], *window) if window else None
        return drawing.image_figure(self.x, *scale, self._ending(), beside, label, record.get("voxel_size", [None])[0])

    def _ending(self) -> str:
        words = [self.record["method"]] if "method" in self.record else []
        if self.stop_reason != "direct":
            words += [f"{self.iterations} iteration{'s' * (self.iterations != 1)}", f"stop: {self.stop_reason}"]
        if count := len(self.record.get("warnings", ())):
            words.append(f"{count} warning{'s' * (count > 1)}")
        return ", ".join(words) or "direct"


def overall_reason(reasons: tuple[str, ...]) -> str:
    """Return the one reason that describes a stack."""
    return "diverged" if "diverged" in reasons else max(sorted(set(reasons)), key=reasons.count)
