"""A method is a function ``(A, b, **options)``, with its abilities declared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from tomorecon.geometry.base import Geometry

# What the workflows can give a function, beside its options. They mean what they mean in `sirt`.
SOLVER_KEYWORDS = frozenset({"constraint", "x0", "ray_weights", "callback"})

# These options wrap a method, so its function need not know of them.
_WRAPPING_OPTIONS = frozenset({"method", "model", "metal", "support", "denoise"})

# At these values an option asks for nothing, and so suits every method.
_NEUTRAL_VALUES = {
    "momentum": False,
    "stop": "none",
    "grazing": 0,
    "start": "zero",
    "ray_weights": "none",
    "huber": 0,
    "damping": 0,
    "subsets": 1,
}


class Ending(Enum):
    """How a method's run ends."""

    DIRECT = "It does not iterate."
    EARLY_STOP = "It would go on to fit the noise, so a stopping rule ends it. It takes `iterations` and `stop`."
    CONVERGENCE = "It has a prior, and runs until it converges."
    OWN = "It is the user's function, and ends by itself."


@dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """A function ``(A, b, **options)``, and all that the workflows need to know of it.

    A is a `Projector`, and b holds line integrals. An iterative method returns a `Result`, and a direct one the image.
    """

    name: str
    function: Callable[..., Any]
    ending: Ending
    options: Mapping[str, Any]  # those that it takes, each with its default in the workflows, or None
    keywords: frozenset[str] = SOLVER_KEYWORDS  # which of the four its function accepts
    defaults_for: Callable[[Geometry], dict[str, Any]] | None = None  # defaults that depend on the geometry
    takes_stacks: bool = True  # if not, it is called for one slice at a time
    takes_shape: bool = False  # whether its function needs the image's `shape` when A is a plain matrix

    # Its needs.
    copies: int  # of a slab's images and sinograms, in float32, at the peak of a solve
    scratch: int = 0  # more copies of one slice, for each thread
    subsets: int = 0  # the ordered subsets that it uses if none are asked for. Each costs an image for each slice
    halo: int = 0  # the slices that it needs on each side of a slab
    cone_refusal: str = ""  # why it cannot serve coupled slices, if it cannot
    clips_data: bool = False  # whether it sets negative line integrals to zero

    # What may be chosen for it.
    is_sirt: bool = False  # whether it takes relaxation rules by name, and starts best from a smoothed FBP
    suits_fourier: bool = False  # whether the Fourier model serves it as well as the linear one
    gains_from_start: bool = False  # whether it converges sooner from FBP, and to no worse an image
    strength: str = ""  # the option that sets its prior's strength, which it chooses from each slice if not given
    strength_parameter: str = ""  # the name of that strength in `Result.parameters`
    fills_gaps: bool = False  # whether its prior fills in well what rays without weight leave open
    discrete_form: str = ""  # the method that it becomes with --materials

    def __post_init__(self) -> None:
        if self.ending in (Ending.EARLY_STOP, Ending.CONVERGENCE) and not {"iterations", "stop"} <= self.options.keys():
            raise TypeError(f"The method {self.name} iterates, so its options must include iterations and stop.")

    @property
    def is_direct(self) -> bool:
        return self.ending is Ending.DIRECT

    @property
    def is_discrete(self) -> bool:
        """Whether it needs the attenuations of the object's materials."""
        return self.discrete_form == self.name

    def takes(self, option: str) -> bool:
        """Say whether it can honour an option of `reconstruct`."""
        if option in _WRAPPING_OPTIONS or option in self.options:
            return True
        if option in ("nonneg", "box", "constraint"):
            return "constraint" in self.keywords
        if option == "ray_weights":
            return "ray_weights" in self.keywords
        if option == "start":
            return not self.is_direct
        return option == "materials" and bool(self.discrete_form)

    def suits(self, option: str, value: Any) -> bool:
        """Say whether it can honour an option, or the option has a `value` that asks for nothing."""
        if self.takes(option):
            return True
        return option in _NEUTRAL_VALUES and isinstance(value, str | int | float) and value == _NEUTRAL_VALUES[option]
