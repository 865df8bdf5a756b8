"""The covariance matrix adaptation evolution strategy."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms import adaptation, attempts
from jaxrel.kernels.algorithms.adaptation import CMAESState
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.lockstep import select
from jaxrel.kernels.search.contract import Algorithm, option, parameter
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import Search


class GrowingState(NamedTuple):
    attempt: attempts.CMAESAttempt
    small: Array  # whether the attempt is one of BIPOP's small ones
    large_level: Array  # of the last large attempt
    lead: Array  # the large attempts' evaluations less the small ones'
    first: Array  # empty, and as long as the first population


def _holding(attempt: attempts.CMAESAttempt, members: Members) -> attempts.CMAESAttempt:
    return attempt._replace(strategy=attempt.strategy._replace(members=members))


class CMAES(Algorithm):
    """CMA-ES, with the default rates of Hansen's tutorial (2016) and positive weights.

    1. Sample x_k = m + σ·y_k, with y_k = A·z_k, z_k ~ N(0, I) and A·Aᵀ = C.
    2. m moves by σ·ȳ, the weighted mean over the better half.
    3. p_σ accumulates z̄. σ grows if that path is longer than chance would make it, else shrinks.
    4. p_c accumulates ȳ. C takes a rank-one update from p_c and a rank-μ one from the y_k.

    The default population is 4 + ⌊3 ln dim⌋, and a step costs N evaluations. The first mean is the
    best point of the first population.

    With ``restarts="ipop"`` each restart doubles the population (Auger and Hansen 2005). "bipop"
    (Hansen 2009) also makes small attempts, whenever those have had fewer evaluations. They have
    σ·10^(-2u) and N·(N_large/2N)^(u²) points, with each u uniform and N_large the next large size.

    Departures: A is the Cholesky factor and not the symmetric root (Krause, Arbonès and Igel
    2016). Samples are folded into the box by mirrors at its walls. Once a population's values
    agree to rounding, or C degenerates, it restarts from a random mean. A growing population also
    restarts after 120 + 30·dim/N steps without progress, and its sizes are N times a power of √2.
    Bias: none toward the origin or the diagonal.

    Attributes:
        sigma: The first σ, in widths of the box.
        restarts: "same" keeps the population, and "ipop" and "bipop" let it grow.
        doublings: The most times that it doubles. Every step computes as many rows as the largest
            population has, though only the present one is evaluated.
    """

    name = "cmaes"
    min_population = 4

    sigma: float = parameter(0.3, 0, strict=True)
    restarts: str = option("same", "ipop", "bipop")
    doublings: int = option(5)

    def default_population(self, dim: int) -> int:
        return 4 + int(3 * math.log(dim))

    def init(self, key: Array, members: Members, search: Search) -> CMAESState | GrowingState:
        mean, size = adaptation.in_cube(search.best.x, search), len(members.x)
        if self.restarts == "same":
            return adaptation.begin(members, mean, self.sigma)
        attempt = attempts.begin(mean, self.sigma, 0, self._sizes(size))
        x = attempt.strategy.members.x.at[:size].set(members.x)
        attempt = _holding(attempt, attempt.strategy.members._replace(x=x))
        return GrowingState(
            attempt, jnp.bool(False), jnp.int32(0), jnp.int64(0), jnp.zeros((size, 0))
        )

    def positions(self, state: CMAESState | GrowingState) -> Array:
        if isinstance(state, CMAESState):
            return state.members.x
        x, size = (
            state.attempt.strategy.members.x,
            attempts.size_of(state.attempt, self._sizes(len(state.first))),
        )
        return jnp.where(jnp.arange(len(x))[:, None] < size, x, jnp.nan)

    def step(
        self, key: Array, state: CMAESState | GrowingState, search: Search
    ) -> tuple[CMAESState | GrowingState, Search]:
        if isinstance(state, GrowingState):
            return self._growing_step(key, state, search)
        draw = Draws(key, state.members.x)
        state, search = adaptation.generation(state, draw.normal(), search)

        members = state.members
        best, worst = take(members, members.best_row()), take(members, members.worst_row())
        eps, reach = jnp.finfo(best.x.dtype).eps, state.sigma * jnp.abs(state.factor).max()
        close = ~(jnp.abs(worst.cost - best.cost) > 4 * eps * jnp.abs(best.cost))
        spent = (close & (worst.violation == best.violation)) | ~((eps**2 < reach) & (reach < 1e3))
        fresh = adaptation.begin(members, draw.uniform(len(state.mean)), self.sigma)
        return jax.tree.map(lambda new, old: jnp.where(spent, new, old), fresh, state), search

    def _sizes(self, first: int) -> attempts.Sizes:
        """Two levels up is twice the size."""
        return tuple(round(first * 2 ** (level / 2)) for level in range(2 * self.doublings + 1))

    def _growing_step(
        self, key: Array, state: GrowingState, search: Search
    ) -> tuple[GrowingState, Search]:
        draw, sizes, before = (
            Draws(key, search.lower),
            self._sizes(len(state.first)),
            search.evaluations,
        )
        attempt, standing, search = attempts.step(draw.key(), state.attempt, search, sizes, False)
        lead = state.lead + jnp.where(state.small, -1, 1) * (search.evaluations - before)
        state = state._replace(attempt=attempt, lead=lead)

        # The first attempt counts for neither kind.
        lead = jnp.where(state.large_level > 0, lead, 0)
        small, (size_lot, sigma_lot) = (lead > 0) & (self.restarts == "bipop"), draw.uniform(2)
        large_level = jnp.minimum(state.large_level + 2 * ~small, len(sizes) - 1)
        level = jnp.where(small, jnp.round(state.large_level * size_lot**2), large_level)
        sigma = self.sigma * jnp.where(small, 100**-sigma_lot, 1)
        fresh = attempts.begin(draw.uniform(len(search.lower)), sigma, level, sizes)
        after = GrowingState(
            _holding(fresh, attempt.strategy.members), small, large_level, lead, state.first
        )
        return select(standing.settled | standing.stagnant, after, state), search
