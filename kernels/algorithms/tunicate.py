"""The tunicate swarm algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import COATI_PAPER
from jaxrel.kernels.algorithms.ssa import chain
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class Tunicate(Algorithm):
    """The tunicate swarm algorithm (Kaur, Awasthi, Sangal and Dhiman 2020).

    One draw per iteration gives M = ⌊P_min + u·(P_max - P_min)⌋. With four independent draws,
    z_i = b + ((v + v - 2v)/M)·|b - v·x_i|. Then y_1 = z_1 and y_i = (z_i + y_{i-1})/2, clipped
    after the whole chain. Every move is accepted. A step costs N evaluations.

    Departures: this follows the authors' code, which divides by 2 where the article has 2 + c1.
    Bias: strong, toward the origin. It collapses on a shifted problem.
    """

    name = "tunicate"
    default_settings = COATI_PAPER
    min_population = 2

    p_min: float = parameter(1.0, 0, strict=True)
    p_max: float = parameter(4.0, 0, strict=True)

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, b = Draws(key, state.x), search.best.x
        m = jnp.maximum(jnp.floor(self.p_min + draw.uniform() * (self.p_max - self.p_min)), 1)
        z = b + (draw.v() + draw.v() - 2 * draw.v()) / m * jnp.abs(b - draw.v() * state.x)
        return search.evaluate(chain(z))
