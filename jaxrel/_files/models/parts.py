"""A part of a system as a file states it, and what a model asks of its parts."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from jaxrel._files.tables.header import Mapped
from jaxrel.kernels.checks import InputError

STATE = ("reliability", "unreliability")
RANGE = ("r_min", "r_max")


@dataclasses.dataclass(frozen=True)
class Component:
    """``life`` holds the numbers that say how it fails in time, and how many it stands for."""

    place: str
    numbers: dict[str, float]
    stage: str = ""
    life: dict[str, float] = dataclasses.field(default_factory=dict)

    def __getitem__(self, key: str) -> float:
        if key not in self.numbers:
            raise InputError(f"{self.place}: no {key} is given")
        return self.numbers[key]


class Wanted(NamedTuple):
    """What a model asks of its components."""

    names: Sequence[str]
    keys: Collection[str]  # its formulas' numbers among them, which keep that meaning
    has_stages: bool  # whether other parts may stand in for a name
    has_range: bool  # whether it offers a reliability to a part that has none
    mapped: Mapping[str, Mapped]
    time_unit: str


def parts_of(wanted: Wanted, stages: Mapping[str, str]) -> list[str]:
    """The names, each with its alternatives in its place if it is not a part itself."""
    within: dict[str, list[str]] = {}
    for part, stage in stages.items():
        within.setdefault(stage, []).append(part)
    return [
        part
        for name in wanted.names
        for part in ([name] if name in stages else within.get(name, [name]))
    ]
