"""The salp swarm algorithm with Lévy, Cauchy or Gaussian mutation."""

from jax import Array

from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.algorithms.ssa import salp_move
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class _MutatedSSA(Algorithm):
    default_settings = HYBRID_PAPER
    min_population = 2

    rate: float = parameter(0.7, 0, 1)

    def cost(self, population: int) -> float:
        return (1 + self.rate) * population

    def _noise(self, draw: Draws) -> Array:
        raise NotImplementedError

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw = Draws(key, state.x)
        trial, search = search.evaluate(salp_move(draw.key(), state.x, search))
        state, mutates = state.greedy(trial), draw.u()[:, 0] < self.rate
        trial, search = search.evaluate(state.x * (1 + self._noise(draw)), where=mutates)
        return state.greedy(trial), search


class GSSA(_MutatedSSA):
    """The salp swarm algorithm with Gaussian mutation (Nautiyal et al. 2021).

    1. `SSA`'s move, but greedy.
    2. Each salp, with probability ``rate``, tries y_j = x_j·(1 + z_j), greedily. z_j is N(0, 1).

    A step costs (1 + rate)·N evaluations on average.

    Departures: the source can also be read as one test of the rate per iteration. Its text
    describes one per salp, as here.
    Bias: toward the origin, as the mutation scales with x. It still works on a shifted problem.
    """

    name = "gssa"

    def _noise(self, draw: Draws) -> Array:
        return draw.normal()


class CSSA(_MutatedSSA):
    """The salp swarm algorithm with Cauchy mutation (Nautiyal et al. 2021).

    This is `GSSA` with z_j = tan(π·(v - 1/2)).

    Departures: as for `GSSA`. Bias: toward the origin, as the mutation scales with x.
    """

    name = "cssa"

    def _noise(self, draw: Draws) -> Array:
        return draw.cauchy()


class LSSA(_MutatedSSA):
    """The salp swarm algorithm with Lévy mutation (Nautiyal et al. 2021).

    This is `GSSA` with z_j = scale·σ·n1/|n2|^(2/3), where n1 and n2 are N(0, 1) and σ = 0.6965745.

    Departures: as for `GSSA`. Bias: toward the origin, as the mutation scales with x.
    """

    name = "lssa"

    scale: float = parameter(0.01, 0)

    def _noise(self, draw: Draws) -> Array:
        return self.scale * draw.levy()
