"""jSO, the runner-up of the CEC 2017 competition."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms import shade
from jaxrel.kernels.algorithms.parts import SuccessMemory, binomial_crossover, midway, share_spent
from jaxrel.kernels.algorithms.shade import SHADEState
from jaxrel.kernels.search.contract import ShrinkingAlgorithm, option, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search

_LAST_SLOT = 0.9


class JSO(ShrinkingAlgorithm):
    """jSO (Brest, Maučec and Bošković 2017). It is `LSHADE` with these changes.

    1. M_F starts at 0.3 and M_CR at 0.8. The last slot of both always gives 0.9.
    2. With τ the share of the budget spent, CR is at least 0.7 until τ = 0.25, and at least 0.6
       until 0.5. F is at most 0.7 until 0.6.
    3. The mutant is x + F_w·(x_p - x) + F·(x_r1 - z_r2). F_w is 0.7F until τ = 0.2, then 0.8F until
       0.4, and then 1.2F. The share p falls linearly to half of ``elite``.
    4. A slot takes the average of its old value and the new Lehmer mean.

    The default population is 25·√dim·ln dim, and shrinks to 4.

    Departures: the article's formula has p rising, and its pseudocode starts M_F at 0.5. Here p
    falls and M_F starts at 0.3, as in minionpy. The archive and the constraints are as in `LSHADE`.
    Bias: none toward the origin or the diagonal.

    Attributes:
        elite: The first p.
        memory: H, the number of slots.
        archive_rate: The archive's size over the population's.
    """

    name = "jso"
    min_population = shade.FINAL_SIZE

    elite: float = parameter(0.25, 0, 1)
    memory: int = option(5)
    archive_rate: float = parameter(1.0, 0, shade.LARGEST_ARCHIVE_RATE)

    def default_population(self, dim: int) -> int:
        dim = max(dim, 2)  # the formula gives 0 for one variable
        return round(25 * math.sqrt(dim) * math.log(dim))

    def init(self, key: Array, members: Members, search: Search) -> SHADEState:
        state = shade.begin(members, self.memory, 0.3, 0.8)
        return state._replace(memory=_with_last_slot(state.memory))

    def positions(self, state: SHADEState) -> Array:
        return state.population.positions()

    def step(self, key: Array, state: SHADEState, search: Search) -> tuple[SHADEState, Search]:
        rates_key, mutant_key, cross_key, archive_key = random.split(key, 4)
        state = shade.shrink(state, state.population.linear_size(search), self.archive_rate)
        parents, x, tau = state.members, state.members.x, share_spent(search)

        scale, crossover = state.memory.draw(rates_key, len(x))
        crossover = jnp.maximum(
            crossover, jnp.where(tau < 0.25, 0.7, jnp.where(tau < 0.5, 0.6, 0.0))
        )
        scale, crossover = vecmath.once(
            (jnp.minimum(scale, jnp.where(tau < 0.6, 0.7, 1.0)), crossover)
        )
        weight = jnp.where(tau < 0.2, 0.7, jnp.where(tau < 0.4, 0.8, 1.2))
        leader, first, second = shade.donors(mutant_key, state, self.elite * (1 - tau / 2))
        mutant = x + scale[:, None] * (weight * (leader - x) + first - second)
        points = binomial_crossover(cross_key, x, midway(mutant, x, search), crossover)
        trial, search = search.evaluate(points, where=state.population.live)

        won = shade.wins(trial, parents, search)
        scale, crossover = shade.lehmer_means(state.population, parents, trial, scale, crossover)
        return SHADEState(
            state.population._replace(members=trial.greedy(parents)),
            shade.archive_beaten(archive_key, state, won, self.archive_rate),
            _with_last_slot(state.memory.write(won, scale, crossover, rate=0.5)),
        ), search


def _with_last_slot(memory: SuccessMemory) -> SuccessMemory:
    last = jnp.arange(len(memory.scales)) == len(memory.scales) - 1
    return memory._replace(
        scales=jnp.where(last, _LAST_SLOT, memory.scales),
        crossovers=jnp.where(last, _LAST_SLOT, memory.crossovers),
    )
