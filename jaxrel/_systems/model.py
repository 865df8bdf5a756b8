"""A system as a file or the catalogue states it."""

import dataclasses
from collections.abc import Callable, Mapping

from jaxrel import problems
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems.diagram import Diagram
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.life import NumberDraws
from jaxrel.problems.systems.lifetimes import Lifetimes
from jaxrel.problems.systems.redundancy import Redundancy

# Each component's unreliability for some draws, or at the means, and with repair or not.
UncertainChances = Callable[[NumberDraws | None, bool], Mapping[str, Floats]]


@dataclasses.dataclass(frozen=True, eq=False)
class SystemModel:
    """A diagram, the state of its components if they have one, and what to allocate if anything.

    Attributes:
        name: Shown in reports.
        diagram: The structure.
        reliability: Of each component as it stands, by name. None if it is yet to be chosen, or
            if there is no mission time.
        unreliability: Likewise, with full precision if that is how it was given.
        problem: What to pass to `allocate`.
        target: The reliability to reach at the least use of ``resource``.
        resource: The one to minimise.
        lifetimes: The curve, the mean time to failure and the availability, if components fail in time.
        time: The end of the mission, at which ``reliability`` holds.
        time_unit: That of its times and rates, if it is known.
        counts_repair: Whether ``reliability`` is the chance of working at that time with repairs and
            tests, as a fault tree's formulas may state it. Otherwise nothing is repaired in it.
    """

    name: str
    diagram: Diagram
    reliability: dict[str, float] | None = None
    unreliability: dict[str, float] | None = None
    problem: Redundancy | Improvement | None = None
    target: float | None = None
    resource: str | None = None
    lifetimes: Lifetimes | None = None
    time: float | None = None
    time_unit: str = ""
    counts_repair: bool = False
    _chances: UncertainChances | None = dataclasses.field(default=None, repr=False)


def uncertain_chances(model: SystemModel) -> UncertainChances | None:
    """None if no number of the model is uncertain."""
    return model._chances


def as_system(model: object) -> SystemModel:
    found = problems.get(model) if isinstance(model, str) else model
    if isinstance(found, Redundancy):
        return SystemModel(found.name, found.diagram, problem=found)
    if isinstance(found, Improvement):
        fails = {name: 1 - value for name, value in found.reliability.items()}
        return SystemModel(found.name, found.diagram, found.reliability, fails, found)
    if not isinstance(found, SystemModel):
        raise InputError(f"{model} is not a system. The catalogue's are rrap/... and vehicle/...")
    return found
