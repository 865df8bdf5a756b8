"""Choose among moves whose effects add up, by dynamic programming over what they use of the constraints.

The constraints are joined into one by their prices, and its use is rounded to a grid of bins. Each bin keeps
the one choice of moves whose net cost is least, with its exact sums. So rounding only decides which choices
are kept, and never whether one is feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_CONSTRAINTS = 2  # with more, their priced sum says little about each
MOST_MOVES = 64  # a choice has one bit for each
_MOST_BINS = 1024


class _Bins(NamedTuple):
    sums: Array  # the change of the cost, then the residuals, on the first axis
    bits: Array


def best_choice(changes: Array, residuals: Array, prices: Array, reach: Array) -> Array:
    """Which moves to make for the least cost with no residual above 0. None of them, if none is found.

    Each row of ``changes`` is what a move adds to the cost and to the ``residuals``. On the way, the moves
    made so far may use ``reach`` more or less of the joined constraint.
    """
    count, dtype = len(changes), changes.dtype
    bins, weights = min(_MOST_BINS, 2 ** (count + 1)), prices + 1e-6
    uses = (changes[:, 1:] * weights).sum(axis=1) / weights.sum()
    shifts = jnp.round(jnp.clip(uses / reach, -1, 1) * (bins // 2)).astype(jnp.int32)
    tolerance = jnp.finfo(dtype).eps ** 0.75

    def net_costs(sums: Array) -> Array:
        return sums[0] + (prices[:, None] * sums[1:]).sum(axis=0)

    def shifted(array: Array, shift: Array, filler: float | int) -> Array:
        padding = jnp.full_like(array[..., : bins // 2], filler)
        padded = jnp.concatenate([padding, array, padding], axis=-1)
        return lax.dynamic_slice_in_dim(padded, bins // 2 - shift, bins, axis=-1)

    def add(
        carry: tuple[_Bins, Array, Array], move: tuple[Array, Array, Array]
    ) -> tuple[tuple[_Bins, Array, Array], None]:
        (kept, least, best), (change, shift, bit) = carry, move
        sums = shifted(kept.sums, shift, jnp.inf) + change[:, None]
        bits = shifted(kept.bits, shift, 0) | bit
        costs = jnp.where((sums[1:] <= tolerance).all(axis=0), sums[0], jnp.inf)
        least, best = jnp.minimum(costs, least), jnp.where(costs < least, bits, best)
        better = jnp.isfinite(sums[0]) & ~(net_costs(kept.sums) <= net_costs(sums))
        kept = _Bins(jnp.where(better, sums, kept.sums), jnp.where(better, bits, kept.bits))
        return (kept, least, best), None

    start = jnp.where(np.arange(bins) == bins // 2, jnp.append(0, residuals)[:, None], jnp.inf)
    none, places = jnp.zeros(bins, jnp.uint64), np.uint64(1) << np.arange(count, dtype=np.uint64)
    first = _Bins(start.astype(dtype), none), jnp.full(bins, jnp.inf, dtype), none
    (_, least, best), _ = lax.scan(add, first, (changes, shifts, jnp.asarray(places)))
    return (best[least.argmin()] & places) > 0
