"""The grey wolf optimiser."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, joined, take
from jaxrel.kernels.search.search import Search


class GWOState(NamedTuple):
    members: Members
    leaders: Members  # α, β and δ


def _best_three(members: Members) -> Members:
    rows, others = [], members
    for _ in range(3):
        rows.append(vecmath.once(others.best_row()))
        found = jnp.arange(len(members.x)) == rows[-1]
        others = others._replace(
            cost=jnp.where(found, jnp.inf, others.cost),
            violation=jnp.where(found, jnp.inf, others.violation),
        )
    return take(members, jnp.stack(rows))


class GWO(Algorithm):
    """The grey wolf optimiser (Mirjalili, Mirjalili and Lewis 2014).

    a falls linearly to 0. For each of the three best points so far, L, a wolf finds
    L - a·(2v - 1)·|2v·L - x|, with two draws for each coordinate. It moves to the mean of the three.
    Every move is accepted. A step costs N evaluations.

    Departures: the leaders are the three best so far, as the article has it. The authors' code
    forgets a leader that is beaten, in place of moving it down.
    Bias: strong, toward the origin. It collapses on a shifted problem.

    Attributes:
        amplitude: The first a.
    """

    name = "gwo"
    min_population = 3

    amplitude: float = parameter(2.0, 0)

    def init(self, key: Array, members: Members, search: Search) -> GWOState:
        return GWOState(members, _best_three(members))

    def step(self, key: Array, state: GWOState, search: Search) -> tuple[GWOState, Search]:
        x, a = state.members.x, vecmath.once(self.amplitude * (1 - search.elapsed))
        draw = Draws(key, x)
        alpha, beta, delta = (
            leader - a * (2 * draw.v() - 1) * jnp.abs(2 * draw.v() * leader - x)
            for leader in state.leaders.x
        )
        members, search = search.evaluate((alpha + beta + delta) / 3)
        return GWOState(members, _best_three(joined(state.leaders, members))), search
