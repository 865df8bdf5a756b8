"""Differential evolution."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.parts import binomial_crossover
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


def rand_1(keys: Sequence[Array], x: Array) -> tuple[Array, Array]:
    """For each row i, x_r1 and x_r2 - x_r3, with distinct r1, r2, r3 ≠ i from the three ``keys``."""
    size = len(x)
    own = jnp.arange(size, dtype=jnp.int32)
    first = random.integers_except(keys[0], size, own)
    second = random.integers_except(keys[1], size, own, first)
    third = random.integers_except(keys[2], size, own, first, second)
    return take(x, first), take(x, second) - take(x, third)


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
        *mutant_keys, cross_key = random.split(key, 4)
        base, difference = rand_1(mutant_keys, state.x)
        mutant = base + self.scale * difference
        trial, search = search.evaluate(
            binomial_crossover(cross_key, state.x, mutant, self.crossover)
        )
        return trial.greedy(state), search
