"""A correction: a step that is estimated from the survey, and that owns its stored state."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from tomorecon.corrections.steps import Step
from tomorecon.corrections.survey import Survey
from tomorecon.reporting.decisions import python_values


@dataclass(frozen=True)
class Correction(Step):
    """A `Step` whose fields hold all that was decided. They must be JSON-serialisable.

    An unfinished run stores the fields under the correction's `name`, which must be unique. Their defaults must do
    nothing, so that a run which was begun before a field existed is unaffected by it.
    """

    name: ClassVar[str]

    @classmethod
    def estimate(cls, survey: Survey) -> Self:
        """Decide, and tell `survey` what the summary should say."""
        raise NotImplementedError

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """Return the correction with a stored `state`. Entries that are not its fields are ignored."""
        return cls(**{entry.name: state[entry.name] for entry in fields(cls) if entry.name in state})

    def state(self) -> dict[str, Any]:
        """Return what an unfinished run must keep."""
        return python_values({entry.name: getattr(self, entry.name) for entry in fields(self)})

    def describe(self) -> dict[str, Any]:
        """Return its entries in a result's record. Their keys are a promise, and no two corrections may share one."""
        return self.state()
