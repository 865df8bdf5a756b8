"""The sine cosine algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class SCA(Algorithm):
    """The sine cosine algorithm (Mirjalili 2016).

    y = x + a·(1 - τ)·g(2πv)·|2v·b - x|, where g is sin or cos by a fair coin per coordinate. Every
    move is accepted. A step costs N evaluations.

    Departures: the author's code counts the first population as iteration 1, and this does not.
    Bias: strong, toward the origin. It collapses on a shifted problem.

    Attributes:
        amplitude: a.
    """

    name = "sca"
    default_settings = HYBRID_PAPER
    min_population = 2

    amplitude: float = parameter(2.0, 0)

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, x = Draws(key, state.x), state.x
        # A cosine is a sine a quarter turn ahead.
        wave = vecmath.sinpi(2 * draw.v() + jnp.where(draw.v() < 0.5, 0, 0.5))
        distance = jnp.abs(2 * draw.v() * search.best.x - x)
        return search.evaluate(x + self.amplitude * (1 - search.progress) * wave * distance)
