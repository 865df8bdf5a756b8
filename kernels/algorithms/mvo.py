"""The multi-verse optimiser."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws, take_each, unit_length
from jaxrel.kernels.algorithms.settings import COATI_PAPER
from jaxrel.kernels.lockstep import if_any_on_cpu
from jaxrel.kernels.search.contract import Algorithm, parameter
from jaxrel.kernels.search.members import Members, count_up_to, take
from jaxrel.kernels.search.search import Search


class MVO(Algorithm):
    """The multi-verse optimiser (Mirjalili, Mirjalili and Hatamlou 2016).

    Let s be the sorted values and S the sorted rows. Row 1 becomes S_1. In each other row i:

    1. White holes: where v < s_i/‖s‖₂, y_j = S_kj. The roulette k is the first index whose
       cumulative sum of -s exceeds v·Σ(-s), or 1 if none does.
    2. Wormholes: where v < WEP, y_j = b_j ± TDR·(lb_j + v·w_j).

    WEP rises linearly, and TDR = 1 - τ^(1/p). Every move is accepted. A step costs N evaluations.

    Departures: none from the authors' code, whose quirks are kept: for positive values k is
    always 1, for negative ones nothing is copied, and row i gets the rate of rank i. The values
    are `Members.fitness`.
    Bias: none toward the origin or the diagonal, but it depends on the objective's offset.

    Attributes:
        wep_min: WEP at the start.
        wep_max: WEP at the end.
        accuracy: p.
    """

    name = "mvo"
    default_settings = COATI_PAPER
    min_population = 2

    wep_min: float = parameter(0.2, 0, 1)
    wep_max: float = parameter(1.0, 0, 1)
    accuracy: float = parameter(6.0, 0, strict=True)

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, tau, ranked = Draws(key, state.x), search.progress, take(state, state.order())
        rates = unit_length(ranked.fitness())
        lots = draw.v()

        def spin() -> Array:
            wheel = jnp.cumsum(-rates)
            k = count_up_to(lax.cummax(wheel), lots * wheel[-1])
            return take_each(ranked.x, jnp.where(k < len(wheel), k, 0))

        mixed_signs = (rates.min() <= 0) & (rates.max() > 0)
        copied = if_any_on_cpu(mixed_signs, spin, lambda: jnp.broadcast_to(ranked.x[0], lots.shape))
        y = jnp.where(draw.v() < rates[:, None], copied, state.x)

        wep = self.wep_min + (self.wep_max - self.wep_min) * tau
        tdr = vecmath.once(1 - tau ** (1 / self.accuracy))
        worm = search.best.x + draw.sign() * tdr * (search.lower + draw.v() * search.width)
        y = jnp.where(draw.v() < wep, worm, y)
        return search.evaluate(jnp.where(jnp.arange(len(y))[:, None] == 0, ranked.x[0], y))
