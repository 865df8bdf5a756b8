"""The records and key names that the readers of a system's components share.

In a redundancy problem, several alternative parts may fill one component of the diagram. That
component is then their *stage*.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from jaxrel._files.tables.lexicon import MappedColumn
from jaxrel.kernels.checks import InputError

PROBABILITIES = ("reliability", "unreliability")
RELIABILITY_RANGE = ("r_min", "r_max")
# The keys that say how a component fails in time, and then all the keys of a `Life`.
RATES = ("failure_rate", "fit", "mtbf", "shape", "scale")
LIFE_KEYS = (*RATES, "time", "mttr", "quantity")
# Files may already use these names for other numbers. So they are part of a life only if no formula
# reads them, and a table's column is one of them only if the model maps it.
TEST_KEYS = ("test_interval", "first_test", "on_demand")


@dataclasses.dataclass(frozen=True)
class Component:
    """A component as a file states it.

    Attributes:
        place: Its key or its row, for messages.
        numbers: All its numbers, by key.
        stage: The component of the diagram for which it is an alternative, if it is one.
        life: Those of its numbers that make its `Life`.
    """

    place: str
    numbers: dict[str, float]
    stage: str = ""
    life: dict[str, float] = dataclasses.field(default_factory=dict)

    def __getitem__(self, key: str) -> float:
        if key not in self.numbers:
            raise InputError(f"{self.place}: no {key} is given")
        return self.numbers[key]


class ComponentRequest(NamedTuple):
    """What a model asks of its components."""

    names: Sequence[str]
    keys: Collection[str]  # the numbers to read. One that a formula reads is never part of a life.
    has_stages: bool  # whether a name may have alternatives, as in a redundancy problem
    has_range: bool  # whether it gives a range of reliabilities to parts that have none
    mapped: Mapping[str, MappedColumn]
    time_unit: str


def part_names(request: ComponentRequest, stages: Mapping[str, str]) -> list[str]:
    """The names, each with its alternatives in its place if it is not a part itself."""
    within: dict[str, list[str]] = {}
    for part, stage in stages.items():
        within.setdefault(stage, []).append(part)
    return [
        part
        for name in request.names
        for part in ([name] if name in stages else within.get(name, [name]))
    ]
