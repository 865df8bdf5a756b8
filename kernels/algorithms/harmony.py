"""Harmony search."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class HarmonySearch(Algorithm):
    """Harmony search (Geem, Kim and Loganathan 2001).

    The population is the memory. A step makes one new point. Where v < HMCR, coordinate j comes
    from a row drawn for that coordinate and, if also v < PAR, moves by (2v - 1)·bw_j. Elsewhere it
    is uniform in the box. The point replaces the worst row if it is strictly better. A step costs
    one evaluation, so it gains less from batching than the other methods.

    Departures: none. The defaults, with a memory of 20, are ours and are not tuned.
    Bias: none toward the origin or the diagonal, but it favours separable problems.

    Attributes:
        memory_rate: HMCR.
        pitch_rate: PAR.
        bandwidth: bw, in widths of the box.
    """

    name = "hs"

    memory_rate: float = parameter(0.95, 0, 1)
    pitch_rate: float = parameter(0.3, 0, 1)
    bandwidth: float = parameter(0.01, 0)

    def default_population(self, dim: int) -> int:
        return 20

    def cost(self, population: int) -> float:
        return 1

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, width = Draws(key, state.x[:1]), search.width
        pitch = (draw.v() < self.pitch_rate) * (2 * draw.v() - 1) * self.bandwidth * width
        recalled, fresh = draw.mixture(state.x) + pitch, search.lower + draw.v() * width
        trial, search = search.evaluate(jnp.where(draw.v() < self.memory_rate, recalled, fresh))
        worst = jnp.arange(len(state.x)) == state.worst_row()
        return state.replace(worst & trial.beats(state), trial), search
