"""The osprey optimisation algorithm."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import COATI_PAPER
from jaxrel.kernels.search.contract import Algorithm, option
from jaxrel.kernels.search.members import Members, invert, take
from jaxrel.kernels.search.search import Search


class OOA(Algorithm):
    """The osprey optimisation algorithm (Dehghani and Trojovský 2023).

    1. The target z is b half the time, or when no member is better than x. Otherwise it is a
       random strictly better member. y = x + u·(z - I·x), with I either 1 or 2.
    2. y = x + (lb + u·w)/t.

    Each u is a scalar per individual, and both moves are greedy. A step costs 2N evaluations.

    Departures: all individuals make move 1 before any makes move 2. The authors' code takes only
    the first coordinate of the chosen member and repeats it; that slip is an option.
    Bias: strong, toward both the origin and the diagonal. It collapses on a shifted problem.

    Attributes:
        first_coordinate_slip: Repeat the slip of the authors' code, which aims at the diagonal.
    """

    name = "ooa"
    default_settings = COATI_PAPER
    min_population = 2

    first_coordinate_slip: bool = option(False)

    def cost(self, population: int) -> float:
        return 2 * population

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, x, ranks = Draws(key, state.x), state.x, state.ranks()
        ranked = take(state, invert(ranks))
        # The members strictly better than one are those before the first of its equals.
        differs = ranked.take(slice(-1)).beats(ranked.take(slice(1, None)))
        firsts = lax.cummax(jnp.pad(differs, (1, 0)) * jnp.arange(len(x), dtype=jnp.int32))
        better = take(firsts, ranks)
        fish = take(ranked.x, draw.index(better))
        fish = fish[:, :1] if self.first_coordinate_slip else fish
        z = jnp.where((draw.u() < 0.5) | (better == 0)[:, None], search.best.x, fish)
        trial, search = search.evaluate(x + draw.u() * (z - draw.one_or_two() * x))
        state = state.greedy(trial)

        carried = state.x + (search.lower + draw.u() * search.width) / search.iteration
        trial, search = search.evaluate(carried)
        return state.greedy(trial), search
