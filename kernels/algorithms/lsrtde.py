"""L-SRTDE, the winner of the CEC 2024 competition."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms import shade
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.parts import Population, SuccessMemory, first_rows
from jaxrel.kernels.search.contract import ShrinkingAlgorithm, option, parameter
from jaxrel.kernels.search.members import Members, count_up_to, joined, take
from jaxrel.kernels.search.search import Search


class LSRTDEState(NamedTuple):
    """The first ``size`` rows of both populations are live. It is `Shrinking`."""

    population: Population  # the newest successes, oldest first
    top: Members  # the best points so far, best first
    success_rate: Array
    memory: SuccessMemory
    elite_rate: Array | None = None  # of `RDE26`

    @property
    def members(self) -> Members:
        return self.population.members

    @property
    def size(self) -> Array:
        return self.population.size

    @property
    def rows(self) -> int:
        return self.members.x.shape[-2]

    def narrowed(self, rows: int) -> "LSRTDEState":
        population = self.population._replace(members=self.members.take(slice(rows)))
        return self._replace(population=population, top=self.top.take(slice(rows)))


def _those(members: Members, kept: Array, rows: int) -> Members:
    """The kept members in their order, filled up to this many rows."""
    count = jnp.cumsum(kept, dtype=jnp.int32)
    return first_rows(
        take(members, count_up_to(count[:-1], jnp.arange(rows, dtype=jnp.int32))), count[-1]
    )


def begin(members: Members, memory: int) -> LSRTDEState:
    top = take(members, members.order())
    half = jnp.full((), 0.5, members.x.dtype)
    return LSRTDEState(Population.of(top), top, half, SuccessMemory.of(members, memory, 1, 1))


def shrink(state: LSRTDEState, search: Search) -> LSRTDEState:
    """Cut both populations to the size that the budget allows now."""
    size = state.population.linear_size(search)
    newest = _those(state.members, state.members.ranks() < size, state.rows)
    population = state.population._replace(members=newest, size=size)
    return state._replace(population=population, top=first_rows(state.top, size))


def admit(state: LSRTDEState, parents: Members, trial: Members) -> tuple[LSRTDEState, Array]:
    """Let the trials that are no worse than their parents into both populations, and mark those."""
    live, rows = state.population.live, state.rows
    won = live & ~parents.beats(trial) & jnp.isfinite(trial.violation)
    staying = live & (jnp.arange(rows) >= won.sum())
    newest = _those(joined(state.members, trial), jnp.concatenate([staying, won]), rows)
    pool = joined(state.top, trial.replace(~won, first_rows(trial, jnp.int32(0))))
    return state._replace(
        population=state.population._replace(members=newest),
        top=take(pool, pool.order()[:rows]),
        success_rate=won.sum() / state.size,
    ), won


def leader_count(state: LSRTDEState) -> Array:
    return jnp.maximum(2, (0.7 * jnp.exp(-7 * state.success_rate) * state.size).astype(jnp.int32))


def falling_rank(lot: Array, size: Array, pressure: float) -> Array:
    """Turn a uniform lot into the rank i with a chance in proportion to exp(-pressure·i/N)."""
    place = -vecmath.log(1 + lot * jnp.expm1(-pressure)) / pressure
    return jnp.minimum((place * size).astype(jnp.int32), size - 1)


def usual_scale(state: LSRTDEState, noise: Array) -> Array:
    return jnp.clip(0.4 + 0.25 * jnp.tanh(5 * state.success_rate) + 0.02 * noise, 0, 1)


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
        return begin(members, self.memory)

    def positions(self, state: LSRTDEState) -> Array:
        return state.population.positions()

    def step(self, key: Array, state: LSRTDEState, search: Search) -> tuple[LSRTDEState, Search]:
        state = shrink(state, search)
        parents, points, crossed = self._trials(key, state, search)
        trial, search = search.evaluate(points, where=state.population.live)

        (mean,) = shade.lehmer_means(state.population, parents, trial, crossed)
        memory = state.memory.write(~jnp.isnan(mean), state.memory.scales, mean, rate=0.5)
        return admit(state, parents, trial)[0]._replace(memory=memory), search

    def _trials(
        self, key: Array, state: LSRTDEState, search: Search
    ) -> tuple[Members, Array, Array]:
        """The parents, the trial points, and the share of each that came from its mutant."""
        newest, top, size = state.members, state.top.x, state.size
        draw, dim = Draws(key, newest.x), len(search.lower)
        each = Draws(draw.key(), newest.x[:, :1])
        parents = take(newest, draw.index(size))
        leader = take(top, draw.index(leader_count(state)))
        rank = falling_rank(draw.u()[:, 0], size, self.pressure)
        difference = take(newest.x, take(newest.order(), rank)) - take(top, draw.index(size))
        scale = usual_scale(state, each.normal())
        centre = take(state.memory.crossovers, draw.index(self.memory))[:, None]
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
