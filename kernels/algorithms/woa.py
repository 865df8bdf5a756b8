"""The whale optimisation algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import COATI_PAPER
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class WOA(Algorithm):
    """The whale optimisation algorithm (Mirjalili and Lewis 2016).

    With s = (t - 1)/T, each whale draws A = 2(1 - s)(2u - 1), C = 2u and l = 1 - (2 + s)·u.
    Half the time it spirals: y = b + |b - x|·e^l·cos(2πl). Otherwise y = z - A·|C·z - x|, where z
    is b if |A| < 1, and else takes each coordinate from its own random whale. Every move is
    accepted. A step costs N evaluations.

    Departures: this follows the authors' code; the article has vector A and C and one random
    whale. The random whales are read as the step began.
    Bias: strong, toward both the origin and the diagonal. It collapses on a shifted problem.
    """

    name = "woa"
    default_settings = COATI_PAPER
    min_population = 2

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, x, b, s = Draws(key, state.x), state.x, search.best.x, search.elapsed
        a, c, turn = 2 * (1 - s) * (2 * draw.u() - 1), 2 * draw.u(), 1 - (2 + s) * draw.u()
        spiral = b + jnp.abs(b - x) * vecmath.once(jnp.exp(turn) * vecmath.cospi(2 * turn))
        z = jnp.where(jnp.abs(a) < 1, b, draw.mixture(x))
        return search.evaluate(jnp.where(draw.u() < 0.5, z - a * jnp.abs(c * z - x), spiral))
