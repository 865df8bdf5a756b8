"""The time to a system's first failure, if its parts are repaired while it still works.

Independent blocks in series fail independently, so each is solved alone. One with no repair or no
redundancy has its usual reliability, a small one a Markov chain, and the rest Vesely's approximation.
"""

import collections
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems import common_causes, quadrature
from jaxrel.problems.systems.availability import Availability, markov_parts
from jaxrel.problems.systems.common_causes import CauseGroup
from jaxrel.problems.systems.decisions import TooLarge
from jaxrel.problems.systems.diagram import Diagram, decomposition_of, series, series_blocks
from jaxrel.problems.systems.markov import MarkovChain
from jaxrel.problems.systems.parts import FormulaPart, Part

_VESELY = (
    "For the block with {}, {}, so Vesely's approximation is used. It takes the system's failure rate "
    "to be its failure frequency over its availability. That is close if repairs are much shorter than "
    "lives, and usually errs on the safe side."
)
_POINTS_A_DECADE, _MOST_DECADES = 16, 60
_CERTAIN_FAILURE = 50.0  # as a cumulative hazard


class _Block(NamedTuple):
    """Some of a system, as it was stated, with its own lives and common causes."""

    diagram: Diagram
    lives: dict[str, Part]
    groups: dict[str, CauseGroup]

    @classmethod
    def of(
        cls, diagram: Diagram, lives: Mapping[str, Part], groups: Mapping[str, CauseGroup]
    ) -> "_Block":
        own = {name: lives[name] for name in diagram.components}
        return cls(
            diagram, own, {k: group for k, group in groups.items() if group.members[0] in own}
        )

    def with_events(self) -> Diagram:
        return common_causes.with_events(self.diagram, common_causes.members_of_events(self.groups))

    def chain(self) -> MarkovChain:
        units, shocks, owners = markov_parts(self.lives, self.groups)
        circuit = decomposition_of(self.diagram).circuit
        return MarkovChain.of(units, shocks, lambda up: circuit.works(~(~up @ owners).T))


def _hazard_of(works: np.ndarray, fails: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.where(fails < 0.5, -np.log1p(-np.minimum(fails, 0.5)), -np.log(works))


def _unrepaired_hazard(block: _Block, diagram: Diagram, times: np.ndarray) -> np.ndarray:
    # A part that is repaired is taken to run all the time, here as in a Markov chain.
    own = {
        name: life.hazard(times / life.duty if life.is_repaired and life.duty else times)
        for name, life in block.lives.items()
    }
    hazards = common_causes.event_hazards(own, block.groups)
    hazards |= {name: life.quantity * hazards[name] for name, life in block.lives.items()}
    works = diagram.reliability({name: np.exp(-h) for name, h in hazards.items()})
    fails = diagram.unreliability({name: -np.expm1(-h) for name, h in hazards.items()})
    return _hazard_of(np.asarray(works), np.asarray(fails))


def _chain_hazard(chain: MarkovChain, copies: int, times: np.ndarray) -> np.ndarray:
    chances = chain.at(times)
    return copies * _hazard_of(chances[:, 1:].sum(axis=1), chances[:, 0])


class _VeselyHazard:
    """The integral of the failure frequency over the availability."""

    def __init__(self, availability: Availability) -> None:
        self._availability = availability
        begin, length = availability.settled
        shortest = min((schedule.interval for schedule in availability.schedules), default=np.inf)
        # Up to this time each test is followed, and after it only the mean over their cycle.
        self._end = min(begin + length, quadrature.MOST_TESTS * shortest / 2)
        self._edges = availability.edges(0, self._end)
        steps = quadrature.panel_integrals(self._rate, self._edges[:-1], self._edges[1:])
        at_start = _hazard_of(*availability.at(np.zeros(1))[:2])
        self._early = np.cumsum(np.append(at_start, steps))

    def _rate(self, times: np.ndarray) -> np.ndarray:
        works, _, frequency = self._availability.at(times)
        return frequency / np.maximum(works, 1e-300)

    def _late_rate(self, time: float) -> float:
        works, _, frequency = self._availability.late_mean(time)
        return frequency / max(works, 1e-300)

    @functools.cached_property
    def _late(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Times, the hazard at each, and the rate after the last. It changes only if some part ages."""
        times, hazards, rate = [self._end], [self._early[-1]], self._late_rate(self._end)
        ages = any(life.ages for life in self._availability.lives.values())
        while (
            ages
            and hazards[-1] < _CERTAIN_FAILURE
            and len(times) < _POINTS_A_DECADE * _MOST_DECADES
        ):
            step = times[-1] * (10 ** (1 / _POINTS_A_DECADE) - 1)
            rate = self._late_rate(times[-1] + step / 2)
            times.append(times[-1] + step)
            hazards.append(hazards[-1] + step * rate)
        return np.array(times), np.array(hazards), rate

    def __call__(self, times: np.ndarray) -> np.ndarray:
        hazard = np.zeros(len(times))
        early = times <= self._end
        panel = np.searchsorted(self._edges, times[early], "right") - 1
        rest = quadrature.panel_integrals(self._rate, self._edges[panel], times[early])
        hazard[early] = self._early[panel] + rest
        if not early.all():
            knots, hazards, rate = self._late
            with np.errstate(over="ignore"):
                beyond = rate * np.maximum(times[~early] - knots[-1], 0)
            hazard[~early] = np.interp(times[~early], knots, hazards) + beyond
        return hazard


class FirstFailure:
    """``approximations`` names each that `hazard` rests on."""

    def __init__(
        self, diagram: Diagram, lives: Mapping[str, Part], groups: Mapping[str, CauseGroup]
    ) -> None:
        self.approximations: list[str] = []
        self.method = "exact"
        with warnings.catch_warnings():  # the whole diagram has given any warning about its parts
            warnings.simplefilter("ignore", UserWarning)
            self._parts = list(self._solve(diagram, lives, groups))

    def _solve(
        self, diagram: Diagram, lives: Mapping[str, Part], groups: Mapping[str, CauseGroup]
    ) -> Iterator[quadrature.OfTime]:
        plain, large = [], []
        chains: dict[tuple[object, ...], MarkovChain] = {}
        copies = collections.Counter[tuple[object, ...]]()
        for part in series_blocks(diagram, [group.members for group in groups.values()]):
            block = _Block.of(part, lives, groups)
            is_repaired = any(life.is_repaired for life in block.lives.values())
            has_tested_formula = any(
                isinstance(x, FormulaPart) and x.is_repaired for x in block.lives.values()
            )
            if has_tested_formula:
                names = [
                    k
                    for k, x in block.lives.items()
                    if isinstance(x, FormulaPart) and x.is_repaired
                ]
                raise InputError(
                    f"the formula of {names[0]} gives its unavailability, but not how often it fails"
                )
            if part.coherent and (not is_repaired or decomposition_of(part).circuit.is_series):
                plain.append(part)
                continue
            try:
                chain = block.chain()
            except TooLarge as reason:
                if not part.coherent:
                    raise InputError(f"this system is not coherent, and {reason}") from None
                large.append(part)
                self.approximations.append(_VESELY.format(part.components[0], reason))
            else:
                chains.setdefault(chain.key, chain)
                copies[chain.key] += 1
        if plain:
            block = _Block.of(series(plain), lives, groups)
            decomposition_of(whole := block.with_events())
            yield functools.partial(_unrepaired_hazard, block, whole)
        for key, chain in chains.items():
            self.method = "markov"
            yield functools.partial(_chain_hazard, chain, copies[key])
        if large:
            self.method = "vesely"
            block = _Block.of(series(large), lives, groups)
            availability = Availability(block.with_events(), block.lives, block.groups)
            self.approximations += availability.approximations
            yield _VeselyHazard(availability)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """-ln of the chance that the system has not yet failed."""
        return sum((part(times) for part in self._parts), np.zeros(len(times)))
