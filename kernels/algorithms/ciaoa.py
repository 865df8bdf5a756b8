"""The arithmetic optimisation algorithm with a local search by cost-constraint importance."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms.aoa import AOAPaper
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import option
from jaxrel.kernels.search.members import Members, invert, take
from jaxrel.kernels.search.search import Search
from jaxrel.kernels.systems.upgrade import Upgrade


class CIAOA(AOAPaper):
    """AOA with a local search by cost-constraint importance (Zhao et al. 2023).

    It needs an `Improvement`, whose costs it reads. After the step of `AOAPaper`, each of the
    fittest ten proposals gives the money that it has left to the component with the largest
    CIM = B_i / c_i'(p_i), and to the next if that one reaches its bound. A tie goes to the largest
    B_i times the gain that the money buys. A step costs N evaluations, and one for each point that
    moved. The importances are worked out besides, and are not counted.

    Departures: the paper does not say how much money the search has, so it takes what the point
    leaves of the budget. Points are ranked feasibility first, which orders them nearly as the
    paper's penalty of 10⁸ does.
    Bias: that of `AOA`, toward gains of 0.

    Attributes:
        elite: How many proposals get the local search.
        cim: "derivative" is the paper's Eq. 4. "headroom" multiplies it by r_max - p, as the
            paper's Table 7 does.
        slices: Spend in this many parts, with the CIM worked out again after each. More than 1 is
            our extension, and ends much nearer to the optimum.
    """

    name = "ciaoa"

    elite: int = option(10)
    cim: str = option("derivative", "headroom")
    slices: int = option(1)

    def check_domain(self, domain: object, problem: str) -> None:
        if not isinstance(domain, Upgrade):
            raise InputError(
                f"ciaoa spends a budget by the components' costs, and {problem} has none. Give "
                "it a jaxrel.Improvement, such as 'vehicle/power', or use 'aoa', which is the same "
                "without that local search"
            )

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        trial, search = self._try_moves(key, state, search)
        ranks, upgrade = trial.ranks(), search.domain
        fittest = take(trial, invert(ranks)[: self.elite])
        points, moved = jax.vmap(
            lambda d, valid: upgrade.spend(d, valid, self.slices, self.cim == "headroom")
        )(fittest.x, jnp.isfinite(fittest.violation))
        refined, search = search.evaluate(points, moved)
        # A CPU gathers far faster than it scatters.
        refined = take(fittest.greedy(refined), jnp.minimum(ranks, len(points) - 1))
        trial = trial.replace(ranks < len(points), refined)
        return state.greedy(trial), search
