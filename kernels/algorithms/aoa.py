"""The arithmetic optimisation algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, Budget, option, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


class AOA(Algorithm):
    """The arithmetic optimisation algorithm (Abualigah et al. 2021).

    MOA rises linearly, MOP = 1 - τ^(1/α) and k = lb + μ·w. Each coordinate either explores, to
    b_j·k_j/(MOP + ε) or b_j·k_j·MOP, or exploits, to b_j - MOP·k_j or b_j + MOP·k_j, by a fair
    coin. The move is greedy. A step costs N evaluations. No step has a random size, so a
    coordinate has just four possible values in an iteration, and convergence is coarse.

    Departures: b is updated once a step. μ is the code's 0.499, as the article's 0.5 makes k zero
    on a symmetric box. `AOAPaper` has the settings of the CIAOA paper.
    Bias: strong, toward the origin. It collapses on a shifted problem.

    Attributes:
        explore: "paper" explores where v > MOA, as the CIAOA paper says. "code" explores where
            v < MOA, as the authors' code does.
    """

    name = "aoa"

    moa_min: float = parameter(0.2, 0, 1)
    moa_max: float = parameter(1.0, 0, 1)
    alpha: float = parameter(5.0, 0, strict=True)
    mu: float = parameter(0.499, 0, 1)
    explore: str = option("paper", "code")

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        trial, search = self._try_moves(key, state, search)
        return state.greedy(trial), search

    def _try_moves(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw, b, tau = Draws(key, state.x), search.best.x, search.progress
        moa = self.moa_min + (self.moa_max - self.moa_min) * tau
        mop, k = vecmath.once(1 - tau ** (1 / self.alpha)), search.lower + self.mu * search.width
        explores = (draw.v() > moa) == (self.explore == "paper")
        heads = draw.v() < 0.5
        scaled = jnp.where(heads, b * k / (mop + jnp.finfo(b.dtype).eps), b * k * mop)
        shifted = jnp.where(heads, b - mop * k, b + mop * k)
        # Runs of a batch stall at very different times, and a `where` spares those that have ended.
        running = search.evaluations < search.budget
        return search.evaluate(jnp.where(explores, scaled, shifted), running)


class AOAPaper(AOA):
    """`AOA` as the CIAOA paper runs it, on a box that starts at 0.

    It has μ = 0.5, a population of 100 and 500 iterations, and stops after 100 without a gain.
    """

    mu: float = parameter(0.5, 0, 1)

    def default_population(self, dim: int) -> int:
        return 100

    def default_budget(self, dim: int) -> Budget:
        return Budget(iterations=500, stall=100)
