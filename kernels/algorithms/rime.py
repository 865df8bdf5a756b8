"""The rime optimisation algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws, unit_length
from jaxrel.kernels.algorithms.settings import COATI_PAPER
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class RIME(Algorithm):
    """The rime optimisation algorithm (Su et al. 2023).

    One draw ρ in (-1, 1) per iteration gives R = ρ·cos(10πτ)·(1 - ⌊Wτ + 1/2⌋/W). Start from y = x.

    1. Soft rime: where v < √τ, y_j = b_j + R·(lb_j + v·w_j).
    2. Hard rime: where v < f_i/‖f‖₂, y_j = b_j. A negative f_i never triggers this.

    The move is greedy. A step costs N evaluations.

    Departures: f is `Members.fitness`, so that constraints and failures have a value.
    Bias: none toward the origin or the diagonal, but it depends on the objective's offset.

    Attributes:
        levels: W, the number of steps in which R's amplitude falls.
    """

    name = "rime"
    default_settings = COATI_PAPER
    min_population = 2

    levels: float = parameter(5.0, 0, strict=True)

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, b, tau = Draws(key, state.x), search.best.x, search.progress
        amplitude = 1 - jnp.floor(self.levels * tau + 0.5) / self.levels
        factor = (2 * draw.uniform() - 1) * vecmath.cospi(10 * tau) * amplitude
        soft = b + vecmath.once(factor) * (search.lower + draw.v() * search.width)
        y = jnp.where(draw.v() < jnp.sqrt(tau), soft, state.x)
        y = jnp.where(draw.v() < unit_length(state.fitness())[:, None], b, y)
        trial, search = search.evaluate(y)
        return state.greedy(trial), search
