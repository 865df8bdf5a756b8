"""Beetle swarm optimisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms.bas import sniff
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, Budget, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class BSOState(NamedTuple):
    members: Members
    velocity: Array
    personal: Members
    stride: Array


class BSO(Algorithm):
    """Beetle swarm optimisation (Wang, Yang and Liu 2018).

    1. With d = δ/8 and the old V: ξ = -δ·V·sign(f(x + V·d/2) - f(x - V·d/2)).
    2. V ← ω·V + c1·u·(p - x) + c2·u·(b - x), within ±V_max. ω falls linearly, p is the beetle's
       own best, and each u is a scalar per beetle.
    3. x ← x + λ·V + (1 - λ)·ξ, always accepted.
    4. δ ← δ·0.4·(0.9/0.4)^(1/(1 + 10τ)).

    A step costs 3N evaluations. `BSOPaper` has the settings of the paper on reliability.

    Departures: the defaults are those of the R package rBAS, rescaled to the box, without its
    ripple on c1 and c2. That package steps toward the worse antenna; this steps downhill. Step 3
    uses the new V, b is updated once a step, and the antennae are clipped to the box.
    Bias: none toward the origin or the diagonal, but it converges poorly everywhere.

    Attributes:
        blend: λ.
        stride: The first δ.
        max_speed: V_max, in widths of the box.
        first_speed: The limit of the first V, in widths of the box.
    """

    name = "bso"

    blend: float = parameter(0.4, 0, 1)
    stride: float = parameter(10.0, 0)
    c1: float = parameter(1.3, 0)
    c2: float = parameter(2.0, 0)
    inertia_max: float = parameter(0.9, 0)
    inertia_min: float = parameter(0.4, 0)
    max_speed: float = parameter(0.0512, 0, strict=True)
    first_speed: float = parameter(0.005, 0)

    def cost(self, population: int) -> float:
        return 3 * population

    def init(self, key: Array, members: Members, search: Search) -> BSOState:
        velocity = (2 * Draws(key, members.x).v() - 1) * self.first_speed * search.width
        return BSOState(members, velocity, members, jnp.asarray(self.stride))

    def step(self, key: Array, state: BSOState, search: Search) -> tuple[BSOState, Search]:
        x, velocity, tau = state.members.x, state.velocity, search.progress
        uphill, search = sniff(x, velocity * state.stride / 16, search)
        xi = -state.stride * velocity * uphill

        draw, limit = Draws(key, x), self.max_speed * search.width
        inertia = self.inertia_max - (self.inertia_max - self.inertia_min) * tau
        own, social = draw.u() * (state.personal.x - x), draw.u() * (search.best.x - x)
        velocity = jnp.clip(inertia * velocity + self.c1 * own + self.c2 * social, -limit, limit)
        members, search = search.evaluate(x + self.blend * velocity + (1 - self.blend) * xi)
        stride = state.stride * 0.4 * (0.9 / 0.4) ** (1 / (1 + 10 * tau))
        return BSOState(members, velocity, state.personal.greedy(members), stride), search


class BSOPaper(BSO):
    """`BSO` with 200 beetles, 100 iterations, c1 = c2 = 0.5 and a constant inertia of 0.8.

    These are the settings of the example in the paper that applies BSO to structural reliability,
    although its Eq. 7 has a falling inertia. It gives no λ, δ or d.
    """

    c1: float = parameter(0.5, 0)
    c2: float = parameter(0.5, 0)
    inertia_max: float = parameter(0.8, 0)
    inertia_min: float = parameter(0.8, 0)

    def default_population(self, dim: int) -> int:
        return 200

    def default_budget(self, dim: int) -> Budget:
        return Budget(iterations=100)
