"""The slime mould algorithm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.settings import HYBRID_PAPER
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class SMA(Algorithm):
    """The slime mould algorithm (Li et al. 2020).

    With g = log10(1 + (f_i - f_min)/(f_max - f_min + ε)), the weight is Q = 1 + v·g in the better
    half of the ranking and 1 - v·g in the rest. With probability z an individual restarts at
    lb + u·w. Otherwise, with rows A and B drawn per coordinate:

    - where v < tanh|f_i - f(b)|, y_j = b_j + artanh(1 - τ)·(2v - 1)·(Q_j·x_Aj - x_Bj);
    - elsewhere y_j = (1 - τ)·(2v - 1)·x_j.

    Every move is accepted. A step costs N evaluations.

    Departures: individuals read the population as the step began. f is `Members.fitness`.
    Bias: toward the origin, and its restarts lie on the diagonal. It still works on a shifted
    problem, less precisely. It depends on the objective's scale.

    Attributes:
        restart: z.
    """

    name = "sma"
    default_settings = HYBRID_PAPER
    min_population = 2

    restart: float = parameter(0.03, 0, 1)

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, x, best, tau = Draws(key, state.x), state.x, search.best, search.progress
        values = jax.tree.map(
            lambda rows, one: jnp.append(rows, one[None], 0), state, best
        ).fitness()
        f, best_f = values[:-1, None], values[-1]
        g = jnp.log10(1 + (f - f.min()) / (f.max() - f.min() + jnp.finfo(x.dtype).eps))
        g = jnp.where(state.ranks()[:, None] < len(x) // 2, g, -g)
        reach = jnp.log((2 - tau) / tau) / 2
        g, chance, reach = vecmath.once((g, jnp.tanh(jnp.abs(f - best_f)), reach))

        spread = (1 + draw.v() * g) * draw.mixture(x) - draw.mixture(x)
        wrap = best.x + reach * (2 * draw.v() - 1) * spread
        y = jnp.where(draw.v() < chance, wrap, (1 - tau) * (2 * draw.v() - 1) * x)
        restarts = draw.u() < self.restart
        return search.evaluate(jnp.where(restarts, search.lower + draw.u() * search.width, y))
