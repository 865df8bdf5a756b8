"""The crossover and the mutation of real-coded genetic algorithms, within a box."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.search import Search

# A distance below this share of a variable's range counts as none. Otherwise an objective that falls
# to 0 at a bound could be improved for ever, by amounts of no use that still make a point undominated.
_RESOLUTION = 1e-14


def _power(base: Array, exponent: Array | float) -> Array:
    return vecmath.exp(exponent * vecmath.log(vecmath.once(base)))


def _rough_power(base: Array, exponent: Array | float) -> Array:
    """A power in float32, which is several times quicker, and is enough for the size of a random step."""
    flat = vecmath.once(base.astype(jnp.float32).ravel())  # so that short rows vectorise too
    power = vecmath.once(jnp.exp(jnp.float32(exponent) * jnp.log(flat)))
    return power.reshape(base.shape).astype(base.dtype)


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

    # The first axis is that of the two children. Choosing by `where` is quicker than stacking.
    is_first = np.array([True, False])[:, None, None]
    goes_down = (pick < 0.25) == is_first
    room = jnp.where(goes_down, low - search.lower, search.upper - high)
    share = lot * (2 - _rough_power(gap / (gap + 2 * room), index + 1))
    spread = _rough_power(jnp.where(share <= 1, share, 1 / (2 - share)), 1 / (index + 1))
    moved = low + gap / 2 * jnp.where(goes_down, 1 - spread, 1 + spread)
    crossed = (
        (pick < 0.5) & (high - low > _RESOLUTION * search.width) & vecmath.once(draw.u() < chance)
    )
    children = jnp.where(crossed, moved, jnp.where(is_first, one, other))
    return vecmath.clip(children.reshape(-1, one.shape[1]), search.lower, search.upper)


def bounded_mutation(
    key: Array, x: Array, count: float, index: float, search: Search, must_move: Array
) -> Array:
    """`polynomial_mutation` with each step cut off at the bound that it goes toward.

    In the rows that ``must_move``, one random coordinate mutates for certain.
    """
    draw = Draws(key, x)
    lot, pick = draw.v(), draw.v()
    twice = 2 * jnp.minimum(lot, 1 - lot)
    room = jnp.where(lot < 0.5, x - search.lower, search.upper - x)
    room /= jnp.maximum(search.width, jnp.finfo(x.dtype).tiny)
    share = twice + (1 - twice) * _rough_power(jnp.maximum(1 - room, 0), index + 1)
    size = 1 - _rough_power(share, 1 / (index + 1))
    # Next to a bound, float32 would round the step to 0. There it is uniform over the room.
    size = jnp.where(room * (index + 1) < 1e-3, (1 - twice) * room, size)
    size = jnp.where(room < _RESOLUTION, 2 * room, size)  # past the bound, and so onto it
    step = jnp.where(lot < 0.5, -size, size) * search.width
    certain = vecmath.once(jnp.where(must_move, draw.index(x.shape[1]), -1))
    is_certain = certain[:, None] == jnp.arange(x.shape[1], dtype=jnp.int32)
    return jnp.where(is_certain | (pick < jnp.minimum(count / x.shape[1], 0.5)), x + step, x)
