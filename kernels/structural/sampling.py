"""Blocks of plain and of importance samples.

Every sampler estimates the probability of an event: failure if ``side`` is 1, survival if it is
-1. A block's draws depend on its key alone, and only its first ``count`` samples count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.structural.surface import Surface, is_across


def block_size(dim: int, expensive: bool) -> int:
    """Few enough samples to stay in the cache."""
    return 256 if expensive else max(256, min(2048, 1 << (65536 // dim).bit_length()))


def monte_carlo(surface: Surface, key: Array, first: Array, count: Array, like: Array) -> Array:
    """Count the failures and the NaN among ``count`` samples, from block number ``first`` on.

    ``like`` has the precision of the draws and the length of a block.
    """
    size = len(like)

    def add(index: Array, totals: Array) -> Array:
        u = random.normal_rows(random.fold_in(key, first + index), surface.dim, size, like.dtype)
        counts = jnp.arange(size, dtype=jnp.int32) < (count - index * size).clip(max=size)
        value = surface.columns(u, counts)
        # Both counts are packed into one sum, as XLA would compute g again for a second sum.
        packed = jnp.where(value <= 0, 1, jnp.where(jnp.isnan(value), 1 << 32, 0))
        both = jnp.where(counts, packed, 0).sum()
        return totals + jnp.stack([both & 0xFFFFFFFF, both >> 32])

    return lax.fori_loop(0, (count + size - 1) // size, add, jnp.zeros(2, int))


class Mixture(NamedTuple):
    """Normal densities with a row each, whose coordinates are independent. It is fitted on the host."""

    shares: np.ndarray
    means: np.ndarray
    spreads: np.ndarray


def log_ratios(mixture: Mixture, u: Array) -> Array:
    """ln(share·density / φ) of each component, a row each, at each column of u."""
    precision = mixture.spreads**-2
    means = mixture.means
    constant = jnp.log(mixture.shares) - (jnp.log(mixture.spreads) + means**2 * precision / 2).sum(
        1
    )
    linear = jnp.matmul(means * precision, u, precision="highest")
    return constant[:, None] + linear + jnp.matmul((1 - precision) / 2, u * u, precision="highest")


class WeightedSamples(NamedTuple):
    """The logarithm of each sample's weight, and whether it is in the event or undefined."""

    u: Array
    log_weight: Array
    hit: Array
    undefined: Array


def importance(
    surface: Surface, side: Array, mixture: Mixture, key: Array, count: Array, like: Array
) -> WeightedSamples:
    """Draw a block from ``mixture``."""
    size = len(like)
    which_key, noise_key = random.split(key)
    edges = jnp.cumsum(mixture.shares)
    which = (random.uniform(which_key, size) * edges[-1] > edges[:-1, None]).sum(axis=0)
    noise = random.normal_rows(noise_key, surface.dim, size, like.dtype)
    u = (mixture.means.T[:, which] + mixture.spreads.T[:, which] * noise).astype(like.dtype)
    counts = jnp.arange(size) < count
    value = surface.columns(u, counts)
    u = u.astype(jnp.float64)
    log_weight = -jax.nn.logsumexp(log_ratios(mixture, u), axis=0)
    return WeightedSamples(
        u.T, log_weight, counts & is_across(value, side), counts & jnp.isnan(value)
    )
