"""A real-coded genetic algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.variation import polynomial_mutation, simulated_binary_crossover
from jaxrel.kernels.search.contract import Algorithm, Settings, parameter
from jaxrel.kernels.search.members import Members, joined, take
from jaxrel.kernels.search.search import Search


class GA(Algorithm):
    """A real-coded genetic algorithm, with the operators of Deb and his colleagues.

    1. Each parent is the better of two random members.
    2. Each pair has two children, by simulated binary crossover and polynomial mutation.
    3. The best N of the members and the children survive. A step costs N evaluations.

    Departures: "the genetic algorithm" is no one method. These are the operators and rates of pymoo's
    ``GA``, but that redraws a child which is a copy, and bends both operators to stay within the box.
    Here a copy is evaluated, and a child is clipped.
    Bias: none toward the origin or the diagonal, but it favours separable problems.

    Attributes:
        crossover: The chance that a pair is crossed.
        crossover_index: η_c. A larger one keeps children nearer to their parents.
        mutations: How many coordinates of a child mutate on average, up to half of them.
        mutation_index: η_m. A larger one makes smaller mutations.
    """

    name = "ga"
    default_settings = Settings(100)
    min_population = 2

    crossover: float = parameter(0.9, 0, 1)
    crossover_index: float = parameter(15.0, 0)
    mutations: float = parameter(0.9, 0)
    mutation_index: float = parameter(20.0, 0)

    def init(self, key: Array, members: Members, search: Search) -> Members:
        return take(members, members.order())

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        parent_key, cross_key, mutation_key = random.split(key, 3)
        size = len(state.x)
        # The members are sorted, so the lower of two rows wins its tournament.
        winners = jnp.minimum(*random.integers(parent_key, (2, 2, (size + 1) // 2), size))
        one, other = (take(state.x, rows) for rows in winners)
        children = simulated_binary_crossover(
            cross_key, one, other, self.crossover, self.crossover_index, search
        )
        children = polynomial_mutation(
            mutation_key, children[:size], self.mutations, self.mutation_index, search
        )
        trial, search = search.evaluate(children)
        pool = joined(state, trial)
        return take(pool, pool.order()[:size]), search
