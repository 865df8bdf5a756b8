"""Stages of CMA-ES, which learns the shape of a valley or a funnel where L-SHADE cannot."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms import adaptation, attempts
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.lockstep import select
from jaxrel.kernels.search.search import (
    SHORTLIST,
    Search,
    add_to_shortlist,
    ledger_of,
    update_notes,
)
from jaxrel.kernels.search.solution import PolishStatus
from jaxrel.kernels.status import first_that_holds

_WIDE, _NARROW = 0.2, 0.02  # first step sizes, in widths of the box
# An attempt is given up once it trails the best point by this many times the spread of its costs.
_HOPELESS = 1e3
_RESTING = 1e-5  # a step size at which an attempt counts as converged


class EvolutionState(NamedTuple):
    attempt: attempts.CMAESAttempt
    number: Array  # of attempts so far
    over: Array
    average: Array  # of the attempt's means
    rested: Array  # the least cost that an attempt has converged to


@dataclasses.dataclass(frozen=True)
class Evolution:
    """A `Polisher`. Its first attempt starts from the best point.

    Attributes:
        sizes: The populations. Each attempt takes the largest that it can expect to finish with.
        wide: Whether attempts span the whole box. Otherwise they have all step sizes up to that.
        noisy: Whether costs are noisy, so that only the attempts' means can be trusted.
    """

    sizes: attempts.Sizes
    wide: bool
    noisy: bool
    share: float
    explores: bool = True

    description = "CMA-ES"
    steps = 10**9

    @property
    def rows(self) -> int:
        return self.sizes[-1]

    def init(self, search: Search) -> EvolutionState:
        attempt = attempts.begin(jnp.zeros_like(search.lower), _WIDE, 0, self.sizes)
        return EvolutionState(
            attempt, jnp.int32(0), jnp.ones((), bool), search.lower, attempt.trend
        )

    def step(
        self, key: Array, state: EvolutionState, search: Search
    ) -> tuple[EvolutionState, Search]:
        draw, number = Draws(key, search.lower), state.number + state.over
        attempt = select(state.over, self._new_attempt(draw, state.number, search), state.attempt)
        mean, age = adaptation.in_box(attempt.strategy.mean, search), attempt.strategy.age
        average = jnp.where(
            state.over, mean, state.average + (mean - state.average) / (1 + age / 5)
        )
        if self.noisy:
            pair = SHORTLIST - 2 - 2 * (number % 2)
            search = add_to_shortlist(add_to_shortlist(search, pair, mean), pair + 1, average)
        attempt, standing, search = attempts.step(draw.key(), attempt, search, self.sizes, True)

        best_feasible, over = ledger_of(search).best_feasible, standing.settled
        if not self.noisy:
            behind = standing.best.cost - best_feasible.cost > _HOPELESS * standing.spread
            over |= standing.stagnant | (behind & (best_feasible.violation == 0))
        reach = attempt.strategy.sigma * jnp.abs(attempt.strategy.factor).max()
        rests = (standing.best.violation == 0) & (standing.settled | (reach < _RESTING))
        rested = jnp.where(rests, jnp.minimum(state.rested, standing.best.cost), state.rested)
        if not self.explores:
            done = rested - best_feasible.cost <= _RESTING * (1 + jnp.abs(best_feasible.cost))
            outcome = first_that_holds({PolishStatus.DONE: done}, PolishStatus.UNFINISHED)
            search = update_notes(search, outcome=outcome)
        return EvolutionState(attempt, number, over, average, rested), search

    def _new_attempt(self, draw: Draws, number: Array, search: Search) -> attempts.CMAESAttempt:
        best, dim = adaptation.in_cube(search.best.x, search), len(search.lower)
        place_lot, sigma_lot = draw.uniform(2)
        from_best = (number == 0) | ((place_lot < 0.3) & (not self.wide))
        mean = jnp.where(from_best, best, 0.1 + 0.8 * draw.uniform(dim))
        sigma = _WIDE if self.wide else jnp.where(number == 0, _NARROW, _WIDE * 100**-sigma_lot)
        affordable = (search.budget - search.evaluations) // (60 + 10 * dim)
        level = jnp.maximum((jnp.asarray(self.sizes) <= affordable).sum() - 1, 0)
        return attempts.begin(mean, sigma, level, self.sizes)
