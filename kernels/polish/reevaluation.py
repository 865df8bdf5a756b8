"""The last stage of a noisy problem: choose among a few points, and then measure the winner.

The best draw of a search is biased, as it was picked for being low. So the candidates are raced with
new draws, the worse half leaving in each round. The value that is reported is the mean of still
further draws, which had no part in the choice.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.lockstep import select
from jaxrel.kernels.search.members import Members, take
from jaxrel.kernels.search.search import (
    SHORTLIST,
    Search,
    examine,
    ledger_of,
    notes_of,
    prefer,
    update_notes,
)
from jaxrel.kernels.search.solution import PolishStatus

_ROUNDS = 3  # which halve the shortlist to one point, in half of the stage


class Moments(NamedTuple):
    """For each candidate: its draws, their mean cost and residuals, and the costs' squared deviations."""

    draws: Array
    mean: Array
    squares: Array


class RaceState(NamedTuple):
    candidates: Array
    order: Array  # best first, as of the last round
    moments: Moments
    round: Array
    began: Array  # the share of the run that was over when the stage began


def _add_draws(moments: Moments, owners: Array, values: Array, valid: Array) -> Moments:
    """Sums are taken about an earlier value, so a constraint without noise stays exactly as it is."""
    own = (owners == jnp.arange(SHORTLIST)[:, None]) & valid
    base = jnp.where(moments.draws[:, None] > 0, moments.mean, take(values, own.argmax(axis=1)))
    same = values == base[:, None]
    deviations = jnp.where(own[..., None] & ~same, values - base[:, None], 0)
    count = moments.draws + own.sum(axis=1, dtype=moments.draws.dtype)
    shift = deviations.sum(axis=1) / jnp.maximum(count, 1)[:, None]
    squares = moments.squares + (deviations[..., 0] ** 2).sum(axis=1) - count * shift[:, 0] ** 2
    return Moments(count, base + shift, squares)


def _means(candidates: Array, moments: Moments) -> Members:
    cost_and_violation = moments.mean[:, 0], jnp.maximum(moments.mean[:, 1:], 0).sum(axis=1)
    return Members(
        candidates, *(jnp.where(moments.draws > 0, f, jnp.inf) for f in cost_and_violation)
    )


@dataclasses.dataclass(frozen=True)
class Reevaluation:
    """A `Polisher` that evaluates a multiple of ``batch`` points in each step."""

    batch: int = 1

    description = "re-evaluation"
    share = 0.15
    steps = 1000
    explores = False

    @property
    def rows(self) -> int:
        return SHORTLIST + -SHORTLIST % self.batch

    def init(self, search: Search) -> RaceState:
        ledger = ledger_of(search)
        zeros = jnp.zeros((SHORTLIST, 1 + len(ledger.residuals)), search.lower.dtype)
        moments = Moments(zeros[:, 0], zeros, zeros[:, 0])
        return RaceState(
            notes_of(search).shortlist,
            jnp.arange(SHORTLIST, dtype=jnp.int32),
            moments,
            jnp.int32(-1),
            zeros[0, 0],
        )

    def step(self, key: Array, state: RaceState, search: Search) -> tuple[RaceState, Search]:
        best, shortlist = ledger_of(search).best_feasible.x, notes_of(search).shortlist
        # The best point fills the empty places on the shortlist, and replaces its earliest point.
        listed = jnp.where(jnp.isnan(shortlist), best, shortlist)
        first = state._replace(
            candidates=listed.at[0].set(best),
            round=jnp.int32(0),
            began=search.elapsed,
        )
        state = self._begin_round_if_due(select(state.round < 0, first, state), search)

        owners = take(
            state.order, jnp.arange(self.rows, dtype=jnp.int32) % (SHORTLIST >> state.round)
        )
        found, search = examine(search, take(state.candidates, owners), probe=True)
        values = jnp.column_stack([found.members.cost, found.residuals])
        moments = _add_draws(state.moments, owners, values, jnp.isfinite(found.members.violation))

        winner = owners[0]
        count = moments.draws[winner]
        measured = (state.round == _ROUNDS) & (moments.draws[winner] > 1)
        mean = take(_means(state.candidates, moments), winner)._replace(x=found.members.x[0])
        error = jnp.sqrt(jnp.maximum(moments.squares[winner], 0) / (count * (count - 1)))
        search = update_notes(
            prefer(search, measured, mean, moments.mean[winner, 1:]),
            standard_error=jnp.where(measured, error, jnp.nan),
            outcome=jnp.where(measured, int(PolishStatus.DONE), int(PolishStatus.SKIPPED)),
        )
        return state._replace(moments=moments), search

    def _begin_round_if_due(self, state: RaceState, search: Search) -> RaceState:
        """Begin the next round if it is due. The last one forgets the draws so far."""
        over = (search.elapsed - state.began) / (1 - state.began)
        # Rounding must not put off the last round when the stage has only two steps.
        number = jnp.minimum(2 * _ROUNDS * over + 0.1, _ROUNDS).astype(jnp.int32)
        means = take(_means(state.candidates, state.moments), state.order)
        left = jnp.arange(SHORTLIST) < (SHORTLIST >> state.round)
        racing = means._replace(
            violation=jnp.where(left, means.violation, jnp.inf),
            cost=jnp.where(left, means.cost, jnp.inf),
        )
        moments = select(
            number == _ROUNDS, Moments(*map(jnp.zeros_like, state.moments)), state.moments
        )
        after = state._replace(
            order=take(state.order, racing.order()), moments=moments, round=number
        )
        return select(number > state.round, after, state)
