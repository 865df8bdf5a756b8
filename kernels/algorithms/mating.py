"""What the genetic algorithms for several objectives share: their parents and their children."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms.variation import bounded_crossover, bounded_mutation
from jaxrel.kernels.search.contract import ParetoAlgorithm, parameter
from jaxrel.kernels.search.members import Members, ranks_of, take
from jaxrel.kernels.search.search import Search


class Mating(ParetoAlgorithm):
    """Makes children by simulated binary crossover and polynomial mutation, both within the box.

    A child that would be a copy of its parent mutates for certain, so that no evaluation is wasted.

    Attributes:
        crossover: The chance that a pair is crossed.
        crossover_index: η_c. A larger one keeps children nearer to their parents.
        mutations: How many coordinates of a child mutate on average, up to half of them.
        mutation_index: η_m. A larger one makes smaller mutations.
    """

    min_population = 2

    crossover: float = parameter(0.9, 0, 1)
    crossover_index: float = parameter(15.0, 0)
    mutations: float = parameter(0.9, 0)
    mutation_index: float = parameter(20.0, 0)

    def children(self, key: Array, x: Array, parents: Array, count: int, search: Search) -> Array:
        """Each column of ``parents`` names two rows of ``x``. First children come before second ones."""
        cross_key, mutation_key = random.split(key)
        one, other = take(x, parents)
        crossed = bounded_crossover(
            cross_key, one, other, self.crossover, self.crossover_index, search
        )
        crossed = vecmath.once(crossed[:count])
        is_copy = (crossed == jnp.concatenate([one, other])[:count]).all(axis=1)
        return bounded_mutation(
            mutation_key,
            crossed,
            self.mutations,
            self.mutation_index,
            search,
            vecmath.once(is_copy),
        )


def contestants(key: Array, members: Members) -> Array:
    """Two rows for each parent, with shape (2, 2, pairs). Each member has two contests."""
    size = len(members.x)
    pairs = (size + 1) // 2
    lots = random.uniform(key, (-(-4 * pairs // size), size))
    return jax.vmap(ranks_of)(lots).ravel()[: 4 * pairs].reshape(pairs, 2, 2).T


def winners(members: Members, first: Array, second: Array) -> Array:
    """Of each two rows, the second if it beats the first, and else the first."""
    return jnp.where(take(members, second).beats(take(members, first)), second, first)
