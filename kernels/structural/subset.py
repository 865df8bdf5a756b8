"""Subset simulation (Au and Beck 2001): descend to the event through levels of G.

A level's threshold is the value just above the lowest tenth of its samples. Those strictly below it
grow back to a full set by Markov chains with preconditioned Crank-Nicolson moves (Papaioannou et
al. 2015).
Counting the samples kept, and not a nominal tenth, keeps plateaus of G from biasing the product.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.structural.surface import Surface, is_across

CHAIN = 10
_ACCEPTANCE = 0.44


class Level(NamedTuple):
    """Samples are the columns of u. ``height`` is G on the event's side, and NaN is infinite."""

    u: Array
    height: Array
    probability: Array  # of the set that the samples are drawn from
    stride: Array
    undefined: Array  # roughly, the probability of the NaN that were met
    calls: Array


def _height(surface: Surface, side: Array, u: Array, counts: Array) -> tuple[Array, Array]:
    value = surface.columns(u, counts)
    height = jnp.where(is_across(value, side), -jnp.inf, side * value)
    return jnp.where(jnp.isnan(value), jnp.inf, height), (counts & jnp.isnan(value)).mean(
        dtype=float
    )


def simulate(surface: Surface, side: Array, key: Array, budget: Array, like: Array) -> Level:
    """One run with ``len(like)`` samples a level. It stops early rather than pass ``budget``.

    Its estimate is ``probability`` times the share of the samples whose height is -∞.
    """
    size = len(like)
    n = surface.dim
    seeds = size // CHAIN

    def next_level(carry: tuple[Level, Array]) -> tuple[Level, Array]:
        level, threshold = carry
        # The first level takes its samples as they are. So the program holds one copy of G.
        fresh = level.calls == 0
        below = level.height < threshold
        level_key = random.fold_in(key, level.calls)
        indices = jnp.arange(size, dtype=jnp.float32)
        survivors = lax.top_k(-jnp.where(below, indices, size + indices), seeds)[1]
        count = below.sum()
        rows = survivors[(jnp.arange(seeds) + random.integers(level_key, (), count)) % count]
        probability = level.probability * (count / size)

        def move(
            chains: tuple[Array, ...], step: Array
        ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            u, height, stride = chains
            noise = random.normal_rows(random.fold_in(level_key, step), n, seeds)
            drawn = lax.dynamic_slice_in_dim(level.u, step * seeds, seeds, axis=1)
            trial = jnp.where(fresh, drawn, jnp.sqrt(1 - stride**2) * u + stride * noise)
            reached, undefined = _height(surface, side, trial, jnp.ones(seeds, bool))
            taken = fresh | (reached < threshold)
            u = jnp.where(taken, trial, u)
            height = jnp.where(taken, reached, height)
            growth = jnp.exp(0.5 * (taken.mean(dtype=float) - _ACCEPTANCE))
            stride = jnp.where(fresh, stride, jnp.clip(stride * growth, 1e-4, 1))
            return (u, height, stride), (u, height, undefined)

        first: tuple[Array, ...] = (level.u[:, rows], level.height[rows], level.stride)
        (*_, stride), (u, height, undefined) = lax.scan(move, first, jnp.arange(CHAIN))
        u = u.transpose(1, 0, 2).reshape(n, size)
        height = height.ravel()
        undefined = jnp.maximum(level.undefined, probability * undefined.mean())
        level = Level(u, height, probability, stride, undefined, level.calls + size)
        return level, jnp.sort(height)[seeds]

    def has_next_level(carry: tuple[Level, Array]) -> Array:
        level, threshold = carry
        room = (level.calls + size <= budget) & (level.probability > 1e-300)
        return (level.calls == 0) | (room & (level.height < threshold).any())

    zero = jnp.zeros(())
    u = random.normal_rows(key, n, size)
    level = Level(u, jnp.zeros(size), zero + 1, zero + 0.7, zero, zero.astype(int))
    return lax.while_loop(has_next_level, next_level, (level, zero + 1))[0]
