"""Particle swarm optimisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class PSOState(NamedTuple):
    members: Members
    velocity: Array
    personal: Members


class PSO(Algorithm):
    """Particle swarm optimisation (Kennedy and Eberhart 1995; Shi and Eberhart 1998).

    V ← ω·V + c1·v·(p - x) + c2·v·(b - x), within ±V_max, and x ← x + V. ω falls linearly, p is the
    particle's own best, and each v is drawn per coordinate. The first V is uniform within ±V_max.
    Every move is accepted. A step costs N evaluations.

    Departures: the sources leave the bounds open. Here a coordinate that is clipped to the box
    loses its velocity, without which the swarm sticks to the walls.
    Bias: none toward the origin or the diagonal.

    Attributes:
        max_speed: V_max, in widths of the box.
    """

    name = "pso"

    c1: float = parameter(2.0, 0)
    c2: float = parameter(2.0, 0)
    inertia_max: float = parameter(0.9, 0)
    inertia_min: float = parameter(0.4, 0)
    max_speed: float = parameter(0.1, 0, strict=True)

    def init(self, key: Array, members: Members, search: Search) -> PSOState:
        velocity = (2 * Draws(key, members.x).v() - 1) * self.max_speed * search.width
        return PSOState(members, velocity, members)

    def step(self, key: Array, state: PSOState, search: Search) -> tuple[PSOState, Search]:
        x, limit = state.members.x, self.max_speed * search.width
        draw = Draws(key, x)
        inertia = self.inertia_max - (self.inertia_max - self.inertia_min) * search.progress
        pull = self.c1 * draw.v() * (state.personal.x - x) + self.c2 * draw.v() * (
            search.best.x - x
        )
        velocity = vecmath.once(vecmath.clip(inertia * state.velocity + pull, -limit, limit))
        members, search = search.evaluate(x + velocity)
        y = x + velocity  # again, which is quicker than keeping it while points are evaluated
        velocity = jnp.where((y < search.lower) | (y > search.upper), 0, velocity)
        return PSOState(members, velocity, state.personal.greedy(members)), search


class PSOPaper(PSO):
    """`PSO` as Keshtegar et al. (2023) start it, with first speeds within a tenth of a deviation.

    That is 0.1 in the standard normal space that `form` searches.

    Attributes:
        first_speed: The limit of the first V, in the variables' own units.
    """

    first_speed: float = parameter(0.1, 0)

    def init(self, key: Array, members: Members, search: Search) -> PSOState:
        return PSOState(members, (2 * Draws(key, members.x).v() - 1) * self.first_speed, members)
