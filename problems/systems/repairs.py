"""The long-run state of parts that one cause fails together, and that are then repaired one by one.

Failures and repairs have constant rates, so this is a Markov chain. Its states need not be listed:
the cause leaves every member failed, so the members are independent once the time since it last
struck is given. That time is exponential, and is integrated out.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.problems.systems.common_causes import with_events
from jaxrel.problems.systems.diagram import Diagram

_MOST_MEMBERS = 6  # a cause with more cannot have an event for each subset of its members
_TIMES = 512  # the nodes of the integral over the time since the cause struck


class RepairableMember(NamedTuple):
    """A member of a common cause. ``rate`` is that of one part's independent failures."""

    rate: float
    mttr: float
    quantity: int


@dataclasses.dataclass(frozen=True)
class RepairedCause:
    """A cause that strikes at a ``rate`` above 0."""

    name: str
    rate: float
    members: Mapping[str, RepairableMember]

    def _ages(self) -> tuple[np.ndarray, np.ndarray]:
        """Times since it struck, and their weights. Over ln t the trapezoidal rule is very accurate."""
        spans = [1 / (own.rate + 1 / own.mttr) for own in self.members.values() if own.mttr]
        shortest = self.rate * min([*spans, 1 / self.rate])
        logs = np.linspace(math.log(max(shortest, 1e-250)) - 36, 4, _TIMES)
        weights = np.exp(logs - np.exp(logs))
        return np.exp(logs) / self.rate, weights / weights.sum()

    def residual_hazards(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The hazard that it still adds to each member at each age, and the weights of the ages."""
        ages, weights = self._ages()
        with np.errstate(divide="ignore", over="ignore"):
            left = {
                name: np.exp(-own.rate * ages - ages / own.mttr)
                for name, own in self.members.items()
            }
            hazards = {
                name: -own.quantity * np.log1p(-left[name]) for name, own in self.members.items()
            }
        return hazards, weights

    def as_events(self) -> dict[tuple[str, ...], float]:
        """The hazards of independent events that have the same effect, by the members that each fails."""
        effects, weights = self.residual_hazards()

        def hazard(names: Iterable[str]) -> float:
            """The hazard that the cause is keeping any of these members down."""
            total = sum((effects[name] for name in names), np.zeros(_TIMES))
            return -math.log1p(-min(weights @ -np.expm1(-total), 1 - 1e-16))

        names = tuple(self.members)
        if len(names) > _MOST_MEMBERS:
            warnings.warn(
                f"the availability is on the safe side: after the common cause {self.name}, its "
                f"{len(names)} members are all taken to be down until the last is repaired",
                UserWarning,
                stacklevel=2,
            )
            return {names: hazard(names)}
        # The events within a set are those that fail no member outside it. Inclusion and exclusion
        # leaves the event of the set itself. Its hazard can be negative if the cause strikes faster
        # than it is repaired, and 0 is then on the safe side.
        whole = hazard(names)
        within = {own: whole - hazard(k for k in names if k not in own) for own in _subsets(names)}
        return {
            own: max(
                sum((-1) ** (len(own) - len(part)) * within[part] for part in _subsets(own)), 0
            )
            for own in within
        }


def _subsets(names: Sequence[str]) -> list[tuple[str, ...]]:
    sizes = range(1, len(names) + 1)
    return [own for size in sizes for own in itertools.combinations(names, size)]


def steady_state(
    diagram: Diagram, hazards: Mapping[str, float | np.ndarray], causes: Sequence[RepairedCause]
) -> tuple[float, float]:
    """The availability and the unavailability. ``hazards`` are of being down for any other reason."""
    all_hazards: dict[str, float | np.ndarray] = dict(hazards)
    weights = np.ones(())
    events: dict[str, tuple[str, ...]] = {}
    # Integrating over several ages at once would cost too much, so the smaller causes become events.
    ordered = sorted(causes, key=lambda cause: len(cause.members))
    if ordered:
        effects, weights = ordered.pop().residual_hazards()
        all_hazards |= {name: all_hazards[name] + effect for name, effect in effects.items()}
    for cause in ordered:
        for members, hazard in cause.as_events().items():
            event = f"{cause.name} in {members}"
            all_hazards[event] = hazard
            events[event] = members
    diagram = with_events(diagram, events)
    works = diagram.reliability({name: np.exp(-h) for name, h in all_hazards.items()})
    fails = diagram.unreliability({name: -np.expm1(-h) for name, h in all_hazards.items()})
    return min(float(np.dot(weights, works)), 1.0), min(float(np.dot(weights, fails)), 1.0)
