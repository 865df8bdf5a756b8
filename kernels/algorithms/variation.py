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


def bounded_crossover(
    key: Array, one: Array, other: Array, chance: float, index: float, search: Search
) -> Array:
    """`simulated_binary_crossover` with each child's spread cut off at its bound, as in NSGA-II."""
    draw = Draws(key, one)
    lot, pick = draw.v(), draw.v()
    low, high = jnp.minimum(one, other), jnp.maximum(one, other)
    gap = jnp.maximum(high - low, jnp.finfo(one.dtype).tiny)

    def reach(room: Array) -> Array:
        share = lot * (2 - _power(gap / (gap + 2 * room), index + 1))
        return gap / 2 * _power(jnp.where(share <= 1, share, 1 / (2 - share)), 1 / (index + 1))

    down, up = vecmath.once(reach(jnp.stack([low - search.lower, search.upper - high])))
    middle = low + gap / 2
    steps = jnp.where(pick < 0.25, jnp.stack([-down, up]), jnp.stack([up, -down]))
    crossed = (pick < 0.5) & (high > low) & vecmath.once(draw.u() < chance)
    children = jnp.where(crossed, middle + steps, jnp.stack([one, other]))
    return vecmath.clip(children.reshape(-1, one.shape[1]), search.lower, search.upper)


def bounded_mutation(key: Array, x: Array, count: float, index: float, search: Search) -> Array:
    """`polynomial_mutation` with each step cut off at the bound that it goes toward."""
    draw = Draws(key, x)
    lot, pick = draw.v(), draw.v()
    twice = 2 * jnp.minimum(lot, 1 - lot)
    behind = jnp.where(lot < 0.5, search.upper - x, x - search.lower)
    behind /= jnp.maximum(search.width, jnp.finfo(x.dtype).tiny)
    size = 1 - _power(twice + (1 - twice) * _power(behind, index + 1), 1 / (index + 1))
    step = jnp.where(lot < 0.5, -size, size) * search.width
    return jnp.where(pick < jnp.minimum(count / x.shape[1], 0.5), x + step, x)
