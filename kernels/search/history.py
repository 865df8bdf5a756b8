"""A history of bounded length that stays evenly spaced, however long the run turns out to be.

With L slots, iteration t is kept if it is a multiple of the stride, the least power of two with
t < stride·L, and goes to slot t mod L. As L is odd, the multiples of the stride fall in different
slots, so each new entry overwrites one that the doubled stride has dropped.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.search.members import PAIRWISE_LIMIT

# Where an entry has each figure. The diversity comes with its total and its peak so far.
COST, VIOLATION, DIVERSITY = 1, 2, slice(3, 6)


def slots_for(length: int) -> int:
    """The slots that leave room for the final entry in a history of ``length``."""
    return (length - 2) | 1


def is_kept(iteration: Array, slots: int) -> Array:
    """Whether ``iteration`` is a multiple of its stride."""
    # With no division, a GPU does this inside the kernels that need it.
    doublings = jnp.maximum(64 - lax.clz(iteration) - slots.bit_length(), 0)
    doublings += iteration >= slots << doublings
    return iteration & ((1 << doublings) - 1) == 0


def written(ring: Array, slot: Array, kept: Array, entries: Array) -> Array:
    """Put the entry of each run that is ``kept`` in a slot, which may be the same for all."""

    def run_by_run() -> Array:
        slots = jnp.where(kept[..., 0], slot, len(ring))
        runs = jnp.indices(slots.shape, sparse=True)
        return ring.at[slots, *runs].set(entries, mode="drop", unique_indices=True)

    def at_once() -> Array:
        old = lax.dynamic_index_in_dim(ring, slot, keepdims=False)
        return lax.dynamic_update_index_in_dim(ring, jnp.where(kept, entries, old), slot, 0)

    return run_by_run() if slot.ndim else lax.platform_dependent(cpu=at_once, default=run_by_run)


def diversity(positions: Array) -> Array:
    """The mean distance of a coordinate from its median (Hussain et al. 2019)."""
    if len(positions) > PAIRWISE_LIMIT:
        return jnp.nanmean(jnp.abs(positions - jnp.nanmedian(positions, axis=0)))
    # No sort is needed: of all the members, the median has the least total distance to the others.
    present = ~jnp.isnan(positions)
    distances = jnp.abs(positions.T[None] - positions[:, :, None])
    totals = vecmath.where(distances > 0, distances, 0).sum(axis=0)
    return jnp.where(present.T, totals, jnp.inf).min(axis=1).sum() / present.sum()


def unroll(
    ring: np.ndarray, last: np.ndarray, ends: np.ndarray, length: int
) -> tuple[np.ndarray, ...]:
    """Return the iterations and entries of runs that ended at ``ends``, padded with their last."""
    strides = 2 ** np.frexp(ends // len(ring))[1].astype(np.int64)
    iterations = np.minimum(np.arange(length) * strides[:, None], ends[:, None])
    iterations[:, -1] = ends
    # A slot holds all runs side by side, so reading slot by slot keeps to the processor's cache.
    rows = (iterations % len(ring)).T * len(ends) + np.arange(len(ends))
    entries = ring.reshape(-1, ring.shape[-1]).take(rows, axis=0)
    np.copyto(entries, last, where=(ends == iterations.T)[..., None])
    return iterations, entries.swapaxes(0, 1)
