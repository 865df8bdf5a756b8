"""JADE, the adaptive differential evolution from which SHADE grew."""

from jax import Array

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.algorithms import shade
from jaxrel.kernels.algorithms.parts import binomial_crossover, lehmer_mean, midway
from jaxrel.kernels.algorithms.shade import SHADEState
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class JADE(Algorithm):
    """JADE, adaptive differential evolution with an archive (Zhang and Sanderson 2009).

    1. Each individual draws CR ~ N(μ_CR, 0.1²) and F ~ Cauchy(μ_F, 0.1), kept in (0, 1].
    2. The mutant is x + F·(x_p - x + x_r1 - z_r2), with x_p among the best and z_r2 from the
       population or the archive. A coordinate out of bounds goes midway from the parent to the
       bound. Crossover is `DE`'s.
    3. A strictly better trial replaces its parent, which goes to the archive.
    4. μ_CR moves a share c toward the mean of the successful CR, and μ_F toward their Lehmer mean.

    The default population is 30 for up to 10 variables, and else 100. A step costs N evaluations.

    Departures: x_p is drawn from at least two, and the archive is as in `LSHADE`.
    Bias: none toward the origin or the diagonal.

    Attributes:
        elite: p, the share of the population that x_p is drawn from.
        rate: c.
        archive_rate: The archive's size over the population's.
    """

    name = "jade"
    min_population = 4

    elite: float = parameter(0.05, 0, 1)
    rate: float = parameter(0.1, 0, 1)
    archive_rate: float = parameter(1.0, 0, shade.LARGEST_ARCHIVE_RATE)

    def default_population(self, dim: int) -> int:
        return 30 if dim <= 10 else 100

    def init(self, key: Array, members: Members, search: Search) -> SHADEState:
        return shade.begin(members, 1, 0.5, 0.5)

    def step(self, key: Array, state: SHADEState, search: Search) -> tuple[SHADEState, Search]:
        rates_key, mutant_key, cross_key, archive_key = random.split(key, 4)
        state = state._replace(population=state.population.shrunk(state.size))  # to sort it
        parents, x = state.members, state.members.x
        scale, crossover = vecmath.once(state.memory.draw(rates_key, len(x)))
        leader, first, second = shade.donors(mutant_key, state, self.elite)
        mutant = midway(x + scale[:, None] * (leader - x + first - second), x, search)
        trial, search = search.evaluate(binomial_crossover(cross_key, x, mutant, crossover))

        won = trial.beats(parents)
        means = lehmer_mean(scale, won), crossover.mean(where=won)
        return SHADEState(
            state.population._replace(members=parents.replace(won, trial)),
            shade.archive_beaten(archive_key, state, won, self.archive_rate),
            state.memory.write(won, *means, rate=self.rate),
        ), search
