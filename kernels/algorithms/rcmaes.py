"""RCMAES, the best entry of the CEC 2026 competition that is not differential evolution."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms import adaptation
from jaxrel.kernels.algorithms.adaptation import CMAESState
from jaxrel.kernels.algorithms.parts import nearest, share_spent
from jaxrel.kernels.lockstep import if_any_on_cpu, select
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search

_LARGEST_POPULATION = 2000
_BARRED_REACH = 0.1
# The middles of the cells into which each coordinate of the unit cube is cut.
_CELLS = (np.arange(100) + 0.5) / 100


class RCMAESState(NamedTuple):
    strategy: CMAESState
    size: Array
    barred: Array  # a flag for each coordinate and cell

    @property
    def members(self) -> Members:
        return self.strategy.members


def _least_size(dim: int) -> int:
    return 4 + math.ceil(3 * math.log(dim))


def _centroid(key: Array, barred: Array, size: Array, like: Array) -> Array:
    """The mean of ``size`` uniform points outside the barred cells, as a normal draw."""
    free = ~barred | barred.all(axis=1, keepdims=True)
    cells = jnp.broadcast_to(jnp.asarray(_CELLS, like.dtype), barred.shape)
    error = jnp.sqrt(cells.var(axis=1, where=free) / size.astype(like.dtype))
    return cells.mean(axis=1, where=free) + error * random.normal(key, like.shape, like.dtype)


class RCMAES(Algorithm):
    """RCMAES: active CMA-ES with a large population that shrinks, and restarts (Muzakka 2026).

    1. A generation is that of `CMAES`, with negative weights for the worse half.
    2. The population is N_min + (N - N_min)·(1 - τ)^r, with N_min = 4 + ⌈3 ln dim⌉ and
       r = 0.5 + 2·exp(-0.04·dim). It goes on shrinking across restarts.
    3. It restarts once σ times C's longest axis is below 1e-8·(100 - 99τ) of the box. That bars a
       tenth of the box on either side of the best point so far, in each coordinate. The new mean is the
       centroid of a uniform population outside all that was barred.

    With e = log10(budget/dim), the default N is dim·20^(e - 3) up to e = 4, and dim·min(100, 10e - 20)
    beyond. Every step computes as many rows as the first, though only the present ones are evaluated.

    Departures: bounds and the Cholesky factor are as in `CMAES`, and the longest axis is taken to be
    the largest deviation of a coordinate. A restart draws its centroid directly, with the barred
    intervals rounded to hundredths, and samples about it as usual. The first mean is the centroid of
    the first population. minionpy's first generation is half as wide as ours, like ``sigma=0.15``.
    Bias: it starts near the centre of the box, which suits an optimum there a little.

    Attributes:
        sigma: The first σ, in widths of the box.
    """

    name = "rcmaes"
    min_population = 4

    sigma: float = parameter(0.3, 0, strict=True)

    def default_population(self, dim: int) -> int:
        return self.population_within(dim, 10_000 * dim)

    def population_within(self, dim: int, evaluations: int) -> int:
        e = math.log10(evaluations / dim)
        per_variable = 20 ** (e - 3) if e <= 4 else min(100, 10 * e - 20)
        return min(max(int(dim * per_variable), _least_size(dim)), _LARGEST_POPULATION)

    def init(self, key: Array, members: Members, search: Search) -> RCMAESState:
        rows, dim = members.x.shape
        mean = adaptation.in_cube(members.x, search).mean(axis=0)
        barred = jnp.zeros((dim, len(_CELLS)), bool)
        return RCMAESState(adaptation.begin(members, mean, self.sigma), jnp.int32(rows), barred)

    def positions(self, state: RCMAESState) -> Array:
        x = state.members.x
        return jnp.where(jnp.arange(len(x))[:, None] < state.size, x, jnp.nan)

    def step(self, key: Array, state: RCMAESState, search: Search) -> tuple[RCMAESState, Search]:
        sample_key, restart_key = random.split(key)
        (rows, dim), tau = state.members.x.shape, share_spent(search)
        least = min(_least_size(dim), rows)
        size = nearest(least + (rows - least) * (1 - tau) ** (0.5 + 2 * math.exp(-0.04 * dim)))
        z = random.normal_rows(sample_key, rows, dim, search.lower.dtype)
        rates = adaptation.in_precision(adaptation.rates_for(size, rows, dim, True), z)
        live = jnp.arange(rows) < size
        strategy, search = adaptation.generation(state.strategy, z, search, rates, live)

        reach = strategy.sigma * jnp.sqrt(jnp.diagonal(strategy.covariance).max())
        smallest = jnp.maximum(1e-8 * (100 - 99 * tau), jnp.finfo(z.dtype).eps)
        spent = ~((smallest < reach) & (reach < 1e3)) | jnp.isnan(strategy.factor).any()
        after = RCMAESState(strategy, size, state.barred)

        def restarted() -> RCMAESState:
            best = adaptation.in_cube(search.best.x, search)
            barred = state.barred | (jnp.abs(_CELLS - best[:, None]) < _BARRED_REACH)
            mean = _centroid(restart_key, barred, size, best)
            fresh = adaptation.begin(strategy.members, mean, self.sigma)
            return select(spent, RCMAESState(fresh, size, barred), after)

        return if_any_on_cpu(spent, restarted, lambda: after), search
