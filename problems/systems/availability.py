"""How often a repaired system is down and how often it fails, at a time and on average.

Parts are independent, so the diagram gives both exactly from the parts' own states. The members of
common causes are not. They get a Markov chain, and the diagram is evaluated in each of its states.
"""

import contextlib
import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems import common_causes, quadrature
from jaxrel.problems.systems.common_causes import CauseGroup
from jaxrel.problems.systems.decisions import TooLarge
from jaxrel.problems.systems.diagram import Diagram, decomposition_of
from jaxrel.problems.systems.markov import MarkovChain, Shock, Unit
from jaxrel.problems.systems.parts import FormulaPart, Part
from jaxrel.problems.systems.quadrature import Cycle

_NUMBERS_AT_ONCE = 2**22
_SETTLED = 40  # so many settling times leave nothing of the start
_MOST_COPIES = 12
WEIBULL = "A Weibull life that is repaired follows the renewal equation, which is solved on a grid."
SHARED_OUT = (
    "The common cause {} is taken as independent events, with their shares of the members' "
    "unavailability and failure rate. That is the basic parameter approximation."
)


@programs.jit
def _evaluate(circuit: Circuit, table: Array) -> Array:
    """For each row of the parts' hazards of being down and failure rates: R, Q and the frequency."""

    def one(row: Array) -> Array:
        hazard, rate = row
        works, fails = jnp.exp(-hazard), -jnp.expm1(-hazard)
        pair, change = jax.jvp(circuit, (works, fails), (-rate * works, rate * works))
        return jnp.stack([*pair, change[1]])

    return circuit.map(one, table)


def _in_pieces(circuit: Circuit, table: np.ndarray) -> np.ndarray:
    """`_evaluate`, in pieces of one size, so that it is compiled once."""
    size = max(min(256, _NUMBERS_AT_ONCE // (table.shape[-1] + len(circuit.nodes))), 1)
    padded = np.resize(table, (-(-len(table) // size), size, *table.shape[1:]))
    return np.concatenate([_evaluate(circuit, piece) for piece in padded])[: len(table)]


def markov_parts(
    lives: Mapping[str, Part], groups: Mapping[str, CauseGroup]
) -> tuple[list[Unit], list[Shock], np.ndarray]:
    """The units, the shocks, and which of the components each unit belongs to."""
    if any(isinstance(life, FormulaPart) or life.power != 1 for life in lives.values()):
        raise TooLarge("some of its parts have no constant failure rate")
    if any(life.quantity > _MOST_COPIES for life in lives.values()):
        raise TooLarge("its Markov chain has too many states")
    rates: dict[str, Floats] = {
        k: life.mean_rate * (1 if life.is_repaired else life.duty) for k, life in lives.items()
    }
    owners = [name for name, life in lives.items() for _ in range(life.quantity)]
    shocks = []
    for name, group in groups.items():
        if group.of_probability or any(lives[member].at_start for member in group.members):
            raise TooLarge(f"the common cause {name} is a share of a probability")
        rates |= common_causes.shared_out(rates, group)
        for event, (members, _) in group.events.items():
            shocks.append(
                Shock(
                    float(rates[event]), tuple(k for k, own in enumerate(owners) if own in members)
                )
            )
    units = [
        Unit(
            float(rates[name]),
            lives[name].at_start,
            lives[name].mttr,
            next(iter(lives[name].schedules), None),
        )
        for name in owners
    ]
    return units, shocks, np.equal.outer(owners, list(lives))


class Availability:
    """``diagram`` has the events of the ``groups`` among its components."""

    def __init__(
        self, diagram: Diagram, lives: Mapping[str, Part], groups: Mapping[str, CauseGroup]
    ) -> None:
        self.diagram = diagram
        self.lives = lives
        self._groups = groups
        self.schedules = {schedule for life in lives.values() for schedule in life.schedules}
        self._finest = min(
            (t for life in lives.values() for t in life.time_scales), default=math.inf
        )
        self._repaired_groups = {
            name: group
            for name, group in groups.items()
            if any(lives[k].is_repaired for k in group.members)
        }
        self._members = {
            k: lives[k] for group in self._repaired_groups.values() for k in group.members
        }

    @functools.cached_property
    def _joint(self) -> tuple[MarkovChain, np.ndarray] | None:
        """The chain of the members of repaired common causes, and which are down in each state."""
        if self._members and not any(life.mttr == 0 for life in self._members.values()):
            with contextlib.suppress(TooLarge):
                units, shocks, owners = markov_parts(self._members, self._repaired_groups)
                chain = MarkovChain.of(units, shocks)
                return chain, ~chain.up @ owners
        return None

    @property
    def approximations(self) -> list[str]:
        found = [WEIBULL] if any(life.is_renewed for life in self.lives.values()) else []
        if self._members and self._joint is None:
            found.append(SHARED_OUT.format(", ".join(self._repaired_groups)))
        return found

    def _table(self, times: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """For each time, each event's hazard of being down and its failure rate."""
        states = {
            life: life.state(ages if life.ages else times) for life in set(self.lives.values())
        }
        with np.errstate(divide="ignore"):
            own = {name: -np.log1p(-states[life][0]) for name, life in self.lives.items()}
        hazards = common_causes.event_hazards(own, self._groups)
        rates: dict[str, np.ndarray | float] = {
            name: states[life][1] for name, life in self.lives.items()
        }
        for group in self._groups.values():
            rates |= common_causes.shared_out(rates, group)
        names = self.diagram.components
        copies = [self.lives[name].quantity if name in self.lives else 1 for name in names]
        table = [
            [np.broadcast_to(part[name], times.shape) for name in names]
            for part in (hazards, rates)
        ]
        return np.transpose(table, (2, 0, 1)) * copies

    def _over_joint_states(self, table: np.ndarray, times: np.ndarray) -> np.ndarray:
        assert self._joint is not None
        chain, down = self._joint
        place = {name: k for k, name in enumerate(self.diagram.components)}
        members = [place[name] for name in self._members]
        table[
            ...,
            members + [place[e] for e in common_causes.members_of_events(self._repaired_groups)],
        ] = 0
        patterns, kind = np.unique(down, axis=0, return_inverse=True)
        spread = np.repeat(table[:, None], len(patterns), axis=1)
        spread[:, :, 0, members] = np.where(patterns, common_causes.INFINITE_HAZARD, 0)
        circuit = decomposition_of(self.diagram).circuit
        given = _in_pieces(circuit, spread.reshape(-1, *table.shape[1:]))
        given = given.reshape(len(times), len(patterns), 3)[:, kind.ravel()]
        # A move of the chain fails the system by as much as it raises Q.
        begins, ends = np.nonzero(chain.rates)
        rises = np.maximum(given[:, ends, 1] - given[:, begins, 1], 0) * chain.rates[begins, ends]
        chances = chain.at(times)
        total = (chances[..., None] * given).sum(axis=1)
        total[:, 2] += (chances[:, begins] * rises).sum(axis=1)
        return total

    @default_config()
    def at(self, times: np.ndarray, delay: float = 0.0) -> np.ndarray:
        """Rows of the availability, the unavailability and the failure frequency.

        Parts that are never repaired are taken at a time that is later by ``delay``.
        """
        states = 1 if self._joint is None else len(self._joint[1])
        size = max(_NUMBERS_AT_ONCE // (2 * states * len(self.diagram.components) + 100), 1)
        pieces = [np.zeros((0, 3))]
        for first in range(0, len(times), size):
            piece = times[first : first + size]
            table = self._table(piece, piece + delay)
            if self._joint is None:
                pieces.append(_in_pieces(decomposition_of(self.diagram).circuit, table))
            else:
                pieces.append(self._over_joint_states(table, piece))
        return np.concatenate(pieces).T

    def edges(self, begin: float, end: float) -> np.ndarray:
        """Those of panels in which every figure is smooth."""
        tests = quadrature.times_of_tests(self.schedules, begin, end)
        return quadrature.panel_edges(
            np.unique([begin, *tests[tests > begin], end]), self._finest / 2
        )

    def mean(self, begin: float, end: float, delay: float = 0.0) -> np.ndarray:
        """The mean of `at` over a span."""
        if end == begin:
            return self.at(np.array([begin]), delay)[:, 0]
        edges = self.edges(begin, end)
        at = functools.partial(self.at, delay=delay)
        return quadrature.panel_integrals(at, edges[:-1], edges[1:]).sum(axis=1) / (end - begin)

    @functools.cached_property
    def settled(self) -> Cycle:
        """A cycle of tests so late that the repaired parts have forgotten their start."""
        begin, length = Cycle.of(self.schedules)
        wait = _SETTLED * max(life.settling_time for life in self.lives.values())
        return Cycle(begin + (math.ceil(wait / length) * length if length else wait or 1.0), length)

    def late_mean(self, time: float) -> np.ndarray:
        """The mean of `at` over a cycle of tests at about this time, which is after `settled`."""
        begin, length = self.settled
        return self.mean(begin, begin + length, max(time - begin - length / 2, 0))
