"""Success-history adaptive differential evolution with a shrinking population."""

from typing import Any

from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms import shade
from jaxrel.kernels.algorithms.parts import binomial_crossover, midway
from jaxrel.kernels.algorithms.shade import SHADEState
from jaxrel.kernels.search.contract import ShrinkingAlgorithm, option, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class LSHADE(ShrinkingAlgorithm):
    """L-SHADE (Tanabe and Fukunaga 2014).

    1. Each individual draws CR ~ N(M_CR, 0.1²) and F ~ Cauchy(M_F, 0.1), kept in (0, 1], from a
       random slot of the memory.
    2. The mutant is x + F·(x_p - x + x_r1 - z_r2), with x_p among the best and z_r2 from the
       population or the archive. A coordinate out of bounds goes midway from the parent to the
       bound. Crossover is `DE`'s.
    3. A trial that is not worse replaces its parent. A strictly better one archives the parent.
    4. The next slot takes the Lehmer means of the successful F and CR, weighted by their gains.
    5. The population shrinks linearly from N, by default 18·dim, to 4 as the budget is spent.

    Departures: as in the authors' C++ release, newcomers overwrite entries of a full archive, and
    a shrinking one loses its tail. Here they overwrite one block, at a random place. Where the
    parent is infeasible, the gain is the fall in violation. The defaults are those of that release.
    The article has no integer variables; they are stored rounded, which helps on some problems
    and hurts on others.
    Bias: none toward the origin or the diagonal.

    Attributes:
        elite: p, the share of the population that x_p is drawn from.
        memory: H, the number of slots.
        archive_rate: The archive's size over the population's.
    """

    name = "lshade"
    min_population = shade.FINAL_SIZE

    elite: float = parameter(0.11, 0, 1)
    memory: int = option(6)
    archive_rate: float = parameter(2.6, 0, shade.LARGEST_ARCHIVE_RATE)
    round_integers: bool = option(True)

    def default_population(self, dim: int) -> int:
        return 18 * dim

    # `Auto` extends this class with a state of another type, so the state's type is left open.
    def init(self, key: Array, members: Members, search: Search) -> Any:
        return shade.begin(members, self.memory, 0.5, 0.5)

    def positions(self, state: Any) -> Array:
        return state.population.positions()

    def step(self, key: Array, state: Any, search: Search) -> tuple[object, Search]:
        state = shade.shrink(state, state.population.linear_size(search), self.archive_rate)
        return generation(self, key, state, search, shade.as_they_are)


def generation(
    method: LSHADE, key: Array, state: SHADEState, search: Search, judge: shade.Judge
) -> tuple[SHADEState, Search]:
    """Steps 1 to 4, for members that are sorted."""
    rates_key, mutant_key, cross_key, archive_key = random.split(key, 4)
    parents, x = state.members, state.members.x
    scale, crossover = vecmath.once(state.memory.draw(rates_key, len(x)))
    leader, first, second = shade.donors(mutant_key, state, method.elite)
    mutant = midway(x + scale[:, None] * (leader - x + first - second), x, search)
    points = binomial_crossover(cross_key, x, mutant, crossover)
    trial, search = search.evaluate(points, where=state.population.live)

    old, new = judge(parents), judge(trial)
    won = shade.wins(new, old, search)
    scale, crossover = shade.lehmer_means(state.population, old, new, scale, crossover)
    return SHADEState(
        state.population._replace(members=trial.replace(old.beats(new), parents)),
        shade.archive_beaten(archive_key, state, won, method.archive_rate),
        state.memory.write(won, scale, crossover),
    ), search
