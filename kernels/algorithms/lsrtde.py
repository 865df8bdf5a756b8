"""L-SRTDE, the winner of the CEC 2024 competition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms import shade
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import ShrinkingAlgorithm, option, parameter
from jaxrel.kernels.search.members import Members, count_up_to, take
from jaxrel.kernels.search.search import Search


class LSRTDEState(NamedTuple):
    """The first ``size`` rows of both populations are live. It is `Shrinking`."""

    members: Members  # the newest successes, oldest first
    top: Members  # the best points so far, best first
    size: Array
    success_rate: Array
    crossovers: Array
    slot: Array
    first: Array  # empty, and as long as the first population

    @property
    def rows(self) -> int:
        return self.members.x.shape[-2]

    def narrowed(self, rows: int) -> "LSRTDEState":
        return self._replace(members=self.members.take(slice(rows)), top=self.top.take(slice(rows)))


def _joined(first: Members, second: Members) -> Members:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def _those(members: Members, kept: Array, rows: int) -> Members:
    """The kept members in their order, filled up to this many rows."""
    count = jnp.cumsum(kept, dtype=jnp.int32)
    return shade.first_rows(
        take(members, count_up_to(count[:-1], jnp.arange(rows, dtype=jnp.int32))), count[-1]
    )


class LSRTDE(ShrinkingAlgorithm):
    """Success rate-based adaptive DE with a shrinking population (Stanovov and Semenkin 2024).

    It keeps the N newest successes, x, and the N best points so far, t. SR is the share of the last
    step's trials that succeeded. Each of N trials starts from a random x_r1.

    1. F ~ N(0.4 + 0.25·tanh(5·SR), 0.02²), and CR ~ N(M_CR, 0.05²) from a random slot.
    2. The mutant is x_r1 + F·(t_p - x_r1) + F·(x_r2 - t_r3). t_p is among the best 0.7·exp(-7·SR) of
       t, and x_r2 of rank i has a chance in proportion to exp(-3i/N). A coordinate out of bounds is
       drawn anew. Crossover is `DE`'s.
    3. A trial that is not worse than x_r1 joins t, and replaces the oldest x.
    4. The next slot moves halfway to the Lehmer mean of the shares that successes really crossed.
    5. N shrinks linearly from 20·dim to 4, and the worst of each population go.

    Departures: trials are compared with x as the step began, where the original lets each see its
    predecessors' replacements. Indices into the two populations need not differ. Where the parent is
    infeasible, the gain is the fall in violation.
    Bias: none toward the origin or the diagonal.

    Attributes:
        pressure: The 3 in the chance of x_r2.
        memory: H, the number of slots.
    """

    name = "lsrtde"
    min_population = shade.FINAL_SIZE

    pressure: float = parameter(3.0, 0, strict=True)
    memory: int = option(5)

    def default_population(self, dim: int) -> int:
        return 20 * dim

    def init(self, key: Array, members: Members, search: Search) -> LSRTDEState:
        top, size, ones = (
            take(members, members.order()),
            len(members.x),
            jnp.ones(self.memory, members.x.dtype),
        )
        return LSRTDEState(
            top, top, jnp.int32(size), ones[0] / 2, ones, jnp.int32(0), jnp.zeros((size, 0))
        )

    def positions(self, state: LSRTDEState) -> Array:
        return shade.live_positions(state)

    def step(self, key: Array, state: LSRTDEState, search: Search) -> tuple[LSRTDEState, Search]:
        size, rows = shade.linear_size(len(state.first), search), state.rows
        newest = _those(state.members, state.members.ranks() < size, rows)
        top, live = shade.first_rows(state.top, size), jnp.arange(rows) < size
        parents, points, crossed = self._trials(
            key, state._replace(members=newest, size=size), search
        )
        trial, search = search.evaluate(points, where=live)

        won = live & ~parents.beats(trial) & jnp.isfinite(trial.violation)
        staying = live & (jnp.arange(rows) >= won.sum())
        newest = _those(_joined(newest, trial), jnp.concatenate([staying, won]), rows)
        pool = _joined(top, trial.replace(~won, shade.first_rows(trial, jnp.int32(0))))
        (mean,) = shade.lehmer_means(state, parents, trial, crossed)
        gained = ~jnp.isnan(mean)
        written = gained & (jnp.arange(self.memory) == state.slot)
        return state._replace(
            members=newest,
            top=take(pool, pool.order()[:rows]),
            size=size,
            success_rate=won.sum() / size,
            crossovers=jnp.where(written, (state.crossovers + mean) / 2, state.crossovers),
            slot=(state.slot + gained) % self.memory,
        ), search

    def _trials(
        self, key: Array, state: LSRTDEState, search: Search
    ) -> tuple[Members, Array, Array]:
        """The parents, the trial points, and the share of each that came from its mutant."""
        newest, top, size, rate = state.members, state.top.x, state.size, state.success_rate
        draw, dim = Draws(key, newest.x), len(search.lower)
        each = Draws(draw.key(), newest.x[:, :1])
        parents = take(newest, draw.index(size))
        leader = take(
            top, draw.index(jnp.maximum(2, (0.7 * jnp.exp(-7 * rate) * size).astype(jnp.int32)))
        )
        place = -vecmath.log(1 + draw.u()[:, 0] * jnp.expm1(-self.pressure)) / self.pressure
        rank = jnp.minimum((place * size).astype(jnp.int32), size - 1)
        difference = take(newest.x, take(newest.order(), rank)) - take(top, draw.index(size))
        scale = jnp.clip(0.4 + 0.25 * jnp.tanh(5 * rate) + 0.02 * each.normal(), 0, 1)
        centre = take(state.crossovers, draw.index(self.memory))[:, None]
        scale, crossover = vecmath.once((scale, centre + 0.05 * each.normal()))

        mutant = parents.x + scale * (leader - parents.x + difference)
        outside = (mutant < search.lower) | (mutant > search.upper)
        mutant = jnp.where(outside, search.lower + draw.v() * search.width, mutant)
        crossed = (draw.v() < crossover) | (jnp.arange(dim) == draw.index(dim)[:, None])
        return (
            parents,
            jnp.where(crossed, mutant, parents.x),
            crossed.mean(axis=1, dtype=mutant.dtype),
        )
