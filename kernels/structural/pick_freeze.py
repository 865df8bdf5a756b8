"""The sums from which Sobol indices follow, for one block of a pick-freeze design.

A sample has two points A and B. It gives a = g(A), b = g(B), and for each group of variables the
change d in a when that group is taken from B.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.structural.surface import Surface
from jaxrel.kernels.types import AnyArray


class BlockSums(NamedTuple):
    """With v = (a² + b²) / 2. The last axis of ``changes``, ``first`` and ``total`` is the group's.

    Values are taken about ``centre`` and in units of ``unit``, so that a large mean cancels no digits
    and no power overflows. The unit is 0 if they are all alike, and NaN if one is not finite.
    """

    centre: AnyArray
    unit: AnyArray
    variance: AnyArray  # the sums of v and v²
    changes: AnyArray  # of d
    first: AnyArray  # of b·d, of its square, and of its product with v
    total: AnyArray  # the same for d² / 2


def _sums(values: Array, counts: Array) -> BlockSums:
    """The rows of ``values`` are a, b, and g with each group from B."""
    shifted = jnp.where(counts, values[:2] - values[0, 0], 0)
    offset = shifted.sum() / (2 * jnp.maximum(counts.sum(), 1))
    change = jnp.where(counts, values[2:] - values[0], 0)
    unit = jnp.abs(shifted).sum() + jnp.abs(change).sum()
    scale = jnp.where(unit > 0, 1 / unit, 0)
    a, b = jnp.where(counts, shifted - offset, 0) * scale
    v = (a * a + b * b) / 2
    change *= scale
    halves = change * change / 2
    weights = jnp.stack([jnp.ones_like(v), b, b * v, b * b, v])
    plain = jnp.matmul(weights, jnp.vstack([change, halves, halves**2, v]).T, precision="highest")
    of_change, of_half, of_fourth = jnp.split(plain[:, :-1], 3, axis=1)
    return BlockSums(
        values[0, 0] + offset,
        jnp.where(jnp.isfinite(unit), unit, jnp.nan),
        plain[::4, -1],
        of_change[0],
        jnp.stack([of_change[1], 2 * of_half[3], of_change[2]]),
        jnp.stack([of_half[0], of_fourth[0], of_half[4]]),
    )


def block(surface: Surface, groups: Array, key: Array, count: Array, like: Array) -> BlockSums:
    """The sums of each mode over the first ``count`` of ``len(like)`` samples.

    A row of ``groups`` marks one group's random variables. The groups are independent, so A and B
    are each transformed only once.
    """
    size = len(like)
    space, params = surface.model.space, surface.params
    u = random.normal_rows(key, 2 * surface.dim, size).reshape(surface.dim, 2 * size)
    x = vecmath.once(jax.vmap(lambda u: space.point(params, u), -1, -1)(u))
    a, b = x[:, :size], x[:, size:]
    counts = jnp.arange(size) < count
    each = surface.g if surface.model.circuit is None else surface.all_modes

    def with_some_of_b(picked: Array) -> Array:
        return jax.vmap(each, -1, -1)(jnp.where(picked[:, None], b, a), counts).reshape(-1, size)

    picks = jnp.vstack([jnp.zeros_like(groups[0]), jnp.ones_like(groups[0]), groups])
    values = lax.map(with_some_of_b, jnp.pad(picks, ((0, 0), (0, len(x) - space.count))))
    return jax.vmap(_sums, (1, None))(values, counts)
