"""The evolutionary algorithm that selects by hypervolume."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.contributions import without_least_contributors
from jaxrel.kernels.algorithms.dominance import order_within, pareto_ranks, usable_costs
from jaxrel.kernels.algorithms.mating import Mating, contestants, winners
from jaxrel.kernels.search.members import Members, joined, sorted_rows, take
from jaxrel.kernels.search.search import Search


class SMSEMOA(Mating):
    """SMS-EMOA, which selects by hypervolume (Beume, Naujoks and Emmerich 2007).

    It is `NSGA2`, but parents win by dominance and else by chance, and the last front is cut by
    dropping the point that adds the least hypervolume, again and again. The reference point lies ten
    times that front's range beyond it, so its ends stay. It takes two or three objectives.

    Departures: a step makes N children, as in pymoo, where the paper makes one. A point that only
    repeats the values of another ranks last. Points that do not affect each other are dropped in one
    round, and the 32nd round drops all that are still too many. Bias: as `NSGA2`, whose parameters it
    has too.
    """

    name = "sms-emoa"
    most_objectives = 3

    def bytes_for_a_pair(self, objectives: int) -> int:
        return 56 if objectives == 3 else 2

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        parent_key, child_key = random.split(key)
        size = len(state.x)
        parents = winners(state, *contestants(parent_key, state))
        trial, search = search.evaluate(self.children(child_key, state.x, parents, size, search))
        pool = joined(trial, state)
        ranks = pareto_ranks(pool, size)
        cut = take(ranks, sorted_rows(ranks)[size - 1])
        front = (ranks == cut) & (pool.violation == 0)
        excess = jnp.minimum((ranks <= cut).sum() - size, front.sum())
        kept = without_least_contributors(usable_costs(pool), front, excess)
        return take(pool, order_within(ranks, 1.0 * ~kept)[:size]), search
