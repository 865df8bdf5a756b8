"""The non-dominated sorting genetic algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.dominance import crowded_survivors
from jaxrel.kernels.algorithms.mating import Mating, contestants, winners
from jaxrel.kernels.search.members import Members, joined
from jaxrel.kernels.search.search import Search


class NSGA2(Mating):
    """NSGA-II, for several objectives (Deb, Pratap, Agarwal and Meyarivan 2002).

    1. Each parent is the better of two random members: by front, and then by crowding distance.
    2. Each pair has two children, by simulated binary crossover and polynomial mutation.
    3. Of the members and the children, whole fronts survive while they fit. The next is cut by
       crowding distance, which is computed once. A step costs N evaluations.

    Departures: a child that is a copy of its parent mutates for certain, and a point that only repeats
    the values of another ranks last. The first parents win by dominance, and else by chance. The rates
    are pymoo's. Bias: it favours separable problems.

    Attributes:
        crossover: The chance that a pair is crossed.
        crossover_index: η_c. A larger one keeps children nearer to their parents.
        mutations: How many coordinates of a child mutate on average, up to half of them.
        mutation_index: η_m. A larger one makes smaller mutations.
    """

    name = "nsga2"

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        parent_key, child_key = random.split(key)
        size = len(state.x)
        one, other = contestants(parent_key, state)
        # Survivors are sorted, so after the first step the lower of two rows is the better.
        parents = winners(state, jnp.minimum(one, other), jnp.maximum(one, other))
        trial, search = search.evaluate(self.children(child_key, state.x, parents, size, search))
        return crowded_survivors(joined(trial, state), size), search
