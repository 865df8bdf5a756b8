"""The crossover and the mutation of real-coded genetic algorithms, within a box."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.search import Search


def _power(base: Array, exponent: Array | float) -> Array:
    return vecmath.exp(exponent * vecmath.log(vecmath.once(base)))


def simulated_binary_crossover(
    key: Array, one: Array, other: Array, chance: float, index: float, search: Search
) -> Array:
    """Two children of each pair of rows, the first ones and then the second (Deb and Agrawal 1995).

    A pair is crossed with this ``chance``, and then each coordinate with even odds. The children lie
    about the parents, nearer for a larger ``index``, and are clipped to the box.
    """
    draw = Draws(key, one)
    lot, pick = draw.v(), draw.v()
    spread = _power(jnp.where(lot < 0.5, 2 * lot, 0.5 / (1 - lot)), 1 / (index + 1))
    # A quarter of the coordinates are spread, and another quarter are spread and exchanged.
    spread = jnp.where(pick < 0.25, -spread, spread)
    crossed = (pick < 0.5) & vecmath.once(draw.u() < chance)
    change = vecmath.once(jnp.where(crossed, (spread - 1) * (one - other) / 2, 0))
    return vecmath.clip(jnp.concatenate([one + change, other - change]), search.lower, search.upper)


def polynomial_mutation(key: Array, x: Array, count: float, index: float, search: Search) -> Array:
    """Move about ``count`` coordinates of each row, by less for a larger ``index`` (Deb and Goyal 1996)."""
    draw = Draws(key, x)
    lot, pick = draw.v(), draw.v()
    size = 1 - _power(2 * jnp.minimum(lot, 1 - lot), 1 / (index + 1))
    step = jnp.where(lot < 0.5, -size, size) * search.width
    return jnp.where(pick < jnp.minimum(count / x.shape[1], 0.5), x + step, x)
