"""CMA-ES whose population may change at each restart. Its arrays have room for the largest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms import adaptation
from jaxrel.kernels.algorithms.adaptation import CMAESState
from jaxrel.kernels.lockstep import select
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search

# The populations that may be used, rising. A *level* is a place among them.
Sizes = tuple[int, ...]


class CMAESAttempt(NamedTuple):
    """CMA-ES since its last restart."""

    strategy: CMAESState
    level: Array
    trend: Array  # the generations' best fitness, smoothed
    lowest: Array  # of the trend
    lowest_at: Array


class Standing(NamedTuple):
    """How an attempt fares after a generation."""

    best: Members
    spread: Array  # of the generation's costs, or inf if its violations differ
    settled: Array  # to rounding, or the distribution has degenerated
    stagnant: Array


def begin(mean: Array, sigma: Array | float, level: Array | int, sizes: Sizes) -> CMAESAttempt:
    worst = jnp.full(sizes[-1], jnp.inf, mean.dtype)
    nobody = Members(jnp.full((sizes[-1], len(mean)), jnp.nan, mean.dtype), worst, worst)
    strategy = adaptation.begin(nobody, mean, jnp.asarray(sigma, mean.dtype))
    return CMAESAttempt(strategy, jnp.int32(level), worst[0], worst[0], strategy.age)


def size_of(attempt: CMAESAttempt, sizes: Sizes) -> Array:
    return jnp.asarray(sizes)[attempt.level]


def step(
    key: Array, attempt: CMAESAttempt, search: Search, sizes: Sizes, active: bool
) -> tuple[CMAESAttempt, Standing, Search]:
    """One generation. With ``active``, the worse half has negative weights in the covariance."""
    (rows, n), dtype = attempt.strategy.members.x.shape, search.lower.dtype
    table = [adaptation.rates_for(size, rows, n, active) for size in sizes]
    rates = jax.tree.map(lambda *each: jnp.asarray(np.array(each), dtype)[attempt.level], *table)
    size, z = size_of(attempt, sizes), random.normal(key, (rows, n), dtype)
    live = jnp.arange(rows) < size if len(sizes) > 1 else None
    strategy, search = adaptation.generation(attempt.strategy, z, search, rates, live)

    members, age = strategy.members, strategy.age
    best, valid = take(members, members.best_row()), jnp.isfinite(members.violation)
    alike = (valid.sum() > 1) & (jnp.where(valid, members.violation, 0).max() == best.violation)
    spread = jnp.where(alike, jnp.where(valid, members.cost, best.cost).max() - best.cost, jnp.inf)
    eps, reach = jnp.finfo(dtype).eps, strategy.sigma * jnp.abs(strategy.factor).max()
    settled = (spread <= 32 * eps * jnp.abs(best.cost)) | ~((eps < reach) & (reach < 1e3))

    fitness = members.fitness().min()
    trend = jnp.where(age > 1, 0.9 * attempt.trend + 0.1 * fitness, fitness)
    lowest, lowest_at = select(
        trend < attempt.lowest, (trend, age), (attempt.lowest, attempt.lowest_at)
    )
    stagnant = age - lowest_at > 120 + 30 * n / size
    after = CMAESAttempt(strategy, attempt.level, trend, lowest, lowest_at)
    return after, Standing(best, spread, settled, stagnant), search
