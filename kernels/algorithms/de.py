"""Differential evolution."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.parts import binomial_crossover
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


class DE(Algorithm):
    """Differential evolution, DE/rand/1/bin (Storn and Price 1997).

    With distinct r1, r2, r3 ≠ i the mutant is x_r1 + F·(x_r2 - x_r3). The trial takes the
    mutant's coordinate with probability CR, and at one forced index. It replaces x_i if it is not
    worse. The default population is 10·dim, and a step costs N evaluations.

    Departures: none; trials are clipped to the box. Bias: none toward the origin or the diagonal.

    Attributes:
        scale: F.
        crossover: CR.
    """

    name = "de"
    min_population = 4

    scale: float = parameter(0.5, 0, 2)
    crossover: float = parameter(0.9, 0, 1)

    def default_population(self, dim: int) -> int:
        return 10 * dim

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        first_key, second_key, third_key, cross_key = random.split(key, 4)
        x, size = state.x, len(state.x)
        own = jnp.arange(size, dtype=jnp.int32)
        first = random.integers_except(first_key, size, own)
        second = random.integers_except(second_key, size, own, first)
        third = random.integers_except(third_key, size, own, first, second)
        mutant = take(x, first) + self.scale * (take(x, second) - take(x, third))
        trial, search = search.evaluate(binomial_crossover(cross_key, x, mutant, self.crossover))
        return trial.greedy(state), search
