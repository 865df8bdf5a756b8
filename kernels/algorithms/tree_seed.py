"""The tree-seed algorithm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import COATI_PAPER
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


def _seed_limits(population: int) -> tuple[int, int]:
    return -(-population // 10), -(-population // 4)


class TreeSeed(Algorithm):
    """The tree-seed algorithm (Kiran 2015).

    With lo = ⌈N/10⌉ and hi = ⌈N/4⌉, a tree gets min(hi, ⌊lo + u·(hi - lo)⌋ + 1) seeds. Each seed
    has its own partner k ≠ i, and y_j = x_j + (2v - 1)·(z_j - x_kj), where z_j is b_j if v < ST
    and else x_j. The best seed competes greedily with its tree. A step costs one evaluation per
    seed, about 0.2N².

    Departures: all trees read the population as the step began. Seeds are clipped to the box,
    where some implementations draw them again.
    Bias: none toward the origin or the diagonal.

    Attributes:
        tendency: ST, the search tendency.
    """

    name = "tree-seed"
    default_settings = COATI_PAPER
    min_population = 2

    tendency: float = parameter(0.1, 0, 1)

    def cost(self, population: int) -> float:
        least, most = _seed_limits(population)
        return population * (min(least + 1, most) + most) / 2

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        size, (least, most) = len(state.x), _seed_limits(len(state.x))
        x = jnp.repeat(state.x, most, axis=0)
        draw, own = Draws(key, x), jnp.repeat(jnp.arange(size, dtype=jnp.int32), most)
        counts = jnp.floor(least + draw.uniform(size, 1) * (most - least)) + 1
        partner = take(state.x, random.integers_except(draw.key(), size, own))
        z = jnp.where(draw.v() < self.tendency, search.best.x, x)
        sown = (jnp.arange(most) < counts).ravel()
        seeds, search = search.evaluate(x + (2 * draw.v() - 1) * (z - partner), where=sown)

        by_tree = jax.tree.map(lambda field: field.reshape(size, most, *field.shape[1:]), seeds)
        best = take(seeds, most * jnp.arange(size) + jax.vmap(Members.best_row)(by_tree))
        return state.greedy(best), search
