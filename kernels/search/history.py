"""A history of bounded length that stays evenly spaced, however long the run turns out to be.

With L slots, iteration t is kept if it is a multiple of the stride, the least power of two with
t < stride·L, and goes to slot t mod L. As L is odd, the multiples of the stride fall in different
slots, so each new entry overwrites one that the doubled stride has dropped.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def slots_for(length: int) -> int:
    """The slots that leave room for the final entry in a history of ``length``."""
    return (length - 2) | 1


def stride(iteration: int, slots: int) -> int:
    """The spacing of the entries once ``iteration`` is done."""
    return 1 << (iteration // slots).bit_length()


def is_kept(iteration: Array, slots: int) -> Array:
    """Whether ``iteration`` is a multiple of its stride."""
    return iteration % (1 << (64 - lax.clz(iteration // slots))) == 0


def diversity(positions: Array) -> Array:
    """The mean distance of a coordinate from its median (Hussain et al. 2019)."""
    return jnp.nanmean(jnp.abs(positions - jnp.nanmedian(positions, axis=0)))


def unroll(ring: np.ndarray, last: np.ndarray, end: int, length: int) -> tuple[np.ndarray, ...]:
    """Return the iterations and entries of a run that ended at ``end``, padded with its last."""
    iterations = np.minimum(np.arange(length) * stride(end, len(ring)), end)
    iterations[-1] = end
    entries = ring[iterations % len(ring)]
    entries[iterations == end] = last
    return iterations, entries
